"""Which alteration each row of a list records, if any, by all the columns that speak of it."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.alterations import SILENT, UNTESTED, WILD, changes_protein, verdict, verdicts
from bayes_fmmr.data.labels import ALTERED, MUTATED, plain
from bayes_fmmr.data.values import as_bounds, as_text
from bayes_fmmr.io.layouts.known import ALL_TISSUES
from bayes_fmmr.io.layouts.sheet import Sheet

# Column names as `plain` spells them. A status answers whether the gene is altered in the line.
_STATUS = re.compile(
    r"(is|has|gene)?(mut(ation|ated|ant)?|alter(ation|ed)|variant)?"
    r"(status|state|call(ed)?|result|present|detected|flag|value)?|genotype|gt|zygosity"
)
# Whether a variant changes the protein. Columns may differ, by transcript, and the first of these decides.
_CLASS, _OTHER_CLASS, _PROTEIN, _PLACE = range(4)
_EFFECTS = (
    r"variantclassification|effect|(one|main|mostsevere)?consequences?|variantinfo|mutation(type|description)",
    r"(?!all|bio|transcript|feature).*(class(ification)?|effect|consequence|type|annotation)|(exonic)?func.*",
    r"(protein|aa|aminoacid)(change|mutation|variant|alteration)?(short|[13])?|hgvsp(short)?|mutationaa"
    r"|mutation|variant|alteration|change",
    r"cdna(change|mutation)?|hgvsc?|(mutation)?cds(mutation|change)?|region|location|(vep)?impact",
)
_ALLELES = ("ref", "alt", "referenceallele")
_SUPPORT = ("vaf", "tumorvaf", "variantallelefrequency", "altcount", "taltcount")
_CODING = ("coding", "iscoding", "proteinchanging", "nonsynonymous")
_SAYS_KIND = re.compile(
    "type|alter|class|categ|event|effect|status|call|cn[av]|copy|change|kind|variant|mutation|aberr"
)
_SMALL_VARIANTS = {"snp", "snv", "ins", "insertion", "substitution", "dnp", "mnp"}
_GISTIC = {2: "_amp", 1: "_gain", -1: "_loss", -2: "_del"}
_FEW = 20  # levels of a column that is worth a look whatever its name


def describes_variants(sheet: Sheet) -> bool:
    named = any("mutation" in name or "variant" in name or _rank(name) == _CLASS for name in sheet.spelled)
    return named or bool(sheet.named((*_ALLELES, "proteinchange", "aachange")))


def status_columns(sheet: Sheet) -> list[str]:
    """Those that hold only yes and no, in whatever words or numbers."""
    named = [name for name in _columns(sheet) if _asks(name)]
    levels = {name: as_text(sheet.column(name).drop_duplicates()[:_FEW]).dropna() for name in named}
    return [name for name in named if all(verdict(text, True) for text in levels[name])]


def gistic_column(sheet: Sheet) -> str | None:
    """Copy-number calls from -2 to 2, in a list that leaves out the zeros and so is longer for some genes."""
    for name in sheet.named(("value", "cna", "alteration", "gistic")):
        column, genes = sheet.column(name), sheet.column(sheet.named(sheet.layout.genes)[0])
        if column.dtype.kind in "fi" and column.isin(list(_GISTIC)).all() and (column < 0).any():
            rows_per_gene = genes.value_counts()
            return name if rows_per_gene.nunique() > 1 or rows_per_gene.max() == 1 else None
    return None


def _columns(sheet: Sheet) -> list[str]:
    return [
        name
        for name in sheet.spelled.values()
        if name and name not in sheet.named((*sheet.layout.genes, *ALL_TISSUES))
    ]


def _rank(name: str) -> int | None:
    return next((rank for rank, names in enumerate(_EFFECTS) if re.fullmatch(names, plain(name))), None)


def kind_columns(sheet: Sheet) -> dict[str, np.ndarray]:
    """For each column that names kinds of alteration, each row's suffix: None for a mutation or a blank."""
    found = {}
    for name in (name for name in _columns(sheet) if sheet.column(name).dtype.kind == "O"):
        says_kind = _SAYS_KIND.search(plain(name))
        codes, levels = pd.factorize(sheet.column(name))
        if not says_kind and len(levels) > _FEW:
            continue
        # A column of variants has a million levels, and each holds a position.
        worded = ~levels.astype(str).str.contains(r"\d")
        spelled = [plain(level) for level in levels[worded]]
        kinds = [kind if (kind := verdict(text)) in ALTERED[1:] else None for text in spelled]
        # A few deleted bases are a mutation, and their table shows it.
        bare = [text in ("del", "deletion") for text in spelled]
        others = {kind for kind, is_bare in zip(kinds, bare, strict=True) if kind and not is_bare}
        beside = [
            other
            for other in _columns(sheet)
            if other != name and (_rank(other) in (_CLASS, _PROTEIN) or plain(other) in _ALLELES)
        ]
        if not others and (_SMALL_VARIANTS & set(spelled) or beside):
            kinds = [None if is_bare else kind for kind, is_bare in zip(kinds, bare, strict=True)]
        if any(kinds) and (says_kind or others & {"_amp", "_meth", "_fusion"}):
            suffixes = np.full(len(levels) + 1, None, object)
            suffixes[np.flatnonzero(worded)] = kinds
            found[name] = suffixes[codes]
    return found


def judge_rows(sheet: Sheet, lines: np.ndarray, genes: np.ndarray, account: Account) -> np.ndarray:
    """The suffix of each row's feature, or why it does not count. `lines` and `genes` are codes."""
    if calls := gistic_column(sheet):
        return sheet.column(calls).map(_GISTIC).to_numpy(object)
    found = np.full(len(sheet.cells), MUTATED, object)
    kinds = kind_columns(sheet)
    for suffixes in reversed(kinds.values()):
        found = np.where(pd.isna(suffixes), found, suffixes)
    used = list(kinds)

    def leave_out(name: str, rows: np.ndarray, reason: str) -> None:
        if (rows := rows & pd.Series(found).isin(ALTERED).to_numpy()).any():
            cells = as_text(sheet.column(name)[rows]).fillna("empty").unique()
            account.note(
                f"{sheet.name}: {count(rows.sum(), 'row')} did not count, being {reason} by {name} "
                f"({listing(cells)})."
            )
            found[rows] = reason
            used.append(name)

    for name in _columns(sheet):
        if (said := _status(sheet, name, lines, genes, account)) is not None:
            for reason in (WILD, UNTESTED):
                leave_out(name, said == reason, reason)
    undecided, blank = found == MUTATED, np.ones(len(found), bool)
    effects = sorted(
        (name for name in _columns(sheet) if _rank(name) is not None), key=lambda name: _rank(name) or 0
    )
    telling = []
    for name in (name for name in effects if sheet.column(name).dtype.kind == "O"):
        said = np.full(len(found), None, object)
        said[undecided] = _verdicts_of(sheet.column(name)[undecided])
        leave_out(name, said == SILENT, SILENT)
        if pd.notna(said).any():
            telling.append(name)
            blank &= as_text(sheet.column(name)).isna().to_numpy()
        cells = sheet.column(name)[undecided]
        changes = cells.isin([cell for cell in cells.dropna().unique() if changes_protein(str(cell))])
        undecided[undecided] = ~changes.to_numpy()
        undecided &= found == MUTATED
    for name in (name for name in _columns(sheet) if _asks(name) and name not in effects):
        if (filled := as_text(sheet.column(name)).notna().to_numpy()).any() and not telling:
            telling.append(name)  # such as Somatic or nothing
            blank &= ~filled
    for name in sheet.named(_SUPPORT):
        leave_out(name, (as_bounds(sheet.column(name))[0] == 0) & (found == MUTATED), WILD)
    for name in sheet.named(_CODING):
        leave_out(name, undecided & (_verdicts_of(sheet.column(name), True) == WILD), SILENT)
    if telling and (blank := blank & undecided & (found == MUTATED) & ~_affirmed(sheet)).any():
        account.warn(
            f"{sheet.name}: {count(blank.sum(), 'row')} did not count, being empty in {listing(telling)}. "
            "If they are mutations, write MUT there."
        )
        found[blank] = WILD
    for name in sheet.named(["filter"]):
        if failed := (~as_text(sheet.column(name)[found == MUTATED]).dropna().map(plain).eq("pass")).sum():
            account.warn(
                f"{sheet.name}: counted {count(failed, 'row')} whose {name} is not PASS. Remove any that "
                "are artefacts."
            )
    if unused := [name for name in _columns(sheet) if name not in (*used, *telling)]:
        account.note(f"{sheet.name}: no row was left out for its {listing(unused, 8)}.")
    return found


def _affirmed(sheet: Sheet) -> np.ndarray:
    """The rows whose status says that the gene is altered."""
    said = [
        _verdicts_of(sheet.column(name), True) == MUTATED
        for name in _columns(sheet)
        if _asks(name) and _rank(name) is None
    ]
    return np.any([np.zeros(len(sheet.cells), bool), *said], axis=0)


def _asks(name: str) -> bool:
    return bool(plain(name) and _STATUS.fullmatch(plain(name)))


def _verdicts_of(column: pd.Series, answers: bool = False) -> np.ndarray:
    """By row. Of several calls in a cell, a mutation decides."""
    codes, levels = pd.factorize(as_text(column))
    said = [verdicts(text, answers) for text in levels]
    single = [MUTATED if MUTATED in each else next(iter(each)) if len(each) == 1 else None for each in said]
    return np.array([*single, None], object)[codes]


def _status(
    sheet: Sheet, name: str, lines: np.ndarray, genes: np.ndarray, account: Account
) -> np.ndarray | None:
    """A column's verdicts, as far as they say wild type or not tested. "No" under cancer_driver does not."""
    column, asks = sheet.column(name), _asks(name)
    if not asks and column.dtype.kind != "O":
        return None
    codes, levels = pd.factorize(column)
    if len(levels) > _FEW:  # among many variants, only the cells without a position can be a status
        if not asks and _rank(name) is None:
            return None
        column = column.where(np.append(~levels.astype(str).str.contains(r"[1-9]"), False)[codes])
    elif not asks and not _SAYS_KIND.search(plain(name)) and _describes_lines(codes, lines, genes):
        return None
    said = _verdicts_of(column, asks)
    if not asks or len(levels) > _FEW:
        # What was not determined of a variant, such as its origin, leaves it a variant.
        if _rank(name) != _PROTEIN:
            said[said == UNTESTED] = None
        return None if _is_of_one_gene(sheet, name, genes) else said
    known = pd.notna(said) & (said != UNTESTED)
    if not known.any():  # such as Somatic, Germline and Unknown
        return None
    blank = as_text(column).isna().to_numpy()
    if _rank(name) is None:
        said[blank] = WILD
        if (unknown := pd.isna(said)).any():
            account.warn(
                f"{sheet.name}: counted the rows whose {name} is "
                f"{listing(as_text(column[unknown]).unique())} as altered. If they are not, write WT there."
            )
    return said


def _describes_lines(codes: np.ndarray, lines: np.ndarray, genes: np.ndarray) -> bool:
    """Whether a column is the same for all the genes of each line."""
    n_lines = lines.max() + 1
    several = len(pd.unique((genes + 1) * n_lines + lines)) > 1.5 * n_lines
    return several and len(pd.unique((codes + 1) * n_lines + lines)) == n_lines


def _is_of_one_gene(sheet: Sheet, name: str, genes: np.ndarray) -> bool:
    """As TP53_status is, in a list of many genes."""
    symbols = [word for word in re.findall(r"[A-Za-z0-9]+", name) if word.isupper()]
    return (
        bool(symbols)
        and genes.max() > 0
        and sheet.column(sheet.named(sheet.layout.genes)[0]).isin(symbols).any()
    )

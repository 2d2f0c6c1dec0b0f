"""Which alteration each row of a list records, if any, by all the columns that speak of it."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count, listing
from bayes_fmmr.data.alterations import SILENT, UNTESTED, WILD, changes_protein, verdict, verdicts
from bayes_fmmr.data.labels import ALTERED, MUTATED, plain
from bayes_fmmr.data.values import as_bounds, as_text
from bayes_fmmr.io.table import Table

# Column names as `plain` spells them. A status answers whether the gene is altered in the line.
_STATUS = (
    r"(?=.)(is|has|gene)?(mut(ation|ated|ant)?|alter(ation|ed)|variant)?"
    r"(status|state|call(ed)?|result|present|detected|flag|value)?|genotype|gt|zygosity"
)
_CLASS = (
    r"variantclassification|effect|(one|main|mostsevere)?consequences?|variantinfo|mutation(type|description)"
)
_PROTEIN = (
    r"(protein|aa|aminoacid)(change|mutation|variant|alteration)?(short|[13])?|hgvsp(short)?|mutationaa"
    r"|mutation|variant|alteration|change"
)
# Whether a variant changes the protein. Columns may differ, by transcript, and the first of these decides.
_EFFECTS = (
    _CLASS,
    r"(?!all|bio|transcript|feature).*(class(ification)?|effect|consequence|type|annotation)|(exonic)?func.*",
    _PROTEIN,
    r"cdna(change|mutation)?|hgvsc?|(mutation)?cds(mutation|change)?|region|location|(vep)?impact",
)
_ALLELES = "ref|alt|referenceallele"
_SAYS_KIND = re.compile(
    "type|alter|class|categ|event|effect|status|call|cn[av]|copy|change|kind|variant|mutation|aberr"
)
_SMALL_VARIANTS = {"snp", "snv", "ins", "insertion", "substitution", "dnp", "mnp"}
_GISTIC = {2: "_amp", 1: "_gain", -1: "_loss", -2: "_del"}
_FEW = 20  # levels of a column that is worth a look whatever its name


def describes_variants(table: Table) -> bool:
    return bool(table.matching(f".*(mutation|variant).*|{_CLASS}|{_ALLELES}|proteinchange|aachange"))


def status_columns(table: Table) -> list[str]:
    """Those that hold only yes and no, in whatever words or numbers."""
    levels = {
        name: as_text(table[name].drop_duplicates()[:_FEW]).dropna() for name in table.matching(_STATUS)
    }
    return [name for name in levels if all(verdict(text, True) for text in levels[name])]


def gistic_calls(table: Table, genes: pd.Categorical) -> np.ndarray | None:
    """From copy numbers of -2 to 2, in a list that leaves out the zeros and so is longer for some genes."""
    for name in table.named("value", "cna", "alteration", "gistic"):
        column = table[name]
        if column.dtype.kind in "fi" and column.isin(list(_GISTIC)).all() and (column < 0).any():
            rows_per_gene = genes.value_counts()
            if rows_per_gene.nunique() > 1 or rows_per_gene.max() == 1:
                return column.map(_GISTIC).to_numpy(object)
    return None


def kind_columns(table: Table) -> list[np.ndarray]:
    """For each column that names kinds of alteration, each row's suffix: None for a mutation or a blank."""
    found = []
    for name in filter(None, table.texts):
        says_kind = _SAYS_KIND.search(plain(name))
        codes, levels = pd.factorize(table[name])
        if not says_kind and len(levels) > _FEW:
            continue
        # A column of variants has a million levels, and each holds a position.
        worded = ~levels.astype(str).str.contains(r"\d")
        spelled = [plain(level) for level in levels[worded]]
        kinds = {text: verdict(text) for text in spelled if verdict(text) in ALTERED[1:]}
        clear = {text: kind for text, kind in kinds.items() if text not in ("del", "deletion")}
        # A few deleted bases are a mutation, and their table shows it.
        beside = set(table.matching(f"{_CLASS}|{_PROTEIN}|{_ALLELES}")) - {name}
        if not clear and (_SMALL_VARIANTS & set(spelled) or beside):
            continue
        if kinds and (says_kind or {"_amp", "_meth", "_fusion"} & set(clear.values())):
            suffixes = np.full(len(levels) + 1, None, object)
            suffixes[np.flatnonzero(worded)] = list(map(kinds.get, spelled))
            found.append(suffixes[codes])
    return found


def judge_rows(table: Table, lines: np.ndarray, genes: pd.Categorical) -> np.ndarray:
    """The suffix of each row's feature, or why it does not count. `lines` holds codes."""
    found = np.full(len(lines), MUTATED, object)
    for suffixes in reversed(kind_columns(table)):
        found = np.where(pd.isna(suffixes), found, suffixes)

    def leave_out(name: str, rows: np.ndarray, reason: str) -> None:
        if rows.any() and (rows := rows & pd.Series(found).isin(ALTERED).to_numpy()).any():
            cells = listing(as_text(table[name][rows]).fillna("empty").unique())
            table.account.note(
                f"{count(rows.sum(), 'row')} did not count, being {reason} by {name} ({cells})."
            )
            found[rows] = reason

    effects = list(dict.fromkeys(name for names in _EFFECTS for name in table.matching(names)))
    statuses = [name for name in table.matching(_STATUS) if name not in effects]
    for name in filter(None, table.spelled.values()):
        if (said := _status(table, name, name in effects, lines, genes)) is not None:
            leave_out(name, said == WILD, WILD)
            leave_out(name, said == UNTESTED, UNTESTED)
    undecided = found == MUTATED
    telling = []
    for name in filter(table.texts.__contains__, effects):
        cells = table[name].where(undecided)
        said = _verdicts_of(cells)
        leave_out(name, said == SILENT, SILENT)
        if pd.notna(said).any():
            telling.append(name)
        changes = [cell for cell in cells.dropna().unique() if changes_protein(str(cell))]
        undecided &= (said != SILENT) & ~cells.isin(changes).to_numpy()
    for name in table.named("vaf", "tumorvaf", "variantallelefrequency", "altcount", "taltcount"):
        leave_out(name, (as_bounds(table[name])[0] == 0) & (found == MUTATED), WILD)
    for name in table.named("coding", "iscoding", "proteinchanging", "nonsynonymous"):
        leave_out(name, undecided & (_verdicts_of(table[name], True) == WILD), SILENT)

    # Where most rows say what they found, be it only "Somatic", an empty one found nothing.
    telling = telling or [name for name in statuses if table.text(name).notna().any()][:1]
    blank = undecided & (found == MUTATED) & bool(telling)
    for name in telling:
        blank &= table.text(name).isna().to_numpy()
    for name in statuses:
        blank &= _verdicts_of(table[name], True) != MUTATED
    if blank.any():
        table.account.warn(
            f"{count(blank.sum(), 'row')} did not count, being empty in {listing(telling)}. "
            "If they are mutations, write MUT there."
        )
        found[blank] = WILD
    for name in table.named("filter"):
        marks = table.text(name).fillna("").map(plain)
        if marks.eq("pass").any():  # otherwise it is not a variant caller's column
            leave_out(name, ~marks.isin(["pass", ""]).to_numpy(), WILD)
    return found


def _verdicts_of(column: pd.Series, answers: bool = False) -> np.ndarray:
    """By row. Of several calls in a cell, a mutation decides."""
    codes, levels = pd.factorize(as_text(column))
    said = [verdicts(text, answers) for text in levels]
    single = [MUTATED if MUTATED in each else next(iter(each)) if len(each) == 1 else None for each in said]
    return np.array([*single, None], object)[codes]


def _status(
    table: Table, name: str, is_effect: bool, lines: np.ndarray, genes: pd.Categorical
) -> np.ndarray | None:
    """A column's verdicts, as far as they say wild type or not tested. "No" under cancer_driver does not."""
    column = table[name]
    asks = bool(re.fullmatch(_STATUS, plain(name)))
    if not asks and column.dtype.kind != "O":
        return None
    codes, levels = pd.factorize(column)
    if len(levels) > _FEW:  # among many variants, only the cells without a position can be a status
        if not asks and not is_effect:
            return None
        column = column.where(np.append(~levels.astype(str).str.contains(r"[1-9]"), False)[codes])
    elif not asks and not _SAYS_KIND.search(plain(name)) and _describes_lines(codes, lines, genes.codes):
        return None
    said = _verdicts_of(column, asks)
    if not asks or len(levels) > _FEW:
        # What was not determined of a variant, such as its origin, leaves it a variant.
        if not re.fullmatch(_PROTEIN, plain(name)):
            said[said == UNTESTED] = None
        # TP53_status speaks of one gene, in a list of many.
        symbols = [word for word in re.findall(r"[A-Za-z0-9]+", name) if word.isupper()]
        return None if len(genes.categories) > 1 and genes.categories.isin(symbols).any() else said
    if not (pd.notna(said) & (said != UNTESTED)).any():  # such as Somatic, Germline and Unknown
        return None
    if not is_effect:
        said[as_text(column).isna()] = WILD
        if len(unknown := as_text(column[pd.isna(said)]).unique()):
            table.account.warn(
                f"counted the rows whose {name} is {listing(unknown)} as altered. If they are not, write WT "
                "there."
            )
    return said


def _describes_lines(codes: np.ndarray, lines: np.ndarray, genes: np.ndarray) -> bool:
    """Whether a column is the same for all the genes of each line."""
    n_lines = lines.max() + 1
    several = len(pd.unique(genes.astype(int) * n_lines + lines)) > 1.5 * n_lines
    return several and len(pd.unique(codes * n_lines + lines)) == n_lines

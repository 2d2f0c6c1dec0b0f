"""Features from a row per line and gene: a list of alterations, or one measurement in long form."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import MUTATED, columns_named, plain
from bayes_fmmr.data.values import as_numbers, as_text, holds_words, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.layouts.known import ALL_TISSUES, GENE_DETAILS
from bayes_fmmr.layouts.line_rows import Rows
from bayes_fmmr.layouts.sheet import Reader, Sheet

_EFFECTS = ("variantclassification", "effect", "consequence", "variantinfo", "mutationtype")
_VARIANTS = (*_EFFECTS, "proteinchange", "hgvspshort", "ref", "alt", "referenceallele", "aachange")
_SILENT = ("silent", "synonymous", "synonymousvariant")
_STATUS = ("status", "mutated", "ismutated", "mutation", "mutationstatus", "value")
_WILD_TYPE = ("0", "wt", "wildtype", "false", "no")
_NO_MEASURES = re.compile(r"v?af|.*id|index")
_MEASURED = re.compile(r".*(tpm|[fr]pkm|expression|zscore|intensity|abundance|copynumber|log2|beta).*")
_SAYS_KIND = re.compile(
    "type|alter|class|categ|event|effect|status|call|cn[av]|copy|change|kind|variant|mutation|aberr"
)
_COPIES = r"(copynumber|copy|cn[av]?|gene|focal)?"
_KINDS = {
    "_amp": rf"(high(level)?)?{_COPIES}amp(l|lification|lified)?",
    "_gain": rf"(low(level)?)?{_COPIES}gain",
    "_del": rf"(deep|hom(o(zygous)?)?)?{_COPIES}del(etion|eted)?|homozygousloss",
    "_loss": rf"(shallow|het(ero(zygous)?)?|hemizygous)(del(etion)?|loss)|{_COPIES}loss",
    "_meth": r"(dna|promoter)?(hyper)?meth(ylation|ylated)?",
    "_fusion": r"(gene)?fusion|translocation|rearrangement",
    "_over": r"over(express(ion|ed))?|upregulat(ion|ed)",
    "_under": r"under(express(ion|ed))?|downregulat(ion|ed)",
    "": r"neutral|diploid|normal|unaltered|unmethylated|wt|wildtype",  # no alteration
}
_SMALL_VARIANTS = {"snp", "snv", "ins", "insertion", "substitution", "dnp", "mnp"}
_GISTIC = {2: "_amp", 1: "_gain", -1: "_loss", -2: "_del"}


def from_list(sheet: Sheet, rows: Rows, gene_column: str, reader: Reader) -> tuple[Rows, bool]:
    """A row per line, and whether what the table does not list is 0."""
    sheet, account = replace(sheet, cells=rows.values), reader.account
    line_codes, lines = pd.factorize(rows.ids.iloc[:, 0])
    gene_codes, genes = pd.factorize(as_text(sheet.column(gene_column)), sort=True)
    first = rows.take(np.unique(line_codes, return_index=True)[1])
    if first.tissues is None:
        first = replace(first, tissues=first.values[columns_named(first.values.columns, ALL_TISSUES)])
    counted = gene_codes >= 0
    if not counted.all():
        account.warn(f"{sheet.name}: dropped {count((~counted).sum(), 'row')} without a gene.")
    n_pairs = len(pd.unique(line_codes[counted] * len(genes) + gene_codes[counted]))
    measure = _measure(sheet, reader.feature_measure, n_pairs > len(lines) * len(genes) / 2)
    if measure is None:
        suffixes = _alterations(sheet, account)
        values = _indicators(
            line_codes, gene_codes, genes, np.where(counted, suffixes, ""), sheet.name, account
        )
        return replace(first, values=values), True
    numbers = pd.Series(as_numbers(sheet.column(measure), sheet.name))
    if n_pairs < counted.sum():
        account.warn(
            f"{sheet.name}: averaged {count(counted.sum() - n_pairs, 'repeated pair')} of line and gene."
        )
    account.note(f"{sheet.name}: read {measure} for {count(lines, 'line')} and {count(genes, 'gene')}.")
    means = numbers[counted].groupby([line_codes[counted], gene_codes[counted]]).mean()
    return replace(first, values=means.unstack().reindex(range(len(lines))).set_axis(genes, axis=1)), False


def _measure(sheet: Sheet, wanted: str | None, lists_most_pairs: bool) -> str | None:
    """The column of measurements, or None if the table lists alterations."""
    if found := sheet.find(wanted):
        return found
    if _gistic_column(sheet):
        return None
    if known := sheet.named(sheet.layout.measures):
        return known[0]
    if any("mutation" in name or "variant" in name for name in sheet.spelled) or sheet.named(_EFFECTS):
        return None
    binary = [name for name in sheet.named(_STATUS) if sheet.column(name).dropna().isin([0, 1]).all()]
    numeric = [
        name
        for spelled, name in reversed(sheet.spelled.items())
        if not (_NO_MEASURES.fullmatch(spelled) or GENE_DETAILS.fullmatch(spelled) or name in binary)
        and sheet.column(name).notna().any()
        and not holds_words(sheet.column(name).iloc[:1000])
    ]
    if not lists_most_pairs:
        named = [name for name in numeric if _MEASURED.fullmatch(plain(name)) or plain(name) == "value"]
        numeric = [] if _kind_columns(sheet) else named
    if len(numeric) > 1:
        raise InputError(
            f"{sheet.name} has a row per line and gene, with several measurements ({listing(numeric)}). "
            "Choose one with feature_measure."
        )
    return numeric[0] if numeric else None


def _gistic_column(sheet: Sheet) -> str | None:
    """Copy-number calls from -2 to 2, in a list that leaves out the zeros and so is longer for some genes."""
    for name in sheet.named(("value", "cna", "alteration", "gistic")):
        column, genes = sheet.column(name), sheet.column(sheet.named(sheet.layout.genes)[0])
        if column.dtype.kind in "fi" and column.isin(list(_GISTIC)).all() and (column < 0).any():
            rows_per_gene = genes.value_counts()
            return name if rows_per_gene.nunique() > 1 or rows_per_gene.max() == 1 else None
    return None


def _kind_columns(sheet: Sheet) -> list[np.ndarray]:
    """For each column that names kinds of alteration, each row's suffix: None for a mutation or a blank."""
    found = []
    for name in sheet.cells.columns[text_columns(sheet.cells)].difference(
        sheet.named(sheet.layout.genes), sort=False
    ):
        says_kind = _SAYS_KIND.search(plain(name))
        codes, levels = pd.factorize(sheet.column(name))
        if not says_kind and len(levels) > 20:
            continue
        # A column of variants has a million levels, and each holds a position.
        worded = ~levels.astype(str).str.contains(r"\d")
        spelled = [plain(level) for level in levels[worded]]
        kinds = [
            next((k for k, pattern in _KINDS.items() if re.fullmatch(pattern, text)), None)
            for text in spelled
        ]
        # A few deleted bases are a mutation, and their table shows it.
        bare = [text in ("del", "deletion") for text in spelled]
        others = {kind for kind, is_bare in zip(kinds, bare, strict=True) if kind and not is_bare}
        if not others and (_SMALL_VARIANTS & set(spelled) or set(sheet.named(_VARIANTS)) - {name}):
            kinds = [None if is_bare else kind for kind, is_bare in zip(kinds, bare, strict=True)]
        if any(kinds) and (says_kind or others & {"_amp", "_meth", "_fusion"}):
            suffixes = np.full(len(levels) + 1, None, object)
            suffixes[np.flatnonzero(worded)] = kinds
            found.append(suffixes[codes])
    return found


def _alterations(sheet: Sheet, account: Account) -> np.ndarray:
    """The suffix of each row's feature, or '' if the row does not count."""
    if calls := _gistic_column(sheet):
        return sheet.column(calls).map(_GISTIC).to_numpy(object)
    suffixes = np.full(len(sheet.cells), MUTATED, object)
    for kinds in reversed(_kind_columns(sheet)):
        suffixes = np.where(pd.isna(kinds), suffixes, kinds)
    for columns, harmless in ((_EFFECTS, _SILENT), (_STATUS, _WILD_TYPE)):
        for name in sheet.named(columns):
            skipped = as_text(sheet.column(name)).map(plain).isin(harmless).to_numpy()
            if skipped.any():
                account.note(
                    f"{sheet.name}: {count(skipped.sum(), 'row')} did not count, "
                    f"being silent or wild type by {name}."
                )
                suffixes[skipped] = ""
    return suffixes


def _indicators(
    line_codes: np.ndarray,
    gene_codes: np.ndarray,
    genes: pd.Index,
    suffixes: np.ndarray,
    source: str,
    account: Account,
) -> pd.DataFrame:
    counted = suffixes != ""
    kind_codes, kinds = pd.factorize(suffixes[counted], sort=True)
    features, places = np.unique(gene_codes[counted] * len(kinds) + kind_codes, return_inverse=True)
    values = np.zeros((line_codes.max() + 1, len(features)))
    values[line_codes[counted], places] = 1
    read = [
        f"{count(n, 'row')} as GENE{kind}" for kind, n in zip(kinds, np.bincount(kind_codes), strict=True)
    ]
    account.note(
        f"{source}: read {listing(read, 10) or 'no alteration'}, a feature per gene that is 1 in the lines "
        "that list it and 0 in the others."
    )
    names = [f"{genes[gene]}{kinds[kind]}" for gene, kind in (divmod(code, len(kinds)) for code in features)]
    return pd.DataFrame(values, columns=pd.Index(names, dtype=object))

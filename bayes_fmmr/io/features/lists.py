"""Features from a row per line and gene: a list of alterations, or one measurement in long form."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.alterations import UNTESTED, WILD
from bayes_fmmr.data.labels import ALTERED, columns_named, plain
from bayes_fmmr.data.values import as_numbers, as_text, holds_words
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.features.alterations import (
    describes_variants,
    gistic_column,
    judge_rows,
    kind_columns,
    status_columns,
)
from bayes_fmmr.io.layouts.conditions import conditions_of
from bayes_fmmr.io.layouts.known import ALL_TISSUES, GENE_DETAILS
from bayes_fmmr.io.layouts.rows import Rows
from bayes_fmmr.io.layouts.sheet import Reader, Sheet

_NO_MEASURES = re.compile(r"v?af|.*id|index")
_MEASURED = re.compile(r".*(tpm|[fr]pkm|expression|zscore|intensity|abundance|copynumber|log2|beta).*")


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
        found = np.where(counted, judge_rows(sheet, line_codes, gene_codes, account), WILD)
        return replace(
            first, values=_indicators(line_codes, gene_codes, genes, found, sheet.name, account)
        ), True
    numbers = np.asarray(as_numbers(sheet.column(measure), sheet.name))
    others = [name for name in sheet.spelled.values() if name not in (gene_column, measure)]
    items = pd.Series(pd.Categorical.from_codes(gene_codes, genes))
    if (conditions := conditions_of(sheet, others, line_codes, items, numbers, account)) is not None:
        labels = items.astype(object) + np.where(conditions == "", "", " (" + conditions + ")")
        gene_codes, genes = pd.factorize(labels, sort=True)
        n_pairs = len(pd.unique(line_codes[counted] * len(genes) + gene_codes[counted]))
    if n_pairs < counted.sum():
        account.warn(
            f"{sheet.name}: averaged {count(counted.sum() - n_pairs, 'repeated pair')} of line and gene."
        )
    account.note(f"{sheet.name}: read {measure} for {count(lines, 'line')} and {count(genes, 'gene')}.")
    means = pd.Series(numbers[counted]).groupby([line_codes[counted], gene_codes[counted]]).mean()
    return replace(first, values=means.unstack().reindex(range(len(lines))).set_axis(genes, axis=1)), False


def _measure(sheet: Sheet, wanted: str | None, lists_most_pairs: bool) -> str | None:
    """The column of measurements, or None if the table lists alterations."""
    if found := sheet.find(wanted):
        return found
    if gistic_column(sheet):
        return None
    if known := sheet.named(sheet.layout.measures):
        return known[0]
    if describes_variants(sheet):
        return None
    binary = status_columns(sheet)
    numeric = [
        name
        for spelled, name in reversed(sheet.spelled.items())
        if not (_NO_MEASURES.fullmatch(spelled) or GENE_DETAILS.fullmatch(spelled) or name in binary)
        and sheet.column(name).notna().any()
        and not holds_words(sheet.column(name).iloc[:1000])
    ]
    if not lists_most_pairs:
        named = [name for name in numeric if _MEASURED.fullmatch(plain(name)) or plain(name) == "value"]
        numeric = [] if kind_columns(sheet) else named
    if len(numeric) > 1:
        raise InputError(
            f"{sheet.name} has a row per line and gene, with several measurements ({listing(numeric)}). "
            "Choose one with feature_measure."
        )
    return numeric[0] if numeric else None


def _indicators(
    line_codes: np.ndarray,
    gene_codes: np.ndarray,
    genes: pd.Index,
    suffixes: np.ndarray,
    source: str,
    account: Account,
) -> pd.DataFrame:
    counted = pd.Series(suffixes).isin(ALTERED).to_numpy()
    kind_codes, kinds = pd.factorize(suffixes[counted], sort=True)
    features, places = np.unique(gene_codes[counted] * len(kinds) + kind_codes, return_inverse=True)
    values = np.zeros((line_codes.max() + 1, len(features)))
    for row in np.flatnonzero(suffixes == UNTESTED):
        values[line_codes[row], features // max(len(kinds), 1) == gene_codes[row]] = np.nan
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

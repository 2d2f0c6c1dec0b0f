"""A table of features, of whatever shape, as a row per line."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.alterations import call_indicators, holds_calls
from bayes_fmmr.data.labels import TISSUES, tidy
from bayes_fmmr.data.values import as_matrix, as_text, holds_words, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.features.lists import from_list
from bayes_fmmr.io.features.scales import on_linear_scale
from bayes_fmmr.io.layouts.known import GDSC_MATRIX
from bayes_fmmr.io.layouts.rows import Rows, lines_in_header, one_row_each, split_across, split_ids
from bayes_fmmr.io.layouts.sheet import Reader, Sheet, without_codes

_ACCESSION = re.compile(r"ENS[A-Z]*[GT]\d+.*|.*_at|ILMN_\d+|\d+")


@dataclass(frozen=True)
class Features:
    rows: Rows
    listed: bool = False  # from a list of alterations, where what is not listed is 0
    ordered: bool = True  # whether the file gave the lines an order


def read_feature_table(sheet: Sheet, reader: Reader, known: Collection[str]) -> Features:
    """`known` holds IDs of lines from the other files, which show whether lines run down or across."""
    features = _row_per_line(sheet, reader, known)
    if features.listed or not reader.normalise:
        return features
    values = on_linear_scale(features.rows.values, sheet.name, reader.account)
    return replace(features, rows=replace(features.rows, values=values))


def _row_per_line(sheet: Sheet, reader: Reader, known: Collection[str]) -> Features:
    account = reader.account
    ids, genes = sheet.line_ids, sheet.named(sheet.layout.genes)
    if genes and not ids:
        texts = sheet.cells.columns[text_columns(sheet.cells)].difference([*genes, *sheet.described])
        texts = [
            name for name in texts if holds_words(sheet.column(name)) or not sheet.column(genes[0]).is_unique
        ]
        ids = [name for name in texts if as_text(sheet.column(name)).isin(known).mean() > 0.2][:1]
    if genes and ids and holds_words(sheet.column(genes[0])):
        rows, listed = from_list(sheet, split_ids(sheet, ids, account), genes[0], reader)
        return Features(rows, listed, ordered=False)
    if not ids and lines_in_header(sheet, known, sheet.layout.genes):
        return Features(_turned(sheet, genes, known, account))
    rows = one_row_each(split_ids(sheet, ids, account), reader)
    values = without_codes(rows.values, sheet.name, account)
    if (
        sheet.layout.tissues != TISSUES and rows.tissues is not None
    ):  # the download's own annotation, not the user's
        values = values.drop(columns=rows.tissues.columns)
    if responses := [
        name for name in values.columns if (m := GDSC_MATRIX.fullmatch(name)) and m[2] in ("IC50", "AUC")
    ]:
        account.warn(f"{sheet.name}: left out of the features, as they are responses: {listing(responses)}.")
        values = values.drop(columns=responses)
    if not values.shape[1]:
        held = "IDs of lines and responses" if responses else "IDs of lines"
        raise InputError(f"{sheet.name} holds only {held}. Add a file of features.")
    tidy(values.columns.where(values.columns != ""), "feature", sheet.name)
    return Features(replace(rows, values=values))


def _turned(sheet: Sheet, genes: list[str], known: Collection[str], account: Account) -> Rows:
    """A row per feature and a column per line."""
    label = _symbols(sheet) or (genes[0] if genes else sheet.cells.columns[0])
    names = as_text(sheet.column(label))
    if sheet.described:  # a row without a symbol still has its accession
        names = names.where(names.notna(), as_text(sheet.cells.iloc[:, 0]))
    calls = _holds_calls(sheet, [label, *genes], known)
    rows, matrix = split_across(sheet, [label, *genes], "feature", known, account, calls)
    matrix = matrix.set_axis(pd.Index(names, name="feature"))
    if names.hasnans:
        account.warn(f"{sheet.name}: dropped {count(names.isna().sum(), 'row')} without a name.")
        matrix = matrix[names.notna().to_numpy()]
    if calls:
        values = call_indicators(matrix.T.reset_index(drop=True), sheet.name, account).T
    else:
        values = pd.DataFrame(as_matrix(matrix, sheet.name), matrix.index.to_numpy(), copy=False)
    if not values.index.is_unique:
        repeats = values.index[values.index.duplicated()].unique()
        account.warn(
            f"{sheet.name}: {'merged' if calls else 'averaged'} the rows of "
            f"{count(repeats, 'repeated name')}: {listing(repeats)}."
        )
        values = values.groupby(level=0, sort=False).agg("max" if calls else "mean")
    return replace(rows, values=values.T)


def _holds_calls(sheet: Sheet, labels: list[str], known: Collection[str]) -> bool:
    """Whether the columns of the lines hold words such as WT and V600E."""
    places = np.flatnonzero(~sheet.cells.columns.isin([*labels, *sheet.described])).tolist()
    places = [place for place in places if sheet.cells.columns[place] in known] or places
    some = sheet.cells.iloc[:2000, places[:200]]
    cells = some.iloc[:, text_columns(some)].to_numpy(object).ravel()
    numbers = some.select_dtypes("number").fillna(0).to_numpy()
    return numbers.any(axis=0).sum() < len(text_columns(some)) and holds_calls(
        pd.Series(cells, dtype=object), answers=True
    )


def _symbols(sheet: Sheet) -> str | None:
    """In a GCT file whose rows go by accession, the column that gives the genes' symbols."""
    if not sheet.described or as_text(sheet.cells.iloc[:, 0]).str.fullmatch(_ACCESSION).mean() < 0.5:
        return None
    for name in sheet.described[1:]:
        if re.search("(?i)symbol|description|gene.?name", name):
            symbols = as_text(sheet.column(name)).dropna()
            if symbols.nunique() > len(sheet.cells) / 2 and symbols.str.contains(" ").mean() < 0.1:
                return name
    return None

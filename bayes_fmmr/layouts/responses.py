"""A table of responses, wide, turned or long, as one reading after another."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.carried import Traced, fields_of, trace
from bayes_fmmr.data.drugs import INFO_COLUMNS, label_drugs
from bayes_fmmr.data.labels import tidy
from bayes_fmmr.data.measures import find_measure
from bayes_fmmr.data.values import as_bounds, as_levels, as_text, holds_words, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.layouts.drug_details import details_in, drug_columns, top_doses
from bayes_fmmr.layouts.known import GDSC_MATRIX
from bayes_fmmr.layouts.line_rows import Rows, lines_in_header, one_row_each, split_across, split_ids
from bayes_fmmr.layouts.sheet import Reader, Sheet, without_codes

_IF_LONG = " If it has a row per line and drug, name its columns with line_column, drug_column and measure."


@dataclass(frozen=True)
class Responses:
    rows: Rows  # the lines, with the text that stood beside them. A replicate has a row of its own.
    info: pd.DataFrame  # per drug: id, name, target, pathway, max_conc
    # Per cell that is not empty: row, drug (places in those two), value, censored, top (the highest dose in
    # µM, or NaN), and word (the cell's text if it is no number). Only chosen drugs are refused for a word.
    readings: pd.DataFrame
    measure: str | None
    turned: bool = False  # whether the table had a row per drug


def read_responses(sheet: Sheet, reader: Reader, measure: str | None, known: Collection[str]) -> Responses:
    """`known` holds the labels in the other files, which show whether lines run down or across."""
    ids = sheet.line_ids
    drugs = (
        drug_columns(sheet)
        if reader.drug_column is None
        else [sheet.require(reader.drug_column, "drug_column")]
    )
    across = not ids and lines_in_header(sheet, known, ())
    repeats = bool(drugs) and not sheet.column(drugs[-1]).is_unique
    if across and repeats:  # then a column of lines outweighs a name in the header
        across = not any(
            as_text(sheet.cells.iloc[:, p]).isin(known).mean() > 0.2 for p in text_columns(sheet.cells)
        )
    if drugs and not across and (ids or repeats):
        read = _from_long(sheet, drugs[0], measure, reader.account)
    elif across or drugs:
        read = replace(_from_turned(sheet, drugs, reader, measure, known), turned=True)
    else:
        read = _from_wide(
            one_row_each(split_ids(sheet, ids, reader.account), reader, _IF_LONG), reader, measure
        )
    return replace(read, info=read.info.assign(max_conc=np.nan))


def with_carried_censoring(
    read: Responses, source: object, account: Account
) -> tuple[Responses, Traced | None]:
    """If the responses were given as another screen's Y, they keep its censoring."""
    if not fields_of(source):
        return read, None
    cells = read.readings["row"].to_numpy(), read.readings["drug"].to_numpy()
    values = np.full((len(read.rows.ids), len(read.info)), np.nan)
    values[cells] = read.readings["value"]
    lines = pd.Index(read.rows.ids.iloc[:, 0])
    if not (traced := trace(source, values, lines, read.info.index)):
        return read, None
    traced.report(account)
    censored = np.where(read.readings["censored"], read.readings["censored"], traced.censored[cells])
    return replace(read, readings=read.readings.assign(censored=censored)), traced


def _readings(
    cells: pd.Series, rows: np.ndarray, drugs: np.ndarray, top: np.ndarray | float = np.nan
) -> pd.DataFrame:
    values, censored, words = as_bounds(cells)
    readings = pd.DataFrame({"row": rows, "drug": drugs, "value": values, "censored": censored, "top": top})
    readings["word"] = pd.Categorical(
        cells.astype(str).where(words) if words.any() else np.full(len(cells), np.nan)
    )
    return readings[~np.isnan(values) | words]


def _flattened(matrix: pd.DataFrame) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """The cells, a column after another, and the row and column of each."""
    kind = object if len(text_columns(matrix)) else float
    cells = pd.Series(matrix.to_numpy(kind, na_value=np.nan).ravel("F"), dtype=kind)
    columns, rows = np.divmod(np.arange(len(cells)), len(matrix))
    return cells, rows, columns


def _from_wide(rows: Rows, reader: Reader, measure: str | None) -> Responses:
    """A row per line and a column per drug."""
    account = reader.account
    values = without_codes(rows.values, rows.name, account)
    words = np.zeros(values.shape[1], bool)
    words[[p for p in text_columns(values) if holds_words(values.iloc[:, p])]] = True
    annotation, values = values.loc[:, words], values.loc[:, ~words]
    if not values.shape[1]:
        raise InputError(
            f"{rows.name} has no column of numbers. Give the responses first, then the features."
        )
    if unexpected := [name for name in annotation if rows.tissues is None or name not in rows.tissues]:
        account.warn(f"{rows.name}: left out {listing(unexpected)}, which holds text, not responses.")
    names = values.columns.where(values.columns != "")
    labels = tidy(names.unique() if reader.average_replicates else names, "drug", rows.name)
    info = pd.DataFrame(index=labels, columns=INFO_COLUMNS, dtype=object)
    matches = [match for label in labels if (match := GDSC_MATRIX.fullmatch(label))]
    if len(matches) > len(labels) / 2 or any(match[2] == "IC50" for match in matches):
        account.note(f"{rows.name}: recognised as GDSC's matrix of responses.")
        measure = find_measure(list(dict.fromkeys(match[2] for match in matches)), [], measure, rows.name)
        chosen = {match[0]: match[1] for match in matches if match[2] == measure}
        if len(chosen) < len(labels):
            account.note(f"{rows.name}: used the {count(chosen, 'column')} of {measure}, and no others.")
        values, info = values[list(chosen)], info.loc[list(chosen)].assign(id=list(chosen.values()))
    elif measure is not None:
        raise InputError(f"{rows.name} has a column per drug, so there is no measure to choose.{_IF_LONG}")
    cells, lines, columns = _flattened(values)
    readings = _readings(cells, lines, info.index.get_indexer(values.columns)[columns])
    return Responses(replace(rows, values=annotation), info, readings, measure)


def _from_turned(
    sheet: Sheet, drugs: list[str], reader: Reader, measure: str | None, known: Collection[str]
) -> Responses:
    """A row per drug and a column per line."""
    account, layout = reader.account, sheet.layout
    label = drugs[0] if drugs else sheet.cells.columns[0]
    described = sheet.named(
        (*layout.drug_ids, *layout.drug_names, *layout.targets, *layout.pathways, *layout.top_doses)
    )
    rows, matrix = split_across(sheet, [label, *described], "drug", known, account)
    details = details_in(sheet, label)
    named = _named(details, sheet.name, account)
    details, matrix, top = details[named], matrix[named], top_doses(sheet, account)[named]
    rows = one_row_each(replace(rows, values=matrix.T.reset_index(drop=True)), reader)
    identity = details["id"].where(details["id"].notna(), details["name"])
    if all(map(GDSC_MATRIX.fullmatch, identity)):
        return _from_wide(
            replace(rows, values=rows.values.set_axis(identity.tolist(), axis=1)), reader, measure
        )
    if measure is not None:
        raise InputError(f"{sheet.name} has a column per line, so there is no measure to choose.{_IF_LONG}")
    if not identity.is_unique and not reader.average_replicates:
        account.warn(
            f"{sheet.name} has the same drug in several rows: "
            f"{listing(identity[identity.duplicated()].unique())}. "
            "They were kept apart, as 'name #2' and so on. If they are replicates, set average_replicates."
        )
        suffix = identity.groupby(identity).cumcount().map(lambda n: f" #{n + 1}" if n else "").astype(object)
        details = details.assign(name=details["name"].where(details["name"].notna(), identity) + suffix)
        identity = identity + suffix
    codes = pd.factorize(identity)[0]
    info = label_drugs(details.groupby(codes).first(), account)
    if details["id"].isna().all():  # bare labels, which a table of drugs may show to be IDs
        info = info.assign(name=None)
    cells, lines, columns = _flattened(rows.values.infer_objects())
    readings = _readings(cells, lines, codes[columns], top[columns])
    return Responses(replace(rows, values=rows.values.iloc[:, :0]), info, readings, None)


def _from_long(sheet: Sheet, drug_column: str, measure: str | None, account: Account) -> Responses:
    """A row per line and drug."""
    source, layout = sheet.name, sheet.layout
    ids = [name for name in sheet.line_ids if name != drug_column]
    if not ids:
        ids = [name for name in sheet.cells.columns[text_columns(sheet.cells)] if name != drug_column]
        ids = [name for name in ids if name not in drug_columns(sheet) and holds_words(sheet.column(name))]
        if len(ids) != 1:
            raise InputError(
                f"{source} has a row per line and drug. Name the column of lines with line_column."
            )
    rows = split_ids(sheet, ids, account)
    sheet = replace(sheet, cells=rows.values)
    others = [
        name
        for name in sheet.cells
        if name not in (drug_column, *sheet.named((*layout.drug_ids, *layout.top_doses)))
    ]
    if not others:
        raise InputError(f"{source} names lines and drugs, but has no column of responses. Add one.")
    numeric = [name for name in others if not holds_words(sheet.column(name).iloc[:1000])]
    measure = find_measure(others, numeric, measure, source, layout.measures)
    details = details_in(sheet, drug_column)
    if details["id"].hasnans:
        details["name"] = as_levels(details["name"], account)
    named = _named(details, source, account)
    if not named.all():
        rows, details = rows.take(np.flatnonzero(named)), details[named]
        sheet = replace(sheet, cells=rows.values)
    drug_codes = pd.factorize(details["id"].where(details["id"].notna(), details["name"]))[0]
    info = label_drugs(details.groupby(drug_codes).first(), account)
    order = info.index.argsort()
    line_codes, lines = pd.factorize(rows.ids.iloc[:, 0])
    readings = _readings(
        sheet.column(measure), line_codes, order.argsort()[drug_codes], top_doses(sheet, account)
    )
    account.note(f"{source}: read {measure} for {count(lines, 'line')} and {count(info, 'drug')}.")
    rows = rows.take(np.unique(line_codes, return_index=True)[1])
    annotation = rows.values.iloc[:, text_columns(rows.values)]
    return Responses(replace(rows, values=annotation), info.iloc[order], readings, measure)


def _named(details: pd.DataFrame, source: str, account: Account) -> np.ndarray:
    named = (details["id"].notna() | details["name"].notna()).to_numpy()
    if not named.any():
        raise InputError(
            f"{source}: the column of drugs is empty. Fill it in, or name another with drug_column."
        )
    if not named.all():
        account.warn(f"{source}: dropped {count(np.sum(~named), 'row')} without a drug.")
    return named

"""A table of responses, wide, turned or long, as one reading after another."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.carried import Traced, fields_of, trace
from bayes_fmmr.data.drugs import CONDITION, INFO_COLUMNS, label_drugs
from bayes_fmmr.data.labels import tidy
from bayes_fmmr.data.measures import find_measure, is_statistic
from bayes_fmmr.data.sample_groups import grouping_columns, labels_by_line, names_people
from bayes_fmmr.data.values import as_bounds, as_levels, as_text, holds_words, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.conditions import condition_columns, conditions_of
from bayes_fmmr.io.layouts.known import ALL_TISSUES, GDSC_MATRIX
from bayes_fmmr.io.layouts.rows import Rows, lines_in_header, one_row_each, split_across, split_ids
from bayes_fmmr.io.layouts.sheet import Reader, Sheet, without_codes
from bayes_fmmr.io.responses.combinations import join_partners
from bayes_fmmr.io.responses.direction import Witness, find_witness
from bayes_fmmr.io.responses.drug_details import details_in, drug_columns, top_doses
from bayes_fmmr.io.responses.qualifiers import Qualified, find_values, qualify

_IF_LONG = " If it has a row per line and drug, name its columns with line_column, drug_column and measure."
_REPLICATE = re.compile(r"(?i)(?<=\w)[\W_]+rep(licate|eat)?[\W_]*\d+\)?$")  # Axitinib_rep2
_REPLICATE_COLUMN = re.compile(r"(?i)(bio|tech)?[\W_]*rep(licate|eat)?|plate|batch")


@dataclass(frozen=True)
class Responses:
    rows: Rows  # the lines, with the text that stood beside them. A replicate has a row of its own.
    info: pd.DataFrame  # per drug: id, name, target, pathway, max_conc
    # Per cell that is not empty: row, drug (places in those two), value, censored, top (the highest dose in
    # µM, or NaN), and word (the cell's text if it is no number). Only chosen drugs are refused for a word.
    readings: pd.DataFrame
    measure: str | None
    turned: bool = False  # whether the table had a row per drug
    unit: str | None = None  # of all the values, if the table gives one
    witness: Witness | None = None  # what another measure in the table shows of the direction


def read_responses(sheet: Sheet, reader: Reader, measure: str | None, known: Collection[str]) -> Responses:
    """`known` holds the labels in the other files, which show whether lines run down or across."""
    reader = replace(reader, average_replicates=True) if sheet.spanned else reader
    ids = sheet.line_ids
    sheet, named = join_partners(sheet, reader.drug_column, reader.account)
    drugs = drug_columns(sheet) if named is None else [sheet.require(named, "drug_column")]
    across = not ids and lines_in_header(sheet, known, ())
    repeats = bool(drugs) and not sheet.column(drugs[-1]).is_unique
    if across and repeats:  # then a column of lines outweighs a name in the header
        across = not any(
            as_text(sheet.cells.iloc[:, p]).isin(known).mean() > 0.2 for p in text_columns(sheet.cells)
        )
    if drugs and not across and (ids or repeats):
        read = _from_long(sheet, drugs[0], measure, reader)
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
    cells: pd.Series,
    rows: np.ndarray,
    drugs: np.ndarray,
    top: np.ndarray | float = np.nan,
    read: Qualified | None = None,
) -> pd.DataFrame:
    values, censored, words = as_bounds(cells) if read is None else (read.values, read.censored, read.words)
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
    groups = _groups_by_row(rows.values, reader, pd.factorize(rows.ids.iloc[:, 0])[0])
    values = without_codes(rows.values.drop(columns=groups.columns), rows.name, account)
    values = _without_design(values, rows, account)
    words = np.zeros(values.shape[1], bool)
    words[[p for p in text_columns(values) if holds_words(values.iloc[:, p])]] = True
    annotation, values = values.loc[:, words], values.loc[:, ~words]
    if not values.shape[1]:
        raise InputError(
            f"{rows.name} has no column of numbers. Give the responses first, then the features."
        )
    if unexpected := [name for name in annotation if rows.tissues is None or name not in rows.tissues]:
        account.warn(f"{rows.name}: left out {listing(unexpected)}, which holds text, not responses.")
    if reader.average_replicates:
        values = values.rename(columns=lambda name: _REPLICATE.sub("", name))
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
        word = re.compile(rf"(?i)(?<![a-z]){re.escape(measure)}(?![a-z])")
        if not (wanted := [label for label in labels if word.search(label)]):
            raise InputError(
                f"{rows.name} has a column per drug, and none is named after the measure "
                f"{measure!r}.{_IF_LONG}"
            )
        account.note(f"{rows.name}: used the {count(wanted, 'column')} of {measure}, and no others.")
        values, info, measure = values[wanted], info.loc[wanted], None
    cells, lines, columns = _flattened(values)
    readings = _readings(cells, lines, info.index.get_indexer(values.columns)[columns])
    return Responses(replace(rows, values=pd.concat([annotation, groups], axis=1)), info, readings, measure)


def _groups_by_row(values: pd.DataFrame, reader: Reader, lines: np.ndarray) -> pd.DataFrame:
    """The columns that group the lines, with the same label in all the rows of a line."""
    names = dict.fromkeys([*grouping_columns(values), *grouping_columns(values, reader.sample_groups)])
    labels = {name: labels_by_line(values[name], lines).to_numpy()[lines] for name in names}
    return pd.DataFrame(labels, values.index, dtype=object)


def _without_design(values: pd.DataFrame, rows: Rows, account: Account) -> pd.DataFrame:
    """Without the columns of a matrix that describe its rows or another column, and so are no drugs."""
    names = values.columns.tolist()
    conditions = [name for name in condition_columns(names) if names.count(name) == 1]
    for name in conditions:
        if values[name].groupby(rows.ids.iloc[:, 0].to_numpy()).nunique().max() > 1:
            raise InputError(
                f"{rows.name}: rows of one line differ in {name}, so they are no replicates. Keep one value "
                "of it; to average them all the same, remove the column."
            )
    stems = {name: re.sub(r"[\W_]+[^\W_]+\W*$", "", name) for name in names}
    measured = {stem for name in names if not is_statistic(name) for stem in (name, stems[name])}
    spare = [
        name
        for name in dict.fromkeys(names)
        if (name in conditions and not holds_words(values[name]) and values[name].nunique() < len(values) / 2)
        or _REPLICATE_COLUMN.fullmatch(name)
        or (is_statistic(name) and stems[name] in measured)
    ]
    if spare:
        account.warn(f"{rows.name}: left out {listing(spare)}, which describes the responses and is no drug.")
    return values.drop(columns=spare)


def _from_turned(
    sheet: Sheet, drugs: list[str], reader: Reader, measure: str | None, known: Collection[str]
) -> Responses:
    """A row per drug and a column per line."""
    account, layout = reader.account, sheet.layout
    label = drugs[0] if drugs else sheet.cells.columns[0]
    described = sheet.named(
        (*layout.drug_ids, *layout.drug_names, *layout.targets, *layout.pathways, *layout.top_doses)
    )
    conditions = [
        name for name in condition_columns(sheet.spelled.values()) if name not in known and name != label
    ]
    rows, matrix = split_across(sheet, [label, *described, *conditions], "drug", known, account)
    details = details_in(sheet, label)
    items = _identity(details).astype("category")
    said = conditions_of(
        sheet, conditions, np.zeros(len(items), int), items, np.arange(len(items)) * 1.0, account
    )
    details[CONDITION] = "" if said is None else said
    named = _named(details, sheet.name, account)
    details, matrix, top = details[named], matrix[named], top_doses(sheet, account)[named]
    rows = one_row_each(replace(rows, values=matrix.T.reset_index(drop=True)), reader)
    identity = _identity(details) + [text and f" [{text}]" for text in details[CONDITION]]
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
        details = details.assign(name=details["name"].where(details["name"].notna(), details["id"]) + suffix)
        identity = identity + suffix
    codes = pd.factorize(identity)[0]
    info = label_drugs(details.groupby(codes).first(), account)
    if details["id"].isna().all():  # bare labels, which a table of drugs may show to be IDs
        info = info.assign(name=None)
    cells, lines, columns = _flattened(rows.values.infer_objects())
    readings = _readings(cells, lines, codes[columns], top[columns])
    return Responses(replace(rows, values=rows.values.iloc[:, :0]), info, readings, None)


def _from_long(sheet: Sheet, drug_column: str, measure: str | None, reader: Reader) -> Responses:
    """A row per line and drug."""
    source, layout, account = sheet.name, sheet.layout, reader.account
    ids = [name for name in sheet.line_ids if name != drug_column]
    if not ids:
        ids = [name for name in sheet.cells.columns[text_columns(sheet.cells)] if name != drug_column]
        ids = [name for name in ids if name not in drug_columns(sheet) and holds_words(sheet.column(name))]
        groupings = grouping_columns(sheet.cells) + grouping_columns(sheet.cells, reader.sample_groups)
        ids = [name for name in ids if name not in groupings] or [n for n in groupings if names_people([n])]
        if len(set(ids)) != 1:
            raise InputError(
                f"{source} has a row per line and drug. Name the column of lines with line_column."
            )
    rows = split_ids(sheet, list(dict.fromkeys(ids)), account)
    sheet = replace(sheet, cells=rows.values)
    others = [
        name
        for name in sheet.cells
        if name not in (drug_column, *sheet.named((*layout.drug_ids, *layout.top_doses)))
    ]
    if not others:
        raise InputError(f"{source} names lines and drugs, but has no column of responses. Add one.")
    described = sheet.named((*layout.drug_names, *layout.targets, *layout.pathways, *ALL_TISSUES))
    others = [name for name in others if name not in described or name == sheet.find(measure)] or others
    column, measure, kept = find_values(sheet, others, measure, account)
    details = details_in(sheet, drug_column)
    if details["id"].hasnans:
        details["name"] = as_levels(details["name"], account)
    named = _named(details, source, account)
    if kept is not None:
        labels = details["name"].fillna(details["id"])
        if len(lost := labels[named & ~labels.isin(labels[kept])].unique()):
            account.warn(f"{source}: left out {listing(lost)}, for which it gives no {measure}.")
        named = named & kept
    if not named.all():
        rows, details = rows.take(np.flatnonzero(named)), details[named]
        sheet = replace(sheet, cells=rows.values)
    drug_codes, (line_codes, lines) = pd.factorize(_identity(details))[0], pd.factorize(rows.ids.iloc[:, 0])
    info = label_drugs(details.groupby(drug_codes).first(), account)
    others.remove(column)
    read = qualify(sheet, others, column, measure, drug_codes, account)
    others = [name for name in others if name not in read.used]
    items = pd.Series(pd.Categorical.from_codes(drug_codes, info.index))
    if (conditions := conditions_of(sheet, others, line_codes, items, read.values, account)) is not None:
        drug_codes = pd.factorize(drug_codes * len(items) + pd.factorize(conditions)[0])[0]
        info = label_drugs(details.assign(**{CONDITION: conditions}).groupby(drug_codes).first(), account)
    # A drug's conditions stay in the table's order, in which 2 comes before 10.
    order = label_drugs(info[INFO_COLUMNS], account).index.argsort(kind="stable")
    readings = _readings(
        sheet.column(column), line_codes, order.argsort()[drug_codes], top_doses(sheet, account), read
    )
    groups = _groups_by_row(rows.values, reader, line_codes)
    heeded = list(dict.fromkeys([*read.used, *condition_columns(others), *groups]))
    unused = [name for name in others if name not in heeded]
    account.note(
        f"{source}: read {measure} for {count(lines, 'line')} and {count(info, 'drug')}"
        + f", heeding {listing(heeded, 10)}" * bool(heeded)
        + f". Did not use {listing(unused, 10)}" * bool(unused)
        + "."
    )
    witness = find_witness(sheet, others, read.values, drug_codes)
    rows = rows.take(np.unique(line_codes, return_index=True)[1])
    annotation = rows.values.iloc[:, text_columns(rows.values)].assign(**groups.loc[rows.values.index])
    return Responses(
        replace(rows, values=annotation), info.iloc[order], readings, measure, False, read.unit, witness
    )


def _identity(details: pd.DataFrame) -> pd.Series:
    return details["id"].where(details["id"].notna(), details["name"])


def _named(details: pd.DataFrame, source: str, account: Account) -> np.ndarray:
    named = (details["id"].notna() | details["name"].notna()).to_numpy()
    if not named.any():
        raise InputError(
            f"{source}: the column of drugs is empty. Fill it in, or name another with drug_column."
        )
    if not named.all():
        account.warn(f"{source}: dropped {count(np.sum(~named), 'row')} without a drug.")
    return named

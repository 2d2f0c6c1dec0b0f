"""A table of responses, wide, turned or long, as one reading after another."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.carried import Traced, fields_of, trace
from bayes_fmmr.data.drugs import CONDITION, INFO_COLUMNS, label_drugs
from bayes_fmmr.data.labels import tidy
from bayes_fmmr.data.measures import find_measure, is_statistic
from bayes_fmmr.data.values import as_bounds, as_text, holds_words, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.conditions import condition_columns, conditions_of
from bayes_fmmr.io.layouts.known import GDSC_MATRIX
from bayes_fmmr.io.layouts.rows import Rows, lines_in_header, one_row_each, split_across, split_ids
from bayes_fmmr.io.layouts.sheet import Reader, Sheet, without_codes
from bayes_fmmr.io.responses.combinations import join_partners
from bayes_fmmr.io.responses.doses import curve_doses, dose_columns, drugs_into_rows
from bayes_fmmr.io.responses.drug_details import details_in, drug_columns, top_doses
from bayes_fmmr.io.responses.genes import as_gene_screen
from bayes_fmmr.io.responses.long_table import from_long
from bayes_fmmr.io.responses.readings import Responses, as_readings, drug_identity, groups_by_row, has_drug

_IF_LONG = " If it has a row per line and drug, name its columns with line_column, drug_column and measure."
_GENES = ("genesymbol", "hugosymbol", "symbol", "genename", "gene")
_REPLICATE = re.compile(r"(?i)(?<=\w)[\W_]+rep(licate|eat)?[\W_]*\d+\)?$")  # Axitinib_rep2
_REPLICATE_COLUMN = re.compile(r"(?i)(bio|tech)?[\W_]*rep(licate|eat)?|plate")


def read_responses(sheet: Sheet, reader: Reader, measure: str | None, known: Collection[str]) -> Responses:
    """`known` holds the labels in the other files, which show whether lines run down or across."""
    reader = replace(reader, average_replicates=True) if sheet.spanned else reader
    ids = sheet.line_ids
    sheet, named = join_partners(sheet, reader.drug_column, reader.account)
    drugs = drug_columns(sheet) if named is None else [sheet.require(named, "drug_column")]
    genes = [] if drugs else sheet.named(_GENES)[:1]
    drugs += genes
    if ids and not drugs and reader.doses == "area" and (stacked := drugs_into_rows(sheet, measure)):
        sheet, drugs = stacked, ["drug"]
    across = not ids and lines_in_header(sheet, known, ())
    repeats = bool(drugs) and not sheet.column(drugs[-1]).is_unique
    if across and repeats:  # then a column of lines outweighs a name in the header
        across = not any(
            as_text(sheet.cells.iloc[:, p]).isin(known).mean() > 0.2 for p in text_columns(sheet.cells)
        )
    if drugs and not across and (ids or repeats):
        read = from_long(sheet, drugs[0], measure, reader)
    elif across or drugs:
        read = replace(_from_turned(sheet, drugs, reader, measure, known), turned=True)
    else:
        read = _from_wide(
            one_row_each(split_ids(sheet, ids, reader.account), reader, _IF_LONG), reader, measure
        )
    read = replace(read, info=read.info.assign(max_conc=np.nan), noun="gene" if genes else "drug")
    return as_gene_screen(read, reader.account)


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


def _flattened(matrix: pd.DataFrame) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """The cells, a column after another, and the row and column of each."""
    kind = object if len(text_columns(matrix)) else float
    cells = pd.Series(matrix.to_numpy(kind, na_value=np.nan).ravel("F"), dtype=kind)
    columns, rows = np.divmod(np.arange(len(cells), dtype=np.int32), np.int32(len(matrix)))
    return cells, rows, columns


def _from_wide(rows: Rows, reader: Reader, measure: str | None) -> Responses:
    """A row per line and a column per drug."""
    account = reader.account
    groups = groups_by_row(rows.values, reader, pd.factorize(rows.ids.iloc[:, 0])[0])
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
    readings = as_readings(
        cells,
        as_bounds(cells),
        row=lines,
        drug=info.index.get_indexer(values.columns).astype(np.int32)[columns],
    )
    return Responses(replace(rows, values=pd.concat([annotation, groups], axis=1)), info, readings, measure)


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
    items = drug_identity(details).astype("category")
    of_doses, one_line = dose_columns(sheet, ""), np.zeros(len(items), int)
    doses = curve_doses(
        sheet, of_doses if reader.doses == "area" else [], one_line, items.cat.codes.to_numpy()
    )
    said = conditions_of(
        sheet, conditions, one_line, items, np.arange(len(items)) * 1.0, account, doses, of_doses
    )
    details[CONDITION] = "" if said is None else said
    named = has_drug(details, sheet.name, account)
    details, matrix, doses = details[named], matrix[named], doses[named]
    top = top_doses(sheet, account)[named]
    rows = one_row_each(replace(rows, values=matrix.T.reset_index(drop=True)), reader)
    identity = drug_identity(details) + [text and f" [{text}]" for text in details[CONDITION]]
    if all(map(GDSC_MATRIX.fullmatch, identity)):
        return _from_wide(
            replace(rows, values=rows.values.set_axis(identity.tolist(), axis=1)), reader, measure
        )
    if measure is not None:
        raise InputError(f"{sheet.name} has a column per line, so there is no measure to choose.{_IF_LONG}")
    if not identity[np.isnan(doses)].is_unique and not reader.average_replicates:
        account.warn(
            f"{sheet.name} has the same drug in several rows: "
            f"{listing(identity[identity.duplicated()].unique())}. "
            "They were kept apart, as 'name #2' and so on. If they are replicates, set average_replicates."
        )
        repeats = identity.groupby(identity).cumcount().where(np.isnan(doses), 0)
        suffix = repeats.map(lambda n: f" #{n + 1}" if n else "").astype(object)
        details = details.assign(name=details["name"].where(details["name"].notna(), details["id"]) + suffix)
        identity = identity + suffix
    codes = pd.factorize(identity)[0]
    info = label_drugs(details.groupby(codes).first(), account)
    if details["id"].isna().all():  # bare labels, which a table of drugs may show to be IDs
        info = info.assign(name=None)
    cells, lines, columns = _flattened(rows.values.infer_objects())
    readings = as_readings(
        cells, as_bounds(cells), row=lines, drug=codes[columns], top=top[columns], dose=doses[columns]
    )
    return Responses(replace(rows, values=rows.values.iloc[:, :0]), info, readings, None)

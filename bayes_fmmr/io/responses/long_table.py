"""A table of responses with a row per line and drug, and maybe per dose or well."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.drugs import CONDITION, INFO_COLUMNS, label_drugs
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.sample_groups import grouping_columns, names_people
from bayes_fmmr.data.values import as_levels, as_text, holds_words, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.conditions import REPEATS, condition_columns, conditions_of
from bayes_fmmr.io.layouts.known import ALL_TISSUES
from bayes_fmmr.io.layouts.rows import split_ids
from bayes_fmmr.io.layouts.sheet import Reader, Sheet
from bayes_fmmr.io.responses.direction import find_witness
from bayes_fmmr.io.responses.doses import curve_doses, dose_columns, one_row_per_dose
from bayes_fmmr.io.responses.drug_details import details_in, drug_columns, top_doses
from bayes_fmmr.io.responses.plates import ROLE_COLUMNS, normalise_wells
from bayes_fmmr.io.responses.qualifiers import find_values, qualify, without_failed
from bayes_fmmr.io.responses.readings import Responses, as_readings, drug_identity, groups_by_row, has_drug


def from_long(sheet: Sheet, drug_column: str, measure: str | None, reader: Reader) -> Responses:
    account = reader.account
    ids = _line_columns(sheet, drug_column, reader)
    sheet, measure = one_row_per_dose(without_failed(sheet, account), measure)
    sheet, column, measure = _of_one_measure(sheet, [*ids, drug_column], measure, account)
    sheet, measure = normalise_wells(sheet, ids[0], drug_column, column, measure, reader)

    rows = split_ids(sheet, ids, account)
    details = details_in(replace(sheet, cells=rows.values), drug_column)
    if details["id"].hasnans:
        details["name"] = as_levels(details["name"], account)
    if not (named := has_drug(details, sheet.name, account)).all():
        rows, details = rows.take(np.flatnonzero(named)), details[named]
    sheet = replace(sheet, cells=rows.values)
    drugs = pd.factorize(drug_identity(details))[0]
    lines, line_labels = pd.factorize(rows.ids.iloc[:, 0])

    others = _candidates(sheet, [drug_column, column])
    of_doses = dose_columns(sheet, measure)
    read = qualify(sheet, [name for name in others if name not in of_doses], column, measure, drugs, account)
    others = [name for name in others if name not in read.used]
    doses = curve_doses(sheet, of_doses, lines, drugs)
    info = label_drugs(details.groupby(drugs).first(), account)
    items = pd.Series(pd.Categorical.from_codes(drugs, info.index))
    on_curve = doses if reader.doses == "area" else None
    conditions = conditions_of(sheet, others, lines, items, read.values, account, on_curve, of_doses)
    if conditions is not None:
        drugs = pd.factorize(drugs * len(items) + pd.factorize(conditions)[0])[0]
        info = label_drugs(details.assign(**{CONDITION: conditions}).groupby(drugs).first(), account)
    # A drug's conditions stay in the table's order, in which 2 comes before 10.
    order = label_drugs(info[INFO_COLUMNS], account).index.argsort(kind="stable")
    readings = as_readings(
        sheet.column(column),
        (read.values, read.censored, read.words),
        row=lines,
        drug=order.argsort()[drugs],
        top=top_doses(sheet, account),
        dose=doses,
    )

    groups = groups_by_row(rows.values, reader, lines)
    heeded = list(dict.fromkeys([*read.used, *condition_columns(others), *of_doses, *groups]))
    sentence = f"{sheet.name}: read {measure} for {count(line_labels, 'line')} and {count(info, 'drug')}"
    if heeded:
        sentence += f", heeding {listing(heeded, 10)}"
    if unused := [name for name in others if name not in heeded]:
        sentence += f". Did not use {listing(unused, 10)}"
    account.note(f"{sentence}.")
    witness = find_witness(sheet, others, read.values, drugs)
    rows = rows.take(np.unique(lines, return_index=True)[1])
    annotation = rows.values.iloc[:, text_columns(rows.values)].assign(**groups.loc[rows.values.index])
    rows = replace(rows, values=annotation)
    return Responses(rows, info.iloc[order], readings, measure, unit=read.unit, witness=witness)


def _line_columns(sheet: Sheet, drug_column: str, reader: Reader) -> list[str]:
    """Those that are recognised, or else the one column of words that nothing else explains."""
    if ids := [name for name in sheet.line_ids if name != drug_column]:
        return ids
    groupings = [*grouping_columns(sheet.cells), *grouping_columns(sheet.cells, reader.sample_groups or [])]
    explained = [drug_column, *drug_columns(sheet), *groupings]
    texts = [name for name in sheet.cells.columns[text_columns(sheet.cells)] if name not in explained]
    ids = [name for name in texts if holds_words(sheet.column(name))]
    people = [name for name in dict.fromkeys(groupings) if names_people([name])]
    if len(ids) != 1 or people:
        ids = [
            name
            for name in ids
            if not REPEATS.fullmatch(plain(name).removesuffix("id")) and not condition_columns([name])
        ]
        ids = [name for name in ids if plain(name) not in (*ALL_TISSUES, *ROLE_COLUMNS)]
    if people and (len(ids) != 1 or sheet.column(ids[0]).nunique() < sheet.column(people[0]).nunique()):
        ids = people[:1]
    if len(ids) != 1:
        raise InputError(
            f"{sheet.name} has a row per line and drug. Name the column of lines with line_column."
        )
    return ids


def _candidates(sheet: Sheet, taken: list[str]) -> list[str]:
    """The columns that neither are `taken` nor describe the drugs or the lines."""
    layout = sheet.layout
    fields = (
        layout.drug_ids,
        layout.drug_names,
        layout.targets,
        layout.pathways,
        layout.top_doses,
        ALL_TISSUES,
    )
    described = {*taken, *sheet.named(name for names in fields for name in names)}
    return [name for name in sheet.cells if name not in described]


def _of_one_measure(
    sheet: Sheet, labels: list[str], wanted: str | None, account: Account
) -> tuple[Sheet, str, str]:
    """The rows of the measure, the column of its values, and its name. The last of `labels` holds drugs."""
    columns = [name for name in _candidates(sheet, labels) if name]
    if (asked := sheet.find(wanted)) and asked not in columns:
        columns.append(asked)
    if not columns:
        raise InputError(f"{sheet.name} names lines and drugs, but has no column of responses. Add one.")
    column, measure, kept = find_values(sheet, columns, wanted, account)
    if kept is None:
        return sheet, column, measure
    drugs = as_text(sheet.column(labels[-1]))
    if len(lost := drugs[~drugs.isin(drugs[kept])].dropna().unique()):
        account.warn(f"{sheet.name}: left out {listing(lost)}, for which it gives no {measure}.")
    return sheet.only(kept), column, measure

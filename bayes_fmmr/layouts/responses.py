"""A table of responses, wide or long, as lines by drugs, with what is known of each drug."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.drugs import INFO_COLUMNS, Drugs, find_drugs, label_drugs
from bayes_fmmr.data.labels import DRUG_IDS, DRUG_NAMES, plain, tidy
from bayes_fmmr.data.values import as_levels, as_matrix, as_numbers, as_text, text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.layouts.rows import (
    Rows,
    holds_words,
    id_columns,
    lines_in_header,
    one_row_each,
    split_ids,
    transpose,
)
from bayes_fmmr.tables.table import Reader, Table

_MEASURES = (
    "lnic50",
    "logic50",
    "log10ic50",
    "ic50",
    "auc",
    "actarea",
    "aac",
    "pic50",
    "dss",
    "response",
    "value",
)
_HIGH_IS_SENSITIVE = re.compile(r"actarea|activityarea|aac|dss|p(ic|ec|gi)50|.*inhibition")
_INFO_NAMES = {
    "id": DRUG_IDS,
    "name": (*DRUG_NAMES, "name"),
    "target": ("putativetarget", "target", "targets"),
    "pathway": ("pathwayname", "targetpathway", "pathway"),
}
_GDSC_COLUMN = re.compile(r"Drug_(\d+)_(\w+)", re.IGNORECASE)
_IF_LONG = " If it has a row per line and drug, name its columns with line_column, drug_column and measure."


@dataclass(frozen=True)
class Responses:
    rows: Rows  # a row per line and a column per drug
    annotation: pd.DataFrame  # the text that stood beside each line, such as its tissue
    info: pd.DataFrame  # per drug: id, name, target, pathway
    measure: str | None

    @property
    def high_is_sensitive(self) -> bool:
        return bool(_HIGH_IS_SENSITIVE.match(plain(self.measure)))


def read_responses(table: Table, reader: Reader, measure: str | None, known: Collection[str]) -> Responses:
    """`known` holds the labels in the other files, which show whether lines run down or across."""
    account = reader.account
    ids = id_columns(table, reader.line_column)
    if reader.drug_column is not None:
        drug_columns = [table.require(reader.drug_column, "drug_column")]
    else:
        drug_columns = table.named((*DRUG_NAMES, *DRUG_IDS))
    if drug_columns and (ids or not table.column(drug_columns[-1]).is_unique):
        return _from_long(
            table, [name for name in ids if name not in drug_columns], drug_columns[0], measure, account
        )
    if not ids and (drug_columns or lines_in_header(table, known, ())):
        label = drug_columns[0] if drug_columns else table.cells.columns[0]
        numbering = [name for name in table.named(DRUG_IDS) if name != label]
        rows = transpose(Table.of(table.name, table.cells.drop(columns=numbering)), label, "drug", account)
    else:
        rows = split_ids(table, ids, account)
    return _from_wide(one_row_each(rows, account, _IF_LONG), measure, account)


def _from_wide(rows: Rows, measure: str | None, account: Account) -> Responses:
    values = rows.values
    words = np.zeros(values.shape[1], bool)
    words[[p for p in text_columns(values) if holds_words(values.iloc[:, p])]] = True
    annotation, values = values.loc[:, words], values.loc[:, ~words]
    if not values.shape[1]:
        raise InputError(
            f"{rows.name} has no column of numbers. Give the responses first, then the features."
        )
    if words.any():
        account.warn(f"{rows.name}: left out {listing(annotation.columns)}, which holds text, not responses.")
    labels = tidy(values.columns.where(values.columns != ""), "drug", rows.name)
    info = pd.DataFrame(index=labels, columns=INFO_COLUMNS, dtype=object)
    matches = [match for label in labels if (match := _GDSC_COLUMN.fullmatch(label))]
    if len(matches) > len(labels) / 2:
        measure = _find_measure(list(dict.fromkeys(match[2] for match in matches)), [], measure, rows.name)
        chosen = {match[0]: match[1] for match in matches if match[2] == measure}
        if len(chosen) < len(labels):
            account.note(f"{rows.name}: used the {count(chosen, 'column')} of {measure}, and no others.")
        values, info = values[list(chosen)], info.loc[list(chosen)].assign(id=list(chosen.values()))
    elif measure is not None:
        raise InputError(f"{rows.name} has a column per drug, so there is no measure to choose.{_IF_LONG}")
    return Responses(replace(rows, values=values), annotation, info, measure)


def _find_measure(columns: list[str], numeric: list[str], wanted: str | None, source: str) -> str:
    if wanted in columns:
        return str(wanted)
    # The units may be left off: IC50 finds 'IC50 (uM)'.
    spelled = {plain(re.sub(r"\s[(\[].*", "", name)): name for name in reversed(columns)}
    spelled |= {plain(name): name for name in columns}
    for name in _MEASURES if wanted is None else [plain(wanted)]:
        if name in spelled:
            return spelled[name]
    choices = numeric or columns
    if wanted is not None:
        raise InputError(f"{source} has no measure {wanted!r}. {suggestion(wanted, choices)}")
    if len(choices) != 1:
        raise InputError(
            f"{source} has several columns that could be the response: {listing(choices, 10)}. Set measure."
        )
    return choices[0]


def _from_long(
    table: Table, ids: list[str], drug_column: str, measure: str | None, account: Account
) -> Responses:
    source = table.name
    if not ids:
        ids = [name for name in table.cells.columns[text_columns(table.cells)] if name != drug_column]
        ids = [name for name in ids if name not in table.named((*DRUG_IDS, *DRUG_NAMES))]
        if len(ids) != 1:
            raise InputError(
                f"{source} has a row per line and drug. Name the column of lines with line_column."
            )
    rows = split_ids(table, ids, account)
    cells = rows.values
    others = [name for name in cells.columns if name not in (drug_column, *table.named(DRUG_IDS))]
    if not others:
        raise InputError(f"{source} names lines and drugs, but has no column of responses. Add one.")
    measure = _find_measure(
        others, [name for name in others if table.column(name).dtype.kind in "fiu"], measure, source
    )
    drugs = _info_columns(Table.of(source, cells), drug_column)
    if drugs["id"].hasnans:
        drugs["name"] = as_levels(drugs["name"], account)
    if drugs["id"].hasnans and drugs["name"].hasnans:
        unnamed = drugs["id"].isna() & drugs["name"].isna()
        if unnamed.any():
            account.warn(f"{source}: dropped {count(unnamed.sum(), 'row')} without a drug.")
            drugs, cells, rows = drugs[~unnamed], cells[~unnamed], replace(rows, ids=rows.ids[~unnamed])
    drug_codes, _ = pd.factorize(drugs["id"].where(drugs["id"].notna(), drugs["name"]))
    line_codes, lines = pd.factorize(rows.ids.iloc[:, 0])
    info = label_drugs(drugs.groupby(drug_codes).first(), account)
    labelled = cells[measure].set_axis(pd.Index(rows.ids.iloc[:, 0], name="line", dtype=object))
    pairs = pd.Series(as_numbers(labelled, source)).groupby([line_codes, drug_codes])
    repeats = pairs.nunique().loc[lambda n: n > 1].index if pairs.ngroups < len(cells) else []
    if len(repeats):
        examples = [f"{info.index[drug]} in {lines[line]}" for line, drug in repeats]
        account.warn(
            f"{source}: averaged the repeated values of {count(examples, 'pair')}: {listing(examples, 3)}."
        )
    values = pairs.mean().unstack().set_axis(info.index, axis=1).sort_index(axis=1)
    account.note(f"{source}: read {measure} for {count(lines, 'line')} and {count(info, 'drug')}.")
    first = np.unique(line_codes, return_index=True)[1]
    annotation = cells.iloc[first, text_columns(cells)]
    return Responses(
        Rows(source, rows.ids.iloc[first], values), annotation, info.loc[values.columns], measure
    )


def _info_columns(table: Table, drug_column: str | None = None) -> pd.DataFrame:
    found = {field: table.named(names) for field, names in _INFO_NAMES.items()}
    if drug_column is not None and drug_column not in found["id"]:
        found["name"] = [drug_column]
    columns = {field: as_text(table.column(names[0])) for field, names in found.items() if names}
    return pd.DataFrame(columns, table.cells.index, INFO_COLUMNS, dtype=object)


def is_drug_table(table: Table) -> bool:
    """Whether a table describes drugs rather than lines."""
    fields = sum(bool(table.named(names)) for names in _INFO_NAMES.values())
    return fields > 1 and bool(table.named((*DRUG_IDS, *DRUG_NAMES))) and not id_columns(table, None)


def describe_drugs(responses: Responses, table: Table, account: Account) -> Responses:
    """Fill in names, targets and pathways from a table of drugs. Drugs known only by ID take their names."""
    described, info = _info_columns(table), responses.info
    labels = info.index.to_series()
    ours = {"id": info["id"].dropna(), "label": labels}
    theirs = {"id": described["id"], "name": described["name"], "first": as_text(table.cells.iloc[:, 0])}
    options = {}
    for mine, other in (("id", "id"), ("label", "id"), ("label", "name"), ("label", "first")):
        groups = described.groupby(theirs[other].map(str.casefold, na_action="ignore"))
        # Where a name stands under two IDs, only what they agree on is taken.
        agreed = groups.first().where(groups.nunique() == 1)
        found = ours[mine].map(str.casefold).loc[lambda names, among=agreed.index: names.isin(among)]
        options[other, mine] = agreed.loc[found].set_axis(found.index)
    (by, _), matched = max(options.items(), key=lambda option: len(option[1]))
    if not len(matched):
        raise InputError(
            f"{table.name} describes none of the drugs in {responses.rows.name} ({listing(labels, 3)}). "
            "Give it a column DRUG_ID or DRUG_NAME that matches them."
        )
    unnamed = info["name"].isna().all()
    info = info.where(info.notna(), matched.reindex(info.index))
    account.note(f"{table.name}: found {len(matched):,} of {count(info, 'drug')}.")
    if by == "id" and unnamed and info["name"].notna().any():
        info = label_drugs(info.assign(name=info["name"].where(info["name"].notna(), labels)), account)
    return replace(
        responses,
        rows=replace(responses.rows, values=responses.rows.values.set_axis(info.index, axis=1)),
        info=info,
    )


def response_values(
    responses: Responses, lines: pd.Index, drugs: Drugs | None, log: bool, account: Account
) -> pd.DataFrame:
    """The chosen drugs as floats. Only they are checked, so a fault in another drug stops nothing."""
    source, values = responses.rows.name, responses.rows.values.set_axis(lines)
    if drugs is not None:
        values = values[find_drugs(drugs, values.columns, responses.info)]
    numbers = as_matrix(values, source)
    if log:
        if (numbers <= 0).any():
            row, column = np.argwhere(numbers <= 0)[0]
            raise InputError(
                f"{source}: cannot take the logarithm of {numbers[row, column]:.4g} "
                f"({values.columns[column]} in "
                f"line {lines[row]}). If the values are logarithms already, leave out log."
            )
        numbers = np.log(numbers)
        account.note("Took the natural logarithm of the responses.")
    return pd.DataFrame(numbers, lines, pd.Index(values.columns.tolist()))

"""What is known of each drug: its ID, name, target and pathway, and the highest dose tested."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.drugs import INFO_COLUMNS, label_drugs
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.measures import micromolars, unit_in
from bayes_fmmr.data.values import as_bounds, as_text
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.sheet import Sheet


def drug_columns(sheet: Sheet) -> list[str]:
    """The columns that name the drug of each row, best first. A bare `name` may be a line's."""
    layout = sheet.layout
    names = [name for name in layout.drug_names if name != "name" or layout.name]
    return sheet.named((*names, *layout.drug_ids))


def details_in(sheet: Sheet, drug_column: str | None = None) -> pd.DataFrame:
    """Each row's id, name, target and pathway."""
    layout = sheet.layout
    fields = (layout.drug_ids, layout.drug_names, layout.targets, layout.pathways)
    found = {field: sheet.named(names) for field, names in zip(INFO_COLUMNS, fields, strict=True)}
    if drug_column is not None and drug_column not in found["id"]:
        found["name"] = [drug_column]
    columns = {field: as_text(sheet.column(names[0])) for field, names in found.items() if names}
    return pd.DataFrame(columns, sheet.cells.index, INFO_COLUMNS, dtype=object)


def top_doses(sheet: Sheet, account: Account) -> np.ndarray:
    """Each row's highest dose in µM, or NaN."""
    for name in sheet.named(sheet.layout.top_doses):
        column = sheet.column(name)
        if plain(name).startswith("doses"):  # a list of them, rising
            column = as_text(column).map(lambda doses: re.split("[,;]", doses)[-1], na_action="ignore")
        doses, _, words = as_bounds(column)
        if (unusable := words | (doses <= 0)).any():
            account.warn(
                f"{sheet.name}: {name} holds {str(column[unusable].iloc[0])!r}, which is no dose in µM "
                f"({count(unusable.sum(), 'such cell')}). The highest dose is taken as unknown there."
            )
        units = [
            as_text(sheet.column(other))
            for other in sheet.named([f"{plain(name)}unit", f"{plain(name)}units"])
        ]
        factors = (
            units[0].fillna("").map(unit_in).map(micromolars, na_action="ignore").to_numpy(float)
            if units
            else micromolars(unit_in(name))
        )
        return np.where(unusable, np.nan, doses * factors)
    return np.full(len(sheet.cells), np.nan)


def is_drug_table(sheet: Sheet) -> bool:
    """Whether a table describes drugs rather than lines."""
    layout = sheet.layout
    fields = (layout.drug_ids, layout.drug_names, layout.targets, layout.pathways, layout.top_doses)
    several = sum(bool(sheet.named(names)) for names in fields) > 1
    if layout.holds:
        return layout.holds == "drugs"
    return several and bool(drug_columns(sheet)) and not sheet.line_ids


def describe_drugs(info: pd.DataFrame, sheet: Sheet, source: str, account: Account) -> pd.DataFrame:
    """Fill in details from a table of drugs. Drugs known only by ID take their names."""
    described, labels = details_in(sheet).assign(max_conc=top_doses(sheet, account)), info.index.to_series()
    ours = {"id": info["id"].dropna(), "label": labels}
    theirs = {"id": described["id"], "name": described["name"], "first": as_text(sheet.cells.iloc[:, 0])}
    options = {}
    for mine, other in (("id", "id"), ("label", "id"), ("label", "name"), ("label", "first")):
        for respell in (str.casefold, plain):
            groups = described.groupby(theirs[other].map(respell, na_action="ignore"))
            # Where a name stands under two IDs, only what they agree on is taken.
            agreed = groups.first().where(groups.nunique() == 1)
            found = ours[mine].map(respell).loc[lambda names, among=agreed.index: names.isin(among)]
            options[other, mine, respell] = agreed.loc[found].set_axis(found.index)
    (by, *_), matched = max(options.items(), key=lambda option: len(option[1]))
    if not len(matched):
        raise InputError(
            f"{sheet.name} describes none of the drugs in {source} ({listing(labels, 3)}). "
            "Give it a column DRUG_ID or DRUG_NAME that matches them."
        )
    unnamed = info["name"].isna().all()
    info = info.where(info.notna(), matched.reindex(info.index))
    account.note(f"{sheet.name}: found {len(matched):,} of {count(info, 'drug')}.")
    if by == "id" and unnamed and info["name"].notna().any():
        info = label_drugs(info.assign(name=info["name"].where(info["name"].notna(), labels)), account)
    return info

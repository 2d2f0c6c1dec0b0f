"""What is known of each drug: its ID, name, target and pathway, and the highest dose tested."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.drugs import INFO_COLUMNS
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.matching import Ways, match
from bayes_fmmr.data.measures import micromolars, unit_in
from bayes_fmmr.data.values import as_bounds, as_levels, as_text
from bayes_fmmr.io.doses import dose_lists
from bayes_fmmr.io.layouts import DRUG_NAMES, PATHWAYS, TARGETS, TOP_DOSES
from bayes_fmmr.io.table import Table


def drug_columns(table: Table) -> list[str]:
    """The columns that name the drug of each row, best first. A bare `name` may be a line's."""
    return table.named(
        *(name for name in DRUG_NAMES if name != "name" or table.layout.name), *table.layout.drug_ids
    )


def _detail_columns(table: Table) -> dict[str, list[str]]:
    """The columns that give each detail, best first."""
    fields = (table.layout.drug_ids, DRUG_NAMES, TARGETS, PATHWAYS)
    found = {field: table.named(*names) for field, names in zip(INFO_COLUMNS, fields, strict=True)}
    return found | {"max_conc": table.named(*TOP_DOSES) + dose_lists(table)}


def detail_names(table: Table) -> list[str]:
    return [name for names in _detail_columns(table).values() for name in names]


def _details(table: Table, drug_column: str | None = None) -> pd.DataFrame:
    """Each row's id, name, target, pathway and max_conc."""
    found = _detail_columns(table)
    if drug_column is not None and drug_column not in found["id"]:
        found["name"] = [drug_column]
    columns = {field: table.text(found[field][0]) for field in INFO_COLUMNS if found[field]}
    details = pd.DataFrame(columns, table.cells.index, INFO_COLUMNS, dtype=object)
    return details.assign(max_conc=_top_doses(table, found["max_conc"][0]) if found["max_conc"] else np.nan)


def details_in(table: Table, drug_column: str, merge_spellings: bool = False) -> pd.DataFrame:
    """Those of a table of responses, with each row's `identity`: its ID, else its name, else NaN."""
    details = _details(table, drug_column)
    if merge_spellings and details["id"].hasnans:
        details["name"] = as_levels(details["name"], table.account)
    identities = details["id"].where(details["id"].notna(), details["name"])
    if identities.isna().all():
        raise table.account.error(
            "the column of drugs is empty. Fill it in, or name another with drug_column."
        )
    if identities.hasnans:
        table.account.warn(f"dropped {count(identities.isna().sum(), 'row')} without a drug.")
    return details.assign(identity=identities)


def _top_doses(table: Table, name: str) -> np.ndarray:
    """Each row's highest dose in µM, or NaN."""
    column = table[name]
    if name in dose_lists(table):
        column = as_text(column).map(lambda doses: re.split("[,;]", doses)[-1], na_action="ignore")
    doses, _, words = as_bounds(column)
    if (unusable := words | (doses <= 0)).any():
        table.account.warn(
            f"{name} holds {str(column[unusable].iloc[0])!r}, which is no dose in µM "
            f"({count(unusable.sum(), 'such cell')}). The highest dose is taken as unknown there."
        )
    factors = micromolars(unit_in(name))
    for units in table.matching(f"{plain(name)}units?")[:1]:
        factors = table.text(units).map(unit_in, "ignore").map(micromolars, "ignore").to_numpy(float)
    return np.where(unusable, np.nan, doses * factors)


def is_drug_table(table: Table) -> bool:
    """Whether a table describes drugs rather than lines."""
    if table.layout.holds:
        return table.layout.holds == "drugs"
    n_details = sum(map(bool, _detail_columns(table).values()))
    return n_details > 1 and bool(drug_columns(table)) and not table.line_ids


def label_drugs(info: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Index drugs by name, and by any `condition`.

    A name that stands under several IDs becomes `name (ID)`.
    """
    names = info["name"].where(info["name"].notna(), info["id"]).map(str)
    n_ids = info["id"].fillna("").groupby(names.str.casefold()).transform("nunique")
    shared = (n_ids > 1) & info["id"].notna()
    if shared.any():
        account.note(
            f"kept apart, as 'name (ID)', the drugs with several IDs: {listing(names[shared].unique())}."
        )
    labels = names.mask(shared, names + " (" + info["id"].map(str) + ")")
    if "condition" in info:
        labels += info["condition"].map(lambda text: f" [{text}]" if text else "")
    return info.set_axis(pd.Index(labels.tolist(), name="drug"))


def describe_drugs(info: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Fill in details from a table of drugs. Drugs known only by ID take their names."""
    details = _details(table)
    labels = info.index.to_series()
    keys = [(info["id"], details["id"]), (labels, details["id"]), (labels, details["name"])]
    ways: Ways = [(str.casefold, str), (plain, plain)]
    options = []
    for ours, theirs in (*keys, (labels, as_text(table.cells.iloc[:, 0]))):
        groups = details.groupby(theirs.map(str.casefold, "ignore").astype(object))
        agreed = groups.first().where(groups.nunique() == 1)  # as a name may stand under two IDs
        codes, names = pd.factorize(ours)
        rows = np.append(match(names, agreed.index, ways)[0], -1)[codes]
        options.append(agreed.iloc[rows[rows >= 0]].set_axis(info.index[rows >= 0]))
    best = int(np.argmax(list(map(len, options))))
    if not len(options[best]):
        raise table.account.error(
            f"describes none of the drugs in the responses ({listing(labels, 3)}). "
            "Give it a column DRUG_ID or DRUG_NAME that matches them."
        )
    table.account.note(f"found {len(options[best]):,} of {count(info, 'drug')}.")
    filled = info.where(info.notna(), options[best].reindex(info.index))
    if best < 2 and info["name"].isna().all() and filled["name"].notna().any():
        return label_drugs(
            filled.assign(name=filled["name"].where(filled["name"].notna(), labels)), table.account
        )
    return filled

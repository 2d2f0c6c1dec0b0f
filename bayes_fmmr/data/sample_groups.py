"""Groupings of the lines that their responses may share: patients, batches, sites and dates."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.replicates import find_replicates
from bayes_fmmr.data.values import as_levels, as_text
from bayes_fmmr.errors import InputError

# Column names, as `plain` spells them.
_ID = "(id|identifier|no|nr|num|number|name|code|label)?"
_WORK = "(screen(ing)?|assay|experiment(al)?|run|scan|seq(uencing)?|processing|test(ing)?|plate|batch)?"
_PERSON = re.compile(
    f"(patient|donor|subject|individual|participant|person)({_ID}|initials)|caseid|mrn|(full|last|sur)name"
)
_TECHNICAL = re.compile(f"{_WORK}(batch|site|cent(er|re)|lab(oratory)?|hospital|institution|operator){_ID}")
_DATE = re.compile(f"{_WORK}date(of)?(screen(ed|ing)|assay|experiment)?")
_LIKE_GROUPING = re.compile(
    "pat|don|sub|indiv|part|pers|mrn|name|case|batch|site|cent|lab|hosp|inst|oper|date"
)
ALIKE = "similar features"  # the grouping that no column gave


def grouping_columns(frame: pd.DataFrame, wanted: Sequence[str] | None = None) -> list[Any]:
    """The columns that are `wanted`, or by default those whose names say that they group the lines."""
    names = frame.columns[~frame.columns.duplicated(keep=False)].tolist()
    if wanted is not None:
        spellings = set(map(plain, wanted))
        return [name for name in names if plain(name) in spellings]
    # The filter spares a genome's worth of names from being respelled one by one.
    likely = [name for name in names if _LIKE_GROUPING.search(str(name).lower())]
    named = [name for name in likely if any(p.fullmatch(plain(name)) for p in (_PERSON, _TECHNICAL, _DATE))]
    return [name for name in named if frame[name].dtype.kind != "f" or not (frame[name] % 1 > 0).any()]


def without_groupings(X: pd.DataFrame, wanted: Sequence[str] | None, account: Account) -> pd.DataFrame:
    """The features. Like a tissue, a batch or a site stays one, so that a model can name it."""
    columns = grouping_columns(X, wanted)
    columns = [name for name in columns if wanted or not _TECHNICAL.fullmatch(plain(name))]
    if not columns:
        return X
    account.note(f"Took {listing(columns)} for a grouping of the lines, and not for a feature.")
    return X.drop(columns=columns)


def groups_in(tables: Sequence[pd.DataFrame], wanted: Sequence[str] | None) -> dict[str, np.ndarray]:
    """Each grouping's labels, from the first of these tables of the same lines that has it."""
    found: dict[str, pd.Series] = {}
    for table in tables:
        for name in grouping_columns(table, wanted):
            found.setdefault(plain(name), table[name])
    for name in wanted or ():
        if plain(name) not in found:
            hint = suggestion(name, [column for table in tables for column in table.columns])
            raise InputError(f"sample_groups names {name!r}, which is no column of any table. {hint}")
    return {str(column.name): _labels(column) for column in found.values()}


def _labels(column: pd.Series) -> np.ndarray:
    """People get numbers, so that no output holds their names."""
    labels = as_levels(column, Account())  # which would quote them
    if _PERSON.fullmatch(plain(column.name)):
        return _numbered(pd.factorize(labels)[0])
    return labels.to_numpy(object)


def _numbered(codes: np.ndarray) -> np.ndarray:
    return np.array([f"#{code + 1}" if code >= 0 else None for code in codes], object)


def labels_by_line(column: pd.Series, lines: np.ndarray) -> pd.Series:
    """From a row per reading to one per line. A line that was screened in several batches gets their set."""
    pairs = pd.DataFrame({"line": lines, "label": as_text(column).to_numpy()}).dropna().drop_duplicates()
    joined = pairs.sort_values("label").groupby("line")["label"].agg(" + ".join)
    return joined.reindex(range(lines.max() + 1)).astype(object)


def settle_groups(
    groups: dict[str, np.ndarray], X: pd.DataFrame, tissues: pd.Series | None, search: bool, account: Account
) -> pd.DataFrame | None:
    """Lines x the groupings that tell anything. With `search`, likeness stands in for patients."""
    groups = {name: labels for name, labels in groups.items() if _is_informative(labels)}
    for name, labels in groups.items():
        account.note(
            f"Grouped the lines by {name} ({count(pd.Series(labels).nunique(), 'group')}). "
            "The model allows for what the lines of a group share."
        )
    if search and not names_people(groups):
        codes = find_replicates(X, tissues) if X.index.is_unique else pd.factorize(X.index)[0]
        sizes = np.bincount(codes)
        if (sizes > 1).any():
            groups[ALIKE] = _numbered(codes)
            account.note(
                f"Grouped {count(sizes[sizes > 1].sum(), 'line')} whose features are as alike as replicates' "
                f"or one patient's ({count(np.sum(sizes > 1), 'group')}). The model allows for what the "
                "lines of a group share."
            )
    return pd.DataFrame(groups, X.index, dtype=object) if groups else None


def _is_informative(labels: np.ndarray) -> bool:
    """Whether some lines share a group, and not all."""
    sizes = pd.Series(labels).value_counts()
    return len(sizes) > 0 and 1 < sizes.max() < len(labels)


def names_people(columns: Iterable[Any]) -> bool:
    return any(_PERSON.fullmatch(plain(name)) for name in columns)

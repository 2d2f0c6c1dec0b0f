"""Groupings of the lines that their responses may share: patients, batches, sites and dates."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.matching import rows_for
from bayes_fmmr.data.replicates import find_replicates
from bayes_fmmr.data.values import as_levels
from bayes_fmmr.errors import InputError

SIMILAR = "similar features"  # the name of the grouping that is found without a column
# Column names, as `plain` spells them.
_ID = "(id|identifier|no|nr|num|number|name|code|barcode|label)?"
_WORK = "(screen(ing)?|assay|experiment(al)?|run|scan|seq(uencing)?|processing|test(ing)?|plate|batch)?"
_NAME = "(full|first|last|sur)name"
_PERSON = re.compile(
    f"(bcr)?(patient|donor|subject|individual|participant|person)({_ID}|initials|{_NAME})"
    f"|(case|pat|pt|subj)(submitter)?(id|no|number|name)|usubjid|mrn|initials|{_NAME}"
)
_TECHNICAL = re.compile(
    f"{_WORK}(site|cent(er|re)|lab(oratory)?|hospital|institution|operator|technician){_ID}"
    f"|([a-z]*batch|cohort|study|run|experiment|plate){_ID}"
)
_DATE = f"{_WORK}date(of)?(screen(ed|ing)|assay|experiment|run|created)?"
_GROUPING = re.compile(f"{_PERSON.pattern}|{_TECHNICAL.pattern}|{_DATE}")


def grouping_columns(frame: pd.DataFrame, wanted: Sequence[str] | None = None) -> list[Any]:
    """The columns that are `wanted`, or by default those whose names say that they group the lines."""
    names = frame.columns[~frame.columns.duplicated(keep=False)].tolist()
    if wanted is not None:
        spellings = set(map(plain, wanted))
        return [name for name in names if plain(name) in spellings]
    named = [name for name in names if _GROUPING.fullmatch(plain(name))]
    return [name for name in named if not _has_fractions(frame[name])]


def _has_fractions(column: pd.Series) -> bool:
    """As measurements have, also among limits such as >10, which make the column text."""
    return bool((pd.to_numeric(column.astype(str), errors="coerce") % 1 > 0).any())


def find_groups(tables: Sequence[pd.DataFrame], wanted: Sequence[str] | None = None) -> dict[str, np.ndarray]:
    """Each grouping's labels, from the first of these tables of the same lines that has it."""
    found: dict[str, pd.Series] = {}
    for table in tables:
        for name in grouping_columns(table, wanted):
            found.setdefault(plain(name), as_levels(table[name], Account()))  # which would quote people
    for name in wanted or ():
        if plain(name) not in found:
            hint = suggestion(name, [column for table in tables for column in table.columns])
            raise InputError(f"sample_groups names {name!r}, which is no column of any table. {hint}")
    # People get numbers, so that no output holds their names.
    return {
        str(labels.name): _numbered(labels) if names_people([labels.name]) else labels.to_numpy(object)
        for labels in found.values()
    }


def given_groups(groups: Any, lines: pd.Index) -> pd.DataFrame:
    """Lines x groupings, from a table by its labels or from an array by position."""
    table = pd.DataFrame(groups)
    if not isinstance(groups, pd.DataFrame | pd.Series) and isinstance(table.index, pd.RangeIndex):
        if len(table) != len(lines):
            raise InputError(
                f"sample_groups must be a table, or hold a label for each of the {len(lines):,} lines."
            )
        table = table.set_axis(lines)
    return rows_for(table, lines)


def _numbered(labels: Any) -> np.ndarray:
    return np.array([f"#{code + 1}" if code >= 0 else None for code in pd.factorize(labels)[0]], object)


def without_groupings(X: pd.DataFrame, wanted: Sequence[str] | None, account: Account) -> pd.DataFrame:
    """The features. Like a tissue, a batch or a site stays one, so that a model can name it."""
    columns = [c for c in grouping_columns(X, wanted) if wanted or not _TECHNICAL.fullmatch(plain(c))]
    if not columns:
        return X
    account.note(f"Took {listing(columns)} for a grouping of the lines, and not for a feature.")
    return X.drop(columns=columns)


def informative_groups(
    groups: dict[str, np.ndarray], X: pd.DataFrame, tissues: pd.Series | None, search: bool, account: Account
) -> pd.DataFrame | None:
    """Lines x the groupings that tell anything. With `search`, likeness stands in for patients."""
    allows = "The model allows for what the lines of a group share."
    kept = {}
    for name, labels in groups.items():
        sizes = pd.Series(labels).value_counts()
        if 1 < sizes.max() < len(labels):
            kept[name] = labels
            account.note(f"Grouped the lines by {name} ({count(sizes, 'group')}). {allows}")
    if search and not names_people(kept):
        sources = find_replicates(X, tissues) if X.index.is_unique else X.index
        sizes = pd.Series(sources).value_counts()
        if len(shared := sizes[sizes > 1]):
            kept[SIMILAR] = _numbered(sources)
            account.note(
                f"Grouped {count(shared.sum(), 'line')} whose features are as alike as replicates' or one "
                f"patient's ({count(shared, 'group')}). {allows}"
            )
    return pd.DataFrame(kept, X.index, dtype=object) if kept else None


def names_people(columns: Iterable[Any]) -> bool:
    return any(_PERSON.fullmatch(plain(name)) for name in columns)

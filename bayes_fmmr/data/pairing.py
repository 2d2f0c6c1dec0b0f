"""Pairing the rows of X and Y by their lines' IDs, which may be in the index, a level of it, or a column."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.frames import as_frame, is_labelled, relabel
from bayes_fmmr.data.labels import LINE_IDS, columns_named, key, keys, tidy
from bayes_fmmr.data.matching import match, report_respelled
from bayes_fmmr.data.values import holds_words, text_columns
from bayes_fmmr.errors import InputError

_SAVED_INDEX = ("Unnamed: 0", "index", "level_0", "")  # what pandas and polars call an index made a column
_NO_RANK = 10_000  # whole numbers from here up, all different, are IDs rather than ranks or counts


class _Ids(NamedTuple):
    """Labels that may name the rows."""

    labels: pd.Index
    column: Any = None  # where they stand, if not in the index
    named: bool = True  # False if only a match in the other table would show that they are IDs

    @property
    def are_complete(self) -> bool:
        return self.labels.is_unique and not self.labels.hasnans


def id_columns(frame: pd.DataFrame) -> list[Any]:
    """The columns whose names mark them as identifiers of cell lines, best first."""
    named = columns_named(frame.columns.tolist(), (*LINE_IDS, "id"))
    return [name for name in named if frame[name].dtype.kind == "O" or _is_whole(frame[name].dropna())]


def by_line(frame: pd.DataFrame, source: str, keep: Any = ()) -> pd.DataFrame:
    """One table under its best IDs, without its others. The columns in `keep` are values by any name."""
    complete = [ids for ids in _candidates(frame, keep) if ids.named and ids.are_complete]
    return _indexed(frame, complete[0] if complete else _Ids(frame.index), complete, source, keep)


def pair_tables(X: Any, Y: Any, account: Account) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both as tables indexed by line: under the IDs that they share, or by position if one is an array."""
    features = as_frame(X, "X")
    responses = as_frame(Y, "Y")
    if is_labelled(X) and is_labelled(Y):
        return under_shared_ids(features, responses, account)
    if len(features) != len(responses):
        raise InputError(
            f"X has {count(features, 'row')} and Y has {len(responses):,}. Give each one row per line, in "
            "the same order, or give DataFrames labelled by line."
        )
    features = by_line(features, "X")
    responses = by_line(responses, "Y")
    lines = responses.index if is_labelled(Y) else features.index
    return relabel(features, lines), relabel(responses, lines)


def under_shared_ids(
    X: pd.DataFrame, Y: pd.DataFrame, account: Account, drugs: Any = ()
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Row numbers serve only if one of the tables has nothing else. The columns of `drugs` are no IDs."""
    ours = _candidates(X)
    theirs = _candidates(Y, drugs)
    x, y = _best_pair(ours, theirs, X.index, Y.index)
    if x.column is not None or y.column is not None:
        account.note(f"Matched the lines by {x.column or 'the index'} of X and {y.column or 'that'} of Y.")
    elif _is_bare(x.labels) and _is_bare(y.labels) and any(ids.named for ids in ours + theirs):
        account.warn(
            "Paired the rows of X and Y by their numbers, as only one of them has IDs of lines. Unless both "
            "come from one table, give both a column or an index of IDs."
        )
    # An ID of the lines is no drug. Among the features it is left out later, with the other names.
    return _indexed(X, x, [], "X"), _indexed(Y, y, [ids for ids in theirs if ids.named], "Y", drugs)


def shared_lines(X: pd.DataFrame, lines: pd.Index, account: Account) -> tuple[pd.DataFrame, np.ndarray]:
    """X's rows of these lines of Y, and the position of each among them."""
    if X.index.equals(lines):
        return X, np.arange(len(X))
    rows = matched_lines(X.index, lines, account)
    shared = rows >= 0
    account.note(f"Matched {count(shared.sum(), 'line')} by label.")
    for dropped, lacking in ((X.index[~shared], "Y"), (lines.delete(rows[shared]), "X")):
        if len(dropped):
            account.warn(f"Dropped {count(dropped, 'line')} absent from {lacking}: {listing(dropped)}.")
    return X if shared.all() else X.iloc[shared], rows[shared]


def matched_lines(of_x: pd.Index, of_y: pd.Index, account: Account) -> np.ndarray:
    """The position of each of X's lines among Y's, or -1."""
    rows, pairs = match(of_x, of_y)
    if (rows < 0).all():
        raise InputError(
            f"X and Y have no lines in common: X has {listing(of_x, 3)}; Y has {listing(of_y, 3)}. "
            "Both need a row per line, labelled with the same IDs."
        )
    report_respelled(pairs, "X and Y", account)
    return rows


def _best_pair(ours: list[_Ids], theirs: list[_Ids], of_x: pd.Index, of_y: pd.Index) -> tuple[_Ids, _Ids]:
    """Failing a match, the first IDs of each, for the caller to refuse; or the indexes if one has none."""
    pairs = list(product(ours, theirs))
    if set(of_x) != set(of_y):  # an index of whole numbers without a name may hold IDs too
        pairs += [(_Ids(of_x, named=False), y) for y in theirs if _is_bare(of_x) and _exceeds_rows(of_x)]
        pairs += [(x, _Ids(of_y, named=False)) for x in ours if _is_bare(of_y) and _exceeds_rows(of_y)]
    scores = [_score(x, y) for x, y in pairs]
    if scores and max(scores)[0]:
        return pairs[scores.index(max(scores))]
    return next(((x, y) for x, y in pairs if x.named and y.named), (_Ids(of_x), _Ids(of_y)))


def _score(x: _Ids, y: _Ids) -> tuple[bool, bool, int]:
    """Whether they match, whether each tells all its rows apart, and the number that they share."""
    ours, theirs = (keys(ids.labels.dropna()).unique() for ids in (x, y))
    n_shared = int((match(ours, theirs)[0] >= 0).sum())
    by_chance = 0 if x.named and y.named else min(len(ours), len(theirs)) / 2
    return n_shared > by_chance, x.are_complete and y.are_complete, n_shared


def _candidates(frame: pd.DataFrame, keep: Any = ()) -> list[_Ids]:
    found = [_Ids(labels) for labels in _index_labels(frame.index) if not _is_bare(labels)]
    if not frame.columns.is_unique:
        return found
    named = id_columns(frame)
    found += [_Ids(pd.Index(frame[name]), name) for name in named]
    for name in dict.fromkeys([*frame.columns[:1], *frame.columns[text_columns(frame)[:20]]]):
        column = frame[name]
        if name in named or len(column) < 2 or not column.is_unique:
            continue
        is_text = column.dtype.kind == "O"
        if name in _SAVED_INDEX and (is_text or (_is_whole(column) and _exceeds_rows(column))):
            found.append(_Ids(pd.Index(column).rename(None), name))
        elif holds_words(column) if is_text else _is_whole(column, _NO_RANK):
            found.append(_Ids(pd.Index(column), name, named=False))
    return [ids for ids in found if ids.column is None or ids.column not in keep]


def _index_labels(index: pd.Index) -> list[pd.Index]:
    if not isinstance(index, pd.MultiIndex):
        return [index]
    # A line that repeats is a replicate, whatever the other levels say.
    if named := columns_named(index.names, LINE_IDS):
        return [index.get_level_values(name) for name in named]
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    joined = pd.Index(["/".join(map(key, parts)) for parts in index])
    return [level for level in levels if level.is_unique] + [joined]


def _indexed(frame: pd.DataFrame, by: _Ids, others: list[_Ids], source: str, keep: Any = ()) -> pd.DataFrame:
    """The frame under these labels, without their column, those of the `others`, or saved row numbers."""
    saved = [name for name in frame.columns[:2] if name in _SAVED_INDEX and name not in keep]
    spent = {name for name in saved if _is_whole(frame[name]) and frame[name].is_unique}
    spent |= {ids.column for ids in (by, *others)} - {None}
    if spent and len(spent) == frame.shape[1]:
        raise InputError(f"{source} holds only IDs of lines. Add columns of values.")
    lines = tidy(by.labels, "line", Account(source=source))
    return relabel(frame.drop(columns=list(spent)) if spent else frame, lines)


def _is_bare(index: pd.Index) -> bool:
    """Whether an index may be no more than the numbers that pandas gave the rows."""
    return index.name is None and index.dtype.kind in "iu"


def _exceeds_rows(numbers: Any) -> bool:
    return bool(numbers.min() > 0 and numbers.max() > len(numbers))


def _is_whole(column: pd.Series, least: float = -np.inf) -> bool:
    if column.dtype.kind not in "fiu":
        return False
    values = column.to_numpy(float, na_value=np.nan)
    return bool(((values == np.round(values)) & (values >= least)).all())

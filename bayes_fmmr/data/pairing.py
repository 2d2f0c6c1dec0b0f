"""Pairing the rows of X and Y by their lines' IDs, which may be in the index, a level of it, or a column."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.frames import as_frame, is_labelled, relabel, tissues_beside
from bayes_fmmr.data.labels import LINE_IDS, columns_named, key, keys, plain, tidy
from bayes_fmmr.data.matching import match, report_respelled
from bayes_fmmr.data.values import as_levels, holds_words, text_columns
from bayes_fmmr.errors import InputError

_LIKE_ID = re.compile("id|line|name|sample", re.IGNORECASE)
_SAVED_INDEX = ("Unnamed: 0", "index", "level_0", "")  # what pandas and polars call an index made a column
_NO_RANK = 10_000  # whole numbers from here up, all different, are IDs rather than ranks or counts


@dataclass(frozen=True)
class _Candidate:
    """Labels that may name the rows."""

    labels: pd.Index
    column: Any = None  # where they stand, if not in the index
    sure: bool = True  # False if only a match in the other table would show that they are IDs


def id_columns(frame: pd.DataFrame) -> list[Any]:
    """The columns whose names mark them as identifiers of cell lines, best first."""
    if frame.columns.dtype.kind != "O":
        return []
    # The filter spares a genome's worth of names from being respelled one by one.
    likely = [name for name in frame.columns.tolist() if _LIKE_ID.search(str(name))]
    named = columns_named(likely, (*LINE_IDS, "id"))
    return [name for name in named if frame[name].dtype.kind == "O" or _is_whole(frame[name].dropna())]


def by_line(frame: pd.DataFrame, source: str, keep: Any = ()) -> pd.DataFrame:
    """One table under its best IDs. The columns in `keep` are values, whatever they are called."""
    sure = [c for c in _candidates(frame) if c.sure and (c.column is None or c.column not in keep)]
    best = next((c for c in sure if c.labels.is_unique and not c.labels.hasnans), _Candidate(frame.index))
    spare = [c.column for c in sure if c.column is not None and c is not best and c.labels.is_unique]
    return _indexed(frame.drop(columns=spare) if spare else frame, best, source, keep)


def pair_tables(X: Any, Y: Any, account: Account) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series | None]:
    """Both as tables indexed by line, and the tissues that stood beside the features."""
    given, responses = as_frame(X, "X", "feature"), as_frame(Y, "Y", "drug")
    if is_labelled(X) and is_labelled(Y):
        features, responses = _under_shared_ids(given, responses, account)
    elif len(given) != len(responses):
        raise InputError(
            f"X has {count(given, 'row')} and Y has {len(responses):,}. Give each one row per line, in "
            "the same order, or give DataFrames labelled by line."
        )
    else:
        features, responses = by_line(given, "X"), by_line(responses, "Y")
        lines = responses.index if is_labelled(Y) else features.index
        features, responses = (relabel(frame, lines, frame.columns) for frame in (features, responses))
    tissues = tissues_beside(X, given.index)
    return (
        features,
        responses,
        None if tissues is None else as_levels(tissues.set_axis(features.index), account),
    )


def shared_lines(X: pd.DataFrame, Y: pd.DataFrame, account: Account) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both with the lines that both have, in X's order and spelling."""
    if X.index.equals(Y.index):
        return X, Y
    rows, pairs = match(X.index, Y.index)
    shared = rows >= 0
    if not shared.any():
        raise InputError(
            f"X and Y have no lines in common: the first has {listing(X.index, 3)}; the second has "
            f"{listing(Y.index, 3)}. Both need a row per line, labelled with the same IDs."
        )
    account.note(f"Matched {count(shared.sum(), 'line')} by label.")
    report_respelled(pairs, "X and Y", account)
    for lines, lacking in ((X.index[~shared], "Y"), (Y.index.delete(rows[shared]), "X")):
        if len(lines):
            account.warn(f"Dropped {count(lines, 'line')} absent from {lacking}: {listing(lines)}.")
    X = X if shared.all() else X.iloc[shared]
    return X, relabel(Y.iloc[rows[shared]], X.index, Y.columns)


def _under_shared_ids(
    X: pd.DataFrame, Y: pd.DataFrame, account: Account
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both tables under the IDs that they share. Row numbers serve only if one of them has nothing else."""
    ours, theirs = _candidates(X), _candidates(Y)
    x, y = _best_pair(ours, theirs, X.index, Y.index)
    if x.column is not None or y.column is not None:
        account.note(f"Matched the lines by {_place(x)} of X and {_place(y)} of Y.")
    elif _is_bare(x.labels) and _is_bare(y.labels) and any(c.sure for c in [*ours, *theirs]):
        account.warn(
            "Paired the rows of X and Y by their numbers, as only one of them has IDs of lines. Unless both "
            "come from one table, give both a column or an index of IDs."
        )
    # An ID of the lines is no drug. Among the features it is left out later, with the other names.
    spare = [c.column for c in theirs if c.sure and c.column is not None and c is not y]
    if spare:
        account.note(f"Left out {listing(spare)}: an ID of the lines is not a drug.")
    return _indexed(X, x, "X"), _indexed(Y.drop(columns=spare) if spare else Y, y, "Y")


def rows_for(Y: pd.DataFrame, lines: pd.Index, drugs: pd.Index, account: Account) -> pd.DataFrame:
    """Responses under the IDs that they share with lines whose labels are settled."""
    theirs = [c for c in _candidates(Y) if c.column is None or c.column not in drugs]
    ours = [] if _is_bare(lines) else [_Candidate(lines)]
    if not theirs and plain(lines.name) in (*LINE_IDS, "id") and Y.index.equals(pd.RangeIndex(len(lines))):
        account.warn("Y has no IDs of lines, so its rows were taken in the order of X's.")
        return Y.set_axis(lines)
    y = _best_pair(ours, theirs, lines, Y.index)[1]
    spare = [c.column for c in theirs if c.sure and c.column is not None and c is not y]
    return _indexed(Y.drop(columns=spare) if spare else Y, y, "Y", drugs)


def _best_pair(
    ours: list[_Candidate], theirs: list[_Candidate], our_index: pd.Index, their_index: pd.Index
) -> tuple[_Candidate, _Candidate]:
    """Failing a match, the first IDs of each, for the caller to refuse; or the indexes if one has none."""
    sure = [[c for c in side if c.sure] for side in (ours, theirs)]
    if len(ours) == len(theirs) == 1 and all(sure):
        return ours[0], theirs[0]
    pairs = [(x, y) for x in ours for y in theirs]
    if not (_is_bare(our_index) and _is_bare(their_index) and set(our_index) == set(their_index)):
        # An index of whole numbers without a name may hold IDs too.
        pairs += [(_Candidate(our_index, sure=False), y) for y in theirs if _may_be_ids(our_index)]
        pairs += [(x, _Candidate(their_index, sure=False)) for x in ours if _may_be_ids(their_index)]
    scores = [_score(x, y) for x, y in pairs]
    if scores and max(scores)[0]:
        return pairs[scores.index(max(scores))]
    if all(sure):
        return sure[0][0], sure[1][0]
    return _Candidate(our_index), _Candidate(their_index)


def _score(x: _Candidate, y: _Candidate) -> tuple[bool, bool, int]:
    ours, theirs = (keys(c.labels.dropna()).unique() for c in (x, y))
    shared = int((match(ours, theirs)[0] >= 0).sum())
    matches = shared > (0 if x.sure and y.sure else min(len(ours), len(theirs)) / 2)
    return matches, all(c.labels.is_unique and not c.labels.hasnans for c in (x, y)), shared


def _candidates(frame: pd.DataFrame) -> list[_Candidate]:
    index, found = frame.index, []
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        levels.sort(key=lambda level: (*LINE_IDS, plain(level.name)).index(plain(level.name)))
        # A line that repeats is a replicate, whatever the other levels say.
        named = [level for level in levels if plain(level.name) in LINE_IDS]
        found = [_Candidate(level) for level in levels if level.is_unique and not _is_bare(level)]
        found = [_Candidate(level) for level in named] or [*found, _Candidate(_joined(index))]
    elif not _is_bare(index):
        found = [_Candidate(index)]
    if not frame.columns.is_unique:
        return found
    named = id_columns(frame)
    found += [_Candidate(pd.Index(frame[name]), name) for name in named]
    for name in dict.fromkeys([frame.columns[0], *frame.columns[text_columns(frame)[:20]]]):
        column = frame[name]
        if name in named or len(column) < 2 or not (column.dtype.kind == "O" or _is_whole(column)):
            continue
        if not column.is_unique:
            continue
        if name in _SAVED_INDEX:
            if not _is_bare(pd.Index(column.to_numpy())) or _may_be_ids(pd.Index(column.to_numpy())):
                found.append(_Candidate(pd.Index(column).rename(None), name))
        elif holds_words(column) if column.dtype.kind == "O" else _is_whole(column, _NO_RANK):
            found.append(_Candidate(pd.Index(column), name, sure=False))
    return found


def _indexed(frame: pd.DataFrame, by: _Candidate, source: str, keep: Any = ()) -> pd.DataFrame:
    """The frame under these labels, without their column or one of saved row numbers."""
    saved = [name for name in frame.columns[:2] if name in _SAVED_INDEX and name not in keep]
    spent = [name for name in saved if _is_whole(frame[name]) and frame[name].is_unique]
    spent += [] if by.column is None else [by.column]
    result = frame.drop(columns=spent) if spent else frame.copy(deep=False)
    if not result.shape[1]:
        raise InputError(f"{source} holds only IDs of lines. Add columns of values.")
    result.index = tidy(by.labels, "line", source)
    return result


def _joined(index: pd.MultiIndex) -> pd.Index:
    return pd.Index(["/".join(map(key, parts)) for parts in index])


def _is_bare(index: pd.Index) -> bool:
    """Whether an index may be no more than the numbers that pandas gave the rows."""
    return index.name is None and index.dtype.kind in "iu"


def _may_be_ids(index: pd.Index) -> bool:
    return _is_bare(index) and index.min() > 0 and index.max() > len(index)


def _is_whole(column: pd.Series, least: float = -np.inf) -> bool:
    if column.dtype.kind not in "fiu":
        return False
    values = column.to_numpy(float, na_value=np.nan)
    return bool(((values == np.round(values)) & (values >= least)).all())


def _place(candidate: _Candidate) -> str:
    return "the index" if candidate.column is None else f"the column {candidate.column!r}"

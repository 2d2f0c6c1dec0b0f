"""Putting new data into the columns that a fit was made with."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.alterations import call_indicators, holds_calls
from bayes_fmmr.data.carried import change_from
from bayes_fmmr.data.frames import as_frame, is_labelled, relabel
from bayes_fmmr.data.labels import ALTERED, LINE_IDS, plain, positions
from bayes_fmmr.data.matching import OF_NAMES, match, match_labels
from bayes_fmmr.data.pairing import by_line, matched_lines, under_shared_ids
from bayes_fmmr.data.responses import numeric_responses
from bayes_fmmr.data.values import as_matrix, as_text, level_key, measured_values
from bayes_fmmr.errors import InputError

FROM_FILES = "bayes_fmmr_files"  # the key in attrs under which read_features says what it read
HARMONISED = "bayes_fmmr_harmonised"  # the key under which harmonise gives the SD of each inferred feature


def is_harmonised(X: Any) -> bool:
    """Its gaps have then been accounted for."""
    return isinstance(X, pd.DataFrame | pd.Series) and bool(X.attrs.get(HARMONISED))


def inferred_spread(X: Any, features: pd.Index) -> np.ndarray:
    """(feature,) how far the truth may be from the values that `harmonise` inferred. NaN for the others."""
    spreads = json.loads(X.attrs[HARMONISED]) if is_harmonised(X) else {}
    return np.array([spreads.get(str(name), np.nan) for name in features.tolist()])


def align_features(
    X: Any, features: pd.Index, fill: np.ndarray, account: Account | None = None
) -> pd.DataFrame:
    """X as floats with exactly these columns: by name for a table, by position for an array.

    Missing values are taken from `fill` (feature,). Levels of a category that X lacks are zeros.
    Concerns go into the `account`, or without one are warned of.
    """
    notes = account or Account()
    if isinstance(X, pd.Series) and X.name not in features:
        X = X.to_frame(0 if X.name is None else X.name).T  # one line, as from X.loc[line]
    frame = as_frame(X, "X")
    if not is_labelled(X):
        frame = _by_position(frame, np.ndim(X), features)
    frame = _by_name(frame, features, notes, required=True)
    gaps = np.isnan(frame.to_numpy())
    if gaps.any():
        frame = pd.DataFrame(np.where(gaps, fill, frame), *frame.axes, copy=False)
        if not is_harmonised(X):
            notes.warn(
                f"Filled {count(gaps.sum(), 'missing feature value')} with the mean of the fitted lines: "
                f"{listing(features[gaps.any(axis=0)])}."
            )
    if account is None:
        notes.close()
    return frame


def align_platform(X: Any, features: pd.Index, account: Account) -> pd.DataFrame:
    """Another platform's table under these columns, however it spells them. What it lacks is NaN."""
    if not is_labelled(X):
        return align_features(X, features, np.full(len(features), np.nan), account)
    frame = as_frame(X, "X")
    found, pairs = match(features, frame.columns, OF_NAMES)
    if (found < 0).all() and (match_labels(features, frame.index.unique()) >= 0).any():
        account.note("Took the rows of X for features, and its columns for samples.")
        return align_platform(frame.T, features, account)
    if pairs:
        shown = listing([f"{name} = {other}" for name, other in pairs.items()])
        account.note(f"Matched {count(pairs, 'feature')} despite their spelling: {shown}.")
    names = frame.columns.to_numpy(object, copy=True)
    names[found[found >= 0]] = features[found >= 0]
    return _by_name(relabel(frame, frame.index, pd.Index(names.tolist())), features, account, required=False)


def _by_position(frame: pd.DataFrame, ndim: int, features: pd.Index) -> pd.DataFrame:
    if ndim == 1 and len(frame) == len(features):
        frame = frame.T.reset_index(drop=True)
    if frame.shape[1] != len(features):
        raise InputError(
            f"X has {count(frame.shape[1], 'column')}, but the fit has {count(features, 'feature')} "
            f"({listing(features)}). Give them in that order, or as a DataFrame with those names."
        )
    return relabel(frame, frame.index, features)


def _by_name(frame: pd.DataFrame, features: pd.Index, account: Account, required: bool) -> pd.DataFrame:
    """A feature that the table neither has nor implies is refused if `required`, and otherwise NaN."""
    of_x = account.about("X")
    frame = by_line(frame, "X", features)
    if frame.columns.equals(features):
        return measured_values(as_matrix(frame, of_x), frame.index, features, of_x)
    files = frame.attrs.get(FROM_FILES)
    if files:
        frame = _as_fitted(frame, features, files["tags"], account)
    found = positions(features, frame.columns)
    values = np.full((len(frame), len(features)), np.nan)
    values[:, found >= 0] = as_matrix(frame.iloc[:, found[found >= 0]], of_x)

    absent = pd.Series(np.flatnonzero(found < 0), features[found < 0].map(str))
    implied = _from_calls(frame, absent.index, of_x) | _from_categories(frame, absent.index, account)
    unlisted = [name for name in absent.index if name.endswith(ALTERED) and name not in implied]
    if files and files["listed"] and unlisted:
        account.warn(
            f"Took {count(unlisted, 'gene')} that no line lists as not mutated: {listing(unlisted)}."
        )
        implied |= dict.fromkeys(unlisted, 0.0)
    for name, column in implied.items():
        values[:, absent[name]] = column
    lacking = dict.fromkeys(name.partition("=")[0] or name for name in absent.index if name not in implied)
    if required and lacking:
        hint = suggestion(next(iter(lacking)), frame.columns.delete(found[found >= 0]))
        raise InputError(
            f"X lacks {count(lacking, 'feature')} that the fit uses: {listing(lacking)}. Add each as a "
            "column; an empty one is filled with the mean, or for a category with zeros. For samples from "
            f"another platform, use harmonise (--harmonise). {hint if hint.endswith('?') else ''}".strip()
        )
    return measured_values(values, frame.index, features, of_x)


def _as_fitted(frame: pd.DataFrame, features: pd.Index, tags: list[str], account: Account) -> pd.DataFrame:
    """Settle what files of new lines cannot show without the fit's features: their turn, and their tags."""
    if (positions(features, frame.columns) < 0).all() and (positions(features, frame.index) >= 0).any():
        frame = frame.T
    fitted = list(dict.fromkeys(tag[0] for name in features if (tag := re.search(r" \[.*\]$", str(name)))))
    if len(tags) == len(fitted) and set(tags).isdisjoint(fitted):
        for ours, theirs in zip(fitted, tags, strict=True):
            account.warn(f"Took the features marked{theirs} for the fit's{ours}, by the order of the files.")
            frame = frame.rename(columns={name: name.replace(theirs, ours) for name in frame})
    return frame


def _from_calls(frame: pd.DataFrame, absent: pd.Index, account: Account) -> dict[str, Any]:
    """Where the fit has BRAF_mut and X has the calls of BRAF, the indicators that these give."""
    gene_of = {name: name.rpartition("_")[0] for name in absent if name.endswith(ALTERED)}
    genes = frame.columns.intersection(list(gene_of.values()))
    genes = [gene for gene in genes if frame[gene].isna().all() or holds_calls(frame[gene], answers=True)]
    called = call_indicators(frame[genes], account) if genes else {}
    return {name: called.get(name, 0.0) for name, gene in gene_of.items() if gene in genes}


def _from_categories(frame: pd.DataFrame, absent: pd.Index, account: Account) -> dict[str, Any]:
    """Where the fit has tissue=lung, its values from X's column tissue; or zeros beside X's tissue=skin."""
    given = {str(column): column for column in frame.columns}
    encoded = {name.partition("=")[0] for name in given if "=" in name}
    implied: dict[str, Any] = {}
    indicators: dict[str, list[str]] = {}
    for name in absent:
        if stems := [name[:end] for end, sign in enumerate(name) if sign == "=" and name[:end] in given]:
            indicators.setdefault(stems[-1], []).append(name)
        elif "=" in name and name.partition("=")[0] in encoded:
            implied[name] = 0.0
    for category, names in indicators.items():
        cells = as_text(frame[given[category]])
        by_key = {level_key(name[len(category) + 1 :]): name for name in names}
        found = cells.map(lambda level, by_key=by_key: by_key.get(level_key(level)), na_action="ignore")
        implied |= {name: found == name for name in names}
        if cells.hasnans:
            gaps = count(cells.isna().sum(), "line")
            account.warn(f"{category!r} is missing for {gaps}: its indicators are 0.")
        if new := [f"{category}={level}" for level in cells[found.isna()].dropna().unique()]:
            account.warn(
                f"The fit has not seen {listing(new)}: such lines get the average of the known levels."
            )
    return implied


def align_responses(Y: Any, lines: pd.Index, drugs: pd.Index) -> np.ndarray:
    """(line, drug) responses, NaN where Y gives none: by label for a table, by position for an array."""
    account = Account()
    values = _aligned_responses(Y, lines, drugs, account)[0]
    account.close()
    return values


def censoring_of(Y: Any, lines: pd.Index, drugs: pd.Index) -> np.ndarray:
    """(line, drug) int8: the censoring that a screen's Y carries, or that cells such as >10 write."""
    values, censored = _aligned_responses(Y, lines, drugs, Account())
    if change := change_from(Y, pd.DataFrame(values, lines, drugs)):
        account = Account()
        censored = np.where(censored, censored, change.censoring(account))
        account.close()
    return censored


def _aligned_responses(
    Y: Any, lines: pd.Index, drugs: pd.Index, account: Account
) -> tuple[np.ndarray, np.ndarray]:
    frame = _labelled_responses(Y, lines, drugs, account)
    columns = positions(frame.columns, drugs)
    if len(unknown := frame.columns[columns < 0]):
        raise InputError(
            f"Y has drugs that the fit lacks: {listing(unknown)}. {suggestion(unknown[0], drugs)}"
        )
    if len(set(columns)) < len(columns):
        raise InputError(f"Y names a drug twice among {listing(frame.columns)}. Keep one.")
    rows = matched_lines(lines, frame.index, account)
    frame, written = numeric_responses(frame, account)
    values = np.full((len(lines), len(drugs)), np.nan)
    censored = np.zeros(values.shape, np.int8)
    cells = np.ix_(rows >= 0, columns)
    values[cells] = frame.to_numpy()[rows[rows >= 0]]
    censored[cells] = written[rows[rows >= 0]]
    return values, censored


def _labelled_responses(Y: Any, lines: pd.Index, drugs: pd.Index, account: Account) -> pd.DataFrame:
    if isinstance(Y, pd.Series) and Y.name not in drugs and len(lines) == 1 and Y.index.isin(drugs).all():
        Y = Y.to_frame(lines[0]).T  # one line, as from Y.loc[line]
    elif isinstance(Y, pd.Series) and Y.name is None and len(drugs) == 1:
        Y = Y.rename(drugs[0])
    frame = as_frame(Y, "Y")
    if is_labelled(Y):
        is_numbered = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(lines)))
        has_only_drugs = (positions(frame.columns, drugs) >= 0).all()
        if is_numbered and has_only_drugs and plain(lines.name) in (*LINE_IDS, "id"):
            account.warn("Y has no IDs of lines, so its rows were taken in the order of X's.")
            return relabel(frame, lines)
        return under_shared_ids(pd.DataFrame(index=lines.unique()), frame, account, drugs)[1]
    if np.ndim(Y) == 1 and len(lines) == 1:
        frame = frame.T
    if frame.shape != (len(lines), len(drugs)):
        raise InputError(
            f"Y has shape {frame.shape}, but there are {count(lines, 'line')} and {count(drugs, 'drug')}. "
            "Use NaN for what was not measured, or give a DataFrame with labels."
        )
    return relabel(frame, lines, drugs)

"""Putting new data into the columns that a fit was made with."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.alterations import call_indicators, holds_calls
from bayes_fmmr.data.carried import trace
from bayes_fmmr.data.encode import encode_features
from bayes_fmmr.data.frames import as_frame, is_labelled, relabel
from bayes_fmmr.data.labels import ALTERED, key, positions
from bayes_fmmr.data.matching import match, match_features, report_respelled
from bayes_fmmr.data.missing_codes import without_missing_codes
from bayes_fmmr.data.pairing import by_line, rows_for
from bayes_fmmr.data.values import as_matrix, as_responses, level_key, refuse_infinity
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
    is_own, account, meant = account is None, account or Account(), is_harmonised(X)
    if isinstance(X, pd.Series) and X.name not in features:
        X = X.to_frame(0 if X.name is None else X.name).T  # one line, as from X.loc[line]
    frame = as_frame(X, "X", "feature")
    if is_labelled(X):
        frame = by_line(frame, "X", features)
        if FROM_FILES in frame.attrs:
            frame = _as_fitted(frame, features, account, **frame.attrs[FROM_FILES])
        values = _by_name(_with_calls(frame, features, account), features, account)
    else:
        if np.ndim(X) == 1 and len(frame) == len(features):
            frame = frame.T.reset_index(drop=True)
        if frame.shape[1] != len(features):
            raise InputError(
                f"X has {count(frame.shape[1], 'column')}, but the fit has {count(features, 'feature')} "
                f"({listing(features)}). Give them in that order, or as a DataFrame with those names."
            )
        values = as_matrix(frame, "X")
    values = without_missing_codes(values, features, "X", account)
    if not np.isfinite(values).all():
        refuse_infinity(values, frame.index, features, "X")
        gaps = np.isnan(values)
        values = np.where(gaps, fill, values)
        if not meant:
            account.warn(
                f"Filled {count(gaps.sum(), 'missing feature value')} with the mean of the fitted lines: "
                f"{listing(features[gaps.any(axis=0)])}."
            )
    if is_own:
        account.close()
    return pd.DataFrame(values, frame.index, features, copy=False)


def align_platform(X: Any, features: pd.Index, account: Account) -> pd.DataFrame:
    """Another platform's table under these columns, however it spells them. What it lacks is NaN."""
    frame = as_frame(X, "X", "feature")
    if not is_labelled(X):
        return align_features(X, features, np.full(len(features), np.nan), account)
    found, pairs = match_features(features, frame.columns)
    if (found < 0).all() and (match_features(features, frame.index.unique())[0] >= 0).any():
        account.note("Took the rows of X for features, and its columns for samples.")
        return align_platform(frame.T, features, account)
    if pairs:
        shown = listing([f"{name} = {other}" for name, other in pairs.items()])
        account.note(f"Matched {count(pairs, 'feature')} despite their spelling: {shown}.")
    names = frame.columns.to_numpy(object, copy=True)
    names[found[found >= 0]] = features[found >= 0]
    frame = by_line(relabel(frame, frame.index, pd.Index(names.tolist())), "X", features)
    if FROM_FILES in frame.attrs:
        frame = _as_fitted(frame, features, account, **frame.attrs[FROM_FILES])
    values = _by_name(_with_calls(frame, features, account), features, account, whole=False)
    values = without_missing_codes(values, features, "X", account)
    refuse_infinity(values, frame.index, features, "X")
    return pd.DataFrame(values, frame.index, features, copy=False)


def _as_fitted(
    frame: pd.DataFrame, features: pd.Index, account: Account, listed: bool, tags: list[str]
) -> pd.DataFrame:
    """Settle what files of new lines cannot show without the fit's features."""
    if (positions(features, frame.columns) < 0).all() and (positions(features, frame.index) >= 0).any():
        frame = frame.T  # the features were in rows
    fitted = list(dict.fromkeys(tag[0] for name in features if (tag := re.search(r" \[.*\]$", str(name)))))
    if len(tags) == len(fitted) and set(tags).isdisjoint(fitted):
        for ours, theirs in zip(fitted, tags, strict=True):
            account.warn(f"Took the features marked{theirs} for the fit's{ours}, by the order of the files.")
            frame = frame.rename(
                columns={n: n.removesuffix(theirs) + ours for n in frame if n.endswith(theirs)}
            )
    unlisted = [
        name for name in features.difference(frame.columns, sort=False) if str(name).endswith(ALTERED)
    ]
    if listed and unlisted:
        account.warn(
            f"Took {count(unlisted, 'gene')} that no line lists as not mutated: {listing(unlisted)}."
        )
        frame = frame.reindex(columns=[*frame.columns, *unlisted], fill_value=0.0)
    return frame


def _with_calls(frame: pd.DataFrame, features: pd.Index, account: Account) -> pd.DataFrame:
    """Where the fit has BRAF_mut and X has the calls of BRAF, the indicators that these give."""
    if frame.columns.equals(features):
        return frame
    absent = [name for name in features.difference(frame.columns, sort=False) if str(name).endswith(ALTERED)]
    genes = frame.columns.intersection([name.rpartition("_")[0] for name in absent])
    genes = [gene for gene in genes if frame[gene].isna().all() or holds_calls(frame[gene], answers=True)]
    if not genes:
        return frame
    called = call_indicators(frame[genes], "X", account)
    wanted = [name for name in absent if name.rpartition("_")[0] in genes]
    return pd.concat([frame, called.reindex(columns=wanted, fill_value=0.0)], axis=1)


def _by_name(frame: pd.DataFrame, features: pd.Index, account: Account, whole: bool = True) -> np.ndarray:
    """A feature that the table lacks is refused if it must be `whole`, and otherwise NaN."""
    found = positions(features, frame.columns)
    if (found >= 0).all():
        return as_matrix(frame if frame.columns.equals(features) else frame.iloc[:, found], "X")
    given = {str(column): position for position, column in enumerate(frame.columns)}
    encoded = {name.partition("=")[0] for name in given if "=" in name}
    categories, lacking = {}, np.zeros(len(features), bool)
    for place, feature in zip(np.flatnonzero(found < 0), map(str, features[found < 0]), strict=True):
        stems = [feature[:i] for i, letter in enumerate(feature) if letter == "=" and feature[:i] in given]
        if stems:
            categories[stems[-1]] = given[stems[-1]]
        elif "=" not in feature or feature.partition("=")[0] not in encoded:
            lacking[place] = True
    if whole and lacking.any():
        absent = list(dict.fromkeys(name.partition("=")[0] or name for name in map(str, features[lacking])))
        spare = frame.columns.delete(found[found >= 0])
        hint = suggestion(absent[0], spare) if len(spare) else ""
        raise InputError(
            f"X lacks {count(absent, 'feature')} that the fit uses: {listing(absent)}. Add each as a column; "
            f"an empty one is filled with the mean, or for a category with zeros. "
            "For samples from another platform, use harmonise (--harmonise). "
            f"{hint if hint.endswith('?') else ''}".strip()
        )
    values = np.zeros((len(frame), len(features)))
    values[:, lacking] = np.nan
    values[:, found >= 0] = as_matrix(frame.iloc[:, found[found >= 0]], "X")
    if categories:
        indicators = encode_features(frame.iloc[:, list(categories.values())], "X", account, categories)
        places = positions(indicators.columns, features)
        levels = {_level(name): place for place, name in enumerate(features) if found[place] < 0}
        places[places < 0] = [levels.get(_level(name), -1) for name in indicators.columns[places < 0]]
        values[:, places[places >= 0]] = indicators.to_numpy()[:, places >= 0]
        if (places < 0).any():
            unseen = listing(indicators.columns[places < 0])
            account.warn(f"The fit has not seen {unseen}: such lines get the average of the known levels.")
    return values


def _level(indicator: object) -> tuple[str, str]:
    category, _, level = str(indicator).partition("=")
    return category, level_key(level)


def align_responses(Y: Any, lines: pd.Index, drugs: pd.Index) -> np.ndarray:
    """(line, drug) responses, NaN where Y gives none: by label for a table, by position for an array."""
    account = Account()
    values = bounded_responses(Y, lines, drugs, account)[0]
    account.close()
    return values


def bounded_responses(
    Y: Any, lines: pd.Index, drugs: pd.Index, account: Account
) -> tuple[np.ndarray, np.ndarray]:
    """As `align_responses`, with the censoring of cells such as >10."""
    if isinstance(Y, pd.Series):
        if Y.name not in drugs and len(lines) == 1 and Y.index.isin(drugs).all():
            Y = Y.to_frame(lines[0]).T  # one line, as from Y.loc[line]
        elif Y.name is None and len(drugs) == 1:
            Y = Y.rename(drugs[0])
    frame = as_frame(Y, "Y", "drug")
    if not is_labelled(Y):
        if np.ndim(Y) == 1 and len(lines) == 1:
            frame = frame.T
        if frame.shape != (len(lines), len(drugs)):
            raise InputError(
                f"Y has shape {frame.shape}, but there are {count(lines, 'line')} and "
                f"{count(drugs, 'drug')}. "
                "Use NaN for what was not measured, or give a DataFrame with labels."
            )
        frame = relabel(frame, lines, drugs)
    else:
        frame = rows_for(frame, lines, drugs, account)
    columns = positions(frame.columns, drugs)
    if (columns < 0).any():
        unknown = frame.columns[columns < 0]
        raise InputError(
            f"Y has drugs that the fit lacks: {listing(unknown)}. {suggestion(unknown[0], drugs)}"
        )
    if len(set(columns)) < len(columns):
        raise InputError(f"Y names a drug twice among {listing([key(d) for d in frame.columns])}. Keep one.")
    rows, pairs = match(lines, frame.index)
    report_respelled(pairs, "Y", account)
    if (rows < 0).all():
        raise InputError(
            f"X and Y have no lines in common: X has {listing(lines, 3)}; Y has {listing(frame.index, 3)}. "
            "Label both with the same IDs."
        )
    values, marks = np.full((len(lines), len(drugs)), np.nan), np.zeros((len(lines), len(drugs)), np.int8)
    for aligned, given in zip((values, marks), as_responses(frame, "Y"), strict=True):
        aligned[np.ix_(rows >= 0, columns)] = given[rows[rows >= 0]]
    refuse_infinity(values, lines, drugs, "Y")
    return values, marks


def censoring_of(Y: Any, lines: pd.Index, drugs: pd.Index) -> np.ndarray:
    """(line, drug) int8: the censoring that a screen's Y carries, or that cells such as >10 write.

    The cells are those of `align_responses(Y, lines, drugs)`.
    """
    if Y is None:
        return np.zeros((len(lines), len(drugs)), np.int8)
    values, marks = bounded_responses(Y, lines, drugs, Account())
    if traced := trace(Y, values, lines, drugs):
        traced.report(account := Account())
        account.close()
        marks = np.where(marks, marks, traced.censored)
    return marks

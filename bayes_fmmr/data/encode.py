"""Features as floats, with each category as its indicators. A gap stays a gap."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.alterations import call_indicators, holds_calls, names_variants
from bayes_fmmr.data.labels import LINE_IDS, plain, tidy
from bayes_fmmr.data.missing_codes import without_missing_codes
from bayes_fmmr.data.values import as_levels, as_matrix, as_numbers, refuse_infinity, text_columns
from bayes_fmmr.errors import InputError

# What HTSeq, STAR and featureCounts write below or above the genes.
_COUNTER = re.compile(
    r"(?m)^(?:X?_*(?:no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(?:unmapped|multimapping|noFeature|ambiguous)|Unassigned_\w+)(?: \[.*\])?$"
)
_GAPS = "The features lack"


def encode_features(
    frame: pd.DataFrame, source: str, account: Account, categories: Collection[str] | None = None
) -> pd.DataFrame:
    """Floats, with each text column replaced in place by its indicators `column=level`.

    `categories` names the text columns when they are known, as at prediction; otherwise they are inferred.
    """
    if categories is None:
        frame = _with_variants_called(frame, source, account)
    special = set(text_columns(frame).tolist())
    if categories:
        special.update(np.flatnonzero(frame.columns.astype(str).isin(categories)).tolist())
    if not special:
        return pd.DataFrame(as_matrix(frame, source), frame.index, frame.columns, copy=False)
    blocks, start = [], 0
    for position in sorted(special):
        values, names = _encode_column(frame.iloc[:, position], source, account, categories)
        blocks += [frame.iloc[:, start:position], pd.DataFrame(values, frame.index, names)]
        start = position + 1
    joined = pd.concat([*blocks, frame.iloc[:, start:]], axis=1)
    return pd.DataFrame(as_matrix(joined, source), frame.index, pd.Index(joined.columns.tolist()), copy=False)


def _with_variants_called(frame: pd.DataFrame, source: str, account: Account) -> pd.DataFrame:
    """Columns of protein changes become a feature per gene, at the end, and not one per variant."""
    texts = [p for p in text_columns(frame) if plain(frame.columns[p]) not in LINE_IDS]
    if not any(names_variants(frame.iloc[:, place]) for place in texts[:200]):
        return frame
    places = [place for place in texts if holds_calls(frame.iloc[:, place], answers=False)]
    others = frame.iloc[:, np.delete(np.arange(frame.shape[1]), places)]
    return pd.concat([others, call_indicators(frame.iloc[:, places], source, account)], axis=1)


def _encode_column(
    column: pd.Series, source: str, account: Account, categories: Collection[str] | None
) -> tuple[np.ndarray, list[Any]]:
    name = column.name
    declared = (
        isinstance(column.dtype, pd.CategoricalDtype) if categories is None else str(name) in categories
    )
    inferred = categories is None and not declared
    if not declared and not (inferred and plain(name) in LINE_IDS):
        numbers = as_numbers(column, source, required=not inferred)
        if numbers is not None:
            return numbers[:, None], [name]
    merging = Account()  # its words quote the cells, so they are said only of a column that is kept
    codes, levels = pd.factorize(as_levels(column, merging), sort=True)
    present = (codes >= 0).sum()
    if inferred and (len(levels) > max(0.9 * present, 2) or len(levels) > max(present / 2, 50)):
        account.warn(f"Left out the column {name!r}: it holds names, not categories.")
        return np.empty((len(column), 0)), []
    for sentence in merging.sentences:
        account.warn(sentence)
    if categories is None:
        account.note(f"Turned the text column {name!r} into {count(levels, 'indicator')}: {listing(levels)}.")
    if present < len(column):
        account.warn(f"{name!r} is missing for {count(len(column) - present, 'line')}: its indicators are 0.")
    indicators = codes[:, None] == np.arange(len(levels))
    return indicators.astype(np.float64), [f"{name}={level}" for level in levels]


def without_counters(X: pd.DataFrame, account: Account) -> pd.DataFrame:
    if not (counters := _COUNTER.findall("\n".join(map(str, X.columns.tolist())))):
        return X
    account.warn(f"Left out {listing(counters)}: counters of reads that belong to no gene are not features.")
    return X.drop(columns=counters)


def usable_features(X: pd.DataFrame, source: str, account: Account) -> tuple[pd.DataFrame, pd.Index]:
    """Floats with NaN for the gaps, and the features that are constant."""
    X = without_counters(X, account)
    features = X.columns
    values = without_missing_codes(X.to_numpy(), features, source, account)
    low, high = values.min(axis=0), values.max(axis=0)
    if not (np.isfinite(low) & np.isfinite(high)).all():
        refuse_infinity(values, X.index, features, source)
        values, features = _without_empty(values, features, account)
        low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    if not len(features):
        raise InputError(f"{source} has no usable features. Give columns of numbers or of categories.")
    constant = features[high - low <= 1e-12 * np.abs(high)]
    return pd.DataFrame(values, X.index, tidy(features, "feature", source), copy=False), constant


def _without_empty(values: np.ndarray, features: pd.Index, account: Account) -> tuple[np.ndarray, pd.Index]:
    gaps = np.isnan(values)
    empty = gaps.all(axis=0)
    if empty.any():
        account.warn(f"Dropped {count(empty.sum(), 'feature')} with no values: {listing(features[empty])}.")
        values, gaps, features = values[:, ~empty], gaps[:, ~empty], features[~empty]
    if gaps.any() and not account.has_said(_GAPS):
        account.warn(
            f"{_GAPS} {count(gaps.sum(), 'value')}, in {count(gaps.any(axis=1).sum(), 'line')} and "
            f"{count(gaps.any(axis=0).sum(), 'feature')}: {listing(features[gaps.any(axis=0)])}. "
            "A model takes each at the feature's mean."
        )
    return values, features

"""What kind of values a feature takes."""

import numpy as np
import pandas as pd

KINDS = ("category", "binary", "discrete", "continuous")
_MOST_STEPS = 10  # of values that are not whole: more are a rounded measurement with little spread


def is_binary(values: np.ndarray) -> np.ndarray:
    """(...,) whether the measured values of each column of `values` (line, ...) are all 0 or 1.

    A gap is NaN, or else the mean that filled it: one value between the zeros and the ones.
    """
    between = (values > 0) & (values < 1)
    least = np.min(values, axis=0, where=between, initial=1)
    greatest = np.max(values, axis=0, where=between, initial=0)
    has_both = (values == 0).any(axis=0) & (values == 1).any(axis=0)
    is_filled = has_both & (least == greatest) & (least != 0.5)  # 0, 0.5 and 1 are doses of an allele
    outside = ((values < 0) | (values > 1)).any(axis=0)
    return ~outside & (is_filled | ~between.any(axis=0))


def kinds_of(X: pd.DataFrame) -> pd.Series:
    """Each feature's kind, one of KINDS. A category is the indicator `column=level` of a text column."""
    values = X.to_numpy()
    most_levels = max(np.sqrt(len(X)), 3)
    kinds = np.full(X.shape[1], "continuous", object)
    # The first few lines show most of a genome to be continuous.
    few = np.flatnonzero(_count_levels(values[: 2 * int(most_levels)]) <= most_levels)
    values = values[:, few].astype(float, copy=False)
    levels = _count_levels(values)
    # A few carriers' allele fractions are few levels too, but none of them repeats.
    is_whole = ~(np.abs(values - np.rint(values)) > 0).any(axis=0)
    repeats = 2 * (levels - 1) <= np.count_nonzero(values > np.fmin.reduce(values), axis=0)
    is_stepped = repeats & (levels <= _MOST_STEPS)
    kinds[few[(levels <= most_levels) & (is_whole | is_stepped)]] = "discrete"
    binary = few[is_binary(values)]
    kinds[binary] = ["category" if "=" in str(name) else "binary" for name in X.columns[binary]]
    return pd.Series(kinds, X.columns, object, "kind")


def _count_levels(values: np.ndarray) -> np.ndarray:
    """(column,) the number of different measured values."""
    ordered = np.sort(values, axis=0)
    return 1 + np.count_nonzero(ordered[1:] > ordered[:-1], axis=0)


def feature_kinds(X: np.ndarray, types: np.ndarray) -> np.ndarray:
    """(feature,) "tissue" if it only tells the `types` (line,) apart, or else "binary" or "continuous"."""
    _, firsts, codes = np.unique(types, return_index=True, return_inverse=True)
    of_types = np.equal(X, X[firsts][codes]).all(axis=0) & (np.ptp(X, axis=0) > 0)
    return np.where(of_types, "tissue", np.where(is_binary(X), "binary", "continuous")).astype(object)

"""What kind of values a feature takes."""

import numpy as np


def is_binary(values: np.ndarray) -> np.ndarray:
    """(...,) whether each column of `values` (line, ...) is 0/1, but for gaps filled with a mean."""
    inside = (values.min(axis=0) >= 0) & (values.max(axis=0) <= 1)
    return inside & (2 * np.count_nonzero((values == 0) | (values == 1), axis=0) > len(values))


def feature_kinds(X: np.ndarray, types: np.ndarray) -> np.ndarray:
    """(feature,) "tissue" if it only tells the `types` (line,) apart, or else "binary" or "continuous"."""
    _, firsts, codes = np.unique(types, return_index=True, return_inverse=True)
    of_types = np.equal(X, X[firsts][codes]).all(axis=0) & (np.ptp(X, axis=0) > 0)
    return np.where(of_types, "tissue", np.where(is_binary(X), "binary", "continuous")).astype(object)

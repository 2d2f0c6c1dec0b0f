"""How strongly a drug's responses speak for each feature, given all else that its group's posterior holds.

A fit's own prior knows nothing of the other drugs, and its draws cannot count odds of a million to one. So
each feature is tested afresh against what the posterior leaves of the responses, with its own part put back.
The test compares lines of one cancer type, and uses ranks, so that a far outlier counts as one high line.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm, rankdata

TISSUE, BINARY, CONTINUOUS = range(3)
KIND_NAMES = ("tissue", "binary", "continuous")
_FEWEST_CARRIERS = 2


class Evidence(NamedTuple):
    z: np.ndarray  # (feature,) at most standard normal for a feature without effect; zero if it has no test
    slope: np.ndarray  # (feature,) the effect by least squares, without shrinkage, in the user's units
    scores: np.ndarray  # (line,) of the residuals, of length one; two drugs' z correlate as these do


def tissue_codes(tissues: pd.Series | None, n_lines: int) -> np.ndarray:
    """(line,) from zero. Lines of unknown tissue share a code."""
    return np.zeros(n_lines, int) if tissues is None else pd.factorize(tissues, use_na_sentinel=False)[0]


def feature_kinds(X: np.ndarray, tissues: np.ndarray) -> np.ndarray:
    """(feature,) TISSUE if it only tells cancer types apart, and otherwise BINARY or CONTINUOUS."""
    firsts = np.unique(tissues, return_index=True)[1]
    kinds = np.where(2 * ((X == 0) | (X == 1)).sum(axis=0) > len(X), BINARY, CONTINUOUS)
    return np.where(np.equal(X, X[firsts][tissues]).all(axis=0) & (np.ptp(X, axis=0) > 0), TISSUE, kinds)


def weigh(
    X: np.ndarray,
    kinds: np.ndarray,
    tissues: np.ndarray,
    residuals: np.ndarray,
    leading: np.ndarray,
    terms: np.ndarray,
) -> Evidence:
    """`residuals` (line,) are NaN if untested. `terms` (line, leading) are those features' fitted parts.

    The other features' parts are too small to be worth putting back.
    """
    tested, found = ~np.isnan(residuals), np.zeros((2, X.shape[1]))
    X, residuals, terms, scores = X[tested], residuals[tested, None], terms[tested], np.zeros(len(X))
    within = (np.unique(tissues[tested])[:, None] == tissues[tested]).astype(float)
    for members, these in ((within, kinds != TISSUE), (np.ones((1, len(X))), kinds == TISSUE)):
        own = these[leading]
        found[:, these] = _test(X[:, these], residuals, members)
        found[:, leading[own]] = _test(X[:, leading[own]], residuals + terms[:, own], members)
    carriers = np.minimum(np.count_nonzero(X, axis=0), np.count_nonzero(X != 1, axis=0))
    found[0, carriers < _FEWEST_CARRIERS] = 0.0
    scores[tested] = _scores(residuals, within)[:, 0]
    return Evidence(found[0], found[1], scores / (np.linalg.norm(scores) or 1.0))


def own_shares(X: np.ndarray, sizes: np.ndarray, tissues: np.ndarray) -> np.ndarray:
    """(feature,) the share of each one's variance within types that the others could not stand in for.

    `sizes` are the features' fitted effects in noise SDs, taken as their prior SDs, so a feature without
    effect takes nothing from another. Two that differ in one outlier can get huge effects that cancel:
    with either put back it looks plain, although almost none of it is its own.
    """
    X = _centred(X, (np.unique(tissues)[:, None] == tissues).astype(float))
    products, shares = X.T @ X, np.ones(len(sizes))
    for j in np.flatnonzero(np.diag(products) > 1e-12):
        others = np.where(np.arange(len(sizes)) == j, 0.0, sizes)
        common = others * products[j]
        taken = common @ np.linalg.solve(np.eye(len(sizes)) + products * np.outer(others, others), common)
        shares[j] = max(1 - taken / products[j, j], 0.0)
    return shares


def _test(X: np.ndarray, Y: np.ndarray, members: np.ndarray) -> np.ndarray:
    """(2, feature): the signed root of the likelihood ratio of the normal scores, and the slope.

    Y has one column, or one for each of X's.
    """
    scale, X, scores = np.einsum("ij,ij->j", X, X), _centred(X, members), _scores(Y, members)
    squares = np.einsum("ij,ij->j", X, X)
    products = np.array([np.sum(X * scores, axis=0), np.sum(X * Y, axis=0)])
    divisors = np.array([np.sqrt(squares * np.sum(scores**2, axis=0)), squares])
    usable = (squares > 1e-20 * scale) & (divisors[0] > 0)
    r, slopes = np.divide(products, divisors, out=np.zeros_like(products), where=usable)
    freedom = max(len(X) - len(members) - 2, 0)
    return np.array([np.sign(r) * np.sqrt(-freedom * np.log(np.maximum(1 - r**2, 1e-12))), slopes])


def _scores(Y: np.ndarray, members: np.ndarray) -> np.ndarray:
    return _centred(norm.ppf(rankdata(_centred(Y, members), axis=0) / (len(Y) + 1)), members)


def _centred(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """`members` is (stratum, line)."""
    return values - members.T @ (members @ values / members.sum(axis=1, keepdims=True))

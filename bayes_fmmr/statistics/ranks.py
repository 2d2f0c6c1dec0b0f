"""A quick test of each feature alone, on ranks, so that a far outlier or a cap counts as one high line."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from bayes_fmmr.statistics.regression import centred, ratio

_SIZES = (2.0, 4.0, 8.0)  # of a true effect, in standard errors: from slight to plain
_LARGEST_Z = 20.0  # beyond any doubt, and short of overflow


def rank_scores(Y: np.ndarray, types: np.ndarray) -> np.ndarray:
    """(line, drug): the normal scores of the responses less their type's mean. NaN stays NaN."""
    scores = np.full(Y.shape, np.nan)
    for d, tested in enumerate(~np.isnan(Y.T)):
        residuals = centred(Y[tested][:, [d]], _indicators(types[tested]))[:, 0]
        scores[tested, d] = ndtri(rankdata(residuals) / (len(residuals) + 1))
    return scores


def rank_statistics(X: np.ndarray, scores: np.ndarray, types: np.ndarray) -> np.ndarray:
    """(feature, drug) within `types` (line,): about standard normal for a feature without effect."""
    z = np.zeros((X.shape[1], scores.shape[1]))
    masks, mask_of_drug = np.unique(~np.isnan(scores.T), axis=0, return_inverse=True)
    for m, tested in enumerate(masks):
        T, drugs = _indicators(types[tested]), mask_of_drug.ravel() == m
        x, y = centred(X[tested], T), centred(scores[tested][:, drugs], T)
        x *= np.abs(x) > 1e-9  # rounding, in a type whose lines are all alike
        r = ratio(x.T @ y, np.outer(np.linalg.norm(x, axis=0), np.linalg.norm(y, axis=0)))
        freedom = max(len(T) - T.shape[1] - 1, 0)
        z[:, drugs] = np.sign(r) * np.sqrt(-freedom * np.log(np.maximum(1 - r**2, 1e-12)))
    return z


def bayes_factors(z: np.ndarray) -> np.ndarray:
    """For an effect against none, under a mixture of normals."""
    squares = np.minimum(z**2, _LARGEST_Z**2)
    return np.mean([np.exp(squares / 2 / (1 + size**-2)) / np.sqrt(1 + size**2) for size in _SIZES], axis=0)


def _indicators(types: np.ndarray) -> np.ndarray:
    return 1.0 * (types[:, None] == np.unique(types))

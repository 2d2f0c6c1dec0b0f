"""Jumps between the ways in which overlapping clusters can give the lines the same levels."""

import numpy as np

from bayes_fmmr.model.patterns import pivot_table
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.compiled import kernel


def pivots_of(spec: Specification) -> np.ndarray:
    return pivot_table(spec.n_clusters if spec.overlap and spec.intercept else 1)


@kernel
def pivot(
    pivots: np.ndarray,
    m: int,
    concentration: np.ndarray,
    coefficients: np.ndarray,
    weights: np.ndarray,
    tilts: np.ndarray,
    fitted: np.ndarray,
) -> float:
    """Exchange the level of each other cluster alone with its level together with cluster m.

    With two clusters, the three patterns can take any three levels in three ways, and this passes between
    them. It is its own inverse, and returns the change of the weights' log prior.
    """
    for d in range(fitted.shape[1]):
        level = coefficients[m + 1, 0, d]
        for k in range(len(fitted)):
            change = 2.0 * level if k == 0 else -2.0 * level if k == m + 1 else -level
            coefficients[k, 0, d] += change
            for i in range(fitted.shape[2]):
                fitted[k, d, i] += change
    return exchange_weights(pivots[m], concentration, weights, tilts)


@kernel
def exchange_weights(
    partners: np.ndarray, concentration: np.ndarray, weights: np.ndarray, tilts: np.ndarray
) -> float:
    """Swap each pattern's weight with its partner's, and return the change of the log prior."""
    gain = 0.0
    for s in range(len(weights)):
        t = partners[s]
        if s < t:
            gain += (concentration[s] - concentration[t]) * np.log(weights[t] / weights[s])
            weights[s], weights[t] = weights[t], weights[s]
            for g in range(len(tilts)):
                tilts[g, s], tilts[g, t] = tilts[g, t], tilts[g, s]
    return gain

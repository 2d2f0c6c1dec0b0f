"""The probability that a line's censored responses lie beyond their limits, given its measured ones.

It is exact for one censored drug under normal noise. For several, each is conditioned on in turn and the rest
are taken as normal again (Mendell and Elston, 1974). Student noise is a quadrature over the line's precision.
"""

import math

import numpy as np

from bayes_fmmr.model.linalg import add_outer, add_scaled, dot, normalise
from bayes_fmmr.model.observed import Evaluation, Observed
from bayes_fmmr.system.compiled import kernel, kernel_in_place

# The trapezoid rule on the log precision, in SDs about its mode. The left tail is the long one.
NODES = np.linspace(-7.0, 3.5, 11)


@kernel
def add_censoring(
    observed: Observed, fitted: np.ndarray, covariance: np.ndarray, df: float, out: Evaluation, moments: bool
) -> None:
    """Add each pattern's log probability to `out.responsibilities`, which holds log densities so far.

    With `moments`, those have become probabilities. The scores, distances and precisions are then changed so
    that the formulas for missing responses give the means and covariances of the censored ones.
    """
    q, n = observed.responses.shape
    n_nodes = 1 if df == np.inf else len(NODES)
    scores = np.empty((n_nodes, q))
    precisions = np.empty((n_nodes, q, q))
    blended = np.empty((q, q))
    scales = np.ones(n_nodes)
    masses = np.zeros(n_nodes)
    scratch = np.empty(q)
    for i in range(n):
        if not observed.censored[:, i].any():
            continue
        blended.fill(0.0)
        freedom = df + out.n_screened[i]
        for s in range(len(observed.layers)):
            total = 0.0
            for node in range(n_nodes):
                masses[node] = 0.0
                if df != np.inf:
                    step = NODES[node] * np.sqrt(2.0 / freedom)
                    scales[node] = np.exp(step) * freedom / (df + out.distances[s, i])
                    masses[node] = 0.5 * freedom * (1.0 + step - np.exp(step))
                total += np.exp(masses[node])
                for d in range(q):
                    scores[node, d] = out.scores[s, d, i]
                    for e in range(q):
                        precisions[node, d, e] = out.precision[d, e, i]
                for d in range(q):
                    side = observed.censored[d, i]
                    if side:
                        limit = observed.responses[d, i] - dot(observed.layers[s], fitted[:, d, i])
                        masses[node] += _condition(
                            d, side, limit, scales[node], covariance, scores[node], precisions[node], scratch
                        )
            top = masses.max()
            for node in range(n_nodes):
                masses[node] = np.exp(masses[node] - top)
            beyond = normalise(masses)
            if not moments:
                out.responsibilities[s, i] += top + np.log(beyond / total)
                continue
            mean_scale = dot(masses, scales)
            if df != np.inf:
                out.distances[s, i] = freedom / mean_scale - df
            mean = out.scores[s, :, i]
            mean.fill(0.0)
            for node in range(n_nodes):
                add_scaled(mean, masses[node] * scales[node] / mean_scale, scores[node])
            for node in range(n_nodes):
                add_scaled(scores[node], -1.0, mean)
                add_outer(precisions[node], -scales[node], scores[node])
                add_scaled(
                    blended.ravel(), out.responsibilities[s, i] * masses[node], precisions[node].ravel()
                )
        for d in range(q if moments else 0):
            for e in range(q):
                out.precision[d, e, i] = blended[d, e]


@kernel_in_place
def _condition(
    d: int,
    side: int,
    limit: float,
    scale: float,
    covariance: np.ndarray,
    scores: np.ndarray,
    precision: np.ndarray,
    direction: np.ndarray,
) -> float:
    """The log probability that drug d's residual is beyond `limit`. The moments then take that in.

    Residuals have mean Sigma scores, and covariance (Sigma - Sigma precision Sigma) / scale.
    """
    for e in range(len(scores)):
        direction[e] = (e == d) - dot(precision[e], covariance[d])
    variance = dot(covariance[d], direction)
    z = side * (dot(covariance[d], scores) - limit) * np.sqrt(scale / variance)
    log_peak = -0.5 * z * z - 0.5 * np.log(2.0 * np.pi)
    if z > -30.0:
        log_beyond = np.log(0.5 * math.erfc(-z / np.sqrt(2.0)))
    else:  # erfc underflows
        log_beyond = log_peak - np.log(-z - 1.0 / z + 2.0 / (z * z * z))
    hazard = np.exp(log_peak - log_beyond)
    add_scaled(scores, side * hazard / np.sqrt(variance * scale), direction)
    add_outer(precision, min(hazard * (hazard + z), 1.0 - 1e-9) / variance, direction)
    return log_beyond

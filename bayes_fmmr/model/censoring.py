"""The probability that a line's censored responses lie beyond their limits, given its measured ones.

It is exact for one censored drug under normal noise. For several, each is conditioned on in turn and the rest
are taken as normal again (Mendell and Elston, 1974). Student noise is a quadrature over the line's precision.
"""

import math

import numpy as np

from bayes_fmmr.model.observed import Evaluation, Observed
from bayes_fmmr.system.compiled import kernel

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
    (q, n), layers, n_nodes = observed.responses.shape, observed.layers, 1 if df == np.inf else len(NODES)
    limits, blended, pull = np.empty(q), np.empty((q, q)), np.empty(q)
    scores, precisions = np.empty((n_nodes, q)), np.empty((n_nodes, q, q))
    scales, masses = np.ones(n_nodes), np.zeros(n_nodes)
    for i in range(n):
        n_censored = 0
        for d in range(q):
            n_censored += observed.censored[d, i] != 0
        blended.fill(0.0)
        for s in range(len(layers) if n_censored else 0):
            for d in range(q):
                limits[d] = observed.responses[d, i]
                for k in range(layers.shape[1]):
                    limits[d] -= layers[s, k] * fitted[k, d, i]
            freedom, top, total = df + out.n_screened[i], -np.inf, 0.0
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
                    if side != 0:
                        masses[node] += _condition(
                            d, side, limits[d], scales[node], covariance, scores, precisions, node, pull
                        )
                top = max(top, masses[node])
            beyond = mean_scale = 0.0
            for node in range(n_nodes):
                masses[node] = np.exp(masses[node] - top)
                beyond += masses[node]
                mean_scale += masses[node] * scales[node]
            if not moments:
                out.responsibilities[s, i] += top + np.log(beyond / total)
                continue
            if df != np.inf:
                out.distances[s, i] = freedom * beyond / mean_scale - df
            for d in range(q):
                pull[d] = 0.0
                for node in range(n_nodes):
                    pull[d] += masses[node] * scales[node] * scores[node, d] / mean_scale
                out.scores[s, d, i] = pull[d]
            for node in range(n_nodes):
                share = out.responsibilities[s, i] * masses[node] / beyond
                for d in range(q):
                    for e in range(q):
                        apart = scales[node] * (scores[node, d] - pull[d]) * (scores[node, e] - pull[e])
                        blended[d, e] += share * (precisions[node, d, e] - apart)
        for d in range(q if n_censored and moments else 0):
            for e in range(q):
                out.precision[d, e, i] = blended[d, e]


@kernel
def _condition(
    d: int,
    side: int,
    limit: float,
    scale: float,
    covariance: np.ndarray,
    scores: np.ndarray,
    precisions: np.ndarray,
    node: int,
    pull: np.ndarray,
) -> float:
    """The log probability that drug d's residual is beyond `limit`. One node's moments then take that in.

    Residuals have mean Sigma scores, and covariance (Sigma - Sigma precisions Sigma) / scale.
    """
    q, mean, variance = len(pull), 0.0, 0.0
    for e in range(q):
        pull[e] = 1.0 * (e == d)
        for f in range(q):
            pull[e] -= precisions[node, e, f] * covariance[f, d]
        mean += covariance[d, e] * scores[node, e]
        variance += covariance[d, e] * pull[e]
    z = side * (mean - limit) * np.sqrt(scale / variance)
    log_peak = -0.5 * z * z - 0.5 * np.log(2.0 * np.pi)
    if z > -30.0:
        log_beyond = np.log(0.5 * math.erfc(-z / np.sqrt(2.0)))
    else:  # erfc underflows
        log_beyond = log_peak - np.log(-z - 1.0 / z + 2.0 / (z * z * z))
    hazard = np.exp(log_peak - log_beyond)
    narrowing = min(hazard * (hazard + z), 1.0 - 1e-9) / variance
    for e in range(q):
        scores[node, e] += pull[e] * side * hazard / np.sqrt(variance * scale)
        for f in range(q):
            precisions[node, e, f] += narrowing * pull[e] * pull[f]
    return log_beyond

"""Equation 10, compiled: the density of each line's responses, with the patterns summed out.

The mean of a line is a sum of *layers*. Layer 0 holds for every line (intercept, covariates, shared
effects) and layer k for the members of cluster k. Missing responses are marginalised exactly, by giving
each line the inverse of the covariance of the drugs that it was screened with.
"""

import math

import numpy as np

from bayes_fmmr.model.censoring import add_censoring
from bayes_fmmr.model.linalg import add_product, add_scaled, assign, dot, invert
from bayes_fmmr.model.observed import Evaluation, Observed
from bayes_fmmr.system.compiled import kernel, kernel_in_place


@kernel
def evaluate(
    observed: Observed,
    fitted: np.ndarray,
    covariance: np.ndarray,
    weights: np.ndarray,
    tilts: np.ndarray,
    df: float,
    out: Evaluation,
) -> float:
    """Fill `out`, given each layer's part of the mean (layer, drug, line). Returns the joint log density.

    A group's pattern weights are proportional to weights (pattern,) times its row of tilts (group, pattern).
    `df` is the degrees of freedom of Student noise, infinite for normal noise.
    """
    _line_precisions(observed, covariance, df, out)
    _pattern_distances(observed, fitted, out, np.empty(observed.responses.shape))
    log_weights = np.empty(tilts.shape)
    for g in range(len(tilts)):
        for s in range(len(weights)):
            log_weights[g, s] = np.log(weights[s] * tilts[g, s] / dot(weights, tilts[g]))
    joint = out.responsibilities
    for s in range(joint.shape[0]):
        for i in range(joint.shape[1]):
            distance = out.distances[s, i]
            if df != np.inf:
                distance = (df + out.n_screened[i]) * np.log(1.0 + distance / df)
            joint[s, i] = log_weights[observed.groups[i], s] - 0.5 * distance
    censored = len(observed.censored) > 0
    if censored:
        add_censoring(observed, fitted, covariance, df, out, not censored)
    if len(observed.votes):
        _pool_groups(observed, log_weights[0], joint, out.dependence)
    _softmax(joint, out.log_density)
    if censored:
        add_censoring(observed, fitted, covariance, df, out, censored)
    return out.log_density.sum() + out.dependence.sum()


@kernel
def log_normaliser(df: float, size: float) -> float:
    """The constant of a standard multivariate normal or Student density in `size` dimensions."""
    if df == np.inf:
        return -0.5 * size * np.log(2.0 * np.pi)
    return math.lgamma(0.5 * (df + size)) - math.lgamma(0.5 * df) - 0.5 * size * np.log(df * np.pi)


@kernel_in_place
def add_weighted(target: np.ndarray, factor: float, precision: np.ndarray, values: np.ndarray) -> None:
    """Add to `target` a multiple of each line's precision times its `values`. Both are (drug, line)."""
    for d in range(len(target)):
        for e in range(len(target)):
            add_product(target[d], factor, precision[d, e], values[e])


@kernel
def _line_precisions(observed: Observed, covariance: np.ndarray, df: float, out: Evaluation) -> None:
    masks = observed.masks
    n_masks, q = masks.shape
    by_mask = np.empty((q, q, n_masks))
    constants = np.empty(n_masks)
    padded = np.empty((q, q))
    for m in range(n_masks):
        for a in range(q):
            for b in range(q):
                padded[a, b] = covariance[a, b] if masks[m, a] and masks[m, b] else 1.0 * (a == b)
        inverse, log_determinant = invert(padded)
        constants[m] = log_normaliser(df, float(masks[m].sum())) - 0.5 * log_determinant
        for a in range(q):
            for b in range(q):
                by_mask[a, b, m] = inverse[a, b] * masks[m, a]
    for a in range(q):
        for b in range(q):
            _look_up(out.precision[a, b], by_mask[a, b], observed.mask_of_line)
    _look_up(out.log_density, constants, observed.mask_of_line)


@kernel_in_place
def _look_up(target: np.ndarray, table: np.ndarray, positions: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = table[positions[i]] if len(table) > 1 else table[0]


@kernel
def _pattern_distances(
    observed: Observed, fitted: np.ndarray, out: Evaluation, residuals: np.ndarray
) -> None:
    out.scores.fill(0.0)
    out.distances.fill(0.0)
    for s in range(len(observed.layers)):
        assign(residuals, observed.responses)
        for k in range(observed.layers.shape[1]):
            for d in range(len(residuals) if observed.layers[s, k] else 0):
                add_scaled(residuals[d], -1.0, fitted[k, d])
        add_weighted(out.scores[s], 1.0, out.precision, residuals)
        for d in range(len(residuals)):
            add_product(out.distances[s], 1.0, out.scores[s, d], residuals[d])


@kernel
def _pool_groups(
    observed: Observed, log_weights: np.ndarray, joint: np.ndarray, dependence: np.ndarray
) -> None:
    """In `joint` (pattern, line), replace the weights by what the other lines of each group make of them."""
    size, n = joint.shape
    leaders, votes = observed.leaders, observed.votes
    whole = np.zeros((size, n))
    others = np.zeros((size, n))
    voters = np.zeros(n)
    for i in range(n):
        voters[leaders[i]] += votes[i]
        for s in range(size):
            joint[s, i] = joint[s, i] - log_weights[s] if log_weights[s] > -np.inf else 0.0
            whole[s, leaders[i]] += votes[i] * joint[s, i]
            whole[s, i] += log_weights[s]
    for i in range(n):
        for s in range(size):
            others[s, i] = whole[s, leaders[i]] - votes[i] * joint[s, i]
            joint[s, i] += others[s, i]
    of_whole = np.zeros(n)
    of_others = np.zeros(n)
    _softmax(whole, of_whole)
    _softmax(others, of_others)
    for s in range(size):
        add_scaled(joint[s], -1.0, of_others)
    for i in range(n):
        dependence[i] = of_others[i] + of_whole[leaders[i]] * (1.0 / max(voters[leaders[i]], 1.0) - 1.0)


@kernel
def _softmax(joint: np.ndarray, log_density: np.ndarray) -> None:
    """Turn log joint densities (pattern, line) into probabilities, and add their log sum to `log_density`."""
    size, n = joint.shape
    top = joint[0].copy()
    total = np.zeros(n)
    for s in range(1, size):
        for i in range(n):
            top[i] = joint[s, i] if joint[s, i] > top[i] else top[i]
    for s in range(size):
        for i in range(n):
            joint[s, i] = _exp_negative(joint[s, i] - top[i])
            total[i] += joint[s, i]
    for s in range(size):
        for i in range(n):
            joint[s, i] /= total[i]
    for i in range(n):
        log_density[i] += top[i] + np.log(total[i])


@kernel
def _exp_negative(x: float) -> float:
    """exp(x) for x <= 0, to 13 digits and zero below 1e-28. Unlike the C library's, it vectorises."""
    y = x / 256.0
    value = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y * (1 / 3628800 + y / 39916800))))
    value = 1.0 + y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * value)))))
    for _ in range(8):
        value *= value
    return 0.0 if x < -64.0 else value

"""Equation 10, compiled: the density of each line's responses, with the patterns summed out.

The mean of a line is a sum of *layers*. Layer 0 holds for every line (intercept, covariates, shared
effects) and layer k for the members of cluster k. Missing responses are marginalised exactly, by giving
each line the inverse of the covariance of the drugs that it was screened with.
"""

import math

import numpy as np

from bayes_fmmr.model.censoring import add_censoring
from bayes_fmmr.model.linalg import invert
from bayes_fmmr.model.observed import Evaluation, Observed
from bayes_fmmr.system.compiled import kernel


@kernel
def evaluate(
    observed: Observed,
    fitted: np.ndarray,
    covariance: np.ndarray,
    weights: np.ndarray,
    tilts: np.ndarray,
    df: float,
    out: Evaluation,
) -> None:
    """Fill `out`, given each layer's contribution `fitted` (layer, drug, line).

    A group's pattern weights are proportional to weights (pattern,) times its row of tilts (group, pattern).
    `df` is the degrees of freedom of Student noise, infinite for normal noise.
    """
    _line_precisions(observed, covariance, df, out)
    _pattern_distances(observed, fitted, out)
    log_weights = np.log(group_weights(weights, tilts))
    joint, distances, n_screened, groups = (
        out.responsibilities,
        out.distances,
        out.n_screened,
        observed.groups,
    )
    for s in range(joint.shape[0]):
        if df == np.inf:
            for i in range(joint.shape[1]):
                joint[s, i] = log_weights[groups[i], s] - 0.5 * distances[s, i]
        else:
            for i in range(joint.shape[1]):
                spread = np.log(1.0 + distances[s, i] / df)
                joint[s, i] = log_weights[groups[i], s] - 0.5 * (df + n_screened[i]) * spread
    censored = len(observed.censored) > 0
    if censored:
        add_censoring(observed, fitted, covariance, df, out, not censored)
    if len(observed.votes):
        _pool_groups(observed, log_weights[0], joint, out.dependence)
    _normalise(joint, out.log_density)
    if censored:
        add_censoring(observed, fitted, covariance, df, out, censored)


@kernel
def total_log_density(
    observed: Observed,
    fitted: np.ndarray,
    covariance: np.ndarray,
    weights: np.ndarray,
    tilts: np.ndarray,
    df: float,
    out: Evaluation,
) -> float:
    """As `evaluate`, and returns the joint log density of all lines."""
    evaluate(observed, fitted, covariance, weights, tilts, df, out)
    total = 0.0
    for i in range(len(out.log_density)):
        total += out.log_density[i] + out.dependence[i]
    return total


@kernel
def _pool_groups(
    observed: Observed, log_weights: np.ndarray, joint: np.ndarray, dependence: np.ndarray
) -> None:
    """In `joint` (pattern, line), replace the weights by what the other lines of each group make of them."""
    (size, n), leaders, votes = joint.shape, observed.leaders, observed.votes
    totals, voters = np.zeros((2, size, n)), np.zeros(n)
    whole, rest = totals[0], totals[1]
    for i in range(n):
        voters[leaders[i]] += votes[i]
        for s in range(size):
            joint[s, i] = joint[s, i] - log_weights[s] if log_weights[s] > -np.inf else 0.0
            whole[s, leaders[i]] += votes[i] * joint[s, i]
            whole[s, i] += log_weights[s]
    for i in range(n):
        for s in range(size):
            rest[s, i] = whole[s, leaders[i]] - votes[i] * joint[s, i]
            joint[s, i] += rest[s, i]
    of_whole, of_rest = np.zeros(n), np.zeros(n)
    _normalise(whole, of_whole)
    _normalise(rest, of_rest)
    for i in range(n):
        for s in range(size):
            joint[s, i] -= of_rest[i]
        dependence[i] = of_rest[i] + of_whole[leaders[i]] * (1.0 / max(voters[leaders[i]], 1.0) - 1.0)


@kernel
def group_weights(weights: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """(group, pattern) probabilities."""
    result = np.empty(tilts.shape)
    for g in range(len(tilts)):
        total = 0.0
        for s in range(len(weights)):
            total += weights[s] * tilts[g, s]
        for s in range(len(weights)):
            result[g, s] = weights[s] * tilts[g, s] / total
    return result


@kernel
def log_normaliser(df: float, size: float) -> float:
    """The constant of a standard multivariate normal or Student density in `size` dimensions."""
    if df == np.inf:
        return -0.5 * size * np.log(2.0 * np.pi)
    return math.lgamma(0.5 * (df + size)) - math.lgamma(0.5 * df) - 0.5 * size * np.log(df * np.pi)


@kernel
def _line_precisions(observed: Observed, covariance: np.ndarray, df: float, out: Evaluation) -> None:
    masks, mask_of_line, precision = observed.masks, observed.mask_of_line, out.precision
    n_masks, q = masks.shape
    by_mask, constants, padded = np.empty((q, q, n_masks)), np.empty(n_masks), np.empty((q, q))
    for m in range(n_masks):
        size = 0.0
        for a in range(q):
            size += masks[m, a]
            for b in range(q):
                padded[a, b] = covariance[a, b] if masks[m, a] and masks[m, b] else 1.0 * (a == b)
        inverse, log_determinant = invert(padded)
        constants[m] = log_normaliser(df, size) - 0.5 * log_determinant
        for a in range(q):
            for b in range(q):
                by_mask[a, b, m] = inverse[a, b] * masks[m, a]
    for a in range(q):
        for b in range(q):
            if n_masks == 1:
                precision[a, b, :] = by_mask[a, b, 0]
            else:
                for i in range(len(mask_of_line)):
                    precision[a, b, i] = by_mask[a, b, mask_of_line[i]]
    for i in range(len(mask_of_line)):
        out.log_density[i] = constants[mask_of_line[i]]


@kernel
def _pattern_distances(observed: Observed, fitted: np.ndarray, out: Evaluation) -> None:
    responses, layers = observed.responses, observed.layers
    precision, scores, distances = out.precision, out.scores, out.distances
    q, n = responses.shape
    residual = np.empty((q, n))
    for s in range(len(layers)):
        for d in range(q):
            for i in range(n):
                residual[d, i] = responses[d, i] - fitted[0, d, i]
            for k in range(1, layers.shape[1]):
                if layers[s, k]:
                    for i in range(n):
                        residual[d, i] -= fitted[k, d, i]
        for i in range(n):
            distances[s, i] = 0.0
        for d in range(q):
            for i in range(n):
                scores[s, d, i] = precision[d, 0, i] * residual[0, i]
            for e in range(1, q):
                for i in range(n):
                    scores[s, d, i] += precision[d, e, i] * residual[e, i]
            for i in range(n):
                distances[s, i] += scores[s, d, i] * residual[d, i]


@kernel
def _normalise(joint: np.ndarray, log_density: np.ndarray) -> None:
    """Turn log joint densities (pattern, line) into probabilities, and add their log sum to `log_density`."""
    size, n = joint.shape
    top, total = joint[0].copy(), np.zeros(n)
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

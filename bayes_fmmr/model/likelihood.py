"""Equation 10, compiled: the density of each line's responses, with the patterns summed out.

The mean of a line is a sum of *layers*. Layer 0 holds for every line (intercept, covariates, shared
effects) and layer k for the members of cluster k. Missing responses are marginalised exactly, by giving
each line the inverse of the covariance of the drugs that it was screened with.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_fmmr.compiled import kernel
from bayes_fmmr.model.linalg import invert


class Observed(NamedTuple):
    responses: np.ndarray  # (drug, line), zero where missing
    masks: np.ndarray  # (mask, drug): the distinct sets of screened drugs
    mask_of_line: np.ndarray  # (line,)
    groups: np.ndarray  # (line,) which row of the tilts applies
    layers: np.ndarray  # (pattern, layer) zeros and ones


class Evaluation(NamedTuple):
    """What `evaluate` works out. It is allocated once and written in place."""

    precision: np.ndarray  # (drug, drug, line), zero in the rows and columns of missing drugs
    scores: np.ndarray  # (pattern, drug, line): precision times residual
    distances: np.ndarray  # (pattern, line): squared Mahalanobis distance
    responsibilities: np.ndarray  # (pattern, line)
    log_density: np.ndarray  # (line,)
    n_screened: np.ndarray  # (line,)


def observe(responses: np.ndarray, groups: np.ndarray, patterns: np.ndarray) -> Observed:
    """Pack responses (drug, line) with NaN, group codes (line,) and patterns (pattern, cluster)."""
    screened = ~np.isnan(responses.T)
    masks, mask_of_line = screened[:1], np.zeros(len(screened), np.int64)
    if not screened.all():
        masks, mask_of_line = np.unique(screened, axis=0, return_inverse=True)
    layers = np.column_stack([np.ones(len(patterns)), patterns])
    filled = np.ascontiguousarray(np.nan_to_num(responses), dtype=float)
    return Observed(filled, np.ascontiguousarray(masks), mask_of_line.ravel(), groups, layers)


def new_evaluation(observed: Observed, *leading: int) -> Evaluation:
    (q, n), size = observed.responses.shape, len(observed.layers)
    n_screened = observed.masks.sum(axis=1, dtype=float)[observed.mask_of_line]
    shapes = [(q, q, n), (size, q, n), (size, n), (size, n), (n,)]
    return Evaluation._make([*(np.empty((*leading, *shape)) for shape in shapes), n_screened])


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
    _normalise(joint, out.log_density)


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

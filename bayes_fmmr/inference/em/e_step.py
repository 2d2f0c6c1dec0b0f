"""The E-step and the objective (equation 11)."""

import numpy as np

from bayes_fmmr.inference.em.state import Data, Estimate, Rows, Statistics
from bayes_fmmr.model.linalg import invert, invert_lower, product, sandwich
from bayes_fmmr.model.observed import Evaluation
from bayes_fmmr.model.penalty import TILT_PSEUDOCOUNT, Penalty
from bayes_fmmr.system.compiled import kernel


@kernel
def layer_means(design: np.ndarray, rows: Rows, coefficients: np.ndarray, fitted: np.ndarray) -> None:
    """Write each layer's contribution to the mean into `fitted` (layer, drug, line)."""
    fitted.fill(0.0)
    for r in range(len(rows.layer)):
        k, j = rows.layer[r], rows.column[r]
        for d in range(coefficients.shape[1]):
            effect = coefficients[r, d]
            if effect != 0.0:
                for i in range(design.shape[1]):
                    fitted[k, d, i] += effect * design[j, i]


@kernel
def expectations(data: Data, estimate: Estimate, evaluation: Evaluation) -> Statistics:
    """Average over the patterns, the missing responses and, for Student noise, each line's precision."""
    layers, groups, include = data.observed.layers, data.observed.groups, data.include
    scores, responsibilities = evaluation.scores, evaluation.responsibilities
    (size, q, n), n_layers, df = scores.shape, layers.shape[1], estimate.df
    counts, outer = np.zeros(estimate.tilts.shape), np.zeros((q, q))
    joint, gradient = np.zeros((n_layers, n_layers, n)), np.zeros((n_layers, q, n))
    weight, weighted, counted = np.empty(n), np.zeros(n), np.ones(n)
    leaders, n_tied = data.observed.leaders, len(data.observed.votes)
    for i in range(n_tied):
        weighted[leaders[i]] += include[i]
    for i in range(n_tied):  # lines that share a pattern count once towards its weight
        counted[i] /= max(weighted[leaders[i]], 1.0)
    for s in range(size):
        total = 0.0
        for i in range(n):
            weight[i] = responsibilities[s, i] * include[i]
            total += weight[i] * counted[i]
        if len(counts) == 1:
            counts[0, s] = total
        else:
            for i in range(n):
                counts[groups[i], s] += weight[i]
        if df != np.inf:
            for i in range(n):
                weight[i] *= (df + evaluation.n_screened[i]) / (df + evaluation.distances[s, i])
        for k in range(n_layers):
            for m in range(k, n_layers):
                if layers[s, k] and layers[s, m]:
                    for i in range(n):
                        joint[k, m, i] += weight[i]
        for d in range(q):
            for i in range(n):
                weighted[i] = weight[i] * scores[s, d, i]
            for k in range(n_layers):
                if layers[s, k]:
                    for i in range(n):
                        gradient[k, d, i] += weighted[i]
            for e in range(d + 1):
                total = 0.0
                for i in range(n):
                    total += weighted[i] * scores[s, e, i]
                outer[d, e] += total
    # Sigma times a score is the residual with its missing entries filled in by their conditional means.
    for k in range(n_layers):
        filled = product(estimate.covariance, gradient[k])
        for d in range(q):
            for i in range(n):
                gradient[k, d, i] = filled[d, i]
    return Statistics(counts, _scatter(outer, estimate.covariance, evaluation, include), joint, gradient)


@kernel
def _scatter(
    outer: np.ndarray, covariance: np.ndarray, evaluation: Evaluation, include: np.ndarray
) -> np.ndarray:
    """Add each line's conditional covariance, Sigma - Sigma P Sigma, to the squares of filled residuals."""
    q, precision = len(outer), evaluation.precision
    for d in range(q):
        for e in range(d + 1):
            total = 0.0
            for i in range(len(include)):
                total += include[i] * precision[d, e, i]
            outer[d, e] -= total
            outer[e, d] = outer[d, e]
    scatter, n_lines = sandwich(covariance, outer), include.sum()
    for d in range(q):
        for e in range(q):
            scatter[d, e] += n_lines * covariance[d, e]
    return scatter


@kernel
def layer_penalties(rows: Rows, coefficients: np.ndarray, penalty: Penalty) -> np.ndarray:
    """(layer,) the paper's rho(B_k), before it is weighted by the cluster's share."""
    totals, whitener = np.zeros(len(penalty.strengths)), invert_lower(penalty.effect_factor)
    q = coefficients.shape[1]
    for r in range(len(rows.layer)):
        size = 0.0
        if penalty.grouped:
            for d in range(q):
                whitened = 0.0
                for e in range(d + 1):
                    whitened += whitener[d, e] * coefficients[r, e]
                size += whitened**2
            size = rows.weights[r, 0] * np.sqrt(size)
        else:
            for d in range(q):
                size += rows.weights[r, d] * (
                    abs(coefficients[r, d]) + penalty.ridge * coefficients[r, d] ** 2
                )
        totals[rows.layer[r]] += penalty.strengths[rows.layer[r]] * size
    return totals


@kernel
def pattern_costs(layers: np.ndarray, rho: np.ndarray, penalty: Penalty) -> np.ndarray:
    """(pattern,) costs such that the penalty is their sum weighted by the pattern weights."""
    costs = penalty.overlap_costs.copy()
    for s in range(len(layers)):
        for k in range(len(rho)):
            if layers[s, k] or not penalty.by_share:
                costs[s] += rho[k]
    return costs


@kernel
def objective(
    data: Data, estimate: Estimate, evaluation: Evaluation, costs: np.ndarray, penalty: Penalty
) -> float:
    total = 0.0
    for i in range(len(data.include)):
        total += data.include[i] * (evaluation.log_density[i] + evaluation.dependence[i])
    for s in range(len(costs)):
        total -= estimate.weights[s] * costs[s]
        for g in range(len(estimate.tilts) - 1):
            total += TILT_PSEUDOCOUNT * np.log(len(costs) * estimate.tilts[g, s])
    if penalty.anchor_lines > 0.0:
        ratio, log_determinant = invert(sandwich(invert_lower(penalty.anchor), estimate.covariance))
        for d in range(len(ratio)):
            total -= 0.5 * penalty.anchor_lines * (ratio[d, d] - 1.0)
        total -= 0.5 * penalty.anchor_lines * log_determinant
    return total

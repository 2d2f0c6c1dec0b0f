"""The E-step and the objective (equation 11)."""

import numpy as np

from bayes_fmmr.inference.em.state import Data, Estimate, Rows, Statistics
from bayes_fmmr.model.linalg import (
    add_product,
    add_scaled,
    assign,
    dot,
    invert,
    invert_lower,
    multiply,
    sandwich,
)
from bayes_fmmr.model.observed import Evaluation
from bayes_fmmr.model.penalty import TILT_PSEUDOCOUNT, Penalty
from bayes_fmmr.system.compiled import kernel, kernel_in_place


@kernel_in_place
def layer_means(design: np.ndarray, rows: Rows, coefficients: np.ndarray, fitted: np.ndarray) -> None:
    """Write each layer's contribution to the mean into `fitted` (layer, drug, line)."""
    fitted.fill(0.0)
    for r in range(len(rows.layer)):
        for d in range(coefficients.shape[1]):
            if coefficients[r, d] != 0.0:
                add_scaled(fitted[rows.layer[r], d], coefficients[r, d], design[rows.column[r]])


@kernel
def expectations(data: Data, estimate: Estimate, evaluation: Evaluation) -> Statistics:
    """Average over the patterns, the missing responses and, for Student noise, each line's precision."""
    layers, scores, df = data.observed.layers, evaluation.scores, estimate.df
    size, q, n = scores.shape
    n_layers = layers.shape[1]
    counts = np.zeros(estimate.tilts.shape)
    outer = np.zeros((q, q))
    joint = np.zeros((n_layers, n_layers, n))
    residuals = np.zeros((n_layers, q, n))
    weight = np.empty(n)
    weighted = np.empty(n)
    for s in range(size):
        for g in range(len(counts)):
            counts[g, s] = dot(evaluation.responsibilities[s], data.counted[g])
        multiply(weight, evaluation.responsibilities[s], data.include)
        for i in range(n if df != np.inf else 0):
            weight[i] *= (df + evaluation.n_screened[i]) / (df + evaluation.distances[s, i])
        for k in range(n_layers):
            for m in range(k, n_layers):
                if layers[s, k] and layers[s, m]:
                    add_scaled(joint[k, m], 1.0, weight)
            for d in range(q if layers[s, k] else 0):
                add_product(residuals[k, d], 1.0, weight, scores[s, d])
        for d in range(q):
            multiply(weighted, weight, scores[s, d])
            for e in range(d + 1):
                outer[d, e] += dot(weighted, scores[s, e])
    # Sigma times a score is the residual with its missing entries filled in by their conditional means.
    for k in range(n_layers):
        assign(residuals[k], estimate.covariance @ residuals[k])
    # Each line adds their conditional covariance, Sigma - Sigma precision Sigma.
    for d in range(q):
        for e in range(d + 1):
            outer[d, e] -= dot(data.include, evaluation.precision[d, e])
            outer[e, d] = outer[d, e]
    scatter = sandwich(estimate.covariance, outer)
    add_scaled(scatter.ravel(), data.include.sum(), estimate.covariance.ravel())
    return Statistics(counts, scatter, joint, residuals)


@kernel
def pattern_costs(layers: np.ndarray, rows: Rows, coefficients: np.ndarray, penalty: Penalty) -> np.ndarray:
    """(pattern,) costs such that the penalty is their sum weighted by the pattern weights."""
    whitened = coefficients @ invert_lower(penalty.effect_factor).T
    sizes = np.zeros(layers.shape[1])  # the paper's rho(B_k)
    for r in range(len(rows.layer)):
        if penalty.grouped:
            sizes[rows.layer[r]] += rows.weights[r, 0] * np.sqrt(dot(whitened[r], whitened[r]))
        else:
            for d, effect in enumerate(coefficients[r]):
                sizes[rows.layer[r]] += rows.weights[r, d] * (abs(effect) + penalty.ridge * effect**2)
    costs = penalty.overlap_costs.copy()
    for s in range(len(layers)):
        for k in range(len(sizes)):
            if layers[s, k] or not penalty.by_share:
                costs[s] += penalty.strengths[k] * sizes[k]
    return costs


@kernel
def objective(
    data: Data, estimate: Estimate, evaluation: Evaluation, costs: np.ndarray, penalty: Penalty
) -> float:
    total = dot(data.include, evaluation.log_density) + dot(data.include, evaluation.dependence)
    total -= dot(estimate.weights, costs)
    for tilt in estimate.tilts[:-1].ravel():
        total += TILT_PSEUDOCOUNT * np.log(len(costs) * tilt)
    if penalty.anchor_lines > 0.0:
        ratio, log_determinant = invert(sandwich(invert_lower(penalty.anchor), estimate.covariance))
        total -= 0.5 * penalty.anchor_lines * (np.trace(ratio) - len(ratio) + log_determinant)
    return total

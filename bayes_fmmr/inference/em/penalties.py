"""Making penalties: from the user's strengths, from a threshold in standard errors, or from a first fit."""

import numpy as np

from bayes_fmmr.inference.em.m_step import update_metric
from bayes_fmmr.inference.em.solver import Problem
from bayes_fmmr.inference.em.state import Estimate
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.model.priors import response_correlation

# With intercepts, a sum of clusters can stand in for a cluster at no cost in coefficients. This much
# log-likelihood for each line's extra cluster settles the matter for the description with fewer overlaps.
_OVERLAP_COST = 0.25
# A cancer type costs less than a feature, so it takes an effect that either could have. Without any penalty,
# small types would be fitted line by line.
_TYPE_WEIGHT = 0.5
_ADAPTIVE_OFFSET = 2.5  # a first estimate of this many standard errors halves a coefficient's penalty


def fixed_penalty(problem: Problem, strengths: np.ndarray | float) -> Penalty:
    """Equation 11 with the given strength for each layer, and no guards."""
    spec, q = problem.spec, len(problem.data.spread)
    weights = np.ones((*problem.free.shape, q))
    weights[:, : problem.first_feature] = 0.0
    weights[0, problem.types] = _TYPE_WEIGHT
    grouped = spec.penalty == "group" and q > 1
    return Penalty(
        strengths=np.full(len(problem.free), strengths, dtype=float),
        weights=weights,
        ridge=float(spec.ridge_ratio) if spec.penalty == "elastic_net" else 0.0,
        grouped=grouped,
        effect_factor=_effect_factor(problem) if grouped else np.eye(q),
        overlap_costs=spec.intercept * overlap_costs(problem),
        by_share=True,
        anchor_lines=0.0,
        anchor=np.eye(q),
    )


def overlap_costs(problem: Problem) -> np.ndarray:
    return _OVERLAP_COST * problem.n_lines * (problem.spec.patterns.sum(axis=1) - 1)


def _effect_factor(problem: Problem) -> np.ndarray:
    """Psi is the square of the responses' correlation matrix, which makes what drugs share cheap.

    With Sigma near that correlation, a feature then enters on the plain size of its covariance with the
    residuals. An element-wise penalty would weigh the drugs' differences most, and miss what they share.
    """
    spread, correlation = problem.data.spread, response_correlation(problem.data.observed.responses)
    covariance = correlation @ correlation * np.outer(spread, spread)
    return np.linalg.cholesky(covariance / np.mean(np.diag(covariance)))


def score_sd(problem: Problem, estimate: Estimate, penalty: Penalty) -> np.ndarray:
    """(layer,) the typical size of the log-likelihood's slope for a feature that has no effect."""
    covariance, factor = estimate.covariance, penalty.effect_factor
    if penalty.grouped and np.linalg.eigvalsh(covariance / np.outer(*[problem.data.spread] * 2))[0] < 1e-3:
        covariance = covariance + 0.05 * np.diag(np.diag(covariance))  # a repeated drug adds no real score
    metric = update_metric(covariance, problem.rules.separate)
    variance = np.trace(factor.T @ metric @ factor) / (1 if penalty.grouped else len(metric))
    return problem.feature_spread * np.sqrt(
        problem.data.include.sum() * _shares(problem, estimate) * variance
    )


def at_threshold(
    problem: Problem, estimate: Estimate, penalty: Penalty, threshold: float | np.ndarray
) -> Penalty:
    """The penalty under which a feature needs a score of `threshold` standard errors near `estimate`."""
    strengths = threshold * score_sd(problem, estimate, penalty)
    return penalty._replace(
        strengths=strengths / _shares(problem, estimate) if penalty.by_share else strengths
    )


def adapted(problem: Problem, estimate: Estimate, penalty: Penalty) -> Penalty:
    """The adaptive form: weights fall with the square of the size, so large effects are hardly shrunk."""
    B, variance = estimate.coefficients, problem.data.include.sum() * _shares(problem, estimate)
    metric = update_metric(estimate.covariance, problem.rules.separate)
    layer, column = np.nonzero(B.any(axis=2) & (penalty.weights[:, :, 0] > 0))
    rows = B[layer, column]
    if penalty.grouped:
        sizes = np.sqrt(np.einsum("rd,de,re->r", rows, metric, rows))[:, None]
    else:
        sizes = np.abs(rows) * np.sqrt(np.diag(metric))
        if problem.wide:  # once a feature is known to matter, its other drugs need less evidence
            sizes = np.maximum(sizes, 0.2 * sizes.max(axis=1, keepdims=True))
    weights = penalty.weights.copy()
    standard_errors = sizes * problem.feature_spread * np.sqrt(variance[layer, None])
    reduced = 1 / (1 + (standard_errors / _ADAPTIVE_OFFSET) ** 2)
    weights[layer, column] = np.minimum(weights[layer, column], reduced)
    return penalty._replace(weights=weights)


def _shares(problem: Problem, estimate: Estimate) -> np.ndarray:
    """(layer,) shares of the lines, kept off zero so that a nearly empty cluster still has a penalty."""
    return np.maximum(estimate.weights @ problem.data.observed.layers, 0.05)

"""A stochastic EM that averages over neighbouring maxima, for when each cluster has few lines.

The likelihood then has many maxima that differ in a few memberships, and the highest of them is the one that
fits the noise best. The mean of a walk among them is closer to the truth, so the fit goes on from there.
"""

import numpy as np

from bayes_fmmr.inference.em.e_step import expectations
from bayes_fmmr.inference.em.solver import Problem
from bayes_fmmr.inference.em.state import Estimate, Statistics
from bayes_fmmr.model.likelihood import evaluate
from bayes_fmmr.model.linalg import add_product, dot, multiply
from bayes_fmmr.model.observed import new_evaluation
from bayes_fmmr.model.penalty import NOISE_FLOOR
from bayes_fmmr.system.compiled import kernel

_STEPS, _BURN_IN = 600, 50  # the walk starts at a maximum, so it needs little burn-in


def needs_averaging(problem: Problem) -> bool:
    """Whether lines are few for the coefficients, though not so few that the problem is wide."""
    spec = problem.spec
    if spec.penalty == "group" and spec.n_clusters == 1:
        return False  # it has one maximum, and predicts real screens better when tuned freely
    # One and two clusters are treated as three are, or BIC would compare methods and not numbers of clusters.
    scarce = problem.n_lines < 6 * max(spec.n_clusters, 3) * problem.n_features
    screened = problem.data.observed.masks[problem.data.observed.mask_of_line]
    # The walk draws no Sigma, which is safe only with several lines for each drug.
    sigma_is_known = screened.sum(axis=0).min() > 4 * screened.shape[1]
    return bool(scarce and sigma_is_known and not problem.wide)


def averaged(problem: Problem, start: Estimate, rng: np.random.Generator) -> Estimate:
    """Draw the patterns, their weights and sparse coefficients in turn, and return the mean of the walk."""
    data, n, q = problem.data, problem.n_lines, len(start.covariance)
    current = start.copy()
    evaluation = new_evaluation(data.observed)
    B, covariance, weights, tilts, df = current
    floor = NOISE_FLOOR * np.diag(data.spread**2)
    patterns = np.arange(len(weights))[:, None]
    totals = [np.zeros_like(part) for part in (B, covariance, weights)]
    for step in range(_STEPS):
        fitted = B.transpose(0, 2, 1) @ data.design
        evaluate(data.observed, fitted, covariance, weights, tilts, df, evaluation)
        below = evaluation.responsibilities[:-1].cumsum(axis=0) < rng.random(n)
        evaluation.responsibilities[...] = patterns == below.sum(axis=0)
        statistics = expectations(data, current, evaluation)
        covariance[...] = (statistics.scatter + statistics.scatter.T) / (2 * (n - q)) + floor
        if not problem.n_groups:
            weights[...] = rng.dirichlet(statistics.counts[0] + 1.0)
        odds, slabs = _spike_and_slab(problem, B)
        dice = rng.logistic(size=B.shape), rng.standard_normal(B.shape)
        draw_coefficients(data.design, B, statistics, np.linalg.inv(covariance), odds, slabs, *dice)
        if step >= _BURN_IN:
            for total, part in zip(totals, (B, covariance, weights), strict=True):
                total += part
    B, covariance, weights = (total / (_STEPS - _BURN_IN) for total in totals)
    return Estimate(B, covariance, weights, tilts, df)


def _spike_and_slab(problem: Problem, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prior that `B` suggests: (layer, column) log odds of an effect, and (drug,) its variance."""
    first, spread = problem.first_feature, problem.data.spread
    effects = B[:, first:][problem.free[:, first:]]
    present = np.count_nonzero(effects, axis=0)
    odds = np.where(problem.free, np.inf, -np.inf)
    odds[:, first:][problem.free[:, first:]] = np.log(
        (present.sum() + 1) / (effects.size - present.sum() + 1)
    )
    odds[0, problem.types] = 0.0
    typical = spread**2 / (problem.feature_spread**2 * problem.n_features)
    return odds, (np.square(effects).sum(axis=0) + typical) / (present + 1)


@kernel
def draw_coefficients(
    design: np.ndarray,
    B: np.ndarray,
    statistics: Statistics,
    metric: np.ndarray,
    odds: np.ndarray,
    slabs: np.ndarray,
    logistics: np.ndarray,
    normals: np.ndarray,
) -> None:
    """Redraw each coefficient given the others. Infinite odds mean a flat prior, or no such row."""
    _, _, joint, residuals = statistics
    n_layers, q, n = residuals.shape
    sums = np.empty(q)
    weighted = np.empty(n)
    for k in range(n_layers):
        for j in range(len(design)):
            multiply(weighted, joint[k, k], design[j])
            information = dot(weighted, design[j])
            if odds[k, j] == -np.inf or (odds[k, j] == np.inf and information < 1e-9):
                continue
            for d in range(q):
                sums[d] = dot(design[j], residuals[k, d])
            for d in range(q):
                slope = information * metric[d, d] * B[k, j, d] + dot(metric[d], sums)
                precision = information * metric[d, d] + (odds[k, j] < np.inf) / slabs[d]
                evidence = 0.5 * (slope**2 / precision - np.log(precision * slabs[d]))
                change = -B[k, j, d]
                if odds[k, j] + evidence > logistics[k, j, d]:
                    change += slope / precision + normals[k, j, d] / np.sqrt(precision)
                B[k, j, d] += change
                sums[d] -= information * change
                for m in range(k, n_layers if change else 0):
                    add_product(residuals[m, d], -change, joint[k, m], design[j])

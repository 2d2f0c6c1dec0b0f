"""Narrowing many features down: a growing pool for the search for clusters, and shortlists for tuning."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from bayes_fmmr.inference.em.penalties import at_threshold, fixed_penalty, overlap_costs
from bayes_fmmr.inference.em.search import climb, dealt_out, improve_basis, search
from bayes_fmmr.inference.em.solver import Problem, Solution, assess, gradients, information, threshold_ratios
from bayes_fmmr.inference.em.state import Estimate
from bayes_fmmr.model.penalty import Penalty

_LIGHT = 1.0  # standard errors: enough to steady the search, too little to bias it
_SHORTLIST = 1500  # several times the features that a tuned fit keeps, so the fit is the same
_RESCAN = 6  # steps of forward selection between two looks at every feature


def find_clusters(
    problem: Problem, rng: np.random.Generator, n_starts: int | None, cores: int
) -> list[Solution]:
    """Lightly penalised solutions over all columns, one for each start, the best first."""
    # The search has to compare values of one objective, which only the exact updates maximise.
    problem = replace(problem, rules=problem.rules._replace(separate=False, exact_weights=True, prune=0.0))
    if not needs_pool(problem):
        return search(problem, light_penalty(problem), rng, n_starts, cores)
    pool = np.union1d(np.arange(problem.first_feature), _forward_selection(problem))
    small = problem.on_columns(pool)
    solutions = search(small, light_penalty(small), rng, n_starts, cores)
    for _ in range(3):
        found = _overlooked(problem, _widened(problem, solutions[0], pool), pool)
        if not len(found):
            break
        grown = np.concatenate([pool, found])
        small = problem.on_columns(grown)
        penalty = light_penalty(small)
        starts = [_widened(small, solution, np.arange(len(pool))).estimate for solution in solutions]
        solutions, pool = [climb(small, start, penalty) for start in starts], grown
        solutions.sort(key=lambda solution: -solution.objective)
        solutions[0] = improve_basis(small, solutions[0], penalty)
    return [_widened(problem, solution, pool) for solution in solutions]


def with_opposite_slopes(problem: Problem, solution: Solution, margin: float) -> Estimate | None:
    """A fit whose clusters' slopes cancel, if it beats `solution` by `margin`. Random starts miss those.

    Such a feature shows in the residuals' spread, and the sign of its product with them splits the lines.
    """
    design, observed = problem.data.design, problem.data.observed
    overall = np.tensordot(solution.estimate.weights @ observed.layers, solution.estimate.coefficients, 1)
    residuals = (observed.responses - overall.T @ design) * observed.masks[observed.mask_of_line].T
    white = np.linalg.svd(residuals, full_matrices=False)[2]
    squares = np.square(design[problem.first_feature :])
    squares -= squares.mean(axis=1, keepdims=True)
    squares /= np.maximum(np.linalg.norm(squares, axis=1, keepdims=True), 1e-300)
    spreads = squares @ (white[:, None] * white).reshape(-1, problem.n_lines).T  # (feature, drug x drug)
    best = np.linalg.norm(spreads, axis=1).argmax()
    direction = np.linalg.eigh(spreads[best].reshape(len(white), -1))[1][:, -1]
    labels = direction @ white * design[problem.first_feature + best] > 0
    columns = np.union1d(np.flatnonzero(in_use(problem, solution.estimate)), problem.first_feature + best)
    small = problem.on_columns(columns)
    penalty = light_penalty(small)
    split = climb(small, small.blank(), penalty, dealt_out(problem, labels.astype(int)))
    if split.objective < climb(small, solution.estimate.on_columns(columns), penalty).objective + margin:
        return None
    return _widened(problem, split, columns).estimate


def needs_pool(problem: Problem) -> bool:
    """With more features than this, random starts fit the noise before they find the clusters."""
    return problem.n_features > (20 if problem.wide else 60)


def light_penalty(problem: Problem) -> Penalty:
    """A penalty that is the same for every cluster, so that it favours none of the starts."""
    form = fixed_penalty(problem, 0.0)
    even = form._replace(ridge=0.0, by_share=False, overlap_costs=overlap_costs(problem))
    light = at_threshold(problem, problem.blank(), even, _LIGHT)
    # The shared term costs no more than a cluster, or a rare feature's effect would always go to a cluster.
    return light._replace(strengths=np.full(len(light.strengths), light.strengths.min()))


def shortlist(problem: Problem, estimate: Estimate, penalty: Penalty) -> np.ndarray | slice:
    """The columns in use or nearest to entering. Checking thousands more would take most of the time."""
    if problem.n_features <= 2 * _SHORTLIST:
        return slice(None)
    ratios = threshold_ratios(problem, assess(problem, estimate, penalty), penalty)
    scores = np.where(in_use(problem, estimate), np.inf, np.where(problem.free, ratios, 0.0).max(axis=0))
    return _highest(scores, problem.first_feature + _SHORTLIST)


def in_use(problem: Problem, estimate: Estimate) -> np.ndarray:
    """(column,) whether it has an effect or is no feature."""
    used = estimate.coefficients.any(axis=(0, 2))
    return used | (np.arange(len(used)) < problem.first_feature)


def _highest(scores: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.argsort(-scores, kind="stable")[:count])


def _pool_size(problem: Problem) -> int:
    """About eight lines for each coefficient of a drug, within what a search can afford."""
    return int(np.clip(problem.n_lines // (8 * problem.spec.n_clusters), 5, 40))


def _forward_selection(problem: Problem) -> np.ndarray:
    """The columns that best explain the responses of all lines together, chosen one after another.

    A feature that acts in one cluster shows here too, diluted by the cluster's share of the lines.
    """
    design, first = problem.data.design, problem.first_feature
    residuals = problem.data.observed.responses / problem.data.spread[:, None]
    norms = np.maximum(np.einsum("ji,ji->j", design, design), 1e-300)
    chosen = list(np.flatnonzero(problem.free[0, :first]))
    size = _pool_size(problem)
    everything = np.arange(len(design))
    for step in range(min(size, problem.n_features)):
        if step % _RESCAN == 0:
            columns, candidates = everything, design
        if chosen:
            residuals = residuals - np.linalg.lstsq(design[chosen].T, residuals.T)[0].T @ design[chosen]
        covariance = residuals @ residuals.T
        # Half-way to white: neither what the drugs share nor how they differ decides alone.
        softened = covariance + 0.25 * np.diag(np.diag(covariance)) + 1e-9 * np.eye(len(covariance))
        whitened = np.linalg.solve(np.linalg.cholesky(softened), residuals)
        scores = np.square(whitened @ candidates.T).sum(axis=0) / norms[columns]
        scores[(columns < first) | np.isin(columns, chosen)] = -1.0
        chosen.append(columns[scores.argmax()])
        if len(columns) > 2 * _SHORTLIST:
            columns = _highest(scores, _SHORTLIST // 3)
            candidates = design[columns]
    return np.array(chosen)


def _overlooked(problem: Problem, solution: Solution, pool: np.ndarray) -> np.ndarray:
    """Columns outside the pool whose score within some cluster is too large to be chance."""
    slopes = gradients(problem, solution)
    statistic = ((slopes @ solution.estimate.covariance) * slopes).sum(axis=2)
    statistic = (problem.free * statistic / np.maximum(information(problem, solution), 1e-12)).max(axis=0)
    statistic[pool] = 0.0
    # Uncertain memberships make scores smaller than chi-squared, so this bound lets in few by chance.
    beyond = np.flatnonzero(statistic > chdtri(slopes.shape[2], min(2 / problem.n_features, 0.01)))
    return beyond[np.argsort(-statistic[beyond])][: _pool_size(problem) // 3]


def _widened(problem: Problem, solution: Solution, columns: np.ndarray) -> Solution:
    """The same solution, written over all of `problem`'s columns."""
    estimate: Estimate = solution.estimate
    coefficients = np.zeros((*problem.free.shape, len(estimate.covariance)))
    coefficients[:, columns] = estimate.coefficients
    return replace(solution, estimate=estimate._replace(coefficients=coefficients))

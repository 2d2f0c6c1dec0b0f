"""The whole MAP fit: search, tune, and polish."""

import numpy as np
from scipy.optimize import minimize_scalar

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.em.averaging import averaged, needs_averaging
from bayes_fmmr.inference.em.penalties import fixed_penalty
from bayes_fmmr.inference.em.screening import find_clusters, light_penalty, needs_pool
from bayes_fmmr.inference.em.search import climb, count_best, search
from bayes_fmmr.inference.em.solver import Problem, Solution, assess, optimality_gap, solve
from bayes_fmmr.inference.em.state import Estimate
from bayes_fmmr.inference.em.tuning import (
    guarded_pilot,
    reweighed,
    tune_componentwise,
    tune_on_heldout_density,
)
from bayes_fmmr.model.outputs import Optimisation
from bayes_fmmr.model.parameters import Variables, from_layers, packed_factor
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.model.priors import DF_FLOOR, DF_RATE, DF_SHAPE
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.progress import Report

_THREADED_WORK = 200_000  # below this many cells, handing work to threads costs more than it saves


def find_map(
    spec: Specification,
    arrays: Arrays,
    rng: np.random.Generator,
    *,
    strengths: np.ndarray | None,
    start: np.ndarray | None,
    n_starts: int | None,
    cores: int,
    report: Report,
) -> tuple[Variables, Optimisation]:
    """Maximise equation 11. `strengths` (layer,) fixes the penalty; `start` gives responsibilities."""
    problem = Problem.of(spec, arrays)
    cores = cores if arrays.design.size * len(arrays.responses) > _THREADED_WORK else 1
    penalty = None if strengths is None else fixed_penalty(problem, strengths)
    if strengths is not None and not strengths.any() and not spec.overlap:
        problem = problem.without_shared_term()  # nothing could tell it from a term added to every cluster
    report("Searching for clusters", None)
    if start is not None:
        found = [_from_responsibilities(problem, start, penalty)]
    elif penalty is not None and not needs_pool(problem):
        found = search(problem, penalty, rng, n_starts, cores)
    else:
        found = find_clusters(problem, rng, n_starts, cores)
    report("Tuning the penalty", None)
    curve, estimate = np.empty((0, 6)), found[0].estimate
    if penalty is None:
        tune = tune_on_heldout_density if spec.tuning == "heldout" else tune_componentwise
        pilot, form = guarded_pilot(problem, found[0])
        if spec.tuning == "heldout" and needs_averaging(problem):
            pilot = assess(problem, averaged(problem, pilot.estimate, rng), form)
        tuned = tune(problem, pilot, form, rng, cores)
        penalty, estimate, curve = tuned.penalty, tuned.estimate, tuned.curve
    elif spec.adaptive is True:
        estimate, penalty = reweighed(problem, found[0], penalty)
    report("Converging", None)
    solution = _polish(problem, estimate, penalty)
    optimisation = Optimisation(
        penalty=penalty,
        history=solution.history,
        converged=solution.converged,
        gap=optimality_gap(problem, solution, penalty),
        start_objectives=np.array([each.objective for each in found]),
        n_best_starts=count_best(found),
        n_parameters=_count_parameters(problem, solution),
        curve=curve,
    )
    return _named(spec, arrays, solution.estimate), optimisation


def _named(spec: Specification, arrays: Arrays, estimate: Estimate) -> Variables:
    """An estimate under the names of the PyMC model."""
    variables = from_layers(estimate.coefficients, spec, arrays.n_covariates)
    variables["noise_covariance"] = estimate.covariance
    variables["noise_factor"] = packed_factor(estimate.covariance)
    variables["pattern_weights"] = estimate.weights
    if arrays.n_groups and spec.n_clusters > 1:
        variables["group_tilts"] = estimate.tilts[:-1]
    if spec.noise == "student":
        variables["extra_df"] = np.array(estimate.df - DF_FLOOR)
    return variables


def _from_responsibilities(problem: Problem, given: np.ndarray, penalty: Penalty | None) -> Solution:
    if penalty is None:
        penalty = light_penalty(problem)
        if problem.wide:  # among all features, only a threshold above chance keeps the fit from interpolating
            penalty = penalty._replace(strengths=penalty.strengths * np.sqrt(np.log(2 * problem.n_features)))
    return climb(problem, problem.blank(), penalty, given)


def _polish(problem: Problem, start: Estimate, penalty: Penalty) -> Solution:
    spec = problem.spec
    rules = problem.rules._replace(max_iterations=spec.max_iterations)
    tolerance = float(spec.tolerance)
    if spec.stopping == "gap":
        rules = rules._replace(min_step=tolerance)
    else:
        rules = rules._replace(min_relative_gain=tolerance)
    if spec.noise == "student":
        for _ in range(10):
            earlier = start.df
            start = _with_best_df(problem, climb(problem, start, penalty).estimate, penalty)
            if abs(np.log(start.df / earlier)) < 0.005:
                break
    return solve(problem, start, penalty, rules)


def _with_best_df(problem: Problem, estimate: Estimate, penalty: Penalty) -> Estimate:
    def loss(log_extra: float) -> float:
        trial = estimate._replace(df=DF_FLOOR + np.exp(log_extra))
        value = assess(problem, trial, penalty).objective
        return DF_RATE * np.exp(log_extra) - (DF_SHAPE - 1) * log_extra - value

    best = minimize_scalar(loss, bounds=(-4.0, 6.0), method="bounded", options={"xatol": 1e-3})
    return estimate._replace(df=DF_FLOOR + float(np.exp(best.x)))


def _count_parameters(problem: Problem, solution: Solution) -> float:
    """The paper's N_K: the non-zero coefficients and pattern weights, and the free entries of Sigma."""
    spec, estimate = problem.spec, solution.estimate
    q, first = len(estimate.covariance), problem.first_feature
    effects = estimate.coefficients[:, first:]
    n_patterns = int(np.count_nonzero(estimate.weights * problem.n_lines > 0.5))
    # Unless it was pruned, a weight near zero was still estimated: an empty cluster is not free.
    n_weights = (
        max(int(np.count_nonzero(estimate.weights)), spec.n_clusters) if spec.prune else len(estimate.weights)
    )
    count = np.count_nonzero(effects) + (n_weights - 1) * (1 + problem.n_groups) + (spec.noise == "student")
    count += q if spec.update == "independent" else q * (q + 1) // 2
    count += np.count_nonzero(estimate.coefficients[0, problem.types])
    unshrunk = problem.data.design[np.setdiff1d(np.flatnonzero(problem.free[0, :first]), problem.types)]
    count += q * (np.linalg.matrix_rank(unshrunk) if len(unshrunk) else 0)
    return float(count + q * spec.intercept * min(spec.n_clusters, n_patterns - 1))

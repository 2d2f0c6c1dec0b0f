"""Choosing the penalty by cross-validation over cell lines."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_fmmr.compiled import in_parallel
from bayes_fmmr.inference.em.penalties import adapted, at_threshold, fixed_penalty
from bayes_fmmr.inference.em.search import climb
from bayes_fmmr.inference.em.solver import Problem, Solution, solve
from bayes_fmmr.inference.em.state import Estimate
from bayes_fmmr.model.penalty import Penalty

_PATH_STEP = 0.78
_LOWEST_THRESHOLD = 0.15
_ANCHOR_WEIGHT = 2.0  # pseudo-lines for each real one


@dataclass(frozen=True)
class Tuned:
    penalty: Penalty
    estimate: Estimate  # a start that is already close to the maximum under that penalty
    # One row for each candidate: cluster (0 for all), adaptive, threshold, score, its standard error, chosen.
    curve: np.ndarray


def guarded_pilot(problem: Problem, found: Solution) -> tuple[Solution, Penalty]:
    """A fit to tune around, and the form of the penalty, with its guards if the problem is wide.

    The search's residuals are too small then, as it chose its features on them. A fit that admits only
    clear effects gives an honest Sigma to anchor to.
    """
    penalty = fixed_penalty(problem, 0.0)
    if not problem.wide:
        return found, penalty
    penalty = penalty._replace(by_share=False)
    excess = 10 * np.count_nonzero(problem.free) / problem.n_lines
    clear = np.sqrt(2 * np.log(excess))
    if penalty.grouped:
        clear *= 0.8  # a norm over several drugs has a shorter tail than one score
    pilot = found
    for _ in range(3):
        strict = adapted(problem, pilot.estimate, at_threshold(problem, pilot.estimate, penalty, clear))
        pilot = climb(problem, pilot.estimate, _anchored(problem, strict, pilot.estimate, 0.1))
    return pilot, _anchored(problem, penalty, pilot.estimate, _ANCHOR_WEIGHT)


def _anchored(problem: Problem, penalty: Penalty, estimate: Estimate, weight: float) -> Penalty:
    return penalty._replace(anchor_lines=weight * problem.n_lines, anchor=np.linalg.cholesky(estimate.covariance))


def tune_on_heldout_density(
    problem: Problem, pilot: Solution, form: Penalty, rng: np.random.Generator, cores: int
) -> Tuned:
    """Lower one threshold for all layers until the density of held-out lines falls.

    Each fold reruns the EM, and learns its own adaptive weights, without its held-out lines.
    """
    folds = _folds(problem, 5, rng)
    forms = {"auto": [False, True], True: [True], False: [False]}[problem.spec.adaptive]
    starts = [pilot.estimate] * len(folds)
    candidates: list[tuple[bool, float]] = []
    scores: list[np.ndarray] = []
    for step, threshold in enumerate(_path(problem)):
        fit_fold = partial(_fit_fold, pilot=pilot, form=form, threshold=threshold, adaptive=True in forms)
        fits = in_parallel(fit_fold, zip(folds, starts, strict=True), cores)
        starts = [start for start, _ in fits]
        for adaptive in forms:
            candidates.append((adaptive, threshold))
            scores.append(np.sum([heldout[adaptive] for _, heldout in fits], axis=0))
        totals = np.reshape(np.sum(scores, axis=1), (step + 1, len(forms)))
        if step >= 2 and np.all(totals[-1] < totals.max(axis=0) - 1.0):
            break
    table = np.nan_to_num(np.array(scores), nan=-1e100, neginf=-1e100)
    best = int(table.sum(axis=1).argmax())
    errors = np.sqrt(problem.n_lines) * (table - table[best]).std(axis=1)
    # The adaptive form names fewer features, so it wins unless the plain one is clearly better.
    close = [
        index
        for index, (adaptive, _) in enumerate(candidates)
        if adaptive and table[index].sum() >= table[best].sum() - errors[index]
    ]
    best = max(close, key=lambda index: table[index].sum(), default=best)
    estimate, penalty = refit(problem, pilot, at_threshold(problem, pilot.estimate, form, candidates[best][1]), candidates[best][0])
    curve = [(0, *candidate, table[i].sum(), errors[i], i == best) for i, candidate in enumerate(candidates)]
    return Tuned(penalty, estimate, np.array(curve, dtype=float))


def refit(problem: Problem, pilot: Solution, penalty: Penalty, adaptive: bool) -> tuple[Estimate, Penalty]:
    """Fit all lines under `penalty`, and then learn its adaptive weights if they are wanted."""
    estimate = climb(problem, pilot.estimate, penalty, pilot.responsibilities).estimate
    return _reweigh(problem, pilot, estimate, penalty) if adaptive else (estimate, penalty)


def _reweigh(problem: Problem, pilot: Solution, estimate: Estimate, penalty: Penalty) -> tuple[Estimate, Penalty]:
    weighted = adapted(problem, estimate, penalty)
    estimate = _brief_fit(problem, estimate, weighted, pilot.responsibilities).estimate
    return estimate, adapted(problem, estimate, penalty)


def _fit_fold(
    fold_and_start: tuple[Problem, Estimate], pilot: Solution, form: Penalty, threshold: float, adaptive: bool
) -> tuple[Estimate, dict[bool, np.ndarray]]:
    """The next warm start, and the log density of each held-out line under the plain and adaptive forms."""
    fold, warm = fold_and_start
    penalty = at_threshold(fold, pilot.estimate, form, threshold)
    start = pilot.estimate._replace(coefficients=warm.coefficients)
    fits = {False: _brief_fit(fold, start, penalty, pilot.responsibilities)}
    if adaptive:
        fits[True] = _brief_fit(fold, *_reweigh(fold, pilot, fits[False].estimate, penalty))
    heldout = 1 - fold.data.include
    return fits[False].estimate, {key: heldout * fit.evaluation.log_density for key, fit in fits.items()}


def _brief_fit(problem: Problem, start: Estimate, penalty: Penalty, *given: np.ndarray) -> Solution:
    return solve(problem, start, penalty, problem.rules._replace(min_gain=0.1, max_iterations=20), *given)


def tune_componentwise(
    problem: Problem, pilot: Solution, form: Penalty, rng: np.random.Generator, cores: int
) -> Tuned:
    """The paper's rule: 10-fold cross-validation of each cluster's regression in equation 13.

    It alternates with the EM, on the same folds, until the choices repeat.
    """
    folds, path = _folds(problem, 10, rng), _path(problem)
    layers = np.flatnonzero(problem.free[:, problem.first_feature :].any(axis=1))
    chosen, current = np.ones(len(problem.free)), pilot
    for _ in range(4):
        earlier, curve = chosen.copy(), []
        for k in layers:
            losses = partial(_regression_losses, layer=k, solution=current, pilot=pilot, form=form, path=path)
            by_fold = in_parallel(losses, folds, cores)
            table = -0.5 * np.array([fold[: min(map(len, by_fold))] for fold in by_fold]).T
            best = table.sum(axis=1).argmax()
            chosen[k], errors = path[best], np.sqrt(len(folds)) * (table - table[best]).std(axis=1)
            curve += [(k, 0, path[i], row.sum(), errors[i], i == best) for i, row in enumerate(table)]
        penalty = at_threshold(problem, pilot.estimate, form, chosen)
        current = climb(problem, current.estimate, penalty, current.responsibilities)
        if np.array_equal(chosen, earlier):
            break
    estimate, penalty = refit(problem, current, penalty, problem.spec.adaptive is True)
    return Tuned(penalty, estimate, np.array(curve, dtype=float))


def _regression_losses(
    fold: Problem, layer: int, solution: Solution, pilot: Solution, form: Penalty, path: np.ndarray
) -> list[float]:
    """Weighted squared errors of held-out lines along the path, with all but one layer held fixed."""
    observed, B = fold.data.observed, solution.estimate.coefficients
    rules = fold.rules._replace(frozen=True, min_step=0.02, max_iterations=50)
    others = B.any(axis=2)
    others[layer] = False
    free = np.zeros_like(fold.free)
    free[layer] = fold.free[layer]
    fold = replace(fold, free=free, held=others)
    weights = solution.responsibilities * observed.layers[:, [layer]] * (1 - fold.data.include)
    estimate, losses = solution.estimate, list[float]()
    for threshold in path:
        penalty = at_threshold(fold, pilot.estimate, form, threshold)
        fit = solve(fold, estimate, penalty, rules, solution.responsibilities)
        estimate = fit.estimate
        losses.append(float(np.sum(weights * fit.evaluation.distances)))
        if np.count_nonzero(estimate.coefficients[layer].any(axis=1)) > 0.6 * fold.n_lines * solution.estimate.weights @ observed.layers[:, layer] and fold.wide:
            break
    return losses


def _folds(problem: Problem, count: int, rng: np.random.Generator) -> list[Problem]:
    count = min(count, problem.n_lines)
    fold_of_line = rng.permutation(problem.n_lines) % count
    return [problem.on_lines(fold_of_line != fold) for fold in range(count)]


def _path(problem: Problem) -> np.ndarray:
    """Thresholds in standard errors, from one that chance alone hardly passes."""
    top = 1.1 * np.sqrt(2 * np.log(2 * np.count_nonzero(problem.free) * len(problem.data.spread) + 2))
    return top * _PATH_STEP ** np.arange(int(np.log(_LOWEST_THRESHOLD / top) / np.log(_PATH_STEP)) + 1)

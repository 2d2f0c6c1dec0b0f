"""Choosing the penalty by cross-validation over cell lines."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_fmmr.inference.em.averaging import needs_averaging
from bayes_fmmr.inference.em.penalties import adapted, at_threshold, fixed_penalty
from bayes_fmmr.inference.em.screening import in_use, shortlist
from bayes_fmmr.inference.em.search import climb, shared_if_possible
from bayes_fmmr.inference.em.solver import Problem, Solution, solve
from bayes_fmmr.inference.em.state import Estimate
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.system.compiled import in_parallel

_PATH_STEP = 0.75  # near enough that each fit starts close to its end
_LOWEST_THRESHOLD = 0.15  # hardly a penalty
_LOWEST_ADAPTIVE = 0.8  # below this the adaptive form selects nothing
_USUAL_THRESHOLD = {False: 0.35, True: 0.9}  # plain and adaptive: most choices lie near, so few fits are made
_AVERAGED_THRESHOLD = 1.25  # what recovers effects best after averaging
_ANCHOR_WEIGHT = 2.0  # pseudo-lines for each real one, so that chance effects cannot shrink Sigma by much
_SAME_SCORE = 1.0  # held-out log densities this close are no reason to stop, nor to go beyond the path
_HUGE = 0.1  # the adaptive weight of an effect of 7.5 standard errors, which no outlier explains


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
    clear = _clear_threshold(problem, penalty)
    pilot = found
    for done in range(12):
        start = shared_if_possible(problem, pilot.estimate) if done else pilot.estimate
        strict = adapted(problem, start, _at(problem, start, penalty, clear))
        # A light anchor keeps Sigma from collapsing within a round, and still lets it grow.
        pilot = climb(problem, start, _anchored(problem, strict, start, 0.1))
        # Chance effects prop each other up by shrinking Sigma, so they leave a few at a time.
        if done >= 2 and _log_size(pilot.estimate) - _log_size(start) < 0.005:
            break
    if problem.spec.noise == "student":
        # A line's pull is bounded, so an effect on a few lines would not hold against the full penalty.
        penalty = penalty._replace(weights=np.where(strict.weights < _HUGE, strict.weights, penalty.weights))
    return pilot, _anchored(problem, penalty, pilot.estimate, _ANCHOR_WEIGHT)


def _log_size(estimate: Estimate) -> float:
    return float(np.linalg.slogdet(estimate.covariance)[1] / len(estimate.covariance))


def _clear_threshold(problem: Problem, form: Penalty) -> float:
    return _path(problem)[0] * (0.7 if form.grouped else 1.0)  # a norm has a shorter tail than one score


def _at(problem: Problem, estimate: Estimate, form: Penalty, threshold: float) -> Penalty:
    """One threshold for all layers, except that among many features faint effects must be shared."""
    if not (problem.wide and problem.spec.has_shared_term):
        return at_threshold(problem, estimate, form, threshold)
    thresholds = np.full(len(problem.free), max(threshold, _clear_threshold(problem, form)))
    thresholds[0] = threshold
    return at_threshold(problem, estimate, form, thresholds)


def _anchored(problem: Problem, penalty: Penalty, estimate: Estimate, weight: float) -> Penalty:
    return penalty._replace(
        anchor_lines=weight * problem.n_lines, anchor=np.linalg.cholesky(estimate.covariance)
    )


def tune_on_heldout_density(
    problem: Problem, pilot: Solution, form: Penalty, rng: np.random.Generator, cores: int
) -> Tuned:
    """Move one threshold for all layers away from the pilot's, until the density of held-out lines falls.

    Each fold reruns the EM, and learns its own adaptive weights, without its held-out lines.
    """
    forms = {"auto": [False, True], True: [True], False: [False]}[problem.spec.adaptive]
    # With few lines a fold's Sigma comes out too small, which would reward a penalty merely for inflating it.
    steadied = _anchored(problem, form, pilot.estimate, _ANCHOR_WEIGHT) if needs_averaging(problem) else form
    if needs_averaging(problem) and problem.spec.penalty == "group":
        # A wide problem's guards, to the end: chance effects would return as Sigma or a cluster shrank.
        form = steadied = steadied._replace(by_share=False)
    entry = _at(problem, pilot.estimate, form, _LOWEST_ADAPTIVE)
    folds = [
        _Path(fold, pilot, steadied, shortlist(fold, pilot.estimate, entry))
        for fold in _folds(problem, 5, rng)
    ]
    heldout: dict[tuple[bool, float], np.ndarray] = {}
    for adaptive in forms[::-1]:
        for leg in _legs(problem, adaptive):
            for threshold in leg:
                score = partial(_Path.heldout, threshold=threshold, adaptive=adaptive)
                lines = np.sum(in_parallel(score, folds, cores), axis=0)
                heldout[adaptive, threshold] = np.nan_to_num(lines, nan=-1e100, neginf=-1e100)
                totals = [each.sum() for (kind, _), each in heldout.items() if kind == adaptive]
                fallen = totals[-1] < max(totals) - _SAME_SCORE
                # Beyond the path only an overfitted pilot, whose Sigma is too small, leaves anything to gain.
                level = (
                    threshold >= _path(problem)[0]
                    and len(totals) > 1
                    and totals[-1] < totals[-2] + _SAME_SCORE
                )
                if fallen or level:
                    break
    candidates = sorted(heldout)
    table = np.array([heldout[candidate] for candidate in candidates])
    scores = table.sum(axis=1)
    errors = np.sqrt(problem.n_lines) * (table - table[scores.argmax()]).std(axis=1)
    best = _choose(problem, np.array(candidates), scores, errors)
    adaptive, threshold = candidates[best]
    solution, penalty = _Path(problem, pilot, form).fit(threshold, adaptive)
    curve = [(0, *candidate, scores[i], errors[i], i == best) for i, candidate in enumerate(candidates)]
    return Tuned(penalty, solution.estimate, np.array(curve, dtype=float))


def _choose(problem: Problem, candidates: np.ndarray, scores: np.ndarray, errors: np.ndarray) -> int:
    """One of the sorted `candidates` (adaptive, threshold) whose score is close to the best.

    The adaptive form is preferred, as it names fewer features. Among many features the plain one is, since
    on real screens many faint effects predict better. If the preferred form is clearly worse, among many
    features or after averaging, the sparsest fit is taken.
    """
    adaptive, wide = candidates[:, 0] == 1, problem.wide
    if needs_averaging(problem):
        # Scores from few lines are noisy, and following them would let chance decide BIC's choice of K.
        plausible = scores + 2 * errors >= scores.max()
        if not (plausible & adaptive).any():
            return int(np.flatnonzero(plausible)[-1])
        distances = np.abs(np.log(candidates[:, 1] / _AVERAGED_THRESHOLD))
        return int(np.where(plausible & adaptive, distances, np.inf).argmin())
    close = scores + errors >= scores.max()
    if (preferred := close & (adaptive != wide)).any():
        return int(np.where(preferred, scores, -np.inf).argmax())
    return int(np.flatnonzero(close)[-1] if wide else scores.argmax())


def _legs(problem: Problem, adaptive: bool) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds to try downwards and upwards. A fit that has lost its clusters would not find them again."""
    path = _path(problem)
    # A wide problem's pilot is guarded, so nothing enters at the top of its path.
    beyond = path[0] / _PATH_STEP ** np.arange(1, 0 if problem.wide else 2 * len(path))
    path = path[path > _LOWEST_ADAPTIVE] if adaptive else path
    first = 0 if problem.wide else int(np.argmin(np.abs(path - _USUAL_THRESHOLD[adaptive])))
    return path[first:], np.concatenate([path[:first][::-1], beyond])


class _Path:
    """Fits of one set of lines at a series of thresholds, each started from the nearest one so far.

    They use only `columns`, and so do their results.
    """

    def __init__(self, problem: Problem, pilot: Solution, form: Penalty, columns: Any = slice(None)) -> None:
        self.problem = problem
        self.narrow = problem.on_columns(columns)
        self.form = _on_columns(form, columns)
        self.pilot = replace(pilot, estimate=pilot.estimate.on_columns(columns))
        self.plain: dict[float, Solution] = {}

    def heldout(self, threshold: float, adaptive: bool) -> np.ndarray:
        return (1 - self.problem.data.include) * self.fit(threshold, adaptive)[0].evaluation.log_density

    def fit(self, threshold: float, adaptive: bool) -> tuple[Solution, Penalty]:
        problem, pilot = self.problem, self.pilot
        penalty = _at(problem, pilot.estimate, self.form, threshold)
        if adaptive:
            first = self._first(penalty)
            penalty = adapted(problem, first, penalty)
            return _brief_fit(self.narrow, first, penalty), penalty
        if threshold not in self.plain:
            nearest = min(self.plain, key=lambda tried: abs(np.log(tried / threshold)), default=0.0)
            start = pilot.estimate._replace(coefficients=self.plain.get(nearest, pilot).estimate.coefficients)
            self.plain[threshold] = _brief_fit(self.narrow, start, penalty, pilot.responsibilities)
        return self.plain[threshold], penalty

    def _first(self, penalty: Penalty) -> Estimate:
        """The estimate that sets the adaptive weights."""
        problem = self.problem
        if problem.wide:
            return self._first_among_many(penalty)
        if needs_averaging(problem) and problem.data.include.all():  # a fold must learn its own
            return self.pilot.estimate
        return self.fit(_path(problem)[-3], False)[0].estimate  # nearly unpenalised, as Zou's weights ask

    def _first_among_many(self, penalty: Penalty) -> Estimate:
        """Let features in at a lower threshold, and reweigh until those that cannot hold the full one leave.

        The memberships are held, as so much shrinkage would blur them.
        """
        problem, given = self.narrow, self.pilot.responsibilities
        held = problem.rules._replace(frozen=True, min_step=0.1, max_iterations=20)
        lenient = penalty._replace(strengths=0.7 * penalty.strengths)
        first = solve(problem, self.pilot.estimate, lenient, held, given).estimate
        columns = np.flatnonzero(in_use(problem, first))
        small = problem.on_columns(columns)
        estimate = first.on_columns(columns)
        for _ in range(3):
            reweighted = adapted(small, estimate, _on_columns(penalty, columns))
            estimate = solve(small, estimate, reweighted, held, given).estimate
        first.coefficients[:, columns] = estimate.coefficients
        return first


def _on_columns(penalty: Penalty, columns: np.ndarray | slice) -> Penalty:
    return penalty._replace(weights=np.ascontiguousarray(penalty.weights[:, columns]))


def reweighed(problem: Problem, found: Solution, penalty: Penalty) -> tuple[Estimate, Penalty]:
    """The adaptive form of `penalty`, with weights learned from a fit under its plain form."""
    estimate = _brief_fit(problem, found.estimate, penalty, found.responsibilities).estimate
    return estimate, adapted(problem, estimate, penalty)


def _brief_fit(problem: Problem, start: Estimate, penalty: Penalty, *given: np.ndarray) -> Solution:
    """Near enough to rank thresholds, whose scores differ by far more than it leaves to gain."""
    return solve(problem, start, penalty, problem.rules._replace(min_gain=0.1, max_iterations=20), *given)


def tune_componentwise(
    problem: Problem, pilot: Solution, form: Penalty, rng: np.random.Generator, cores: int
) -> Tuned:
    """The paper's rule: 10-fold cross-validation of each cluster's regression in equation 13.

    It alternates with the EM, on the same folds, until the choices repeat.
    """
    folds = _folds(problem, 10, rng)
    path = _path(problem)
    layers = np.flatnonzero(problem.free[:, problem.first_feature :].any(axis=1))
    chosen, current = np.ones(len(problem.free)), pilot
    for _ in range(4):
        earlier, curve = chosen.copy(), []
        for k in layers.tolist():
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
    estimate = current.estimate
    if problem.spec.adaptive is True:
        estimate, penalty = reweighed(problem, current, penalty)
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
    members = fold.n_lines * solution.estimate.weights @ observed.layers[:, layer]
    estimate, losses = solution.estimate, list[float]()
    for threshold in path:
        penalty = at_threshold(fold, pilot.estimate, form, threshold)
        fit = solve(fold, estimate, penalty, rules, solution.responsibilities)
        estimate = fit.estimate
        losses.append(float(np.sum(weights * fit.evaluation.distances)))
        # Further down the fit would interpolate, slowly and to no use.
        if fold.wide and np.count_nonzero(estimate.coefficients[layer].any(axis=1)) > 0.6 * members:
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

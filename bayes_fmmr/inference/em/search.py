"""Finding the clusters: random starts, and moves out of the wrong bases that EM settles in."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from bayes_fmmr.inference.em.penalties import fixed_penalty
from bayes_fmmr.inference.em.solver import Problem, Solution, assess, solve
from bayes_fmmr.inference.em.state import Estimate
from bayes_fmmr.model.patterns import find_patterns, toggle_table
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.system.compiled import in_parallel

SAME_OPTIMUM = 0.25  # objectives this close, at the search's loose tolerance, count as one solution
_AGREEING_STARTS = 3  # once starts have disagreed, two can share a poor optimum
_FEWEST_WITH_INTERCEPTS = 5  # two of these slice the responses; the others can agree on finding no groups


def search(
    problem: Problem, penalty: Penalty, rng: np.random.Generator, n_starts: int | None, cores: int
) -> list[Solution]:
    """One solution for each start, the best first.

    Without `n_starts`, starts go on until the first two agree or three reach the best value, up to a limit
    that falls with the size.
    """
    if problem.spec.n_clusters == 1:
        return [_climb_from_normal(problem, problem.blank(), penalty)]
    work = problem.n_lines * np.count_nonzero(problem.free) * len(problem.data.spread)
    # A budget of work: a small screen can afford many starts, and a large one still gets six.
    limit = n_starts or int(np.clip(7e6 // (work * max(len(problem.spec.patterns), 7)), 6, 30))
    generators = rng.spawn(limit)
    solutions = list[Solution]()
    outcomes: list[tuple[float, Solution]] = []  # where the moves led from each optimum seen so far

    def run(index: int) -> tuple[float, Solution]:
        found = random_start(problem, penalty, generators[index], index)
        known = (end for value, end in outcomes if abs(value - found.objective) < 0.1 * SAME_OPTIMUM)
        return found.objective, next(known, None) or improve_basis(problem, found, penalty)

    while len(solutions) < limit:
        # Batches do not depend on `cores`, so neither does the result. Small starts gain nothing by it.
        batch = range(len(solutions), min(len(solutions) + (1 if work < 1e5 else 2), limit))
        for value, end in in_parallel(run, batch, min(cores, len(batch))):
            outcomes += [(value, end), (end.objective, end)]
            solutions.append(end)
        solutions.sort(key=lambda solution: -solution.objective)
        agreed = count_best(solutions) >= np.clip(len(solutions), 2, _AGREEING_STARTS)
        if n_starts is None and agreed and len(solutions) >= _FEWEST_WITH_INTERCEPTS * problem.spec.intercept:
            break
    return solutions


def count_best(solutions: list[Solution]) -> int:
    return sum(solution.objective > solutions[0].objective - SAME_OPTIMUM for solution in solutions)


def climb(problem: Problem, start: Estimate, penalty: Penalty, *given: np.ndarray) -> Solution:
    """Run the EM until it is close enough to a maximum to be compared with others."""
    return solve(problem, start, penalty, problem.rules._replace(min_gain=0.01, max_iterations=150), *given)


def random_start(problem: Problem, penalty: Penalty, rng: np.random.Generator, index: int) -> Solution:
    """Deal the lines out to the clusters and climb. Successive values of `index` vary how."""
    spec, n = problem.spec, problem.n_lines
    labels = rng.permutation(n) % spec.n_clusters
    if spec.intercept and index % 3 == 1:
        # Groups that differ in level are found sooner from slices of the responses.
        level = (
            rng.normal(size=len(problem.data.spread)) / problem.data.spread @ problem.data.observed.responses
        )
        cuts = np.quantile(level, np.sort(rng.uniform(0.05, 0.95, spec.n_clusters - 1)))
        labels = np.searchsorted(cuts, level)
    given = dealt_out(problem, labels)
    start = problem.blank()
    if spec.has_shared_term and index % 2 == 0:
        # The shared term can stand in for any cluster, so some starts first settle the basis without it.
        unshared = problem.without_shared_term()
        settled = improve_basis(unshared, _climb_from_normal(unshared, start, penalty, given), penalty)
        return climb(problem, settled.estimate, penalty)
    return _climb_from_normal(problem, start, penalty, given)


def dealt_out(problem: Problem, labels: np.ndarray) -> np.ndarray:
    """(pattern, line) responsibilities that put most of each line in the cluster of its label alone."""
    size = len(problem.spec.patterns)
    return 0.1 / size + 0.9 * (labels[problem.data.observed.leaders] == np.arange(size)[:, None])


def _climb_from_normal(problem: Problem, start: Estimate, penalty: Penalty, *given: np.ndarray) -> Solution:
    """Student noise on its own writes off the few lines that carry a rare, huge effect."""
    normal = climb(problem, start._replace(df=np.inf), penalty, *given)
    return normal if start.df == np.inf else climb(problem, normal.estimate._replace(df=start.df), penalty)


def improve_basis(problem: Problem, solution: Solution, penalty: Penalty) -> Solution:
    """Try every change of basis for one step, follow the best few, and repeat while that helps."""
    if not problem.spec.overlap or problem.spec.n_clusters == 1:
        return solution
    brief = problem.rules._replace(max_iterations=1)
    for _ in range(4 * problem.spec.n_clusters):
        trials = [solve(problem, moved, penalty, brief) for moved in _other_bases(problem, solution.estimate)]
        trials.sort(key=lambda trial: -trial.objective)
        for trial in trials[:3]:
            followed = _pursue(problem, trial, penalty, solution.objective)
            # A margin would miss bases of equal likelihood, which a weak penalty barely tells apart.
            if (
                _adjusted_objective(problem, followed)
                > _adjusted_objective(problem, solution) + 0.2 * SAME_OPTIMUM
            ):
                solution = followed
                break
        else:
            break
    return solution


def shared_if_possible(problem: Problem, estimate: Estimate) -> Estimate:
    """Move effects from the clusters to the shared term, where the data cannot tell the difference.

    The few carriers of a rare mutation easily end up in one cluster, and its effect with them.
    """
    if not problem.spec.has_shared_term:
        return estimate
    unpenalised, first = fixed_penalty(problem, 0.0), problem.first_feature
    current = assess(problem, estimate, unpenalised)
    for j in first + np.flatnonzero(estimate.coefficients[1:, first:].any(axis=(0, 2))):
        B = current.estimate.coefficients.copy()
        carriers = problem.data.design[j] ** 2
        shares = problem.spec.patterns.T @ current.responsibilities @ carriers / carriers.sum()
        B[0, j] += shares @ B[1:, j]
        B[1:, j] = 0.0
        trial = assess(problem, estimate._replace(coefficients=B), unpenalised)
        if trial.objective > current.objective - 1.0:
            current = trial
    return current.estimate


def _pursue(problem: Problem, trial: Solution, penalty: Penalty, rival: float) -> Solution:
    """Climb from `trial` for as long as its pace could carry it to the objective `rival`."""
    for _ in range(4):  # most moves are hopeless, and climbing each to its end would be most of the search
        pace = (rival - trial.objective) / 30
        if pace < 0.05:
            return climb(problem, trial.estimate, penalty)
        trial = solve(
            problem, trial.estimate, penalty, problem.rules._replace(min_gain=pace, max_iterations=50)
        )
        if len(trial.history) <= 3:
            break
    return trial


def _adjusted_objective(problem: Problem, solution: Solution) -> float:
    """The objective, with ties going to the description that has fewer overlaps."""
    return solution.objective - solution.estimate.weights @ problem.spec.patterns.sum(axis=1)


def _other_bases(problem: Problem, estimate: Estimate) -> Iterator[Estimate]:
    """Estimates whose patterns have mostly the same means, from sums and differences of the clusters."""
    spec = problem.spec

    def moved(order: np.ndarray, k: int, m: int, sign: float, flip: bool) -> Estimate:
        B = estimate.coefficients.copy()
        B[k] += sign * B[m]
        if flip:
            B[m] *= -1
        # Some weight for every pattern, since EM cannot revive an empty one.
        weights = 0.7 * estimate.weights[order] + 0.3 / len(order)
        return estimate._replace(coefficients=B, weights=weights, tilts=estimate.tilts.take(order, axis=1))

    for k, m in permutations(range(spec.n_clusters), 2):
        for sign, flip in ((1, False), (-1, False), (1, True)):
            yield moved(toggle_table(spec.n_clusters)[k, m], k + 1, m + 1, sign, flip)
    if spec.has_shared_term:
        for m in range(spec.n_clusters):  # the shared term takes cluster m in, and m becomes its complement
            toggled = spec.patterns.copy()
            toggled[:, m] = 1 - toggled[:, m]
            order = find_patterns(spec.patterns, toggled)
            yield moved(np.where(order < 0, np.arange(len(order)), order), 0, m + 1, 1, True)

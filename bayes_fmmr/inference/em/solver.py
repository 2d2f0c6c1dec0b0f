"""Running the EM to one local maximum, on an active set that a check of every feature confirms."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.em.loop import iterate
from bayes_fmmr.inference.em.m_step import layer_rates, update_metric
from bayes_fmmr.inference.em.state import Data, Estimate, Rows, Rules, Statistics
from bayes_fmmr.model.observed import Evaluation, Observed, new_evaluation, observe
from bayes_fmmr.model.parameters import free_coefficients
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.model.priors import feature_spread, response_spread
from bayes_fmmr.model.specification import Specification

_ALL_ACTIVE = 120  # with no more rows than this, an active set saves less than it costs
_NOTHING_GIVEN = np.empty((0, 0))


@dataclass(frozen=True)
class Problem:
    """A model and its data, ready for the kernels."""

    spec: Specification
    data: Data
    free: np.ndarray  # (layer, column) booleans
    first_feature: int
    n_groups: int
    feature_spread: float
    rules: Rules
    types: np.ndarray  # the columns of the cancer types, which `on_columns` leaves in their places
    held: np.ndarray | bool = False  # (layer, column): rows that count but are not updated

    @classmethod
    def of(cls, spec: Specification, arrays: Arrays) -> "Problem":
        observed = observe(arrays.responses, arrays.groups, spec.patterns, arrays.censored, arrays.ties)
        data = _data(
            arrays.design, observed, np.ones(arrays.shape[0]), arrays.n_groups, response_spread(arrays)
        )
        rules = Rules(
            separate=spec.update == "separate",
            independent=spec.update == "independent",
            exact_weights=spec.weight_update == "exact",
            prune=float(spec.prune),
        )
        free = free_coefficients(spec, arrays)
        spread = feature_spread(arrays)
        return cls(spec, data, free, arrays.first_feature, arrays.n_groups, spread, rules, arrays.levels)

    @property
    def n_lines(self) -> int:
        return len(self.data.include)

    @property
    def n_features(self) -> int:
        return len(self.data.design) - self.first_feature

    @property
    def wide(self) -> bool:
        """Whether there are so many coefficients that the likelihood alone cannot be trusted."""
        return 2 * self.spec.n_clusters * self.n_features > self.n_lines

    def on_columns(self, columns: np.ndarray | slice) -> "Problem":
        data = self.data._replace(design=self.data.design[columns])
        return replace(self, data=data, free=self.free[:, columns])

    def on_lines(self, include: np.ndarray) -> "Problem":
        design, observed, _, _, spread = self.data
        return replace(self, data=_data(design, observed, include.astype(float), self.n_groups, spread))

    def without_shared_term(self) -> "Problem":
        free = self.free.copy()
        free[0, self.first_feature :] = False
        return replace(self, free=free, spec=self.spec.replace(shared=False))

    def blank(self) -> Estimate:
        """No effects, and every response counted as noise."""
        size, q = len(self.data.observed.layers), len(self.data.spread)
        return Estimate(
            coefficients=np.zeros((*self.free.shape, q)),
            covariance=np.diag(self.data.spread**2),
            weights=np.full(size, 1 / size),
            tilts=np.full((self.n_groups + 1, size), 1 / size),
            df=4.0 if self.spec.noise == "student" else np.inf,
        )


def _data(
    design: np.ndarray, observed: Observed, include: np.ndarray, n_groups: int, spread: np.ndarray
) -> Data:
    if len(observed.votes):
        observed = observed._replace(votes=include)
    tied = np.bincount(observed.leaders, include)[observed.leaders]
    counted = (observed.groups == np.arange(n_groups + 1)[:, None]) * include / np.maximum(tied, 1.0)
    return Data(design, observed, include, counted, spread)


@dataclass(frozen=True)
class Solution:
    estimate: Estimate
    history: np.ndarray
    converged: bool
    evaluation: Evaluation
    statistics: Statistics

    @property
    def objective(self) -> float:
        return float(self.history[-1]) if np.isfinite(self.history[-1]) else -np.inf

    @property
    def responsibilities(self) -> np.ndarray:
        return self.evaluation.responsibilities


def solve(
    problem: Problem, start: Estimate, penalty: Penalty, rules: Rules, given: np.ndarray = _NOTHING_GIVEN
) -> Solution:
    """Climb from `start`, which is only a first guess if responsibilities (pattern, line) are `given`."""
    if np.count_nonzero(problem.free) <= _ALL_ACTIVE:
        return _solve_on(problem.free, problem, start, penalty, rules, given)
    active = problem.free & (start.coefficients.any(axis=2) | (penalty.weights[:, :, 0] == 0))
    # Given responsibilities stay in force until the features that they call for have come in.
    first = rules._replace(frozen=len(given) > 0, max_iterations=0)
    solution = _solve_on(active, problem, start, penalty, first, given)
    histories: list[np.ndarray] = []
    for _ in range(30):
        excess = np.where(problem.free & ~active, threshold_ratios(problem, solution, penalty), 0.0).ravel()
        entering = np.flatnonzero(excess > 1.0)
        if histories and not len(entering):
            return replace(solution, history=np.concatenate(histories))
        room = max(50, np.count_nonzero(active))
        active.flat[entering[np.argsort(-excess[entering])[:room]]] = True
        seeding = given if rules.frozen or not histories else _NOTHING_GIVEN
        solution = _solve_on(active, problem, solution.estimate, penalty, rules, seeding)
        histories.append(solution.history)
    return replace(solution, history=np.concatenate(histories), converged=False)


def assess(problem: Problem, estimate: Estimate, penalty: Penalty) -> Solution:
    """The objective and the expectations at `estimate`, which does not move."""
    still = problem.rules._replace(max_iterations=0)
    return _solve_on(estimate.coefficients.any(axis=2), problem, estimate, penalty, still, _NOTHING_GIVEN)


def _solve_on(
    active: np.ndarray, problem: Problem, start: Estimate, penalty: Penalty, rules: Rules, given: np.ndarray
) -> Solution:
    layer, column = (np.ascontiguousarray(index) for index in np.nonzero(active | problem.held))
    rows = Rows(layer, column, penalty.weights[layer, column], active[layer, column])
    estimate = start._replace(coefficients=start.coefficients[layer, column]).copy()
    evaluation = new_evaluation(problem.data.observed)
    estimate, history, converged, statistics = iterate(
        problem.data, rows, estimate, penalty, rules, given, evaluation
    )
    coefficients = np.zeros(start.coefficients.shape)
    coefficients[layer, column] = estimate.coefficients
    return Solution(estimate._replace(coefficients=coefficients), history, converged, evaluation, statistics)


def gradients(problem: Problem, solution: Solution) -> np.ndarray:
    """(layer, column, drug): the slope of the log-likelihood, as the coefficient update weighs it."""
    metric = update_metric(solution.estimate.covariance, problem.rules.separate)
    scores = metric @ solution.statistics.residuals
    n_layers, q, n = scores.shape
    return (scores.reshape(-1, n) @ problem.data.design.T).reshape(n_layers, q, -1).transpose(0, 2, 1)


def thresholds(problem: Problem, estimate: Estimate, penalty: Penalty) -> np.ndarray:
    """(layer, column, drug): the slope that a zero coefficient must have to move."""
    return (
        layer_rates(problem.data.observed.layers, estimate.weights, penalty)[:, None, None] * penalty.weights
    )


def threshold_ratios(problem: Problem, solution: Solution, penalty: Penalty) -> np.ndarray:
    """(layer, column): above one where a row of zeros breaks the optimality conditions."""
    slopes = gradients(problem, solution).transpose(0, 2, 1)
    limits = np.maximum(thresholds(problem, solution.estimate, penalty), 1e-150).transpose(0, 2, 1)
    if penalty.grouped:
        return np.sqrt(np.square(penalty.effect_factor.T @ slopes).sum(axis=1)) / limits[:, 0]
    return (np.abs(slopes) / limits).max(axis=1)


def information(problem: Problem, solution: Solution) -> np.ndarray:
    """(layer, column): each column's sum of squares over a layer's lines."""
    members, design = np.einsum("kki->ki", solution.statistics.joint), problem.data.design
    blocks = [members @ np.square(design[j : j + 1024]).T for j in range(0, len(design), 1024)]
    return np.concatenate(blocks, axis=1)


def optimality_gap(problem: Problem, solution: Solution, penalty: Penalty) -> float:
    """The largest breach of the optimality conditions by any coefficient, in standard errors."""
    B, slopes = solution.estimate.coefficients, gradients(problem, solution)
    limits = thresholds(problem, solution.estimate, penalty)
    metric = update_metric(solution.estimate.covariance, problem.rules.separate)
    if penalty.grouped:
        factor = penalty.effect_factor
        whitened = B @ np.linalg.inv(factor).T
        slopes = slopes @ factor
        sizes = np.linalg.norm(whitened, axis=2, keepdims=True)
        off_zero = np.linalg.norm(slopes - limits * whitened / np.maximum(sizes, 1e-300), axis=2)
        breach = np.where(sizes[..., 0] > 0, off_zero, off_zero - limits[..., 0])
        breach /= np.sqrt(np.trace(factor.T @ metric @ factor))
    else:
        off_zero = np.abs(slopes - limits * (np.sign(B) + 2 * penalty.ridge * B))
        breach = (np.where(B != 0, off_zero, off_zero - limits) / np.sqrt(np.diag(metric))).max(axis=2)
    errors = np.sqrt(np.maximum(information(problem, solution), 1e-12))
    return float(np.max((breach / errors)[problem.free], initial=0.0))

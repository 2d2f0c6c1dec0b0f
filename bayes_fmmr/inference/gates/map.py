"""The MAP of gated clusters: a lasso on the effects and the gates, from the clusters that the search finds.

With a gate, no step of an EM is in closed form. So L-BFGS climbs the likelihood itself, on the features that
are in use, and those that break the optimality conditions join until none does.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.gates.search import search
from bayes_fmmr.model import gates as numbers
from bayes_fmmr.model.likelihood import evaluate
from bayes_fmmr.model.observed import Observed, new_evaluation, observe
from bayes_fmmr.model.outputs import Optimisation
from bayes_fmmr.model.parameters import Variables, from_layers, packed_factor, to_layers
from bayes_fmmr.model.penalty import NOISE_FLOOR
from bayes_fmmr.model.priors import feature_spread, response_spread
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.compiled import in_parallel
from bayes_fmmr.system.progress import Report

_JOINING = 200  # coefficients at a time
_GAP = 0.01  # standard errors; limits on several drugs have a gradient that is only nearly exact


@dataclass(frozen=True)
class Objective:
    """The weights have a row for each layer's drugs and then for each gate, and the design's columns."""

    spec: Specification
    design: np.ndarray
    observed: Observed
    costs: np.ndarray  # (row, column) of the lasso; infinite where the model has no weight
    precisions: np.ndarray  # (row, column) of the normal priors

    def slopes(
        self, weights: np.ndarray, columns: np.ndarray, log_spreads: np.ndarray, factor: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Without the lasso: the objective, and its gradient in the rows' terms (row, line), directly in the
        `weights` of these `columns`, in the spreads and in Sigma's factor."""
        patterns, (q, n), K = self.spec.patterns, self.observed.responses.shape, len(log_spreads)
        terms, one = weights @ self.design[columns], np.ones((1, 1))
        fitted, scores = terms[:-K].reshape(-1, q, n), terms[-K:] + numbers.LEVEL_MEAN
        layers, spread = np.column_stack([np.ones(len(patterns)), patterns]), np.exp(log_spreads)[:, None]
        wide = weights[q:-K, 0].reshape(K, q) * spread
        each = [new_evaluation(self.observed) for _ in patterns]
        for layer, pattern, out in zip(layers, patterns, each, strict=True):
            covariance = factor @ factor.T + wide.T * pattern @ wide
            evaluate(
                self.observed, np.tensordot(layer, fitted, 1)[None], covariance, one[0], one, np.inf, out
            )
        joint = np.array([out.log_density for out in each]) + numbers.log_pattern_chances(scores, patterns)
        shares = np.exp(joint - (total := logsumexp(joint, axis=0)))
        pulls = np.array([out.scores[0] for out in each])
        weighted = pulls * shares[:, None]
        by_covariance = weighted @ pulls.transpose(0, 2, 1) - [
            o.precision @ s for o, s in zip(each, shares, strict=True)
        ]
        by_wide = np.einsum("sk,sde,ke->kd", patterns, by_covariance, wide)
        members, log_peak = patterns.T @ shares, -0.5 * scores**2 - 0.5 * np.log(2 * np.pi)
        by_score = members * np.exp(log_peak - log_ndtr(scores)) - (1 - members) * np.exp(
            log_peak - log_ndtr(-scores)
        )
        direct, away = -self.precisions[:, columns] * weights, log_spreads - np.log(numbers.SPREAD_MEDIAN)
        value = (
            total.sum()
            + 0.5 * np.sum(direct * weights)
            - np.sum(0.5 * (away / numbers.SPREAD_LOG_SD) ** 2 + log_spreads)
        )
        direct[q:-K, 0] += (by_wide * spread).ravel()
        by_spread = np.sum(by_wide * wide, axis=1) - away / numbers.SPREAD_LOG_SD**2 - 1
        by_term = np.vstack([np.tensordot(layers.T, weighted, 1).reshape(-1, n), by_score])
        return value, by_term, direct, by_spread, by_covariance.sum(axis=0) @ factor


@dataclass(frozen=True)
class Climbed:
    weights: np.ndarray
    log_spreads: np.ndarray
    factor: np.ndarray
    history: list[float]
    gap: float


def find_gated_map(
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
    """As `em.map.find_map`. The default strength lets in what stands out among so many features."""
    (n, p, q), K = arrays.shape, spec.n_clusters
    report("Searching for clusters", None)
    members = None if start is None else spec.patterns.T @ start > 0.5
    found = in_parallel(lambda own: search(spec, arrays, own, K, K, members), rng.spawn(n_starts or 1), cores)
    starts = [{name: v.mean(axis=0) for name, v in each.chain.draw(10, 2).items()} for each in found]
    if strengths is None:
        noise = np.sqrt(np.mean(np.diag(np.linalg.inv(starts[0]["noise_covariance"]))))
        strengths = np.full(1 + K, np.sqrt(n * np.log(2 * p * q)) * noise * feature_spread(arrays))
    report("Converging", None)
    objective, floor = _objective(spec, arrays, strengths), np.sqrt(NOISE_FLOOR) * response_spread(arrays)
    ends = in_parallel(lambda each: _climb(objective, _packed(each, spec, arrays), floor), starts, cores)
    ends.sort(key=lambda each: -each.history[-1])
    best, reached = ends[0], np.array([each.history[-1] for each in ends])
    optimisation = Optimisation(
        penalty=numbers.gated_penalty(spec, arrays, strengths),
        history=np.array(best.history),
        converged=best.gap <= 10 * _GAP,
        gap=best.gap,
        start_objectives=reached,
        n_best_starts=int(np.sum(reached > reached[0] - 1.0)),
        n_parameters=float(np.count_nonzero(best.weights) + K + q * (q + 1) // 2),
        curve=np.empty((0, 6)),
    )
    return _named(best, spec, arrays), optimisation


def _objective(spec: Specification, arrays: Arrays, strengths: np.ndarray) -> Objective:
    (_, _, q), K, first = arrays.shape, spec.n_clusters, arrays.first_feature
    by_row = np.append(np.repeat(strengths, q), numbers.GATE_PENALTY * strengths[1:])
    costs = np.outer(by_row, np.arange(len(arrays.design)) >= first)
    costs[q:-K, 1 : first if spec.own_slopes else None] = np.inf
    precisions = np.zeros(costs.shape)
    precisions[:-K, :first], precisions[-K:, :first] = (sds**-2 for sds in numbers.ridge_sds(spec, arrays))
    observed = observe(arrays.responses, arrays.groups, np.zeros((1, 0)), arrays.censored)
    return Objective(spec, arrays.design, observed, costs, precisions)


def _climb(objective: Objective, start: Climbed, floor: np.ndarray) -> Climbed:
    costs, every, n = objective.costs, np.arange(len(objective.design)), objective.design.shape[1]
    errors, state = np.maximum(np.linalg.norm(objective.design, axis=1), 1e-300), start
    while True:
        _, by_term, direct, *rest = objective.slopes(state.weights, every, state.log_spreads, state.factor)
        slope, used = by_term @ objective.design.T + direct, state.weights != 0
        pressed = np.abs(slope - np.where(used, costs, 0.0) * np.sign(state.weights))
        breach = np.where(used, pressed, pressed - costs) / errors
        gap = max(breach.max(), np.abs(rest[0]).max() / np.sqrt(n))
        stalled = state is not start and state.history[-1] - start.history[-1] < 1e-6
        if (state.history and gap <= _GAP) or stalled or len(state.history) >= objective.spec.max_iterations:
            return Climbed(state.weights, state.log_spreads, state.factor, state.history, float(gap))
        waiting = np.where(used, 0.0, breach)
        joining = (waiting > 0) & (waiting >= np.sort(waiting, axis=None)[-min(_JOINING, waiting.size)])
        signs = np.sign(np.where(used, state.weights, slope))
        start = (
            state
            if state.history
            else Climbed(state.weights, state.log_spreads, state.factor, [-np.inf], gap)
        )
        state = _on_active(objective, state, used | joining | (costs == 0), signs, floor)


def _on_active(
    objective: Objective, state: Climbed, active: np.ndarray, signs: np.ndarray, floor: np.ndarray
) -> Climbed:
    """Each penalised weight keeps its sign or stops at zero, which makes its cost smooth."""
    columns, K, lower = (
        np.flatnonzero(active.any(axis=0)),
        len(state.log_spreads),
        np.tril_indices(len(floor)),
    )
    active, history, design = active[:, columns], list(state.history), objective.design[columns]
    costs = objective.costs[:, columns][active] * signs[:, columns][active]

    def unpacked(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights, factor = np.zeros(active.shape), np.zeros(state.factor.shape)
        weights[active], spreads, factor[lower] = np.split(vector, [len(costs), len(costs) + K])
        return weights, spreads, factor

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        weights, spreads, factor = unpacked(vector * units)
        value, by_term, direct, by_spread, by_factor = objective.slopes(weights, columns, spreads, factor)
        slope = np.concatenate([(by_term @ design.T + direct)[active] - costs, by_spread, by_factor[lower]])
        return costs @ weights[active] - value, -slope * units

    # Steps are in standard errors, roughly.
    units = np.tile(1 / np.maximum(np.linalg.norm(design, axis=1), 1.0), (len(active), 1))
    units[-K:] /= numbers.GATE_PENALTY
    units[len(floor) : -K, 0] /= numbers.GATE_PENALTY
    units = np.concatenate([units[active], np.full(K, 0.2), np.full(len(lower[0]), 0.5 * units[0, 0])])
    least = np.concatenate(
        [
            np.where(costs > 0, 0.0, -np.inf),
            np.full(K, -9.0),
            np.where(lower[0] == lower[1], floor[lower[0]], -np.inf),
        ]
    )
    most = np.concatenate([np.where(costs < 0, 0.0, np.inf), np.full(K, 9.0), np.full(len(lower[0]), np.inf)])
    vector = (
        np.concatenate([state.weights[:, columns][active], state.log_spreads, state.factor[lower]]) / units
    )
    history += [-loss(vector)[0]] * (not history)
    result = minimize(
        loss,
        vector,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([least, most]) / units[:, None],
        callback=lambda intermediate_result: history.append(-intermediate_result.fun),
        options={"maxiter": min(300, objective.spec.max_iterations), "ftol": 1e-14, "gtol": 0.2 * _GAP},
    )
    weights, (own, spreads, factor) = np.zeros(state.weights.shape), unpacked(result.x * units)
    weights[:, columns] = own
    return Climbed(weights, spreads, factor, history, np.inf)


def _packed(draw: Variables, spec: Specification, arrays: Arrays) -> Climbed:
    """The mean of a few draws, without its background."""
    K, first = spec.n_clusters, arrays.first_feature
    slopes = draw.get("coefficients", np.zeros((K, *arrays.shape[1:])))
    layers = to_layers(draw | {"coefficients": slopes}, spec, arrays.n_covariates)
    layers[0, first:] *= draw["marks"] > 0.5
    covariates = draw.get("gate_covariate_effects", np.zeros((K, 0)))
    sharp = draw["gate_coefficients"] * (draw["gate_marks"] > 0.5)
    gates = np.column_stack([draw["gate_intercepts"] - numbers.LEVEL_MEAN, covariates, sharp])
    weights = np.vstack([*layers.transpose(0, 2, 1), gates])
    return Climbed(
        weights, np.log(draw["depth_spread"]), np.linalg.cholesky(draw["noise_covariance"]), [], np.inf
    )


def _named(end: Climbed, spec: Specification, arrays: Arrays) -> Variables:
    K, first, covariance = spec.n_clusters, arrays.first_feature, end.factor @ end.factor.T
    layers = end.weights[:-K].reshape(1 + K, len(covariance), -1).transpose(0, 2, 1)
    variables = from_layers(layers, spec, arrays.n_covariates) | {
        "noise_covariance": covariance,
        "noise_factor": packed_factor(covariance),
        "depth_spread": np.exp(end.log_spreads),
        "gate_intercepts": end.weights[-K:, 0] + numbers.LEVEL_MEAN,
        "gate_coefficients": end.weights[-K:, first:],
    }
    return variables | ({"gate_covariate_effects": end.weights[-K:, 1:first]} if first > 1 else {})

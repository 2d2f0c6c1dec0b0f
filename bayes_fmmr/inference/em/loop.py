"""The EM iteration, with momentum that is kept only while it raises the objective."""

import numpy as np

from bayes_fmmr.inference.em.e_step import expectations, layer_means, objective, pattern_costs
from bayes_fmmr.inference.em.m_step import above_floor, update_coefficients, update_covariance, update_weights
from bayes_fmmr.inference.em.state import Data, Estimate, Rows, Rules, Statistics
from bayes_fmmr.model.likelihood import evaluate
from bayes_fmmr.model.linalg import assign, normalise
from bayes_fmmr.model.observed import Evaluation
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.system.compiled import kernel

_SEEDED_ITERATIONS = 3  # coordinate ascent needs a few passes to take up a given set of responsibilities


@kernel
def iterate(
    data: Data,
    rows: Rows,
    estimate: Estimate,
    penalty: Penalty,
    rules: Rules,
    given: np.ndarray,
    evaluation: Evaluation,
) -> tuple[Estimate, np.ndarray, bool, Statistics]:
    """Improve `estimate`, which is overwritten, from the responsibilities `given` (pattern, line) if any.

    Also returns the objective's history, whether a stopping rule was met, and the final expectations.
    """
    observed = data.observed
    history = np.empty(rules.max_iterations + 1)
    fitted = np.empty((observed.layers.shape[1], *observed.responses.shape))
    layer_means(data.design, rows, estimate.coefficients, fitted)
    monotone = rules.exact_weights and not rules.separate and rules.prune == 0.0 and not rules.frozen
    plain = estimate  # the last step's, without momentum
    seeded = _SEEDED_ITERATIONS if len(given) else 0
    count = streak = 0
    step = np.inf
    extrapolated = False
    while True:
        B, covariance, weights, tilts, df = estimate
        evaluate(observed, fitted, covariance, weights, tilts, df, evaluation)
        costs = pattern_costs(observed.layers, rows, B, penalty)
        value = objective(data, estimate, evaluation, costs, penalty)
        if extrapolated and not value >= history[count - 1]:
            estimate = plain
            layer_means(data.design, rows, estimate.coefficients, fitted)
            streak, extrapolated = 0, False
            continue
        if seeded or rules.frozen:
            assign(evaluation.responsibilities, given)
        statistics = expectations(data, estimate, evaluation)
        if not seeded:
            history[count] = value
            gain = abs(value - history[count - 1]) if count else np.inf
            settled = gain < max(rules.min_gain, rules.min_relative_gain * abs(value))
            converged = settled or (count > 0 and step < rules.min_step)
            count += 1
            if converged or count > rules.max_iterations or not np.isfinite(value):
                return estimate, history[:count], converged, statistics
        step = 0.0 if rules.frozen else update_weights(estimate, statistics.counts, costs, rules)
        step = max(step, update_coefficients(data, rows, estimate, statistics, fitted, penalty, rules))
        if not rules.frozen:
            step = max(
                step, update_covariance(data, covariance, statistics.scatter, penalty, rules.independent)
            )
        streak = 0 if seeded else streak + 1
        seeded = max(seeded - 1, 0)
        earlier = plain
        plain = Estimate(B.copy(), covariance.copy(), weights.copy(), tilts.copy(), df)
        extrapolated = monotone and streak > 1 and step >= rules.min_step
        if extrapolated:
            _extrapolate(estimate, earlier, (streak - 1.0) / (streak + 1.0), data.spread)
            layer_means(data.design, rows, B, fitted)


@kernel
def _extrapolate(estimate: Estimate, earlier: Estimate, momentum: float, spread: np.ndarray) -> None:
    """Carry on away from `earlier`, keeping zeros, signs, probabilities and the floor of Sigma."""
    effects = estimate.coefficients.ravel()
    for r, before in enumerate(earlier.coefficients.ravel()):
        ahead = effects[r] + momentum * (effects[r] - before)
        if ahead * effects[r] > 0.0:
            effects[r] = ahead
    _extrapolate_shares(estimate.weights, earlier.weights, momentum)
    for g in range(len(estimate.tilts) - 1):
        _extrapolate_shares(estimate.tilts[g], earlier.tilts[g], momentum)
    covariance = estimate.covariance + momentum * (estimate.covariance - earlier.covariance)
    if above_floor(covariance, spread):
        assign(estimate.covariance, covariance)


@kernel
def _extrapolate_shares(shares: np.ndarray, earlier: np.ndarray, momentum: float) -> None:
    for s in range(len(shares)):
        if earlier[s] > 0.0:
            shares[s] *= min(shares[s] / earlier[s], 2.0) ** momentum
    normalise(shares)

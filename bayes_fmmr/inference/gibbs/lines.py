"""Updates for the lines: patterns and their weights, precisions, and missing or censored responses."""

import math

import numpy as np

from bayes_fmmr.inference.gibbs.covariances import update_noise
from bayes_fmmr.inference.gibbs.state import (
    DF,
    POOLING,
    Fixed,
    State,
    covariate_precision,
    layer_means,
    log_normal_prior,
)
from bayes_fmmr.inference.gibbs.variates import accept, draw_category, normal_above, random_index
from bayes_fmmr.model.likelihood import add_weighted, evaluate, log_normaliser
from bayes_fmmr.model.linalg import add_scaled, assign, dot, invert, multiply, normalise, sum_log1p
from bayes_fmmr.model.observed import Evaluation, Observed
from bayes_fmmr.model.priors import DF_FLOOR, DF_RATE, DF_SHAPE, POOLING_LOG_SD, POOLING_MEDIAN
from bayes_fmmr.system.compiled import kernel

_FLIP_RATE = 0.3
_EXCHANGES = 6  # of weight between two patterns, in a sweep


@kernel
def update_lines(fixed: Fixed, observed: Observed, state: State, evaluation: Evaluation) -> None:
    """Everything but the regression. `observed` has the censored responses' current draws, as if measured."""
    n = state.residuals.shape[1]
    assign(state.fitted, layer_means(fixed.design, state.coefficients, n))
    add_scaled(state.fitted[0].ravel(), 1.0, state.background.ravel())
    level = _log_flip_target(fixed, observed, state, evaluation)
    if len(fixed.flips) and np.random.random() < _FLIP_RATE:
        m = random_index(len(fixed.flips))
        for _ in range(2):  # the second undoes the first
            flip_cluster_sign(fixed.flips, state, m)
            if accept(_log_flip_target(fixed, observed, state, evaluation) - level):
                break
    if len(state.weights) > 1 and len(state.tilts) == 1 and not len(observed.votes):
        for _ in range(_EXCHANGES):
            exchange_weight(state.weights, fixed.concentration, evaluation.responsibilities)
    by_line = evaluation.responsibilities.T.copy()
    chosen = np.zeros(n, np.int64)
    counts = np.zeros(state.tilts.shape)
    for i in range(n):
        chosen[i] = draw_category(by_line[i]) if observed.leaders[i] == i else chosen[observed.leaders[i]]
        counts[observed.groups[i], chosen[i]] += observed.leaders[i] == i
    _update_weights(state, fixed.concentration, counts)
    if state.scalars[DF] < np.inf:
        _update_df(state, chosen, evaluation)
    complete_lines(fixed, observed, state, evaluation, chosen)


@kernel
def _log_flip_target(fixed: Fixed, observed: Observed, state: State, evaluation: Evaluation) -> float:
    """Fill `evaluation`, and return the log likelihood plus the log priors of the intercepts and weights."""
    covariance = state.noise_factor @ state.noise_factor.T
    df = state.scalars[DF]
    total = evaluate(observed, state.fitted, covariance, state.weights, state.tilts, df, evaluation)
    precision = covariate_precision(fixed, state)
    for k in range(len(state.coefficients)):
        intercept = state.coefficients[k, 0]
        total -= 0.5 * dot(intercept, precision @ intercept) / state.variances[0]
    for s in range(len(state.weights)):
        total += fixed.concentration[s] * np.log(state.weights[s])
    return total


@kernel
def flip_cluster_sign(flips: np.ndarray, state: State, m: int) -> None:
    """Negate cluster m's intercept, and exchange each other cluster alone with the same together with m.

    With two clusters, the three patterns can take any three levels in three ways, and this passes between
    them. It is its own inverse.
    """
    n_layers, q, n = state.fitted.shape
    for d in range(q):
        intercept = state.coefficients[m + 1, 0, d]
        for k in range(n_layers):
            change = intercept * (2.0 if k == 0 else -2.0 if k == m + 1 else -1.0)
            state.coefficients[k, 0, d] += change
            for i in range(n):
                state.fitted[k, d, i] += change
    weights = state.weights.copy()
    tilts = state.tilts.copy()
    for s in range(len(weights)):
        state.weights[s] = weights[flips[m, s]]
        for g in range(len(tilts)):
            state.tilts[g, s] = tilts[g, flips[m, s]]


@kernel
def exchange_weight(weights: np.ndarray, concentration: np.ndarray, responsibilities: np.ndarray) -> None:
    """Propose from the prior how two patterns share their weight, with the lines' patterns summed out.

    Given the lines' patterns, weight passes between two that fit alike only a few lines at a time.
    """
    size, n = responsibilities.shape
    s = random_index(size)
    t = (s + 1 + random_index(size - 1)) % size
    first = np.random.standard_gamma(concentration[s])
    second = np.random.standard_gamma(concentration[t])
    growth = np.ones(size)
    growth[s] = (weights[s] + weights[t]) * first / (first + second) / weights[s]
    growth[t] = (weights[s] + weights[t]) * second / (first + second) / weights[t]
    changes = np.zeros(n)  # of each line's likelihood, as a share of it
    add_scaled(changes, growth[s] - 1.0, responsibilities[s])
    add_scaled(changes, growth[t] - 1.0, responsibilities[t])
    if accept(sum_log1p(1.0, changes)):
        multiply(weights, weights, growth)
        for pattern in range(size):
            for i in range(n):
                responsibilities[pattern, i] *= growth[pattern] / (1.0 + changes[i])


@kernel
def _update_weights(state: State, concentration: np.ndarray, counts: np.ndarray) -> None:
    """Gamma variables stand in for the groups' normalisers, which makes weights and tilts conjugate."""
    weights, tilts = state.weights, state.tilts
    n_groups = len(tilts) - 1
    pooling = state.scalars[POOLING]
    for _ in range(5 if n_groups else 1):
        shapes = concentration.copy()
        rates = np.ones(len(weights))
        total = np.random.standard_gamma(concentration.sum())
        for g in range(n_groups + 1):
            own_total = np.random.standard_gamma(pooling * len(weights)) if g < n_groups else 1.0
            exposure = np.random.standard_gamma(counts[g].sum()) if counts[g].sum() else 0.0
            exposure /= own_total * dot(weights, tilts[g])
            for s in range(len(weights) if g < n_groups else 0):
                drawn = np.random.standard_gamma(pooling + counts[g, s])
                tilts[g, s] = max(drawn / (1.0 + exposure * weights[s]), 1e-200)
            add_scaled(shapes, 1.0, counts[g])
            add_scaled(rates, exposure / total, tilts[g])
            normalise(tilts[g])
        for s in range(len(weights)):
            weights[s] = max(np.random.standard_gamma(shapes[s]) / rates[s], 1e-200)
        normalise(weights)
    if n_groups:
        _update_pooling(state)


@kernel
def _update_pooling(state: State) -> None:
    tilts = state.tilts[:-1]
    n_groups, size = tilts.shape
    log_tilts = np.log(tilts.ravel()).sum()
    level = -np.inf
    for attempt in range(6):  # the first only finds the current level
        step = min(attempt, 1) * np.random.standard_normal() * 3.0 / np.sqrt(tilts.size + 4.0)
        pooling = state.scalars[POOLING] * np.exp(step)
        value = n_groups * (math.lgamma(size * pooling) - size * math.lgamma(pooling)) + pooling * log_tilts
        value += log_normal_prior(pooling, POOLING_MEDIAN, POOLING_LOG_SD)
        if accept(value - level):
            state.scalars[POOLING] = pooling
            level = value


@kernel
def _update_df(state: State, chosen: np.ndarray, evaluation: Evaluation) -> None:
    """A random walk, with the precisions and the missing responses integrated out."""
    counts = np.zeros(len(state.residuals) + 1)
    for i in range(len(chosen)):
        counts[int(evaluation.n_screened[i])] += 1.0
    level = -np.inf
    for attempt in range(3):
        extra = (state.scalars[DF] - DF_FLOOR) * np.exp(min(attempt, 1) * 0.5 * np.random.standard_normal())
        df = DF_FLOOR + extra
        value = DF_SHAPE * np.log(extra) - DF_RATE * extra
        for size in range(len(counts)):
            value += counts[size] * log_normaliser(df, float(size))
        for i in range(len(chosen)):
            distance = evaluation.distances[chosen[i], i]
            value -= 0.5 * (df + evaluation.n_screened[i]) * np.log(1.0 + distance / df)
        if accept(value - level):
            state.scalars[DF] = df
            level = value


@kernel
def complete_lines(
    fixed: Fixed, observed: Observed, state: State, evaluation: Evaluation, chosen: np.ndarray
) -> None:
    """Given each line's pattern, draw its precision and its missing and censored responses, then Sigma."""
    q, n = state.residuals.shape
    df = state.scalars[DF]
    roots = np.ones(n)
    shocks = np.zeros((q, n))
    scores = np.empty((q, n))
    for i in range(n):
        s = chosen[i]
        if df < np.inf:
            drawn = np.random.standard_gamma(0.5 * (df + evaluation.n_screened[i]))
            roots[i] = np.sqrt(2.0 * drawn / (df + evaluation.distances[s, i]))
        for k in range(observed.layers.shape[1]):
            state.members[k, i] = observed.layers[s, k] * roots[i]
        for d in range(q):
            scores[d, i] = evaluation.scores[s, d, i] * roots[i]
            if evaluation.n_screened[i] < q:
                shocks[d, i] = np.random.standard_normal()
    # Matheron's rule: a free draw, corrected by what is known.
    covariance = state.noise_factor @ state.noise_factor.T
    noise = state.noise_factor @ shocks
    add_weighted(scores, -1.0, evaluation.precision, noise)
    assign(state.residuals, covariance @ scores)
    add_scaled(state.residuals.ravel(), 1.0, noise.ravel())
    _draw_censored(fixed.given, observed.responses, invert(covariance)[0], state.residuals, roots)
    update_noise(fixed, state)


@kernel
def _draw_censored(
    given: Observed, responses: np.ndarray, precision: np.ndarray, residuals: np.ndarray, roots: np.ndarray
) -> None:
    """Draw each censored one of `responses` beyond its limit, given the line's others."""
    for d in range(len(given.censored)):
        for i in range(len(roots)):
            if given.censored[d, i] != 0:
                mean = responses[d, i] - dot(precision[d], residuals[:, i]) / (precision[d, d] * roots[i])
                spread = given.censored[d, i] / (np.sqrt(precision[d, d]) * roots[i])
                value = mean + spread * normal_above((given.responses[d, i] - mean) / spread)
                residuals[d, i] += (value - responses[d, i]) * roots[i]
                responses[d, i] = value

"""Updates for the lines: their patterns, precisions and missing responses, and the pattern weights."""

import math

import numpy as np

from bayes_fmmr.compiled import kernel
from bayes_fmmr.inference.gibbs.state import DF, POOLING, Latent, State, accept
from bayes_fmmr.model.likelihood import Evaluation, Observed, log_normaliser
from bayes_fmmr.model.priors import DF_FLOOR, DF_RATE, DF_SHAPE, POOLING_LOG_SD, POOLING_MEDIAN


@kernel
def draw_patterns(responsibilities: np.ndarray) -> np.ndarray:
    size, n = responsibilities.shape
    chosen = np.zeros(n, np.int64)
    for i in range(n):
        rest = np.random.random()
        for s in range(size - 1):
            rest -= responsibilities[s, i]
            chosen[i] += rest > 0.0
    return chosen


@kernel
def update_df(scalars: np.ndarray, chosen: np.ndarray, evaluation: Evaluation, q: int) -> None:
    """A random walk, with the precisions and the missing responses integrated out."""
    extra, level = scalars[DF] - DF_FLOOR, -np.inf
    counts = np.zeros(q + 1)
    for i in range(len(chosen)):
        counts[int(evaluation.n_screened[i])] += 1.0
    for attempt in range(3):
        proposed = extra * np.exp(0.5 * np.random.standard_normal() * min(attempt, 1))
        df = DF_FLOOR + proposed
        value = DF_SHAPE * np.log(proposed) - DF_RATE * proposed
        for size in range(q + 1):
            value += counts[size] * log_normaliser(df, float(size))
        for i in range(len(chosen)):
            value -= (
                0.5 * (df + evaluation.n_screened[i]) * np.log(1.0 + evaluation.distances[chosen[i], i] / df)
            )
        if accept(value - level):
            extra, level = proposed, value
    scalars[DF] = DF_FLOOR + extra


@kernel
def complete_lines(
    observed: Observed,
    chosen: np.ndarray,
    evaluation: Evaluation,
    state: State,
    covariance: np.ndarray,
    latent: Latent,
) -> None:
    """Given the patterns, draw each line's precision and then its missing responses."""
    (q, n), df, factor = latent.residuals.shape, state.scalars[DF], state.noise_factor
    members, precisions, residuals = latent
    noise, pull = np.zeros(q), np.empty(q)
    for i in range(n):
        s = chosen[i]
        for k in range(len(members)):
            members[k, i] = observed.layers[s, k]
        if df != np.inf:
            shape, rate = 0.5 * (df + evaluation.n_screened[i]), 0.5 * (df + evaluation.distances[s, i])
            precisions[i] = np.random.standard_gamma(shape) / rate
        for d in range(q):
            noise[d], pull[d] = 0.0, evaluation.scores[s, d, i]
        if evaluation.n_screened[i] < q:  # Matheron's rule: a free draw, corrected by what is known
            for e in range(q):
                shock = np.random.standard_normal() / np.sqrt(precisions[i])
                for d in range(e, q):
                    noise[d] += factor[d, e] * shock
            for d in range(q):
                for e in range(q):
                    pull[d] -= evaluation.precision[d, e, i] * noise[e]
        for d in range(q):
            total = noise[d]
            for e in range(q):
                total += covariance[d, e] * pull[e]
            residuals[d, i] = total


@kernel
def update_weights(state: State, chosen: np.ndarray, groups: np.ndarray, concentration: np.ndarray) -> None:
    """Gamma variables stand in for the normalisers, which makes the weights and the tilts conjugate."""
    weights, tilts, pooling = state.weights, state.tilts, state.scalars[POOLING]
    n_groups, size = len(tilts) - 1, len(weights)
    counts = np.zeros(tilts.shape)
    for i in range(len(chosen)):
        counts[groups[i], chosen[i]] += 1.0
    for _ in range(5 if n_groups else 1):
        shapes, rates = concentration.copy(), np.ones(size)
        total = np.random.standard_gamma(_sum(concentration))
        for g in range(n_groups + 1):
            own_total = np.random.standard_gamma(pooling * size) if g < n_groups else 1.0
            normaliser = 0.0
            for s in range(size):
                normaliser += total * weights[s] * own_total * tilts[g, s]
            n_lines = _sum(counts[g])
            exposure = np.random.standard_gamma(n_lines) / normaliser if n_lines else 0.0
            for s in range(size):
                if g < n_groups:
                    tilts[g, s] = np.random.standard_gamma(pooling + counts[g, s]) / (
                        1.0 + exposure * total * weights[s]
                    )
                shapes[s] += counts[g, s]
                rates[s] += exposure * tilts[g, s]
            _normalise(tilts[g])
        for s in range(size):
            weights[s] = np.random.standard_gamma(shapes[s]) / rates[s]
        _normalise(weights)
    if n_groups:
        state.scalars[POOLING] = _draw_pooling(tilts, pooling)


@kernel
def _draw_pooling(tilts: np.ndarray, pooling: float) -> float:
    n_groups, size, log_tilts, level = len(tilts) - 1, tilts.shape[1], 0.0, -np.inf
    for g in range(n_groups):
        for s in range(size):
            log_tilts += np.log(tilts[g, s])
    for attempt in range(6):
        proposed = pooling * np.exp(
            min(attempt, 1) * 3.0 / np.sqrt(n_groups * size + 4.0) * np.random.standard_normal()
        )
        value = (
            n_groups * (math.lgamma(size * proposed) - size * math.lgamma(proposed)) + proposed * log_tilts
        )
        value -= 0.5 * (np.log(proposed / POOLING_MEDIAN) / POOLING_LOG_SD) ** 2
        if accept(value - level):
            pooling, level = proposed, value
    return pooling


@kernel
def _sum(values: np.ndarray) -> float:
    total = 0.0
    for s in range(len(values)):
        total += values[s]
    return total


@kernel
def _normalise(shares: np.ndarray) -> None:
    total = _sum(shares)
    for s in range(len(shares)):
        shares[s] = max(shares[s] / total, 1e-200)

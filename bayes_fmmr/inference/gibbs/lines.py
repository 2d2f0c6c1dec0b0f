"""Updates for the lines: patterns and their weights, precisions, and missing or censored responses."""

import math

import numpy as np

from bayes_fmmr.inference.gibbs.parts import DF, POOLING, Latent, accept
from bayes_fmmr.model.likelihood import log_normaliser
from bayes_fmmr.model.observed import Evaluation, Observed
from bayes_fmmr.model.priors import DF_FLOOR, DF_RATE, DF_SHAPE, POOLING_LOG_SD, POOLING_MEDIAN
from bayes_fmmr.system.compiled import kernel


@kernel
def draw_patterns(responsibilities: np.ndarray, leaders: np.ndarray) -> np.ndarray:
    """A line that is not its own leader takes the pattern of that earlier line."""
    size, n = responsibilities.shape
    chosen = np.zeros(n, np.int64)
    for i in range(n):
        rest = np.random.random()
        for s in range(size - 1):
            rest -= responsibilities[s, i]
            chosen[i] += rest > 0.0
        chosen[i] = chosen[leaders[i]]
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
    df: float,
    factor: np.ndarray,
    covariance: np.ndarray,
    latent: Latent,
) -> None:
    """Given the patterns, draw each line's precision and then its missing responses.

    `factor` is any square root of `covariance`.
    """
    q, n = latent.residuals.shape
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
                for d in range(q):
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
def draw_censored(given: Observed, observed: Observed, precision: np.ndarray, latent: Latent) -> None:
    """Draw each censored response beyond its limit in `given`, given the line's others, into `observed`."""
    residuals = latent.residuals
    for d in range(len(given.censored)):
        for i in range(residuals.shape[1]):
            side = given.censored[d, i]
            if side != 0:
                pull = 0.0
                for e in range(len(residuals)):
                    pull += precision[d, e] * residuals[e, i]
                mean = observed.responses[d, i] - pull / precision[d, d]
                spread = side / np.sqrt(precision[d, d] * latent.precisions[i])
                value = mean + spread * normal_above((given.responses[d, i] - mean) / spread)
                residuals[d, i] += value - observed.responses[d, i]
                observed.responses[d, i] = value


@kernel
def normal_above(least: float) -> float:
    """A standard normal given that it exceeds `least`. In the tail, by Robert's (1995) exponential."""
    rate = 0.5 * (least + np.sqrt(least * least + 4.0))
    while True:
        if least > 0.0:
            value = least - np.log(1.0 - np.random.random()) / rate
            if not np.log(np.random.random()) > -0.5 * (value - rate) ** 2:
                return value
        else:
            value = np.random.standard_normal()
            if not value <= least:  # NaN ends both loops
                return value


@kernel
def update_weights(
    weights: np.ndarray,
    tilts: np.ndarray,
    scalars: np.ndarray,
    chosen: np.ndarray,
    observed: Observed,
    concentration: np.ndarray,
) -> None:
    """Gamma variables stand in for the normalisers, which makes the weights and the tilts conjugate."""
    n_groups, size, pooling = len(tilts) - 1, len(weights), scalars[POOLING]
    counts = np.zeros(tilts.shape)
    for i in range(len(chosen)):
        counts[observed.groups[i], chosen[i]] += observed.leaders[i] == i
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
        scalars[POOLING] = _draw_pooling(tilts, pooling)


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

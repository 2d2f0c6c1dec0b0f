"""Metropolis updates for a covariance with an LKJ prior on its correlations and log-normal scales."""

import numpy as np

from bayes_fmmr.inference.gibbs.parts import Latent, accept
from bayes_fmmr.inference.shrinkage.state import State
from bayes_fmmr.model.linalg import invert_lower, product, sandwich, transpose
from bayes_fmmr.model.priors import EFFECT_LOG_SD, LKJ_SHAPE, NOISE_LOG_SD, Priors
from bayes_fmmr.system.compiled import kernel


@kernel
def log_spreads(factor: np.ndarray) -> np.ndarray:
    """The log standard deviations of a covariance, from its Cholesky factor."""
    result = np.empty(len(factor))
    for d in range(len(factor)):
        total = 0.0
        for e in range(d + 1):
            total += factor[d, e] ** 2
        result[d] = 0.5 * np.log(total)
    return result


@kernel
def weighted_products(left: np.ndarray, right: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """left @ diag(weights) @ right.T"""
    result = np.empty((len(left), len(right)))
    for d in range(len(left)):
        for e in range(len(right)):
            total = 0.0
            for i in range(len(weights)):
                total += weights[i] * left[d, i] * right[e, i]
            result[d, e] = total
    return result


@kernel
def update_noise(priors: Priors, state: State, latent: Latent) -> None:
    q, n = latent.residuals.shape
    scatter = weighted_products(latent.residuals, latent.residuals, latent.precisions)
    centres = log_spreads(state.effect_factor)
    # The effect scales are log-normal about the noise scales, which is a second normal factor for these.
    variance = 1.0 / (NOISE_LOG_SD**-2 + EFFECT_LOG_SD**-2)
    for d in range(q):
        scatter[d, d] += priors.noise_guard[d]
        centres[d] = variance * (
            np.log(priors.noise_median[d]) / NOISE_LOG_SD**2 + centres[d] / EFFECT_LOG_SD**2
        )
    nothing = np.zeros((0, 0))
    update_factor(
        state.noise_factor,
        scatter,
        np.full(q, float(n)),
        centres,
        variance,
        q > 1,
        (nothing, nothing, nothing),
    )


@kernel
def update_factor(
    factor: np.ndarray,
    scatter: np.ndarray,
    counts: np.ndarray,
    centres: np.ndarray,
    variance: float,
    correlated: bool,
    quadratic: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Update the Cholesky factor L by scaling a column or adding a later column to it.

    Normal draws enter through their `scatter` and `counts` (drug,), and the log scales have a normal prior
    with `centres` and `variance`. A non-empty `quadratic` (P, A, G) adds tr(P L A') - tr(P L G L') / 2.
    Steps taken in L's own coordinates stay the right size however correlated the drugs are.
    """
    q, whitened = len(factor), sandwich(invert_lower(factor), scatter)
    level, kept = _log_rest(factor, centres, variance, correlated, quadratic), np.empty(q)
    for _ in range(3):
        for a in range(q):
            for b in range(0 if correlated else a, a + 1):
                step = (
                    np.random.standard_normal() * (0.5 + 2.0 * np.random.random()) / np.sqrt(counts[a] + 10.0)
                )
                for d in range(q):
                    kept[d] = factor[d, b]
                    factor[d, b] = (
                        factor[d, b] * np.exp(step) if a == b else factor[d, b] + step * factor[d, a]
                    )
                if a == b:
                    moved = q - a if correlated else 1  # the Jacobian
                    gain = (moved - counts[a]) * step - 0.5 * whitened[a, a] * (np.exp(-2.0 * step) - 1.0)
                else:
                    gain = step * whitened[a, b] - 0.5 * step**2 * whitened[b, b]
                proposed = _log_rest(factor, centres, variance, correlated, quadratic)
                if accept(gain + proposed - level):
                    level, keep, mix = proposed, np.exp(-step) if a == b else 1.0, 0.0 if a == b else step
                    for d in range(q):
                        whitened[a, d] = keep * whitened[a, d] - mix * whitened[b, d]
                    for d in range(q):
                        whitened[d, a] = keep * whitened[d, a] - mix * whitened[d, b]
                else:
                    for d in range(q):
                        factor[d, b] = kept[d]


@kernel
def _log_rest(
    factor: np.ndarray,
    centres: np.ndarray,
    variance: float,
    correlated: bool,
    quadratic: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """The prior density of the factor's entries, and the quadratic term."""
    q, logs, total = len(factor), log_spreads(factor), 0.0
    for d in range(q):
        total -= logs[d] + 0.5 * (logs[d] - centres[d]) ** 2 / variance
        if correlated:
            total += (2.0 * LKJ_SHAPE - 2.0 + q - d) * (np.log(factor[d, d]) - logs[d]) - d * logs[d]
    precision, cross, gram = quadratic
    if len(precision):
        left, right = product(precision, factor), product(factor, transpose(gram))
        for d in range(q):
            for e in range(q):
                total += left[d, e] * (cross[d, e] - 0.5 * right[d, e])
    return total

"""Metropolis updates of Sigma and Psi, which have LKJ priors on their correlations and log-normal SDs.

Thousands of faint effects would pin Psi down if they were held fixed, though the data say nothing of them.
So those move along with a proposal, and the likelihood judges it. Clear effects stay, and their prior judges.
"""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.inference.gibbs.state import Fixed, State
from bayes_fmmr.inference.gibbs.variates import accept
from bayes_fmmr.model.linalg import add_outer, add_scaled, assign, dot, invert_lower, sandwich
from bayes_fmmr.model.priors import EFFECT_LOG_SD, LKJ_SHAPE, NOISE_LOG_SD
from bayes_fmmr.system.compiled import kernel, kernel_in_place

_PASSES = 3


class Target(NamedTuple):
    """The density of a Cholesky factor L."""

    centres: np.ndarray  # (drug,) of the normal prior on the log SDs
    variance: float
    correlated: bool  # otherwise L is diagonal
    scatter: np.ndarray  # (drug, drug) of normal draws with the covariance L L'
    counts: np.ndarray  # (drug,) of those draws
    # Adding c to column b of L adds c' slopes[b] - gram[b, b] c' precision c / 2 to the log likelihood.
    slopes: np.ndarray
    gram: np.ndarray
    precision: np.ndarray


@kernel
def update_noise(fixed: Fixed, state: State) -> None:
    q, count = state.residuals.shape
    scatter = state.residuals @ state.residuals.T
    for k in range(len(state.coefficients) if fixed.relative else 0):
        for j in range(fixed.first_feature):
            add_outer(scatter, 1.0 / state.variances[j], state.coefficients[k, j])
            count += fixed.free[k, j]
    # Psi's SDs are log-normal about Sigma's, which is a second normal factor for these.
    variance = 1.0 / (NOISE_LOG_SD**-2 + EFFECT_LOG_SD**-2)
    centres = log_sds(state.effect_factor)
    for d in range(q):
        scatter[d, d] += fixed.noise_guard[d]
        centres[d] = variance * (
            np.log(fixed.noise_median[d]) / NOISE_LOG_SD**2 + centres[d] / EFFECT_LOG_SD**2
        )
    zeros = np.zeros((q, q))
    target = Target(centres, variance, q > 1, scatter, np.full(q, float(count)), zeros, zeros, zeros)
    update_factor(state.noise_factor, target)


@kernel
def update_effect_factor(
    fixed: Fixed,
    state: State,
    scatter: np.ndarray,
    counts: np.ndarray,
    faint: np.ndarray,
    residuals: np.ndarray,
) -> np.ndarray:
    """Update Psi, and return the matrix that the faint effects must be multiplied by.

    `scatter` and `counts` are of the clear effects over their scales. `faint` (drug, line) is what the others
    add to the means.
    """
    standardiser = invert_lower(state.effect_factor) @ fixed.unmixing
    standard = standardiser @ faint
    whitener = invert_lower(state.noise_factor)
    white_mixing = whitener @ fixed.mixing
    target = Target(
        log_sds(state.noise_factor),
        EFFECT_LOG_SD**2,
        fixed.per_feature,
        sandwich(fixed.unmixing, scatter),
        counts,
        standard @ (whitener @ residuals).T @ white_mixing,
        standard @ standard.T,
        white_mixing.T @ white_mixing,
    )
    update_factor(state.effect_factor, target)
    return fixed.mixing @ state.effect_factor @ standardiser


@kernel
def update_factor(factor: np.ndarray, target: Target) -> None:
    """Add to each column of the factor a multiple of itself, and of each later column.

    Steps taken in the factor's own coordinates stay the right size however correlated the drugs are.
    """
    q = len(factor)
    whitened = sandwich(invert_lower(factor), target.scatter)
    columns = factor.T.copy()
    pulled = columns @ target.precision
    for _ in range(_PASSES):
        for a in range(q):
            for b in range(0 if target.correlated else a, a + 1):
                _move_column(target, columns, pulled, whitened, a, b)
    assign(factor, columns.T.copy())


@kernel_in_place
def _move_column(
    target: Target, columns: np.ndarray, pulled: np.ndarray, whitened: np.ndarray, a: int, b: int
) -> None:
    """`pulled` is the columns times the precision, and `whitened` the scatter in the factor's coordinates."""
    q = len(columns)
    curvature = target.gram[b, b] * dot(columns[a], pulled[a])
    # A step's size may not depend on what it changes.
    information = 2.0 * target.counts[a] + target.gram[a, a] if a == b else whitened[b, b] + curvature
    step = 2.4 * np.random.standard_normal() / np.sqrt(information + q + 4.0)
    multiple = np.exp(step) - 1.0 if a == b else step
    inverse = 1.0 - np.exp(-step) if a == b else step  # the multiple that the factor's inverse loses
    gain = inverse * (whitened[a, b] - 0.5 * inverse * whitened[b, b])
    gain += multiple * (dot(columns[a], target.slopes[b]) - 0.5 * multiple * curvature)
    if a == b:  # the Jacobian, and the determinants in the prior and the draws' density
        gain += step * ((2.0 * (LKJ_SHAPE - 1.0 + q - a) if target.correlated else 1.0) - target.counts[a])
    power = q - 1.0 + 2.0 * LKJ_SHAPE if target.correlated else 1.0
    for d in range(a, q if target.correlated else a + 1):
        variance = dot(columns[:, d], columns[:, d])
        moved = variance - columns[b, d] ** 2 + (columns[b, d] + multiple * columns[a, d]) ** 2
        before = 0.5 * np.log(variance) - target.centres[d]
        after = 0.5 * np.log(moved) - target.centres[d]
        gain += (before - after) * (power + 0.5 * (before + after) / target.variance)
    if accept(gain):
        for c in range(q):
            add_scaled(target.slopes[c], -multiple * target.gram[b, c], pulled[a])
        add_scaled(columns[b], multiple, columns[a])
        add_scaled(pulled[b], multiple, pulled[a])
        add_scaled(whitened[a], -inverse, whitened[b])
        add_scaled(whitened[:, a], -inverse, whitened[:, b])


@kernel
def widening_gain(state: State, step: float) -> float:
    """The change of Psi's log prior if its SDs grow by the factor exp(step)."""
    excess = log_sds(state.effect_factor).sum() - log_sds(state.noise_factor).sum()
    return -step * (excess + 0.5 * step * len(state.effect_factor)) / EFFECT_LOG_SD**2


@kernel
def log_sds(factor: np.ndarray) -> np.ndarray:
    result = np.empty(len(factor))
    for d in range(len(factor)):
        result[d] = 0.5 * np.log(dot(factor[d], factor[d]))
    return result

"""Updates of the marker prior's dense parts: the background with its scale and Psi, and groupings' levels."""

import numpy as np

from bayes_fmmr.inference.gibbs.covariances import update_effect_factor, widening_gain
from bayes_fmmr.inference.gibbs.regression import Regression, find_rows
from bayes_fmmr.inference.gibbs.state import (
    BACKGROUND,
    LEVEL_SCALES,
    Fixed,
    State,
    layer_means,
    log_normal_prior,
)
from bayes_fmmr.inference.gibbs.variates import accept, draw_normal, random_step
from bayes_fmmr.model.gates import GATE_LOG_SD, GATE_MEDIAN
from bayes_fmmr.model.linalg import add_outer, add_scaled, assign, dot, invert, multiply, sum_log1p
from bayes_fmmr.model.marker_prior import (
    BACKGROUND_LOG_SD,
    BACKGROUND_MEDIAN,
    TYPE_LOG_SD,
    TYPE_MEDIAN,
    TYPE_SHARES,
    TYPE_SIZES,
    MarkerPrior,
)
from bayes_fmmr.system.compiled import kernel


@kernel
def integrate_background(fixed: Fixed, state: State, plain: Regression) -> Regression:
    """The regression along the axes, in which the background has joined the noise."""
    q, n = state.background.shape
    totals = plain.residuals.copy()
    white = plain.whitener @ state.background
    for d in range(q):
        add_scaled(totals[d, :n], 1.0, white[d])
    residuals = np.empty((q, len(fixed.eigenvalues)), np.float32)
    weights = np.empty(residuals.shape, np.float32)
    variance = state.scalars[BACKGROUND] ** 2
    for axis in range(len(fixed.eigenvalues)):
        for d in range(q):
            residuals[d, axis] = dot(totals[d], fixed.eigenvectors[axis])
            weights[d, axis] = 1.0 / (1.0 + variance * plain.ratios[d] * fixed.eigenvalues[axis])
    everyone = np.ones((len(plain.members), len(fixed.eigenvalues)), np.float32)
    basis, whitener, metric, ratios, covariance = plain[4:]
    return Regression(
        fixed.rotated, everyone, weights, residuals, basis, whitener, metric, ratios, covariance
    )


@kernel
def update_background(fixed: Fixed, state: State, rotated: Regression) -> None:
    """Draw its scale, share each axis's residual out between it and the noise, and update Psi."""
    q, n = state.background.shape
    residuals = rotated.residuals.astype(np.float64)
    _update_background_scale(fixed, state, rotated.ratios, residuals)
    drawn = np.empty(residuals.shape)
    for d in range(q):
        for axis in range(len(fixed.eigenvalues)):
            variance = state.scalars[BACKGROUND] ** 2 * rotated.ratios[d] * fixed.eigenvalues[axis]
            share = variance / (1.0 + variance)
            drawn[d, axis] = share * residuals[d, axis] + np.sqrt(share) * np.random.standard_normal()
    assign(state.unexplained, rotated.basis @ residuals)
    by_axis = drawn.T @ rotated.basis.T
    if not fixed.is_gate:
        _update_psi(fixed, state, rotated.effect_covariance, by_axis)
    assign(state.background, layer_means(fixed.eigenvectors, by_axis.reshape((1, len(by_axis), q)), n))


@kernel
def _update_background_scale(fixed: Fixed, state: State, ratios: np.ndarray, residuals: np.ndarray) -> None:
    """A random walk, with the background integrated out."""
    level = -np.inf
    for attempt in range(5):  # the first only finds the current level
        scale = state.scalars[BACKGROUND] * np.exp(min(attempt, 1) * random_step())
        value = log_background_prior(fixed, scale)
        for d in range(len(ratios)):
            variance = scale**2 * ratios[d]
            value -= 0.5 * sum_log1p(variance, fixed.eigenvalues)
            for axis in range(len(fixed.eigenvalues)):
                value -= 0.5 * residuals[d, axis] ** 2 / (1.0 + variance * fixed.eigenvalues[axis])
        if accept(value - level):
            state.scalars[BACKGROUND] = scale
            level = value


@kernel
def log_background_prior(fixed: Fixed, scale: float) -> float:
    if fixed.is_gate:
        return log_normal_prior(scale, GATE_MEDIAN, GATE_LOG_SD)
    return log_normal_prior(scale, BACKGROUND_MEDIAN, BACKGROUND_LOG_SD)


@kernel
def _update_psi(fixed: Fixed, state: State, covariance: np.ndarray, by_axis: np.ndarray) -> None:
    """The markers are clear effects, and at random so is the background (axis, drug) where it is large."""
    q = len(covariance)
    precision = invert(covariance)[0]
    scatter = np.zeros((q, q))
    rows = find_rows(state.scales, 0.0, 0, len(state.scales))
    for r in range(len(rows)):
        k, j = rows[r, 0], rows[r, 1]
        add_outer(scatter, 1.0, _on_all_drugs(state.coefficients[k, j] / state.scales[k, j, 0], precision))
    # Psi grows as the background's scale shrinks, which only the markers and the priors notice.
    squares = dot(scatter.ravel(), precision.ravel())
    for _ in range(5):
        scale = state.scalars[BACKGROUND]
        step = 2.0 * np.random.standard_normal() / np.sqrt(q * (2.0 * len(rows) + 4.0))
        gain = widening_gain(state, step) - step * q * len(rows) + 0.5 * (1.0 - np.exp(-2.0 * step)) * squares
        gain += log_background_prior(fixed, scale * np.exp(-step)) - log_background_prior(fixed, scale)
        if accept(gain):
            squares *= np.exp(-2.0 * step)
            state.scalars[BACKGROUND] *= np.exp(-step)
            assign(state.effect_factor, state.effect_factor * np.exp(step))
    faint = np.zeros(by_axis.shape)
    counts = np.full(q, float(len(rows)))
    # What is large differs between the directions of the drugs.
    contrast = 10.0 ** (2.0 * np.random.random() - 1.0)
    for axis in range(len(by_axis)):
        variance = state.scalars[BACKGROUND] ** 2 * fixed.eigenvalues[axis]
        if np.random.random() * (1.0 + contrast * variance) <= 1.0:
            add_scaled(faint[axis], 1.0, by_axis[axis])
        else:
            add_outer(scatter, 1.0 / variance, by_axis[axis])
            counts += 1.0
    residuals = state.unexplained - by_axis.T.copy()
    turn = update_effect_factor(fixed, state, scatter, counts, faint.T.copy(), residuals)
    add_scaled(by_axis.ravel(), 1.0, (faint @ turn.T - faint).ravel())


@kernel
def _on_all_drugs(effects: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """A marker's effects over its scale, had it been one of every drug: a draw given those that it has."""
    information = precision.copy()
    drawn = np.empty(len(effects))
    for d in range(len(effects)):
        drawn[d] = -dot(precision[d], effects)
        for e in range(len(effects)):
            if effects[d] != 0.0 or effects[e] != 0.0:
                information[d, e] = 1.0 * (d == e)
    draw_normal(information, drawn)
    for d in range(len(effects)):
        if effects[d] != 0.0:
            drawn[d] = effects[d]
    return drawn


@kernel
def update_level_scale(prior: MarkerPrior, state: State, regression: Regression, grouping: int) -> None:
    """Draw each level's size, and walk in the grouping's scale with the levels held and growing along.

    The first walk moves well when the data fix the levels, and the second when they do not.
    """
    q = len(regression.ratios)
    scale = state.scalars[LEVEL_SCALES + grouping]
    levels = np.flatnonzero(prior.groupings == grouping)
    term = np.zeros(regression.residuals.shape, np.float32)
    squares = 0.0  # of the levels over their prior SDs at a scale of one
    for j in levels:
        white = regression.whitener @ state.coefficients[0, j]
        for d in range(q):
            add_scaled(term[d], white[d], regression.design[j])
        own = dot(white, white) / prior.slab[j]
        usual, far = TYPE_SIZES[0], TYPE_SIZES[1]
        log_odds = 0.5 * own / scale**2 * (1.0 / usual**2 - 1.0 / far**2) - q * np.log(far / usual)
        odds = TYPE_SHARES[1] / TYPE_SHARES[0] * np.exp(log_odds)
        size = usual if np.random.random() * (1.0 + odds) < 1.0 else far
        state.variances[j] = prior.slab[j] * size**2
        squares += own / size**2
    weighted = np.empty(term.size)
    multiply(weighted, term.ravel(), regression.weights.ravel())
    score = dot(weighted, regression.residuals.ravel())
    information = dot(weighted, term.ravel())
    grown = 1.0
    for attempt in range(8):
        factor = np.exp(random_step())
        growth = factor if attempt % 2 else 1.0
        gain = log_normal_prior(scale * factor, TYPE_MEDIAN, TYPE_LOG_SD)
        gain -= log_normal_prior(scale, TYPE_MEDIAN, TYPE_LOG_SD)
        if attempt % 2:
            gain += grown * (growth - 1.0) * (score + information * (1.0 - 0.5 * grown * (growth + 1.0)))
        else:
            gain += 0.5 * squares * (grown / scale) ** 2 * (1.0 - factor**-2) - len(levels) * q * np.log(
                factor
            )
        if accept(gain):
            scale *= factor
            grown *= growth
    state.scalars[LEVEL_SCALES + grouping] = scale
    for j in levels:
        state.variances[j] *= scale**2
        add_scaled(state.coefficients[0, j], grown - 1.0, state.coefficients[0, j])
    add_scaled(regression.residuals.ravel(), 1.0 - grown, term.ravel())

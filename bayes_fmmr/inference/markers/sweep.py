"""One pass of the sampler over everything, repeated."""

import numpy as np

from bayes_fmmr.inference.gibbs.lines import complete_lines, draw_censored, draw_patterns, update_weights
from bayes_fmmr.inference.gibbs.parts import DF, Latent, accept
from bayes_fmmr.inference.gibbs.pivots import pivot
from bayes_fmmr.inference.markers.covariances import update_covariances
from bayes_fmmr.inference.markers.linear_terms import (
    draw_background,
    integrate_background,
    update_effects,
    update_level_scale,
)
from bayes_fmmr.inference.markers.selection import move_markers, update_markers, update_shares
from bayes_fmmr.inference.markers.state import LEVEL_SCALES, Fixed, Regression, State, whitened
from bayes_fmmr.model.likelihood import total_log_density
from bayes_fmmr.model.linalg import assign, invert, product, transpose
from bayes_fmmr.model.marker_prior import MarkerPrior
from bayes_fmmr.model.observed import Evaluation, Observed
from bayes_fmmr.system.compiled import kernel

_PIVOT_RATE = 0.5


@kernel
def advance(
    fixed: Fixed,
    given: Observed,
    observed: Observed,
    prior: MarkerPrior,
    state: State,
    evaluation: Evaluation,
    seed: int,
    sweeps: int,
) -> None:
    """`given` has the censored responses' limits, and `observed` their current draws as if measured."""
    np.random.seed(seed)  # numba's generator belongs to the thread
    n_layers, (q, n) = len(state.sizes), state.background.shape
    latent, fitted = Latent(np.empty((n_layers, n)), np.ones(n), np.empty((q, n))), np.empty((n_layers, q, n))
    df = state.scalars[DF]
    for _ in range(sweeps):
        covariance = product(state.basis, transpose(state.basis))
        precision = invert(covariance)[0]
        whitener = product(transpose(state.basis), precision)
        layer_means(fixed, state, fitted)
        level = total_log_density(observed, fitted, covariance, state.weights, state.tilts, df, evaluation)
        if len(fixed.pivots) and np.random.random() < _PIVOT_RATE:
            m, level = (
                int(np.random.random() * len(fixed.pivots)),
                level + _log_levels_prior(prior, state, whitener),
            )
            for _attempt in range(2):  # the move is its own inverse
                gain = pivot(
                    fixed.pivots,
                    m,
                    prior.concentration,
                    state.coefficients,
                    state.weights,
                    state.tilts,
                    fitted,
                )
                gain += _log_levels_prior(prior, state, whitener)
                gain += total_log_density(
                    observed, fitted, covariance, state.weights, state.tilts, df, evaluation
                )
                if accept(gain - level):
                    break
        chosen = draw_patterns(evaluation.responsibilities, observed.leaders)
        complete_lines(observed, chosen, evaluation, df, state.basis, covariance, latent)
        draw_censored(given, observed, precision, latent)
        update_weights(state.weights, state.tilts, state.scalars, chosen, observed, prior.concentration)
        update_regression(fixed, prior, state, latent, whitener)


@kernel
def update_regression(
    fixed: Fixed, prior: MarkerPrior, state: State, latent: Latent, whitener: np.ndarray
) -> None:
    """Everything that is left once the lines have their patterns and all their responses."""
    n_layers, common = len(state.sizes), prior.common
    first_layer = 0 if common == 0 else 1
    plain = plain_regression(fixed, latent, whitener)
    if common != 1 and n_layers > 1:
        for k in range(1, n_layers):
            update_markers(fixed, prior, state, plain, k)
        move_markers(fixed, prior, state, plain, first_layer, n_layers)
        update_effects(fixed, prior, state, plain, first_layer, n_layers)
    rotated = integrate_background(fixed, state, plain)
    if common >= 0:
        update_markers(fixed, prior, state, rotated, common)
        move_markers(fixed, prior, state, rotated, common, common + 1)
    update_effects(fixed, prior, state, rotated, first_layer, max(common, 0) + 1)
    for grouping in range(len(state.scalars) - LEVEL_SCALES):
        update_level_scale(prior, state, rotated, grouping)
    update_shares(fixed, prior, state)
    update_covariances(fixed, prior, state, whitener)
    draw_background(fixed, state)


@kernel
def layer_means(fixed: Fixed, state: State, fitted: np.ndarray) -> None:
    """Write each layer's contribution to the mean into `fitted` (layer, drug, line)."""
    fitted.fill(0.0)
    assign(fitted[0], state.background)
    B, design, sizes = state.coefficients, fixed.design, state.sizes
    for k in range(len(B)):
        for j in range(B.shape[1]):
            for d in range(B.shape[2] if j < fixed.first_feature or sizes[k, j] > 0.0 else 0):
                effect = B[k, j, d]
                for i in range(fitted.shape[2]):
                    fitted[k, d, i] += effect * design[j, i]


@kernel
def _log_levels_prior(prior: MarkerPrior, state: State, whitener: np.ndarray) -> float:
    total = 0.0
    for k in range(len(state.sizes)):
        for d in range(len(whitener)):
            total -= 0.5 * whitened(whitener, state.coefficients, k, 0, d) ** 2 / prior.slab[0]
    return total


@kernel
def plain_regression(fixed: Fixed, latent: Latent, whitener: np.ndarray) -> Regression:
    """Given the background, the lines are independent and have unit variance."""
    (q, n), padded = latent.residuals.shape, fixed.design.shape[1]
    members, residuals = (
        np.zeros((len(latent.members), padded), np.float32),
        np.zeros((q, padded), np.float32),
    )
    white = product(whitener, latent.residuals)
    for i in range(n):
        for k in range(len(members)):
            members[k, i] = latent.members[k, i]
        for d in range(q):
            residuals[d, i] = white[d, i]
    return Regression(fixed.design, members, np.ones((q, padded), np.float32), residuals, whitener)

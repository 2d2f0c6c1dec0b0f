"""One pass of the Gibbs sampler over everything, repeated."""

import numpy as np

from bayes_fmmr.inference.gibbs.lines import (
    complete_lines,
    draw_censored,
    draw_patterns,
    update_df,
    update_weights,
)
from bayes_fmmr.inference.gibbs.parts import DF, Latent, accept
from bayes_fmmr.inference.gibbs.pivots import pivot
from bayes_fmmr.inference.shrinkage.coefficients import swap_features, update_block, update_features
from bayes_fmmr.inference.shrinkage.covariances import update_noise
from bayes_fmmr.inference.shrinkage.scales import update_shrinkage
from bayes_fmmr.inference.shrinkage.shears import shear
from bayes_fmmr.inference.shrinkage.state import Fixed, State
from bayes_fmmr.model.likelihood import total_log_density
from bayes_fmmr.model.linalg import invert_lower, product, transpose
from bayes_fmmr.model.observed import Evaluation, Observed
from bayes_fmmr.model.priors import Priors
from bayes_fmmr.system.compiled import kernel

_SHEAR_RATE = 0.25


@kernel
def advance(
    fixed: Fixed,
    given: Observed,
    observed: Observed,
    priors: Priors,
    state: State,
    fitted: np.ndarray,
    evaluation: Evaluation,
    seed: int,
    thin: int,
    kept: np.ndarray,
) -> None:
    """For each row of `kept`, make `thin` sweeps and write the state into it, flattened field after field.

    `fitted` (layer, drug, line) holds each layer's contribution to the mean, before and after. `given` has
    the censored responses' limits, and `observed` their current draws as if measured.
    """
    np.random.seed(seed)  # numba's generator belongs to the thread
    n_layers, q, n = fitted.shape
    latent = Latent(np.empty((n_layers, n)), np.ones(n), np.empty((q, n)))
    for sweep in range(len(kept) * thin):
        covariance = product(state.noise_factor, transpose(state.noise_factor))
        if len(fixed.shears) > 1 and np.random.random() < _SHEAR_RATE:
            k = np.random.randint(0, n_layers - 1)
            m = (k + 1 + np.random.randint(0, n_layers - 2)) % (n_layers - 1)
            sign = 2.0 * np.random.randint(0, 2) - 1.0
            gain = -_log_likelihood(observed, state, fitted, covariance, evaluation)
            gain += shear(fixed, priors, state, fitted, k + 1, m + 1, sign)
            if not accept(gain + _log_likelihood(observed, state, fitted, covariance, evaluation)):
                shear(fixed, priors, state, fitted, k + 1, m + 1, -sign)
        level = _log_likelihood(observed, state, fitted, covariance, evaluation)
        if len(fixed.pivots) and np.random.random() < _SHEAR_RATE:
            m, level = int(np.random.random() * len(fixed.pivots)), level + _log_levels_prior(priors, state)
            for _attempt in range(2):  # the move is its own inverse
                gain = pivot(
                    fixed.pivots,
                    m,
                    priors.concentration,
                    state.coefficients,
                    state.weights,
                    state.tilts,
                    fitted,
                )
                gain += _log_levels_prior(priors, state)
                if accept(gain + _log_likelihood(observed, state, fitted, covariance, evaluation) - level):
                    break
        chosen = draw_patterns(evaluation.responsibilities, observed.leaders)
        if priors.student:
            update_df(state.scalars, chosen, evaluation, q)
        complete_lines(
            observed, chosen, evaluation, state.scalars[DF], state.noise_factor, covariance, latent
        )
        update_weights(state.weights, state.tilts, state.scalars, chosen, observed, priors.concentration)
        update_noise(priors, state, latent)
        whitener = invert_lower(state.noise_factor)
        precision = product(transpose(whitener), whitener)
        draw_censored(given, observed, precision, latent)
        update_features(fixed, priors, state, latent, precision)
        swap_features(fixed, priors, state, latent, precision)
        update_block(fixed, priors, state, latent, precision)
        update_shrinkage(fixed, priors, state, latent, precision, fitted)
        if (sweep + 1) % thin == 0:
            _write(state, kept[sweep // thin])


@kernel
def _log_likelihood(
    observed: Observed, state: State, fitted: np.ndarray, covariance: np.ndarray, evaluation: Evaluation
) -> float:
    df = state.scalars[DF]
    return total_log_density(observed, fitted, covariance, state.weights, state.tilts, df, evaluation)


@kernel
def _log_levels_prior(priors: Priors, state: State) -> float:
    B, total = state.coefficients, 0.0
    for k in range(len(B)):
        for d in range(B.shape[2]):
            total -= 0.5 * (B[k, 0, d] / priors.unshrunk_sd[0]) ** 2
    return total


@kernel
def _write(state: State, row: np.ndarray) -> None:
    B, scales, global_scales, noise, effect, weights, tilts, scalars = state
    done = 0
    for part in (
        B.ravel(),
        scales.ravel(),
        global_scales,
        noise.ravel(),
        effect.ravel(),
        weights,
        tilts.ravel(),
        scalars,
    ):
        for i in range(len(part)):
            row[done + i] = part[i]
        done += len(part)

"""One pass of the Gibbs sampler over everything, repeated."""

import numpy as np

from bayes_fmmr.compiled import kernel
from bayes_fmmr.inference.gibbs.basis import shear
from bayes_fmmr.inference.gibbs.coefficients import swap_features, update_block, update_features
from bayes_fmmr.inference.gibbs.covariances import update_noise
from bayes_fmmr.inference.gibbs.latent import complete_lines, draw_patterns, update_df, update_weights
from bayes_fmmr.inference.gibbs.shrinkage import update_shrinkage
from bayes_fmmr.inference.gibbs.state import DF, Fixed, Latent, State, accept
from bayes_fmmr.model.likelihood import Evaluation, Observed, evaluate
from bayes_fmmr.model.linalg import invert_lower, product, transpose
from bayes_fmmr.model.priors import Priors

_SHEAR_RATE = 0.25


@kernel
def advance(
    fixed: Fixed,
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

    `fitted` (layer, drug, line) holds each layer's contribution to the mean, before and after.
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
        _log_likelihood(observed, state, fitted, covariance, evaluation)
        chosen = draw_patterns(evaluation.responsibilities)
        if priors.student:
            update_df(state.scalars, chosen, evaluation, q)
        complete_lines(observed, chosen, evaluation, state, covariance, latent)
        update_weights(state, chosen, observed.groups, priors.concentration)
        update_noise(priors, state, latent)
        whitener = invert_lower(state.noise_factor)
        precision = product(transpose(whitener), whitener)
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
    evaluate(observed, fitted, covariance, state.weights, state.tilts, state.scalars[DF], evaluation)
    total = 0.0
    for i in range(len(evaluation.log_density)):
        total += evaluation.log_density[i]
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

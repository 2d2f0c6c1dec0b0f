"""Jumps between descriptions of the same lines by different sums of clusters."""

import numpy as np

from bayes_fmmr.inference.gibbs.parts import SLAB
from bayes_fmmr.inference.gibbs.pivots import exchange_weights
from bayes_fmmr.inference.shrinkage.state import Fixed, State, log_scale_prior, prior_variance, unit_size
from bayes_fmmr.model.linalg import invert_lower
from bayes_fmmr.model.priors import Priors
from bayes_fmmr.system.compiled import kernel


@kernel
def shear(
    fixed: Fixed, priors: Priors, state: State, fitted: np.ndarray, k: int, m: int, sign: float
) -> float:
    """B_k += sign * B_m for layers k and m, with the lines of k changing their membership of m.

    Works in place, on `fitted` too, and returns the change of the log prior, Jacobian included. The opposite
    sign undoes it: only units with a large scale in layer m take part, and layer m does not change.
    """
    B, scales, (q, n) = state.coefficients, state.scales, fitted.shape[1:]
    whitener, width, gain = invert_lower(state.effect_factor), q // scales.shape[2], 0.0
    for j in range(B.shape[1]):
        unshrunk = j < fixed.first_feature
        for unit in range(scales.shape[2] * fixed.free[k, j]):
            if not unshrunk and scales[m, j, unit] < priors.detectable:
                continue
            before = unit_size(B[k, j], whitener, unit, priors.per_feature)
            for d in range(unit * width, (unit + 1) * width):
                change = sign * B[m, j, d]
                if unshrunk:
                    gain -= change * (B[k, j, d] + 0.5 * change) / priors.unshrunk_sd[j] ** 2
                B[k, j, d] += change
                for i in range(n):
                    fitted[k, d, i] += change * fixed.design[j, i]
            if not unshrunk:  # the scale follows the size of the effects
                after = unit_size(B[k, j], whitener, unit, priors.per_feature)
                gain -= _log_unit_prior(scales[k, j, unit], before, width, state, k, priors.heavy)
                scales[k, j, unit] *= np.sqrt(after / before)
                gain += _log_unit_prior(scales[k, j, unit], after, width, state, k, priors.heavy)
    return gain + exchange_weights(
        fixed.shears[k - 1, m - 1], priors.concentration, state.weights, state.tilts
    )


@kernel
def _log_unit_prior(scale: float, size: float, width: int, state: State, k: int, heavy: float) -> float:
    variance = prior_variance(scale, state.scalars[SLAB])
    return log_scale_prior(scale, state.global_scales[k], heavy) - 0.5 * (
        width * np.log(variance) + size / variance
    )

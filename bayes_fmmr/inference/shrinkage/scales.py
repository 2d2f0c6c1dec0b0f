"""Updates for what all features share: the global scales, the slab, and the covariance of effects, Psi.

Thousands of negligible effects pin these down if they are held fixed, though the data say nothing of them.
So each sweep marks the units with small scales at random. Their effects move along with a proposal and only
the likelihood judges it; the other effects stay, and their prior judges it.
"""

import numpy as np

from bayes_fmmr.inference.gibbs.parts import SLAB, Latent, accept
from bayes_fmmr.inference.shrinkage.covariances import log_spreads, update_factor, weighted_products
from bayes_fmmr.inference.shrinkage.state import Fixed, State, log_scale_prior, prior_variance, unit_size
from bayes_fmmr.model.linalg import invert_lower, product
from bayes_fmmr.model.priors import EFFECT_LOG_SD, SLAB_SHAPE, Priors
from bayes_fmmr.system.compiled import kernel

_FEW_UNITS = 1000


@kernel
def update_shrinkage(
    fixed: Fixed, priors: Priors, state: State, latent: Latent, precision: np.ndarray, fitted: np.ndarray
) -> None:
    """Make all these updates, and leave each layer's contribution to the mean in `fitted`."""
    B, scales, first = state.coefficients, state.scales, fixed.first_feature
    (q, n), whitener = latent.residuals.shape, invert_lower(state.effect_factor)
    small, sizes = np.zeros(scales.shape, np.bool_), np.zeros(scales.shape)
    for k in range(fixed.first_layer, len(B)):
        for j in range(first, B.shape[1]):
            for unit in range(scales.shape[2]):
                small[k, j, unit] = (
                    np.random.random() * _odds_large(scales[k, j, unit], priors.detectable) < 1.0
                )
                sizes[k, j, unit] = unit_size(B[k, j], whitener, unit, priors.per_feature)
    if priors.heavy:
        _update_slab(fixed, priors, state, sizes)
    faint = _split_means(fixed, B, small, fitted)
    growth, whole = np.ones(len(B)), np.zeros((q, n))
    for k in range(fixed.first_layer, 2):  # the shared term has one global scale, and the clusters another
        own, end = np.zeros((q, n)), len(B) if k else 1
        for m in range(k, end):
            for d in range(q):
                for i in range(n):
                    own[d, i] += latent.members[m, i] * faint[m * q + d, i]
        pulled, slope, curvature = product(precision, own), 0.0, 0.0
        for d in range(q):
            for i in range(n):
                slope += latent.precisions[i] * pulled[d, i] * (latent.residuals[d, i] + own[d, i])
                curvature += latent.precisions[i] * pulled[d, i] * own[d, i]
        factor = _draw_growth(priors, state, k, end, first, small, sizes, slope, curvature)
        for m in range(k, end):
            growth[m] = factor
            state.global_scales[m] *= factor
        for d in range(q):
            for i in range(n):
                latent.residuals[d, i] -= (growth[k] - 1.0) * own[d, i]
                whole[d, i] += growth[k] * own[d, i]
    _update_effect_factor(fixed, priors, state, latent, precision, small, whole)
    _carry_along(fixed, state, small, growth, product(state.effect_factor, whitener), faint, fitted)
    _slide(fixed, priors, state)
    if priors.heavy and scales.size <= _FEW_UNITS:
        _stretch(fixed, priors, state)


@kernel
def _odds_large(scale: float, detectable: float) -> float:
    """The reciprocal of the probability that a unit is marked as small."""
    return 1.0 + (scale / detectable) ** 2


@kernel
def _split_means(fixed: Fixed, B: np.ndarray, small: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Put the large units' means in `fitted`, and return the small ones' (layer * drug, padded line)."""
    design, (n_layers, q, n) = fixed.design, fitted.shape
    faint = np.zeros((n_layers * q, len(design)), np.float32)
    fitted.fill(0.0)
    for k in range(n_layers):
        for j in range(len(design) if k >= fixed.first_layer else fixed.first_feature):
            for d in range(q):
                effect = B[k, j, d]
                if small[k, j, min(d, small.shape[2] - 1)]:
                    faint[k * q + d, j] = effect
                elif effect != 0.0:
                    for i in range(n):
                        fitted[k, d, i] += effect * design[j, i]
    return np.dot(faint, design)


@kernel
def _draw_growth(
    priors: Priors,
    state: State,
    start: int,
    end: int,
    first: int,
    small: np.ndarray,
    sizes: np.ndarray,
    slope: float,
    curvature: float,
) -> float:
    """A factor for the global scale of the layers `start` to `end`, and for their small units."""
    scales, slab, width = state.scales, state.scalars[SLAB], len(state.noise_factor) // small.shape[2]
    growth, level = 1.0, -np.inf
    for attempt in range(4):
        proposed = growth * np.exp(
            min(attempt, 1) * np.random.standard_normal() * 0.8 * 0.1 ** np.random.random()
        )
        global_scale = proposed * state.global_scales[start]
        value = log_scale_prior(global_scale, priors.global_scale, 1.0) + proposed * (
            slope - 0.5 * proposed * curvature
        )
        marks, slabs = 1.0, 1.0  # products, to spare a logarithm for each unit
        for k in range(start, end):
            for j in range(first, scales.shape[1]):
                for unit in range(scales.shape[2]):
                    if not small[k, j, unit]:
                        value += log_scale_prior(scales[k, j, unit], global_scale, priors.heavy)
                        continue
                    scale = proposed * scales[k, j, unit]
                    marks *= _odds_large(scale, priors.detectable)
                    slabs *= 1.0 + scale * scale / slab
                    value -= 0.5 * proposed**2 * sizes[k, j, unit] / slab
                    if marks > 1e100 or slabs > 1e100:
                        value, marks, slabs = value + 0.5 * width * np.log(slabs) - np.log(marks), 1.0, 1.0
        value += 0.5 * width * np.log(slabs) - np.log(marks)
        if accept(value - level):
            growth, level = proposed, value
    return growth


@kernel
def _update_slab(fixed: Fixed, priors: Priors, state: State, sizes: np.ndarray) -> None:
    scales, level, width = state.scales, -np.inf, len(state.noise_factor) // sizes.shape[2]
    for attempt in range(3):
        slab = state.scalars[SLAB] * np.exp(min(attempt, 1) * 0.7 * np.random.standard_normal())
        value, slabs = _log_slab_prior(slab, priors.slab_scale), 1.0
        for k in range(fixed.first_layer, len(scales)):
            for j in range(fixed.first_feature, scales.shape[1]):
                for unit in range(scales.shape[2]):
                    slabs *= 1.0 + scales[k, j, unit] ** 2 / slab
                    value -= 0.5 * sizes[k, j, unit] / slab
                    if slabs > 1e100:
                        value, slabs = value + 0.5 * width * np.log(slabs), 1.0
        value += 0.5 * width * np.log(slabs)
        if accept(value - level):
            state.scalars[SLAB], level = slab, value


@kernel
def _log_slab_prior(slab: float, scale: float) -> float:
    """The density of log(slab)."""
    return -SLAB_SHAPE * (np.log(slab) + scale**2 / slab)


@kernel
def _update_effect_factor(
    fixed: Fixed,
    priors: Priors,
    state: State,
    latent: Latent,
    precision: np.ndarray,
    small: np.ndarray,
    whole: np.ndarray,
) -> None:
    """`whole` (drug, line) is the part of each line's mean that comes from small units."""
    B, q = state.coefficients, len(precision)
    scatter, counts = np.zeros((q, q)), np.zeros(q)
    for k in range(fixed.first_layer, len(B)):
        for j in range(fixed.first_feature, B.shape[1]):
            for d in range(q):
                unit = 0 if priors.per_feature else d
                if not small[k, j, unit]:
                    counts[d] += 1.0
                    weight = B[k, j, d] / prior_variance(state.scales[k, j, unit], state.scalars[SLAB])
                    for e in range(q):
                        scatter[d, e] += weight * B[k, j, e] * (priors.per_feature or d == e)
    standard = product(invert_lower(state.effect_factor), whole)
    for d in range(q):
        for i in range(whole.shape[1]):
            whole[d, i] += latent.residuals[d, i]
    cross = weighted_products(whole, standard, latent.precisions)
    gram = weighted_products(standard, standard, latent.precisions)
    centres = log_spreads(state.noise_factor)
    update_factor(
        state.effect_factor,
        scatter,
        counts,
        centres,
        EFFECT_LOG_SD**2,
        priors.per_feature,
        (precision, cross, gram),
    )


@kernel
def _carry_along(
    fixed: Fixed,
    state: State,
    small: np.ndarray,
    growth: np.ndarray,
    turn: np.ndarray,
    faint: np.ndarray,
    fitted: np.ndarray,
) -> None:
    """Apply each layer's `growth`, and the `turn` of Psi's factor, to the small units and their means."""
    B, (n_layers, q, n) = state.coefficients, fitted.shape
    for k in range(fixed.first_layer, n_layers):
        for j in range(fixed.first_feature, B.shape[1]):
            for d in range(q - 1, -1, -1):
                if small[k, j, min(d, small.shape[2] - 1)]:
                    total = 0.0
                    for e in range(d + 1):
                        total += turn[d, e] * B[k, j, e]
                    B[k, j, d] = growth[k] * total
                    if d < small.shape[2]:
                        state.scales[k, j, d] *= growth[k]
        for d in range(q):
            for e in range(d + 1):
                for i in range(n):
                    fitted[k, d, i] += growth[k] * turn[d, e] * faint[k * q + e, i]


@kernel
def _slide(fixed: Fixed, priors: Priors, state: State) -> None:
    """Trade the size of Psi against all the scales, which leaves the prior of the effects as it is."""
    step, factor = 0.4 * np.random.standard_normal(), state.effect_factor
    effect, noise, shrink, gain = log_spreads(factor), log_spreads(state.noise_factor), np.exp(-step), 0.0
    for d in range(len(factor)):
        gain -= step * (effect[d] - noise[d] + 0.5 * step) / EFFECT_LOG_SD**2
    for k in range(fixed.first_layer, 2):
        gain += log_scale_prior(shrink * state.global_scales[k], priors.global_scale, 1.0)
        gain -= log_scale_prior(state.global_scales[k], priors.global_scale, 1.0)
    slab = state.scalars[SLAB]
    if priors.heavy:
        gain += _log_slab_prior(shrink**2 * slab, priors.slab_scale) - _log_slab_prior(
            slab, priors.slab_scale
        )
    if accept(gain):
        state.scalars[SLAB] *= shrink**2
        for d in range(len(factor)):
            for e in range(d + 1):
                factor[d, e] /= shrink
        _rescale(state, fixed.first_layer, len(state.scales), fixed.first_feature, shrink)


@kernel
def _stretch(fixed: Fixed, priors: Priors, state: State) -> None:
    """Move a global scale and its units' scales, but no effect. It takes long steps where the slab rules."""
    B, scales, slab = state.coefficients, state.scales, state.scalars[SLAB]
    start, factor = np.random.randint(fixed.first_layer, 2), np.exp(np.random.standard_normal())
    end, width = len(B) if start else 1, B.shape[2] // scales.shape[2]
    gain = log_scale_prior(factor * state.global_scales[start], priors.global_scale, 1.0)
    gain -= log_scale_prior(state.global_scales[start], priors.global_scale, 1.0)
    whitener = invert_lower(state.effect_factor)
    for k in range(start, end):
        for j in range(fixed.first_feature, B.shape[1]):
            for unit in range(scales.shape[2]):
                was = prior_variance(scales[k, j, unit], slab)
                now = prior_variance(factor * scales[k, j, unit], slab)
                size = unit_size(B[k, j], whitener, unit, priors.per_feature)
                gain += 0.5 * (width * np.log(was / now) + size / was - size / now)
    if accept(gain):
        _rescale(state, start, end, fixed.first_feature, factor)


@kernel
def _rescale(state: State, start: int, end: int, first: int, factor: float) -> None:
    for k in range(start, end):
        state.global_scales[k] *= factor
        for j in range(first, state.scales.shape[1]):
            for unit in range(state.scales.shape[2]):
                state.scales[k, j, unit] *= factor

"""Updates of what all features share under a shrinkage prior: the global scales, the slab, and Psi.

Each sweep calls units with small scales *faint* at random. Their effects move along with a proposal, and the
others stay; see covariances.py.
"""

import numpy as np

from bayes_fmmr.inference.gibbs.covariances import update_effect_factor, widening_gain
from bayes_fmmr.inference.gibbs.state import SLAB, Fixed, State, layer_means, prior_variance
from bayes_fmmr.inference.gibbs.variates import accept, random_step
from bayes_fmmr.model.linalg import (
    add_outer,
    add_product,
    add_scaled,
    assign,
    dot,
    invert,
    invert_lower,
    sum_log1p,
)
from bayes_fmmr.model.priors import SLAB_SHAPE, Priors
from bayes_fmmr.system.compiled import kernel, kernel_in_place


@kernel_in_place
def local_density(local: float, heavy: float) -> float:
    """Of log(local): half-Cauchy with weight `heavy`, else Rayleigh, which makes normal effects Laplace."""
    square = local * local
    light = 0.0 if heavy == 1.0 else (1.0 - heavy) * square * np.exp(-0.5 * square)
    return light + heavy * local / (0.5 * np.pi * (1.0 + square))


@kernel_in_place
def log_scale_prior(scale: float, global_scale: float, heavy: float) -> float:
    local = scale / global_scale
    return np.log(local_density(local, heavy)) if heavy else 2.0 * np.log(local) - 0.5 * local * local


@kernel
def update_global_scales(fixed: Fixed, priors: Priors, state: State) -> None:
    B, scales = state.coefficients, state.scales
    q, n = state.residuals.shape
    _slide(priors, state)
    white = B.reshape((-1, q)) @ invert_lower(state.effect_factor).T
    sizes = (white * white).reshape((scales.size, -1)).sum(axis=1).reshape(scales.shape)  # b' Psi^-1 b
    if priors.heavy:
        _update_slab(priors, state, sizes)
    is_faint = np.zeros(scales.shape, np.bool_)
    clear = B.copy()
    scatter = np.zeros((q, q))
    counts = np.zeros(q)
    _split_effects(fixed, priors, state, is_faint, clear, scatter, counts, np.empty(q))
    means = state.fitted - layer_means(fixed.design, clear, n)
    precision = invert(state.noise_factor @ state.noise_factor.T)[0]
    growth = np.ones(len(B))
    whole = np.zeros((q, n))  # what the faint units add to each line's mean
    for start in range(0 if fixed.free[0, -1] else 1, 2):  # the clusters have one global scale
        end = len(B) if start else 1
        own = np.zeros((q, n))
        for k in range(start, end):
            for d in range(q):
                add_product(own[d], 1.0, state.members[k], means[k, d])
        pulled = (precision @ own).ravel()
        curvature = dot(pulled, own.ravel())
        slope = dot(pulled, state.residuals.ravel()) + curvature
        growth[start:end] = _draw_growth(priors, state, start, end, is_faint, sizes, slope, curvature)
        add_scaled(state.residuals.ravel(), 1.0 - growth[start], own.ravel())
        add_scaled(whole.ravel(), growth[start], own.ravel())
    turn = update_effect_factor(fixed, state, scatter, counts, whole, state.residuals)
    add_scaled(state.residuals.ravel(), 1.0, (whole - turn @ whole).ravel())
    for k in range(len(B)):
        assign(B[k], clear[k] + growth[k] * ((B[k] - clear[k]) @ turn.T))
        state.global_scales[k] *= growth[k]
        add_product(scales[k].ravel(), growth[k] - 1.0, scales[k].ravel(), is_faint[k].ravel())


@kernel_in_place
def _split_effects(
    fixed: Fixed,
    priors: Priors,
    state: State,
    is_faint: np.ndarray,
    clear: np.ndarray,
    scatter: np.ndarray,
    counts: np.ndarray,
    standard: np.ndarray,
) -> None:
    """Choose the faint units and zero them in `clear`. The others, over their prior SDs, join the scatter."""
    n_layers, n_columns, n_units = state.scales.shape
    width = len(counts) // n_units
    for k in range(0 if fixed.free[0, -1] else 1, n_layers):
        for j in range(fixed.first_feature, n_columns):
            for unit in range(n_units):
                scale = state.scales[k, j, unit]
                is_faint[k, j, unit] = np.random.random() * (1.0 + (scale / priors.detectable) ** 2) < 1.0
                for d in range(unit, unit + width):
                    clear[k, j, d] *= not is_faint[k, j, unit]
                    counts[d] += not is_faint[k, j, unit]
                    standard[d] = clear[k, j, d] / np.sqrt(prior_variance(scale, state.scalars[SLAB]))
            if n_units > 1 or not is_faint[k, j, 0]:
                add_outer(scatter, 1.0, standard)


@kernel
def _draw_growth(
    priors: Priors,
    state: State,
    start: int,
    end: int,
    is_faint: np.ndarray,
    sizes: np.ndarray,
    slope: float,
    curvature: float,
) -> float:
    """A factor for the global scale of the layers `start` to `end`, and for their faint units."""
    scales = state.scales[start:end].ravel()
    faint = is_faint[start:end].ravel()
    squares = scales[faint] ** 2
    others = scales[~faint & (scales > 0.0)]
    size = dot(sizes[start:end].ravel(), faint)
    slab = state.scalars[SLAB]
    width = len(state.residuals) // is_faint.shape[2]
    growth = 1.0
    level = -np.inf
    for attempt in range(4):  # the first only finds the current level
        proposed = growth * np.exp(min(attempt, 1) * 0.8 * random_step())
        global_scale = proposed * state.global_scales[start]
        value = log_scale_prior(global_scale, priors.global_scale, 1.0)
        value += proposed * (slope - 0.5 * proposed * curvature)
        value += 0.5 * (width * sum_log1p(proposed**2 / slab, squares) - proposed**2 * size / slab)
        value -= sum_log1p((proposed / priors.detectable) ** 2, squares)  # the chance of being called faint
        for scale in others:
            value += log_scale_prior(scale, global_scale, priors.heavy)
        if accept(value - level):
            growth, level = proposed, value
    return growth


@kernel
def _update_slab(priors: Priors, state: State, sizes: np.ndarray) -> None:
    """Walk in the slab, and in a global scale with its units' scales, which is free where the slab rules."""
    width = len(state.residuals) // sizes.shape[2]
    squares = state.scales**2
    size = sizes.ravel()[squares.ravel() > 0.0].sum()
    level = -np.inf
    for attempt in range(3):
        slab = state.scalars[SLAB] * np.exp(min(attempt, 1) * 0.7 * np.random.standard_normal())
        value = _log_slab_prior(priors, slab) + 0.5 * (
            width * sum_log1p(1.0 / slab, squares.ravel()) - size / slab
        )
        if accept(value - level):
            state.scalars[SLAB] = slab
            level = value
    start = int(np.random.random() < 0.5 or not squares[0, -1, 0])
    end = len(squares) if start else 1
    used = squares[start:end].ravel() > 0.0
    own = squares[start:end].ravel()[used]
    factor = np.exp(np.random.standard_normal())
    gain = _global_gain(priors, state, start, factor) - width * len(own) * np.log(factor)
    gain += 0.5 * width * sum_log1p(factor**2 / state.scalars[SLAB], own)
    gain -= 0.5 * width * sum_log1p(1.0 / state.scalars[SLAB], own)
    gain += 0.5 * (1.0 - factor**-2) * dot(sizes[start:end].ravel()[used], 1.0 / own)
    if accept(gain):
        _rescale(state, start, end, factor)


@kernel
def _slide(priors: Priors, state: State) -> None:
    """Trade the size of Psi against all the scales, which leaves the prior of the effects as it is."""
    step = 0.4 * np.random.standard_normal()
    factor = np.exp(-step)
    gain = widening_gain(state, step) + _global_gain(priors, state, 1, factor)
    if state.scales[0, -1, 0]:
        gain += _global_gain(priors, state, 0, factor)
    if priors.heavy:
        slab = state.scalars[SLAB]
        gain += _log_slab_prior(priors, factor**2 * slab) - _log_slab_prior(priors, slab)
    if accept(gain):
        state.scalars[SLAB] *= factor**2
        assign(state.effect_factor, state.effect_factor / factor)
        _rescale(state, 0 if state.scales[0, -1, 0] else 1, len(state.scales), factor)


@kernel
def _global_gain(priors: Priors, state: State, k: int, factor: float) -> float:
    """The change of the log prior if layer k's global scale grows by `factor`."""
    before = log_scale_prior(state.global_scales[k], priors.global_scale, 1.0)
    return log_scale_prior(factor * state.global_scales[k], priors.global_scale, 1.0) - before


@kernel
def _log_slab_prior(priors: Priors, slab: float) -> float:
    """The density of log(slab)."""
    return -SLAB_SHAPE * (np.log(slab) + priors.slab_scale**2 / slab)


@kernel
def _rescale(state: State, start: int, end: int, factor: float) -> None:
    for k in range(start, end):
        state.global_scales[k] *= factor
        add_scaled(state.scales[k].ravel(), factor - 1.0, state.scales[k].ravel())

"""The regression under a shrinkage prior: each feature's effects with their scale, swaps, and a block.

A *unit* is what has one local scale: a feature's effects on all the drugs, or one of them.
"""

import numpy as np

from bayes_fmmr.inference.gibbs.regression import (
    Regression,
    add_effects,
    exceeds,
    find_rows,
    plain_regression,
    propose_place,
    update_block,
)
from bayes_fmmr.inference.gibbs.scales import local_density, log_scale_prior, update_global_scales
from bayes_fmmr.inference.gibbs.state import SLAB, Fixed, State, prior_variance
from bayes_fmmr.inference.gibbs.variates import accept
from bayes_fmmr.model.linalg import add_product, add_scaled, dot, multiply
from bayes_fmmr.model.priors import Priors
from bayes_fmmr.system.compiled import kernel, kernel_in_place

_BLOCK_ROWS = 36  # features that are drawn jointly with the intercepts and covariates, ...
_BLOCK_RATE = 0.15  # ... in this share of the sweeps
_OVERRELAXATION = -0.85


@kernel
def update_regression(fixed: Fixed, priors: Priors, state: State) -> None:
    n_layers, _, q = state.coefficients.shape
    start = 0 if fixed.free[0, -1] else 1
    update_global_scales(fixed, priors, state)
    regression = plain_regression(fixed, state)
    column = np.empty(fixed.design.shape[1], np.float32)
    for k in range(start, n_layers):
        _update_layer(fixed, priors, state, regression, k, column, np.empty((3, q)))
    clear = 2.0 * priors.detectable
    rows = find_rows(state.scales, clear, start, n_layers)
    for r in range(len(rows)):
        k, j = rows[r, 0], rows[r, 1]
        state.inclusion[k, j] += 1.0
        m, h, balance = propose_place(state, k, j, start, n_layers)
        if not exceeds(state.scales, m, h, clear):
            _swap(priors, state, regression, k, j, m, h, balance)
    room = _BLOCK_ROWS if np.random.random() < _BLOCK_RATE else 0
    least = priors.detectable * (1.0 + 5.0 * np.random.random() ** 2)
    update_block(fixed, state, regression, n_layers, find_rows(state.scales, least, start, n_layers)[:room])


@kernel_in_place
def _update_layer(
    fixed: Fixed,
    priors: Priors,
    state: State,
    regression: Regression,
    k: int,
    column: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """For each unit, draw its scale with its effects integrated out, and then the effects."""
    B, ratios = state.coefficients, regression.ratios
    q = len(ratios)
    width = q // state.scales.shape[2]
    effects = scratch[0]
    scores = scratch[1]
    slopes = scratch[2]  # of the log likelihood where the unit's effects are zero
    for j in range(fixed.first_feature, len(fixed.design)):
        multiply(column, regression.members[k], regression.design[j])
        squares = dot(column, column)
        for d in range(q):
            effects[d] = dot(regression.whitener[d], B[k, j])
            scores[d] = dot(column, regression.residuals[d])
        for unit in range(state.scales.shape[2]):
            information = squares * regression.metric[unit, unit]
            proposed, odds = _propose_scale(priors, state.scales[k, j, unit], state.global_scales[k])
            before = prior_variance(state.scales[k, j, unit], state.scalars[SLAB])
            after = prior_variance(proposed, state.scalars[SLAB])
            evidence = 0.0
            for d in range(unit, unit + width):
                slopes[d] = information * effects[d] + dot(regression.metric[d], scores)
                was = 1.0 + information * before * ratios[d]
                now = 1.0 + information * after * ratios[d]
                evidence += 0.5 * slopes[d] ** 2 * ratios[d] * (after / now - before / was)
                odds *= np.sqrt(was / now)
            if np.random.random() < odds * np.exp(evidence):
                state.scales[k, j, unit] = proposed
            else:
                after = before
            for d in range(unit, unit + width):
                drawn = _draw_effect(
                    effects[d], slopes[d], information, before * ratios[d], after * ratios[d]
                )
                add_scaled(regression.residuals[d], effects[d] - drawn, column)
                scores[d] += squares * (effects[d] - drawn)
                effects[d] = drawn
        for d in range(q):
            B[k, j, d] = dot(regression.basis[d], effects)


@kernel_in_place
def _draw_effect(effect: float, slope: float, information: float, before: float, after: float) -> float:
    """From its normal conditional, as its prior variance goes from `before` to `after`.

    Overrelaxation (Adler, 1981) offsets the drag of the patterns on well-measured effects.
    """
    was = before / (1.0 + information * before)
    now = after / (1.0 + information * after)
    carried = _OVERRELAXATION * information * now
    shock = carried * (effect - was * slope) / np.sqrt(was)
    shock += np.sqrt(1.0 - carried * carried) * np.random.standard_normal()
    return now * slope + np.sqrt(now) * shock


@kernel_in_place
def _propose_scale(priors: Priors, current: float, global_scale: float) -> tuple[float, float]:
    """A new scale, and the ratio of prior over proposal at it to that at the current one.

    A heavy prior also proposes from a half-Cauchy as wide as a clear effect, which it seldom reaches itself.
    """
    heavy = priors.heavy
    wide = 4.0 * max(priors.detectable, global_scale)
    choice = np.random.random()
    if choice < 0.25:
        proposed = current * np.exp(8.0 * choice - 1.0)
        gain = log_scale_prior(proposed, global_scale, heavy) - log_scale_prior(current, global_scale, heavy)
        return proposed, np.exp(gain)
    uniform = 1.0 - np.random.random()
    if heavy and choice < 0.5 + 0.5 * heavy:
        proposed = (wide if choice < 0.5 else global_scale) * np.tan(0.5 * np.pi * uniform)
    else:
        proposed = global_scale * np.sqrt(1e-300 - 2.0 * np.log(uniform))
    if not heavy:
        return proposed, 1.0
    was = 2.0 + local_density(current / wide, 1.0) / local_density(current / global_scale, heavy)
    now = 2.0 + local_density(proposed / wide, 1.0) / local_density(proposed / global_scale, heavy)
    return proposed, was / now


@kernel
def _swap(
    priors: Priors, state: State, regression: Regression, k: int, j: int, m: int, h: int, balance: float
) -> None:
    """Offer column j of layer k and column h of layer m to exchange their effects and scales."""
    B, scales, design = state.coefficients, state.scales, regression.design
    sign = -1.0 if dot(design[j], design[h]) < 0.0 else 1.0
    change = sign * B[m, h] - B[k, j]
    white = regression.whitener @ change
    pulled = regression.metric @ white
    direction = np.zeros(design.shape[1], np.float32)  # along which the mean moves
    add_product(direction, 1.0, regression.members[k], design[j])
    add_product(direction, -sign, regression.members[m], design[h])
    gain = balance - 0.5 * dot(direction, direction) * dot(white, pulled)
    for d in range(len(change)):
        gain += pulled[d] * dot(direction, regression.residuals[d])
    for unit in range(scales.shape[2] if k != m else 0):
        for scale, side in ((scales[m, h, unit], 1.0), (scales[k, j, unit], -1.0)):
            gain += side * log_scale_prior(scale, state.global_scales[k], priors.heavy)
            gain -= side * log_scale_prior(scale, state.global_scales[m], priors.heavy)
    if accept(gain):
        add_effects(regression, state, k, j, 1.0, change)
        add_effects(regression, state, m, h, -sign, change)
        for unit in range(scales.shape[2]):
            scales[k, j, unit], scales[m, h, unit] = scales[m, h, unit], scales[k, j, unit]

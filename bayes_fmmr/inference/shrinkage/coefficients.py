"""Updates for the coefficients: one feature at a time, swaps between features, and a block of the largest."""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.inference.gibbs.parts import SLAB, Latent, accept, draw_normal
from bayes_fmmr.inference.shrinkage.state import Fixed, State, local_density, log_scale_prior, prior_variance
from bayes_fmmr.model.linalg import assign, eigen, invert_lower, product, sandwich, transpose
from bayes_fmmr.model.priors import Priors
from bayes_fmmr.system.compiled import kernel, kernel_in_place

_BLOCK_SIZE = 110  # penalised coefficients that are drawn jointly
_BLOCK_RATE = 0.15  # how often they are: otherwise the block holds only the intercepts and covariates
_OVERRELAXATION = -0.85


class Row(NamedTuple):
    """One feature in the working basis of the drugs. The vectors are (drug,)."""

    effects: np.ndarray
    old: np.ndarray
    sums: np.ndarray  # of the feature times the weighted residuals
    pull: np.ndarray  # the log-likelihood's slope where the unit's effects are zero
    metric: np.ndarray  # the noise precision
    spreads: np.ndarray  # Psi's diagonal


@kernel
def update_features(
    fixed: Fixed, priors: Priors, state: State, latent: Latent, precision: np.ndarray
) -> None:
    """For each unit, draw its scale with its effects integrated out, and then the effects.

    With one scale per feature, the drugs are rotated so that Sigma is the identity and Psi is diagonal.
    """
    design, B, (q, n) = fixed.design, state.coefficients, latent.residuals.shape
    into, back, metric, spreads = _rotation(state, priors.per_feature, precision)
    residuals, width = product(into, latent.residuals), q if priors.per_feature else 1
    lines = np.zeros((q + 2, design.shape[1]), np.float32)
    weighted, weight, column = lines[:q], lines[q], lines[q + 1]
    row = Row(np.empty(q), np.empty(q), np.empty(q), np.empty(q), metric, spreads)
    for k in range(fixed.first_layer, len(B)):
        for i in range(n):
            weight[i] = latent.members[k, i] * latent.precisions[i]
            for d in range(q):
                weighted[d, i] = weight[i] * residuals[d, i]
        for j in range(fixed.first_feature, len(design)):
            squares = _read_row(design[j], weight, weighted, into, B[k, j], column, row)
            for first in range(0, q, width):
                was, now = update_scale(priors, state, k, j, first, width, squares, row)
                draw_unit(first, width, squares, was, now, row)
            _write_row(column, back, row, weighted, B[k, j])
        for d in range(q):
            for i in range(n):
                if weight[i] > 0.0:
                    residuals[d, i] = weighted[d, i] / weight[i]
    assign(latent.residuals, product(back, residuals))


@kernel_in_place
def update_scale(
    priors: Priors, state: State, k: int, j: int, first: int, width: int, squares: float, row: Row
) -> tuple[float, float]:
    """A Metropolis step for the scale of the unit that begins at drug `first`, its effects integrated out.

    Returns the unit's prior variance before and after.
    """
    effects, _, sums, pull, metric, spreads = row
    for d in range(first, first + width):
        pull[d] = squares * metric[d, d] * effects[d]
        for e in range(len(sums)):
            pull[d] += metric[d, e] * sums[e]
    information, current, slab = (
        squares * metric[first, first],
        state.scales[k, j, first],
        state.scalars[SLAB],
    )
    proposed, odds = _propose_scale(current, state.global_scales[k], priors.detectable, priors.heavy)
    before, after, evidence = prior_variance(current, slab), prior_variance(proposed, slab), 0.0
    for d in range(first, first + width):
        was, now = 1.0 + information * before * spreads[d], 1.0 + information * after * spreads[d]
        evidence += 0.5 * pull[d] ** 2 * spreads[d] * (after / now - before / was)
        odds *= np.sqrt(was / now)
    if np.random.random() < odds * np.exp(evidence):
        state.scales[k, j, first] = proposed
        return before, after
    return before, before


@kernel_in_place
def draw_unit(first: int, width: int, squares: float, before: float, after: float, row: Row) -> None:
    """Draw a unit's effects from their normal conditional, given its new prior variance `after`."""
    effects, old, sums, pull, metric, spreads = row
    information = squares * metric[first, first]
    for d in range(first, first + width):
        was = before * spreads[d] / (1.0 + information * before * spreads[d])
        now = after * spreads[d] / (1.0 + information * after * spreads[d])
        # Overrelaxation (Adler, 1981) offsets the drag of the patterns on well-measured effects.
        carried = _OVERRELAXATION * information * now
        shock = carried * (effects[d] - was * pull[d]) / np.sqrt(was)
        shock += np.sqrt(1.0 - carried * carried) * np.random.standard_normal()
        effects[d] = now * pull[d] + np.sqrt(now) * shock
        sums[d] -= squares * (effects[d] - old[d])


@kernel_in_place
def _read_row(
    x: np.ndarray,
    weight: np.ndarray,
    weighted: np.ndarray,
    into: np.ndarray,
    b: np.ndarray,
    column: np.ndarray,
    row: Row,
) -> float:
    """Fill `row` and the weighted `column` for a feature x with effects b. Returns its sum of squares."""
    squares = np.float32(0.0)
    for i in range(len(x)):
        column[i] = weight[i] * x[i]
        squares += column[i] * x[i]
    for d in range(len(b)):
        total, effect = np.float32(0.0), 0.0
        for i in range(len(x)):
            total += x[i] * weighted[d, i]
        for e in range(len(b)):
            effect += into[d, e] * b[e]
        row.sums[d], row.effects[d], row.old[d] = total, effect, effect
    return float(squares)


@kernel_in_place
def _write_row(column: np.ndarray, back: np.ndarray, row: Row, weighted: np.ndarray, b: np.ndarray) -> None:
    for d in range(len(b)):
        change = np.float32(row.effects[d] - row.old[d])
        for i in range(len(column)):
            weighted[d, i] -= change * column[i]
        b[d] = 0.0
        for e in range(len(b)):
            b[d] += back[d, e] * row.effects[e]


@kernel
def _rotation(
    state: State, per_feature: bool, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The maps into and out of the working basis, and there the noise precision and Psi's diagonal."""
    q = len(precision)
    identity, spreads = np.zeros((q, q)), np.empty(q)
    for d in range(q):
        identity[d, d], spreads[d] = 1.0, state.effect_factor[d, d] ** 2
    if not per_feature:
        return identity, identity, precision, spreads
    whitener = invert_lower(state.noise_factor)
    values, vectors = eigen(sandwich(product(whitener, state.effect_factor), identity))
    for d in range(q):
        spreads[d] = max(values[d], 1e-30)
    return product(transpose(vectors), whitener), product(state.noise_factor, vectors), identity, spreads


@kernel
def _propose_scale(
    current: float, global_scale: float, detectable: float, heavy: float
) -> tuple[float, float]:
    """A new scale, and the ratio of prior over proposal at it to that at the current one.

    A heavy prior also proposes from a half-Cauchy as wide as a clear effect, which it seldom reaches itself.
    """
    wide, choice = max(4.0 * detectable, 4.0 * global_scale), np.random.random()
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
def swap_features(fixed: Fixed, priors: Priors, state: State, latent: Latent, precision: np.ndarray) -> None:
    """Offer to exchange effects and scales between correlated features, and between two layers of a feature.

    One feature at a time cannot do this: it would pass through states where both or neither have the effect.
    """
    scales, pairs, n_layers = state.scales, fixed.pairs, len(state.scales)
    large = np.zeros(scales.shape[:2], np.bool_)
    for k in range(fixed.first_layer, n_layers):
        for j in range(fixed.first_feature, scales.shape[1]):
            for unit in range(scales.shape[2]):
                large[k, j] |= scales[k, j, unit] > 2.0 * priors.detectable
    choices = n_layers - fixed.first_layer
    start = np.random.randint(0, choices)
    one = fixed.first_layer + start
    other = fixed.first_layer + (start + 1 + np.random.randint(0, max(choices - 1, 1))) % choices
    for attempt in range(len(pairs) * choices + (choices > 1) * scales.shape[1]):
        if attempt < len(pairs) * choices:
            k = m = fixed.first_layer + attempt // len(pairs)
            pair = attempt % len(pairs)
            j, h, sign = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
        else:
            k, m, j, sign = one, other, attempt - len(pairs) * choices, 1
            h = j
        # The condition is the same after a swap, so skipping the other pairs keeps the move reversible.
        if large[k, j] == large[m, h] or np.random.random() >= 0.5:
            continue
        if _swap(fixed.design, state, latent, precision, priors.heavy, (k, j), (m, h), sign):
            large[k, j], large[m, h] = large[m, h], large[k, j]


@kernel
def _swap(
    design: np.ndarray,
    state: State,
    latent: Latent,
    precision: np.ndarray,
    heavy: float,
    here: tuple[int, int],
    there: tuple[int, int],
    sign: int,
) -> bool:
    (k, j), (m, h), B, scales = here, there, state.coefficients, state.scales
    members, precisions, residuals = latent
    q, n = residuals.shape
    # Row (k, j) gains `change` and row (m, h) loses sign * change, so the mean moves along one direction.
    direction, squares, gain = np.empty(n), 0.0, 0.0
    for i in range(n):
        direction[i] = members[k, i] * design[j, i] - sign * members[m, i] * design[h, i]
        squares += precisions[i] * direction[i] ** 2
    for d in range(q):
        total, change = 0.0, sign * B[m, h, d] - B[k, j, d]
        for i in range(n):
            total += precisions[i] * direction[i] * residuals[d, i]
        for e in range(q):
            gain += (sign * B[m, h, e] - B[k, j, e]) * precision[d, e] * (total - 0.5 * squares * change)
    for unit in range(scales.shape[2] * (k != m)):
        for scale, turn in ((scales[m, h, unit], 1.0), (scales[k, j, unit], -1.0)):
            gain += turn * log_scale_prior(scale, state.global_scales[k], heavy)
            gain -= turn * log_scale_prior(scale, state.global_scales[m], heavy)
    if not accept(gain):
        return False
    for d in range(q):
        change = sign * B[m, h, d] - B[k, j, d]
        for i in range(n):
            residuals[d, i] -= change * direction[i]
        B[k, j, d], B[m, h, d] = sign * B[m, h, d], sign * B[k, j, d]
    for unit in range(scales.shape[2]):
        scales[k, j, unit], scales[m, h, unit] = scales[m, h, unit], scales[k, j, unit]
    return True


@kernel
def update_block(fixed: Fixed, priors: Priors, state: State, latent: Latent, precision: np.ndarray) -> None:
    """Draw jointly the intercepts, the covariates and some rows with large scales, across the layers."""
    design, B, (members, precisions, residuals) = fixed.design, state.coefficients, latent
    q, n = residuals.shape
    room = _BLOCK_SIZE // q if np.random.random() < _BLOCK_RATE else 0
    layer, column = _choose_rows(fixed, state.scales, priors.detectable, room)
    if len(layer) == 0:
        return
    rows, weighted = np.empty((len(layer), n)), np.empty((len(layer) + q, n))
    for r in range(len(layer)):
        for i in range(n):
            rows[r, i] = members[layer[r], i] * design[column[r], i]
            weighted[r, i] = precisions[i] * rows[r, i]
    pulled = product(precision, residuals)
    for d in range(q):
        for i in range(n):
            weighted[len(layer) + d, i] = precisions[i] * pulled[d, i]
    sums = np.dot(weighted, rows.T)
    whitener = invert_lower(state.effect_factor)
    effect_precision = product(transpose(whitener), whitener)
    information, step = np.empty((len(layer) * q, len(layer) * q)), np.empty(len(layer) * q)
    for r in range(len(layer)):
        k, j = layer[r], column[r]
        for d in range(q):
            step[r * q + d] = sums[len(layer) + d, r]
            for t in range(r + 1):
                for e in range(q):
                    information[r * q + d, t * q + e] = sums[r, t] * precision[d, e]
            for e in range(q):
                if j < fixed.first_feature:
                    prior = (d == e) / priors.unshrunk_sd[j] ** 2
                else:
                    scale = state.scales[k, j, 0 if priors.per_feature else d]
                    prior = effect_precision[d, e] / prior_variance(scale, state.scalars[SLAB])
                information[r * q + d, r * q + e] += prior
                step[r * q + d] -= prior * B[k, j, e]
    if draw_normal(information, step):
        for r in range(len(layer)):
            for d in range(q):
                change = step[r * q + d]
                B[layer[r], column[r], d] += change
                for i in range(n):
                    residuals[d, i] -= change * rows[r, i]


@kernel
def _choose_rows(
    fixed: Fixed, scales: np.ndarray, detectable: float, room: int
) -> tuple[np.ndarray, np.ndarray]:
    """The unshrunk rows, and a random `room` of those with large scales. The choice ignores the effects."""
    n_layers, first = len(scales), fixed.first_feature
    layer, column = np.empty(n_layers * first + room, np.int64), np.empty(n_layers * first + room, np.int64)
    unshrunk, seen, least = 0, 0, detectable * (1.0 + 5.0 * np.random.random() ** 2)
    for k in range(n_layers):
        for j in range(first):
            if fixed.free[k, j]:
                layer[unshrunk], column[unshrunk] = k, j
                unshrunk += 1
    for k in range(fixed.first_layer, n_layers if room else 0):
        for j in range(first, scales.shape[1]):
            large = False
            for unit in range(scales.shape[2]):
                large |= scales[k, j, unit] > least
            if large:  # reservoir sampling
                place = seen if seen < room else np.random.randint(0, seen + 1)
                seen += 1
                if place < room:
                    layer[unshrunk + place], column[unshrunk + place] = k, j
    return layer[: unshrunk + min(seen, room)], column[: unshrunk + min(seen, room)]

"""Updates of the effects, given the markers: a joint block, the groupings' scales, and the background."""

import numpy as np

from bayes_fmmr.inference.gibbs.parts import accept, draw_normal
from bayes_fmmr.inference.markers.state import (
    BACKGROUND,
    LEVEL_SCALES,
    Fixed,
    Regression,
    State,
    count_marks,
    find_markers,
    shift,
    whitened,
)
from bayes_fmmr.model.linalg import assign, cholesky, product, transpose
from bayes_fmmr.model.marker_prior import TYPE_LOG_SD, TYPE_MEDIAN, TYPE_SHARES, TYPE_SIZES, MarkerPrior
from bayes_fmmr.system.compiled import kernel

_BLOCK_MARKERS = 24


@kernel
def update_effects(
    fixed: Fixed, prior: MarkerPrior, state: State, regression: Regression, start: int, end: int
) -> None:
    """Draw jointly the covariates of the layers before `end`, and markers of those from `start`.

    Only markers of all the drugs join, since the others tie the whitened drugs together.
    """
    design, members, weights, residuals, whitener = regression
    markers, q, n = find_markers(state.sizes, start, end), len(whitener), design.shape[1]
    rows, count = np.empty((end * fixed.first_feature + _BLOCK_MARKERS, 2), np.int64), 0
    for k in range(end):
        for j in range(fixed.first_feature):
            rows[count, 0], rows[count, 1] = k, j
            count += fixed.free[k, j]
    for r in range(min(len(markers), _BLOCK_MARKERS)):
        rows[count, 0], rows[count, 1] = markers[r, 0], markers[r, 1]
        count += count_marks(state.coefficients[markers[r, 0], markers[r, 1]]) == q
    information, step, changes = np.empty((count, count)), np.empty(count), np.empty((count, q))
    weighted = np.empty(n, np.float32)
    for d in range(q if count else 0):
        for r in range(count):
            k, j, total = rows[r, 0], rows[r, 1], np.float32(0.0)
            for i in range(n):
                weighted[i] = weights[d, i] * members[k, i] * design[j, i]
                total += weighted[i] * residuals[d, i]
            size = state.sizes[k, j]
            variance = prior.slab[j] * size**2 * state.ratios[d] if size else state.variances[j]
            step[r] = total - whitened(whitener, state.coefficients, k, j, d) / variance
            for t in range(r + 1):
                m, h, total = rows[t, 0], rows[t, 1], np.float32(0.0)
                for i in range(n):
                    total += weighted[i] * members[m, i] * design[h, i]
                information[r, t] = total + (r == t) / variance
        drawn = draw_normal(information, step)
        for r in range(count):
            changes[r, d] = step[r] * drawn
    changes = product(changes, transpose(state.basis))
    for r in range(count):
        shift(regression, state, rows[r, 0], rows[r, 1], changes[r])


@kernel
def update_level_scale(prior: MarkerPrior, state: State, regression: Regression, grouping: int) -> None:
    """Walk in the scale of a grouping's effects, with the effects held and with them growing along.

    The first moves well when the data fix the effects, and the second when they do not.
    """
    design, _, weights, residuals, whitener = regression
    levels, q = np.flatnonzero(prior.groupings == grouping), len(whitener)
    scale = state.scalars[LEVEL_SCALES + grouping]
    term, sizes, squares = np.zeros(residuals.shape, np.float32), np.empty(len(levels)), 0.0
    for t in range(len(levels)):
        j, own = levels[t], 0.0
        for d in range(q):
            effect = np.float32(whitened(whitener, state.coefficients, 0, j, d))
            own += effect**2 / prior.slab[j]
            for i in range(design.shape[1]):
                term[d, i] += effect * design[j, i]
        usual, far = TYPE_SIZES[0], TYPE_SIZES[1]
        log_odds = 0.5 * own / scale**2 * (1.0 / usual**2 - 1.0 / far**2) - q * np.log(far / usual)
        odds = TYPE_SHARES[1] / TYPE_SHARES[0] * np.exp(log_odds)
        sizes[t] = usual if np.random.random() * (1.0 + odds) < 1.0 else far
        squares += own / sizes[t] ** 2
    score = information = 0.0
    for d in range(q):
        for i in range(design.shape[1]):
            score += weights[d, i] * term[d, i] * residuals[d, i]
            information += weights[d, i] * term[d, i] ** 2
    grown = 1.0
    for attempt in range(8):
        step = np.random.standard_normal() * 0.1 ** np.random.random()
        place, growth = np.log(scale / TYPE_MEDIAN), np.exp(step) if attempt % 2 else 1.0
        gain = 0.5 * (place**2 - (place + step) ** 2) / TYPE_LOG_SD**2
        if attempt % 2:
            gain += grown * (growth - 1.0) * (score + information * (1.0 - 0.5 * grown * (growth + 1.0)))
        else:
            gain += (
                0.5 * squares * (grown / scale) ** 2 * (1.0 - np.exp(-2.0 * step)) - len(levels) * q * step
            )
        if accept(gain):
            scale, grown = scale * np.exp(step), grown * growth
    state.scalars[LEVEL_SCALES + grouping] = scale
    for t in range(len(levels)):
        state.variances[levels[t]] = prior.slab[levels[t]] * (scale * sizes[t]) ** 2
        for d in range(q):
            state.coefficients[0, levels[t], d] *= grown
    for d in range(q):
        for i in range(design.shape[1]):
            residuals[d, i] -= (grown - 1.0) * term[d, i]


@kernel
def integrate_background(fixed: Fixed, state: State, plain: Regression) -> Regression:
    """The regression on rotated lines, in which the background has joined the noise."""
    vectors, unexplained, (q, n) = fixed.eigenvectors, state.unexplained, state.background.shape
    residuals, weights = plain.residuals, np.zeros(unexplained.shape, np.float32)
    for d in range(q):
        for e in range(q):
            for i in range(n):
                residuals[d, i] += plain.whitener[d, e] * state.background[e, i]
    for r in range(len(fixed.eigenvalues)):
        for d in range(q):
            total = np.float32(0.0)
            for i in range(vectors.shape[1]):
                total += vectors[r, i] * residuals[d, i]
            unexplained[d, r] = total
            weights[d, r] = 1.0 / (
                1.0 + state.scalars[BACKGROUND] ** 2 * state.ratios[d] * fixed.eigenvalues[r]
            )
    if len(fixed.eigenvalues) < n:
        assign(state.off_axes, cholesky(_scatter_between(residuals, unexplained)))
    everyone = np.ones((len(plain.members), unexplained.shape[1]), np.float32)
    return Regression(fixed.rotated, everyone, weights, unexplained, plain.whitener)


@kernel
def _scatter_between(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    """(drug, drug): the scatter of `whole` less that of `part`, kept positive against their rounding."""
    scatter = np.zeros((len(whole), len(whole)))
    for d in range(len(whole)):
        for e in range(d + 1):
            total = 0.0
            for i in range(whole.shape[1]):
                total += np.float64(whole[d, i]) * whole[e, i]
            total *= 1.0 + 1e-5 * (d == e)
            for r in range(part.shape[1]):
                total -= np.float64(part[d, r]) * part[e, r]
            scatter[d, e] = scatter[e, d] = total
    return scatter


@kernel
def draw_background(fixed: Fixed, state: State) -> None:
    """Share each rotated residual out between the background and the noise, and rotate back."""
    vectors, (q, n), n_axes = fixed.eigenvectors, state.background.shape, len(fixed.eigenvalues)
    total, drawn = np.zeros((q, vectors.shape[1]), np.float32), np.zeros(4, np.float32)
    for r in range(0, n_axes, 4):  # four at a time, to write `total` less often; the rest are padding
        for d in range(q):
            for t in range(min(4, n_axes - r)):
                variance = state.scalars[BACKGROUND] ** 2 * state.ratios[d] * fixed.eigenvalues[r + t]
                share = variance / (1.0 + variance)
                drawn[t] = share * state.unexplained[d, r + t] + np.sqrt(share) * np.random.standard_normal()
            a, b, c, e = drawn[0], drawn[1], drawn[2], drawn[3]
            for i in range(vectors.shape[1]):
                total[d, i] += (
                    a * vectors[r, i] + b * vectors[r + 1, i] + c * vectors[r + 2, i] + e * vectors[r + 3, i]
                )
    state.background.fill(0.0)
    for d in range(q):
        for e in range(q):
            for i in range(n):
                state.background[d, i] += state.basis[d, e] * total[e, i]

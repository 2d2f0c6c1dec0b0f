"""Updates of the effects, given which features are markers: a joint block, and the background."""

import numpy as np

from bayes_fmmr.compiled import kernel
from bayes_fmmr.inference.gibbs.coefficients import draw_normal
from bayes_fmmr.inference.markers.state import (
    BACKGROUND,
    Fixed,
    Regression,
    State,
    find_markers,
    shift,
    whitened,
)
from bayes_fmmr.model.marker_prior import MarkerPrior

_BLOCK_MARKERS = 24


@kernel
def update_effects(
    fixed: Fixed, prior: MarkerPrior, state: State, regression: Regression, start: int, end: int
) -> None:
    """Draw jointly the unshrunk effects of the layers before `end`, and markers of those from `start`."""
    design, members, weights, residuals, whitener = regression
    markers, q, n = find_markers(state.sizes, start, end), len(whitener), design.shape[1]
    rows, count = np.empty((end * fixed.first_feature + _BLOCK_MARKERS, 2), np.int64), 0
    for k in range(end):
        for j in range(fixed.first_feature):
            rows[count, 0], rows[count, 1] = k, j
            count += fixed.free[k, j]
    for r in range(min(len(markers), _BLOCK_MARKERS)):
        rows[count, 0], rows[count, 1] = markers[r, 0], markers[r, 1]
        count += 1
    information, step, changes = np.empty((count, count)), np.empty(count), np.empty((count, q))
    weighted = np.empty(n, np.float32)
    for d in range(q if count else 0):
        for r in range(count):
            k, j, total = rows[r, 0], rows[r, 1], np.float32(0.0)
            for i in range(n):
                weighted[i] = weights[d, i] * members[k, i] * design[j, i]
                total += weighted[i] * residuals[d, i]
            variance = prior.slab[j] * (
                state.sizes[k, j] ** 2 * state.ratios[d] if state.sizes[k, j] else 1.0
            )
            step[r] = total - whitened(whitener, state.coefficients, k, j, d) / variance
            for t in range(r + 1):
                m, h, total = rows[t, 0], rows[t, 1], np.float32(0.0)
                for i in range(n):
                    total += weighted[i] * members[m, i] * design[h, i]
                information[r, t] = total + (r == t) / variance
        drawn = draw_normal(information, step)
        for r in range(count):
            changes[r, d] = step[r] * drawn
    for r in range(count):
        shift(regression, state, rows[r, 0], rows[r, 1], changes[r])


@kernel
def integrate_background(fixed: Fixed, state: State, plain: Regression) -> Regression:
    """The regression on rotated lines, in which the background has joined the noise."""
    vectors, unexplained, (q, n) = fixed.eigenvectors, state.unexplained, state.background.shape
    residuals, weights = plain.residuals, np.zeros(unexplained.shape, np.float32)
    for d in range(q):
        for e in range(q):
            for i in range(n):
                residuals[d, i] += plain.whitener[d, e] * state.background[e, i]
    for r in range(n):
        for d in range(q):
            total = np.float32(0.0)
            for i in range(vectors.shape[1]):
                total += vectors[r, i] * residuals[d, i]
            unexplained[d, r] = total
            weights[d, r] = 1.0 / (
                1.0 + state.scalars[BACKGROUND] ** 2 * state.ratios[d] * fixed.eigenvalues[r]
            )
    everyone = np.ones(plain.members.shape, np.float32)
    return Regression(fixed.rotated, everyone, weights, unexplained, plain.whitener)


@kernel
def draw_background(fixed: Fixed, state: State) -> None:
    """Share each rotated residual out between the background and the noise, and rotate back."""
    vectors, (q, n) = fixed.eigenvectors, state.background.shape
    total, drawn = np.zeros(state.unexplained.shape, np.float32), np.zeros(4, np.float32)
    for r in range(0, n, 4):  # four eigenvectors at a time, to write `total` less often; the rest are padding
        for d in range(q):
            for t in range(min(4, n - r)):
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

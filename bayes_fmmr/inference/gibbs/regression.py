"""The regression that is left once the lines are complete, and the updates of it that every prior uses."""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.inference.gibbs.state import SLAB, Fixed, State, covariate_precision, prior_variance
from bayes_fmmr.inference.gibbs.variates import draw_normal, random_index
from bayes_fmmr.model.linalg import add_product, add_scaled, dot, invert_lower, multiply, sandwich
from bayes_fmmr.system.compiled import kernel, kernel_in_place


class Regression(NamedTuple):
    """The drugs are in a basis where Psi is diagonal, and with one scale for each feature Sigma is white.

    The rows of the data are either lines or axes.
    """

    design: np.ndarray  # (column, padded line), single precision like the next three
    members: np.ndarray  # (layer, padded line)
    weights: np.ndarray  # (drug, padded line)
    residuals: np.ndarray  # (drug, padded line)
    basis: np.ndarray  # (drug, drug)
    whitener: np.ndarray  # its inverse
    metric: np.ndarray  # (drug, drug) Sigma's inverse in the basis
    ratios: np.ndarray  # (drug,) Psi's diagonal in the basis
    effect_covariance: np.ndarray  # Psi itself


@kernel
def plain_regression(fixed: Fixed, state: State) -> Regression:
    """On the lines, given the background."""
    q, n = state.residuals.shape
    root = fixed.mixing @ state.effect_factor
    covariance = root @ root.T
    whitener = invert_lower(state.noise_factor)
    if fixed.per_feature:
        ratios, vectors = np.linalg.eigh(sandwich(whitener, covariance))
        basis = state.noise_factor @ vectors
        whitener = vectors.T @ whitener
        metric = np.eye(q)
    else:
        ratios = np.diag(covariance).copy()
        metric = whitener.T @ whitener
        basis = np.eye(q)
        whitener = np.eye(q)
    members = np.zeros((len(state.members), fixed.design.shape[1]), np.float32)
    for k in range(len(members)):
        add_scaled(members[k, :n], 1.0, state.members[k])
    residuals = np.zeros((q, fixed.design.shape[1]), np.float32)
    white = whitener @ state.residuals
    for d in range(q):
        add_scaled(residuals[d, :n], 1.0, white[d])
        ratios[d] = max(ratios[d], 1e-30)  # rounding
    weights = np.ones(residuals.shape, np.float32)
    return Regression(fixed.design, members, weights, residuals, basis, whitener, metric, ratios, covariance)


@kernel_in_place
def add_effects(
    regression: Regression, state: State, k: int, j: int, factor: float, change: np.ndarray
) -> None:
    """Add a multiple of `change` (drug,) to the effects of column j in layer k, and update the residuals."""
    for d in range(len(change)):
        step = factor * dot(regression.whitener[d], change)
        add_product(regression.residuals[d], -step, regression.members[k], regression.design[j])
    add_scaled(state.coefficients[k, j], factor, change)


@kernel
def find_rows(scales: np.ndarray, least: float, start: int, end: int) -> np.ndarray:
    """(row, 2): layer and column where a scale is above `least`, in the layers `start` to `end`, shuffled."""
    found = np.empty(((end - start) * scales.shape[1], 2), np.int64)
    count = 0
    for k in range(start, end):
        for j in range(scales.shape[1]):
            if exceeds(scales, k, j, least):
                place = random_index(count + 1)
                found[count, 0], found[count, 1] = found[place, 0], found[place, 1]
                found[place, 0], found[place, 1] = k, j
                count += 1
    return found[:count]


@kernel_in_place
def exceeds(scales: np.ndarray, k: int, j: int, least: float) -> bool:
    above = False
    for unit in range(scales.shape[2]):
        above |= scales[k, j, unit] > least
    return above


@kernel_in_place
def propose_place(state: State, k: int, j: int, start: int, end: int) -> tuple[int, int, float]:
    """Another layer from `start` to `end`, or a correlated column, with the log of Hastings's ratio.

    One feature at a time cannot move an effect: it would pass through states where both or neither have it.
    """
    if np.random.random() * (end - start) > 1.0:
        return start + random_index(end - start), j, 0.0
    choices = state.offsets[j + 1] - state.offsets[j]
    if not choices:
        return k, j, 0.0
    h = state.neighbours[state.offsets[j] + random_index(choices)]
    return k, h, np.log(choices / (state.offsets[h + 1] - state.offsets[h]))


@kernel
def update_block(fixed: Fixed, state: State, regression: Regression, end: int, rows: np.ndarray) -> None:
    """Draw jointly the intercepts and covariates of the layers before `end` and `rows`, a drug at a time.

    A marker of only some drugs is left out, since it ties the drugs of the basis together.
    """
    B = state.coefficients
    q, n = regression.residuals.shape
    places = [(k, j) for k in range(end) for j in range(fixed.first_feature) if fixed.free[k, j]]
    for r in range(len(rows)):
        if B[rows[r, 0], rows[r, 1]].all():
            places.append((rows[r, 0], rows[r, 1]))
    columns = np.empty((len(places), n))
    weighted = np.empty(columns.shape)
    for r, (k, j) in enumerate(places):
        multiply(columns[r], regression.members[k], regression.design[j])
    precision = covariate_precision(fixed, state)
    for d in range(q if len(places) else 0):
        direction = regression.basis[:, d].copy()
        pulled = precision @ direction
        residuals = np.zeros(n)
        for e in range(q):
            add_scaled(residuals, regression.metric[d, e] / regression.metric[d, d], regression.residuals[e])
        for r in range(len(places)):
            multiply(weighted[r], columns[r], regression.weights[d])
        information = weighted @ columns.T * regression.metric[d, d]
        step = weighted @ residuals * regression.metric[d, d]
        for r, (k, j) in enumerate(places):
            if j < fixed.first_feature:
                information[r, r] += dot(pulled, direction) / state.variances[j]
                step[r] -= dot(pulled, B[k, j]) / state.variances[j]
            else:
                scale = state.scales[k, j, 0 if fixed.per_feature else d]
                variance = prior_variance(scale, state.scalars[SLAB]) * regression.ratios[d]
                information[r, r] += 1.0 / variance
                step[r] -= dot(regression.whitener[d], B[k, j]) / variance
        if draw_normal(information, step):
            for r, (k, j) in enumerate(places):
                add_scaled(B[k, j], step[r], direction)
                add_scaled(regression.residuals[d], -step[r], columns[r])

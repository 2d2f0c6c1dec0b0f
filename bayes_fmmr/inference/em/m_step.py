"""The M-step: pattern weights, coefficients (equation 13) and the noise covariance (equation 14).

Each update works in place and returns its largest move, in standard errors.
"""

import numpy as np

from bayes_fmmr.inference.em.state import Data, Estimate, Rows, Rules, Statistics
from bayes_fmmr.model.linalg import add_product, add_scaled, assign, dot, invert, multiply, normalise
from bayes_fmmr.model.penalty import NOISE_FLOOR, TILT_PSEUDOCOUNT, Penalty
from bayes_fmmr.system.compiled import kernel, kernel_in_place


@kernel
def update_weights(estimate: Estimate, counts: np.ndarray, costs: np.ndarray, rules: Rules) -> float:
    """Maximise sum(counts * log(weights) - costs * weights). The paper's update leaves out the costs."""
    weights, tilts = estimate.weights, estimate.tilts
    size = len(costs)
    totals = np.zeros(size)
    charges = costs * rules.exact_weights
    for g in range(len(tilts)):
        # A tangent to the group's log normaliser bounds it, and makes it one more cost.
        exposure = counts[g].sum() / dot(weights, tilts[g])
        for s in range(size if g < len(tilts) - 1 else 0):
            tilts[g, s] = (counts[g, s] + TILT_PSEUDOCOUNT) / (
                TILT_PSEUDOCOUNT * size + exposure * weights[s]
            )
        add_scaled(totals, 1.0, counts[g])
        add_scaled(charges, exposure, tilts[g])
        normalise(tilts[g])
    n_lines = totals.sum()
    least = max(1e-12, min(rules.prune * n_lines, totals.max()))
    for s in range(size):
        if totals[s] < least:
            totals[s], charges[s] = 0.0, np.inf
    charges -= charges.min()  # only differences matter, and a huge common part would round the counts away
    # The weights are totals / (multiplier + charges). From this side Newton's method rises to the root.
    multiplier = (totals - charges).max()
    for _ in range(100):
        updated = totals / (multiplier + charges)
        excess = normalise(updated) - 1.0
        if excess < 1e-14:
            break
        multiplier += excess / (totals / (multiplier + charges) ** 2).sum()
    step = 2.0 * np.sqrt(n_lines) * np.abs(np.sqrt(updated) - np.sqrt(weights)).max()
    assign(weights, updated)
    return step


@kernel
def update_coefficients(
    data: Data,
    rows: Rows,
    estimate: Estimate,
    statistics: Statistics,
    fitted: np.ndarray,
    penalty: Penalty,
    rules: Rules,
) -> float:
    """One pass of coordinate ascent over the rows, a layer at a time. It keeps `statistics` current."""
    design, residuals, B = data.design, statistics.residuals, estimate.coefficients
    _, q, n = residuals.shape
    metric = update_metric(estimate.covariance, rules.separate)
    rates = layer_rates(data.observed.layers, estimate.weights, penalty)
    axes, curvatures = penalty.effect_factor, np.ones(q)
    if penalty.grouped:
        curvatures, rotation = np.linalg.eigh(axes.T @ metric @ axes)
        axes = rotation.T @ axes.T
    sums = np.empty(q)
    gradient = np.empty(q)
    updated = np.empty(q)
    weighted = np.empty(n)
    moved = np.zeros((q, n))  # the change of the current layer's mean
    step = 0.0
    for r in range(len(B)):
        k, j = rows.layer[r], rows.column[r]
        if rows.movable[r]:
            multiply(weighted, statistics.joint[k, k], design[j])
            information = dot(weighted, design[j])
            for d in range(q):
                sums[d] = dot(design[j], residuals[k, d]) + information * B[r, d]
            for d in range(q):
                gradient[d] = dot(metric[d], sums)
                updated[d] = B[r, d] if rates[k] * rows.weights[r, 0] else sums[d] / information
            if information < 1e-100:
                updated.fill(0.0)
            elif rates[k] * rows.weights[r, 0] and penalty.grouped:
                _group_row(
                    gradient, information, axes, curvatures, rates[k] * rows.weights[r, 0], updated, sums
                )
            elif rates[k] * rows.weights[r, 0]:
                _lasso_row(gradient, information, metric, rates[k], rows.weights[r], penalty.ridge, updated)
            for d in range(q):
                change = updated[d] - B[r, d]
                if change:
                    step = max(step, change**2 * information * metric[d, d])
                    B[r, d] = updated[d]
                    add_scaled(residuals[k, d], -change, weighted)
                    add_scaled(moved[d], change, design[j])
        if r + 1 == len(B) or rows.layer[r + 1] != k:
            _pass_on(k, moved, statistics, fitted)
            moved.fill(0.0)
    return np.sqrt(step)


@kernel
def update_metric(covariance: np.ndarray, separate: bool) -> np.ndarray:
    """The weight of residuals in equation 13: Sigma's inverse, or without its correlations."""
    return invert(np.diag(np.diag(covariance)) if separate else covariance)[0]


@kernel
def layer_rates(layers: np.ndarray, weights: np.ndarray, penalty: Penalty) -> np.ndarray:
    """(layer,) the penalty on a unit of coefficient: strength times share."""
    return penalty.strengths * (weights @ layers) if penalty.by_share else penalty.strengths


@kernel_in_place
def _lasso_row(
    gradient: np.ndarray,
    information: float,
    metric: np.ndarray,
    rate: float,
    weights: np.ndarray,
    ridge: float,
    b: np.ndarray,
) -> None:
    """Raise gradient'b - information b'(metric)b / 2 - penalty, by soft thresholding one drug at a time."""
    for _ in range(4):
        for d in range(len(b)):
            b[d] = 0.0
            slope = gradient[d] - information * dot(metric[d], b)
            threshold = rate * weights[d]
            excess = max(abs(slope) - threshold, 0.0)
            b[d] = np.copysign(excess, slope) / (information * metric[d, d] + 2.0 * threshold * ridge)


@kernel_in_place
def _group_row(
    gradient: np.ndarray,
    information: float,
    axes: np.ndarray,
    curvatures: np.ndarray,
    threshold: float,
    b: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """The exact maximum for the group penalty: a plain norm along the rows of `axes`, of diagonal metric."""
    for d in range(len(b)):
        b[d] = 0.0
        slopes[d] = dot(axes[d], gradient)
    if dot(slopes, slopes) <= threshold**2:
        return
    norm = 0.0
    for _ in range(50):
        level = 0.0
        derivative = 0.0
        for d in range(len(b)):
            damping = information * curvatures[d] * norm + threshold
            level += (slopes[d] / damping) ** 2
            derivative += information * curvatures[d] * (slopes[d] / damping) ** 2 / damping
        if level - 1.0 < 1e-12:
            break
        norm += level * (np.sqrt(level) - 1.0) / derivative
    for d in range(len(b)):
        add_scaled(b, slopes[d] * norm / (information * curvatures[d] * norm + threshold), axes[d])


@kernel
def _pass_on(k: int, moved: np.ndarray, statistics: Statistics, fitted: np.ndarray) -> None:
    """Account for the change `moved` (drug, line) of layer k's mean in the scatter and the later layers."""
    _, scatter, joint, residuals = statistics
    for d in range(len(moved)):
        before = residuals[k, d].copy()
        add_product(before, 1.0, joint[k, k], moved[d])
        for e in range(d + 1):
            scatter[d, e] -= dot(before, moved[e]) + dot(moved[d], residuals[k, e])
            scatter[e, d] = scatter[d, e]
        add_scaled(fitted[k, d], 1.0, moved[d])
        for m in range(k + 1, len(residuals)):
            add_product(residuals[m, d], -1.0, joint[k, m], moved[d])


@kernel
def update_covariance(
    data: Data, covariance: np.ndarray, scatter: np.ndarray, penalty: Penalty, independent: bool
) -> float:
    n_lines = data.include.sum() + penalty.anchor_lines
    updated = (scatter + penalty.anchor_lines * (penalty.anchor @ penalty.anchor.T)) / n_lines
    if independent:
        updated = np.diag(np.diag(updated))
    if not above_floor(updated, data.spread):  # raising the eigenvalues gives the maximum above it
        units = np.outer(data.spread, data.spread)
        values, vectors = np.linalg.eigh(updated / units)
        updated = vectors @ np.diag(np.maximum(values, NOISE_FLOOR)) @ vectors.T * units
    step = 0.0
    for d in range(len(updated)):
        for e in range(len(updated)):
            step = max(step, abs(updated[d, e] - covariance[d, e]) / np.sqrt(updated[d, d] * updated[e, e]))
    assign(covariance, updated)
    return np.sqrt(n_lines) * step


@kernel
def above_floor(covariance: np.ndarray, spread: np.ndarray) -> bool:
    """Whether every eigenvalue surely is, with each drug in units of its `spread`."""
    return dot(np.diag(invert(covariance)[0]), spread * spread) < 1.0 / NOISE_FLOOR

"""The M-step: pattern weights, coefficients (equation 13) and the noise covariance (equation 14).

Each update works in place and returns its largest move, in standard errors.
"""

import numpy as np

from bayes_fmmr.inference.em.state import Data, Estimate, Rows, Rules, Statistics
from bayes_fmmr.model.linalg import eigen, invert, product, sandwich, transpose
from bayes_fmmr.model.penalty import NOISE_FLOOR, TILT_PSEUDOCOUNT, Penalty
from bayes_fmmr.system.compiled import kernel


@kernel
def update_weights(estimate: Estimate, counts: np.ndarray, costs: np.ndarray, rules: Rules) -> float:
    """Maximise sum(counts * log(weights) - costs * weights). The paper's update leaves out the costs."""
    weights, tilts, size = estimate.weights, estimate.tilts, len(costs)
    totals, charges, n_lines = np.zeros(size), np.zeros(size), counts.sum()
    for g in range(len(tilts)):
        normaliser = 0.0
        for s in range(size):
            normaliser += weights[s] * tilts[g, s]
        # A tangent to the group's log normaliser bounds it, and makes it one more cost.
        exposure = counts[g].sum() / normaliser
        scale = 0.0
        for s in range(size):
            if g < len(tilts) - 1:
                pooled = TILT_PSEUDOCOUNT * size + exposure * weights[s]
                tilts[g, s] = (counts[g, s] + TILT_PSEUDOCOUNT) / pooled
            totals[s] += counts[g, s]
            charges[s] += exposure * tilts[g, s]
            scale += tilts[g, s]
        for s in range(size):
            tilts[g, s] /= scale
    multiplier, lowest, least = -np.inf, np.inf, max(1e-12, min(rules.prune * n_lines, totals.max()))
    for s in range(size):
        charges[s] += costs[s] * rules.exact_weights
        if totals[s] < least:
            totals[s], charges[s] = 0.0, np.inf
        lowest = min(lowest, charges[s])
    for s in range(size):
        charges[s] -= lowest  # only differences matter, and a huge common part would round the counts away
        multiplier = max(multiplier, totals[s] - charges[s])
    # The weights are totals / (multiplier + charges). From this side Newton's method rises to the root.
    for _ in range(100):
        excess, slope = -1.0, 0.0
        for s in range(size):
            excess += totals[s] / (multiplier + charges[s])
            slope += totals[s] / (multiplier + charges[s]) ** 2
        if excess < 1e-14:
            break
        multiplier += excess / slope
    step = 0.0
    for s in range(size):
        updated = totals[s] / (multiplier + charges[s]) / (1.0 + excess)
        step = max(step, 2.0 * np.sqrt(n_lines) * abs(np.sqrt(updated) - np.sqrt(weights[s])))
        weights[s] = updated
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
    design, residuals, joint, B = data.design, statistics.residuals, statistics.joint, estimate.coefficients
    n_layers, q, n = residuals.shape
    metric = update_metric(estimate.covariance, rules.separate)
    rates = layer_rates(data.observed.layers, estimate.weights, penalty)
    axes, curvatures = penalty.effect_factor, np.ones(q)
    if penalty.grouped:
        curvatures, rotation = eigen(sandwich(transpose(axes), metric))
        axes = product(axes, rotation)
    sums, gradient, updated, scratch = np.empty(q), np.empty(q), np.empty(q), np.empty(q)
    weighted, moved = np.empty(n), np.empty((q, n))
    step, r = 0.0, 0
    for k in range(n_layers):
        moved.fill(0.0)
        while r < len(rows.layer) and rows.layer[r] == k:
            if not rows.movable[r]:
                r += 1
                continue
            j, information = rows.column[r], 0.0
            for i in range(n):
                weighted[i] = joint[k, k, i] * design[j, i]
                information += weighted[i] * design[j, i]
            for d in range(q):
                total = 0.0
                for i in range(n):
                    total += design[j, i] * residuals[k, d, i]
                sums[d] = total + information * B[r, d]
            for d in range(q):
                gradient[d], updated[d] = 0.0, B[r, d]
                for e in range(q):
                    gradient[d] += metric[d, e] * sums[e]
            rate = rates[k]
            if information < 1e-100:
                updated.fill(0.0)
            elif rate * rows.weights[r, 0] == 0.0:
                for d in range(q):
                    updated[d] = sums[d] / information
            elif penalty.grouped:
                _group_row(
                    gradient, information, axes, curvatures, rate * rows.weights[r, 0], updated, scratch
                )
            else:
                _lasso_row(gradient, information, metric, rate, rows.weights[r], penalty.ridge, updated)
            for d in range(q):
                change = updated[d] - B[r, d]
                if change != 0.0:
                    step = max(step, change**2 * information * metric[d, d])
                    B[r, d] = updated[d]
                    for i in range(n):
                        residuals[k, d, i] -= change * weighted[i]
                        moved[d, i] += change * design[j, i]
            r += 1
        if r > 0 and rows.layer[r - 1] == k:
            _pass_on(k, moved, statistics, fitted)
    return np.sqrt(step)


@kernel
def update_metric(covariance: np.ndarray, separate: bool) -> np.ndarray:
    """The weight of residuals in equation 13: Sigma's inverse, or without its correlations."""
    used = covariance.copy()
    for d in range(len(used)):
        for e in range(len(used)):
            if separate and d != e:
                used[d, e] = 0.0
    return invert(used)[0]


@kernel
def layer_rates(layers: np.ndarray, weights: np.ndarray, penalty: Penalty) -> np.ndarray:
    """(layer,) the penalty on a unit of coefficient: strength times share."""
    rates = np.zeros(layers.shape[1])
    for s in range(len(layers)):
        for k in range(len(rates)):
            if layers[s, k] or not penalty.by_share:
                rates[k] += weights[s] * penalty.strengths[k]
    return rates


@kernel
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
            pull = gradient[d]
            for e in range(len(b)):
                if e != d:
                    pull -= information * metric[d, e] * b[e]
            threshold = rate * weights[d]
            excess = max(abs(pull) - threshold, 0.0)
            b[d] = np.copysign(excess, pull) / (information * metric[d, d] + 2.0 * threshold * ridge)


@kernel
def _group_row(
    gradient: np.ndarray,
    information: float,
    axes: np.ndarray,
    curvatures: np.ndarray,
    threshold: float,
    b: np.ndarray,
    pull: np.ndarray,
) -> None:
    """The exact maximum for the group penalty. Along `axes` it is a plain norm and the metric is diagonal."""
    q, size = len(b), 0.0
    for d in range(q):
        b[d], pull[d] = 0.0, 0.0
        for e in range(q):
            pull[d] += axes[e, d] * gradient[e]
        size += pull[d] ** 2
    if size <= threshold**2:
        return
    norm = 0.0
    for _ in range(50):
        level, slope = 0.0, 0.0
        for d in range(q):
            damping = information * curvatures[d] * norm + threshold
            level += (pull[d] / damping) ** 2
            slope += information * curvatures[d] * (pull[d] / damping) ** 2 / damping
        if level - 1.0 < 1e-12:
            break
        norm += level * (np.sqrt(level) - 1.0) / slope
    for d in range(q):
        along = pull[d] * norm / (information * curvatures[d] * norm + threshold)
        for e in range(q):
            b[e] += axes[e, d] * along


@kernel
def _pass_on(k: int, moved: np.ndarray, statistics: Statistics, fitted: np.ndarray) -> None:
    """Account for the change `moved` (drug, line) of layer k's mean in the scatter and the later layers."""
    residuals, joint, scatter = statistics.residuals, statistics.joint, statistics.scatter
    n_layers, q, n = residuals.shape
    for d in range(q):
        for e in range(d + 1):
            total = 0.0
            for i in range(n):
                before = residuals[k, d, i] + joint[k, k, i] * moved[d, i]
                total += before * moved[e, i] + moved[d, i] * residuals[k, e, i]
            scatter[d, e] -= total
            scatter[e, d] = scatter[d, e]
        for i in range(n):
            fitted[k, d, i] += moved[d, i]
        for m in range(k + 1, n_layers):
            for i in range(n):
                residuals[m, d, i] -= joint[k, m, i] * moved[d, i]


@kernel
def update_covariance(
    data: Data, covariance: np.ndarray, scatter: np.ndarray, penalty: Penalty, independent: bool
) -> float:
    q, spread, n_lines = len(covariance), data.spread, data.include.sum() + penalty.anchor_lines
    anchor, updated = product(penalty.anchor, transpose(penalty.anchor)), np.zeros((q, q))
    for d in range(q):
        for e in range(q):
            if d == e or not independent:
                total = scatter[d, e] + penalty.anchor_lines * anchor[d, e]
                updated[d, e] = total / (n_lines * spread[d] * spread[e])
    updated = _above_floor(updated)
    step = 0.0
    for d in range(q):
        for e in range(q):
            updated[d, e] *= spread[d] * spread[e]
    for d in range(q):
        for e in range(q):
            size = np.sqrt(updated[d, d] * updated[e, e])
            step = max(step, np.sqrt(n_lines) * abs(updated[d, e] - covariance[d, e]) / size)
            covariance[d, e] = updated[d, e]
    return step


@kernel
def _above_floor(matrix: np.ndarray) -> np.ndarray:
    """Raise eigenvalues to the floor, which gives the exact maximum under that constraint."""
    inverse, bound = invert(matrix)[0], 0.0
    for d in range(len(matrix)):
        bound += inverse[d, d]
    if bound < 1.0 / NOISE_FLOOR:
        return matrix
    values, vectors = eigen(matrix)
    raised = np.zeros(matrix.shape)
    for d in range(len(matrix)):
        raised[d, d] = max(values[d], NOISE_FLOOR)
    return sandwich(vectors, raised)

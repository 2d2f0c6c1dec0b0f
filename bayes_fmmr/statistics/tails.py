"""Bayes factors that assume nothing about the distribution of the responses.

Responses have long tails. Under a normal likelihood, a feature that a few lines dominate then needs only to
fall on the right lines. So the regression is turned round. Without an effect, a feature's values lie at
random among the lines, and an effect tilts them toward the lines with large residuals. For a 0/1 feature that
is conditional logistic regression, whose coefficients under normal noise are the effects (Efron 1975).
"""

import numpy as np

_SPACING = 0.25
_NODES = np.sinh(_SPACING * np.arange(-16, 17)).astype(np.float32)  # tilts, for values within -1 and 1
_LONGEST_STEP = 3.0  # in any line's tilt
_MOST_STEPS = 15
_TOLERANCE = 0.1  # of Newton's decrement
_INTERCEPT_PRECISION = 1e-3


def permutation_log_factors(values: np.ndarray, scores: list[np.ndarray], scales: np.ndarray) -> np.ndarray:
    """(hypothesis, scale, feature) log Bayes factors, whose mean is one if the lines are shuffled.

    `values` is (feature, line). A hypothesis has `scores` (feature, effect, line): each line's gradient of
    its log likelihood in its mean, along independent effects whose prior SD is one of the rising `scales`.
    """
    values = values - values.mean(axis=1, keepdims=True)
    spans = np.abs(values).max(axis=1, keepdims=True) + 1e-30
    values = (values / spans).astype(np.float32)
    cumulants = _cumulants(values)
    ones = np.ones_like(values[:, None])
    designs = [np.concatenate([ones, each * spans[..., None]], axis=1, dtype=np.float32) for each in scores]
    return np.array([_integrated(values, cumulants, design, scales) for design in designs])


def _cumulants(values: np.ndarray) -> np.ndarray:
    """(3, feature, node): the cumulant generating function of each feature's values, and two derivatives."""
    powers = np.stack([np.ones_like(values), values, values**2], axis=1)
    totals, sums, squares = (powers @ np.exp(values[..., None] * _NODES)).astype(float).swapaxes(0, 1)
    means = sums / totals
    variances = np.maximum(squares / totals - means**2, 0.0)
    return np.array([np.log(totals / values.shape[1]), means, variances], np.float32)


def _at_tilts(cumulants: np.ndarray, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `cumulants` at `tilts` (feature, line), by Taylor's series about the nearest node."""
    nodes = np.rint(np.arcsinh(np.clip(tilts, _NODES[0], _NODES[-1])) / _SPACING).astype(np.intp)
    nodes += len(_NODES) // 2
    offsets = tilts - _NODES[nodes]
    cells = nodes + len(_NODES) * np.arange(len(tilts))[:, None]
    generating, means, variances = (each.take(cells) for each in cumulants)
    return generating + offsets * (means + 0.5 * variances * offsets), means + variances * offsets, variances


def _integrated(
    values: np.ndarray, cumulants: np.ndarray, design: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """(scale, feature) by Laplace's approximation. Each scale starts from the mode under the last.

    The intercept conditions on the sum of the values, so its own volume cancels (Skovgaard 1987).
    """
    count, size, _ = design.shape
    coefficients = np.zeros((count, 1, size), np.float32)
    factors = np.zeros((len(scales), count))
    null_volume = np.log1p(np.sum(values**2, axis=1) / _INTERCEPT_PRECISION)
    for row, scale in zip(factors, scales, strict=True):
        precisions = np.append(_INTERCEPT_PRECISION, np.full(size - 1, scale**-2))
        active = np.arange(count)
        for _ in range(_MOST_STEPS):
            own, current, observed = design[active], coefficients[active], values[active]
            tilts = (current @ own)[:, 0]
            generating, means, variances = _at_tilts(cumulants[:, active], tilts)
            gradient = (observed - means)[:, None] @ own.swapaxes(1, 2) - precisions * current
            hessian = own * variances[:, None] @ own.swapaxes(1, 2) + np.diag(precisions)
            volume = np.linalg.slogdet(hessian / precisions)[1] - null_volume[active]
            likelihood = np.sum(observed * tilts - generating, axis=1)
            row[active] = likelihood - 0.5 * (current[:, 0] ** 2 @ precisions + volume)

            step = np.linalg.solve(hessian, gradient.swapaxes(1, 2)).swapaxes(1, 2).astype(np.float32)
            longest = np.abs(step @ own).max(axis=2, keepdims=True)
            coefficients[active] += step / np.maximum(longest / _LONGEST_STEP, 1.0)
            active = active[np.sum(gradient * step, axis=(1, 2)) > _TOLERANCE]
            if not len(active):
                break
    return factors

"""Responses that are only limits. A side is +1 if the truth is above the value, -1 below it, 0 if exact."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp
from scipy.stats import rankdata

_LEAST_WEIGHT = 1e-6  # keeps a type that lies wholly beyond its limit from dividing by zero
_SWEEPS = 50


def working_residuals(residuals: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From standard normal residuals or their limits: working residuals, and their weights.

    Weighted least squares of those is one Newton step on the likelihood. Their product is the expected
    residual, whose variance is the weight. An exact residual stays as it is, with a weight of one.
    """
    limits = np.clip(sides * residuals, -30.0, 1e3)  # beyond these the difference below is rounding
    hazard = _hazard(limits)
    weights = np.where(sides == 0, 1.0, np.maximum(hazard * (hazard - limits), _LEAST_WEIGHT))
    return np.where(sides == 0, residuals, sides * hazard / weights), weights


def normal_scores(residuals: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """(line, column) the normal quantile of each residual's rank, or for a limit the mean of those beyond it.

    Ranks are Kaplan and Meier's, which allow one side: limits on the rarer side count as exact.
    """
    if not sides.any():
        return ndtri(rankdata(residuals, axis=0) / (len(residuals) + 1))
    side = 1 if np.sum(sides) >= 0 else -1
    order = np.argsort(side * residuals, axis=0, kind="stable")
    exact = sides[order] != side
    survival = np.cumprod(1 - exact / (len(order) + 1 - np.arange(len(order))[:, None]), axis=0)
    quantiles = -ndtri(np.minimum(survival, 1 - 1e-16))
    scores = np.empty(residuals.shape)
    np.put_along_axis(scores, order, side * np.where(exact, quantiles, _hazard(quantiles)), axis=0)
    return scores


def draw_beyond(
    limits: np.ndarray, sides: np.ndarray, mean: ArrayLike, sd: ArrayLike, rng: np.random.Generator
) -> np.ndarray:
    """Normal draws on the far side of each limit."""
    tail = log_ndtr(-sides * (limits - mean) / sd) - rng.standard_exponential(len(limits))
    return mean - sides * sd * ndtri_exp(tail)


def draw_residuals(
    residuals: np.ndarray, sides: np.ndarray, covariance: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Normal `residuals` (line, drug) with each limit replaced by a draw, given the line's other drugs."""
    gaps = np.isnan(residuals)
    precision = np.linalg.inv(covariance)
    values = np.nan_to_num(residuals)
    for _ in range(_SWEEPS):
        for d, row in enumerate(precision):
            means = values[:, d] - values @ row / row[d]
            sd = row[d] ** -0.5
            limits = sides[:, d] != 0
            values[limits, d] = draw_beyond(residuals[limits, d], sides[limits, d], means[limits], sd, rng)
            values[gaps[:, d], d] = rng.normal(means[gaps[:, d]], sd)
    return np.where(gaps, np.nan, values)


def as_recorded(means: np.ndarray, values: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """(line,) what a screen is expected to record of true responses with these `means`, as it cuts them off.

    Only that can be scored against the recorded `values`. The noise is taken for normal, and no line is given
    its own limit, which would tell that it was censored.
    """
    if not sides.any():
        return means
    errors = values - means
    exact = sides == 0

    def misfit(log_sd: float) -> float:
        z = errors / np.exp(log_sd)
        return np.where(exact, z**2 / 2 + log_sd, -log_ndtr(-sides * z)).sum()

    bounds = np.log(np.abs(errors).max() + 1e-12) + np.array([-8.0, 2.0])
    sd = np.exp(minimize_scalar(misfit, bounds=bounds, method="bounded").x)
    recorded = means.copy()
    for side in (1, -1):
        # Kaplan and Meier's estimate of the share of the lines that has each limit.
        limits, counts = np.unique(side * values[sides == side], return_counts=True)
        reached = len(values) - np.searchsorted(np.sort(side * values), limits)
        shares = -np.diff(np.cumprod(1 - counts / reached), prepend=1.0)
        z = (side * means[:, None] - limits) / sd
        recorded -= side * sd * (ndtr(z) * (z + _hazard(-z))) @ shares
    return recorded


def _hazard(limits: np.ndarray) -> np.ndarray:
    """The mean of a standard normal above each limit."""
    return np.exp(-0.5 * limits**2 - log_ndtr(-limits)) / np.sqrt(2 * np.pi)

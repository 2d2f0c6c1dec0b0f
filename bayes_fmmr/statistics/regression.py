"""The one regression within cancer types. It minds censoring, covariates and unequal variances.

`adjust` takes out all but the feature in question. `overall_slopes` then gives its slope in all types
together, and `slopes.type_slopes` that in each. T is (line, type), with a one in every row.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bayes_fmmr.statistics.censored import working_residuals

PRIOR_LINES = 10  # a type's spread is drawn to the common one with the weight of this many lines
LEAST_DF = 0.05  # a lone carrier's residual is zero, and says nothing of its noise
_STEPS, _SETTLED = 50, 1e-3  # of the censored fit; the second is a change of the residuals, in noise SDs


class Adjusted(NamedTuple):
    """Arrays are (line, feature) or (line, 1)."""

    centred: np.ndarray  # the features about each type's mean; zero where one says nothing of its own
    X: np.ndarray  # what the levels, the covariates and the shrunk features leave of them
    y: np.ndarray  # the same of the response, where a limit is replaced by its working value
    weights: np.ndarray  # each line's weight: one, or less for a limit
    beyond: np.ndarray  # how far the working value lies from the limit
    residual_df: np.ndarray  # one less the leverage: the share of a line's noise that stays in its residual
    prior: np.ndarray  # (feature,) the variance of each one's effect over that of the noise
    noise: float  # the response's spread within types


def adjust(
    X: np.ndarray,
    y: np.ndarray,
    T: np.ndarray,
    effects: np.ndarray,
    sides: np.ndarray | None = None,
    covariates: np.ndarray | None = None,
    apart: float = 0.0,
) -> Adjusted | None:
    """Regress y (line,) on a level for each type, `covariates` (line, covariate) and X (line, feature).

    The features are shrunk by a normal prior as wide as their `effects` (feature,), so one with none is not
    adjusted for. `sides` (line,) marks limits, and with those the types' slopes may differ by `apart` times
    the effects. None if the features or the response do not vary within types.
    """
    y, within = y[:, None], centred(X, T)
    within *= T @ varies(X, T)
    basis = np.empty((len(y), 0)) if covariates is None else _basis(covariates, T)
    within *= np.sum((within - basis @ (basis.T @ within)) ** 2, axis=0) > 1e-10 * np.sum(within**2, axis=0)
    noise = float(np.sqrt(np.sum(centred(y, T) ** 2) / max(len(y), 1)))
    if not within.any() or noise <= 1e-10 * np.abs(y).max():
        return None
    prior = np.square(effects / noise)
    weights = np.ones_like(y)
    working = y
    adjusted_for = prior > 0
    Z = np.hstack([basis, (within * np.sqrt(prior))[:, adjusted_for]])
    shrunk = np.arange(Z.shape[1]) >= basis.shape[1]
    ridge = np.diag(np.where(shrunk, 1.0, 1e-12))
    others = np.zeros_like(y)
    if sides is not None and sides.any():
        working, weights, own = _fit_censored(y, sides[:, None], T, Z, ridge, apart * shrunk, noise)
        # Among the lines that a limit lets through, unrelated features go together. So a type's own slope on
        # one would pass for its own slope on another, unless it is taken out.
        others = np.repeat(own.sum(axis=1, keepdims=True), len(prior), axis=1)
        others[:, adjusted_for] -= own[:, shrunk]
        within = centred(within, T, weights)
        Z = centred(Z, T, weights)
    smoother = np.linalg.solve(Z.T @ (weights * Z) + ridge, (weights * Z).T)
    response = centred(working - others, T, weights)
    free_X, free_y = (each - Z @ (smoother @ each) for each in (within, response))
    residual_df = 1 - ratio(weights, T @ (T.T @ weights)) - np.einsum("ij,ji->i", Z, smoother)[:, None]
    residual_df = np.maximum(residual_df, LEAST_DF)
    return Adjusted(within, free_X, free_y, weights, working - y, residual_df, prior, noise)


def overall_slopes(
    X: np.ndarray,
    Y: np.ndarray,
    T: np.ndarray,
    weights: np.ndarray,
    residual_df: np.ndarray,
    least_noise: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """(feature,) the slope of each column of Y on that of X, and its error. See `Adjusted` for the rest.

    Each type has a variance of its own. The lines' own scatter (the sandwich estimate) counts where it is
    larger, so carriers may spread more than other lines, and a few that happen to agree gain nothing. Types
    are not weighed by their variances, since a far carrier would then hide its own scatter.
    """
    X = centred(X, T, weights)
    Y = centred(Y, T, weights)
    information = np.sum(weights * X**2, axis=0)
    slopes = ratio(np.sum(weights * X * Y, axis=0), information)
    residual_df = np.maximum(residual_df - ratio(weights * X**2, information), LEAST_DF)
    squares = (weights * (Y - slopes * X)) ** 2
    lines = T.T @ (weights * residual_df)
    common = ratio(squares.sum(axis=0), lines.sum(axis=0))
    by_type = (T.T @ squares + PRIOR_LINES * common) / (lines + PRIOR_LINES)
    by_type += np.maximum(least_noise**2 - common, 0.0)
    sandwich = np.sum(X**2 * squares / residual_df, axis=0)
    variance = np.maximum(sandwich, np.sum(weights * X**2 * (T @ by_type), axis=0))
    return slopes, np.where(information > 0, ratio(np.sqrt(variance), information), np.inf)


def indicators(codes: np.ndarray) -> np.ndarray:
    """T from (line,) codes."""
    return (codes[:, None] == np.unique(codes)).astype(float)


def varies(X: np.ndarray, T: np.ndarray) -> np.ndarray:
    """(type, feature) whether the feature differs among the type's lines by more than rounding."""
    return T.T @ centred(X, T) ** 2 > 1e-10 * T.T @ X**2


def centred(values: np.ndarray, T: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """(line, column) less each type's mean."""
    if weights is None:
        return values - T @ ratio(T.T @ values, T.sum(axis=0)[:, None])
    return values - T @ ratio(T.T @ (weights * values), T.T @ weights)


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Zero where there is nothing to divide by."""
    return np.where(bottom > 0, top, 0.0) / np.where(bottom > 0, bottom, 1.0)


def group_sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(line, ...) for each line, the sum of `values` over its group. `groups` (line,) holds codes."""
    codes = np.unique(groups, return_inverse=True)[1]
    sums = np.zeros(values.shape)
    np.add.at(sums, codes, values)
    return sums[codes]


def design_effects(X: np.ndarray, residuals: np.ndarray, groups: np.ndarray, T: np.ndarray) -> np.ndarray:
    """(type, feature) Moulton's factor on the variance of a slope, where the lines of a group share noise.

    X (line, feature) is centred. A patient with three equal samples gives three, and so counts once.
    """

    def with_others(values: np.ndarray) -> np.ndarray:
        return values * (group_sums(values, groups) - values)

    covariance = ratio(with_others(residuals).sum(axis=0), with_others(np.ones(len(X))).sum())
    correlation = ratio(covariance, np.mean(residuals**2, axis=0)).clip(0, 1)
    return 1 + correlation * np.maximum(ratio(T.T @ with_others(X), T.T @ X**2), 0)


def grouped_design_effect(x: np.ndarray, y: np.ndarray, groupings: Iterable[np.ndarray]) -> float:
    """The factor of `design_effects` on the variance of x @ y, for several groupings together.

    All are (line,). Lines where x or y is NaN are left out, and a code of -1 is no group.
    """
    lines = np.flatnonzero(~np.isnan(x + y))
    factor = 1.0
    for codes in groupings if len(lines) else ():
        groups = np.where(codes[lines] < 0, -1 - lines, codes[lines])
        residuals = y[lines, None] - y[lines].mean()
        factor += design_effects(x[lines, None], residuals, groups, np.ones((len(lines), 1))).item() - 1
    return factor


def _basis(covariates: np.ndarray, T: np.ndarray) -> np.ndarray:
    """Orthonormal columns for what the covariates add to the types. They may repeat those, or each other."""
    within = centred(covariates, T) * (T @ varies(covariates, T))
    vectors, lengths, _ = np.linalg.svd(ratio(within, np.linalg.norm(within, axis=0)), full_matrices=False)
    return vectors[:, lengths > 1e-6]


def _fit_censored(
    y: np.ndarray,
    sides: np.ndarray,
    T: np.ndarray,
    Z: np.ndarray,
    ridge: np.ndarray,
    apart: np.ndarray,
    noise: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tobit's model with a variance for each type: working responses, their weights, and types' own terms.

    At its limit a response cannot move, and a type that sits there would seem to lack the effect.
    """
    residuals = centred(y, T)
    sd = np.full(y.shape, noise)
    steps, weights = working_residuals(residuals / sd, sides)
    for _ in range(_STEPS):
        working = y - residuals + sd * steps
        precision = weights * (noise / sd) ** 2
        within = centred(working, T, precision)
        columns = centred(Z, T, precision)
        shared, own = _coefficients(columns, within, precision, T, ridge, apart)
        before = residuals
        residuals = y - working + within - np.sum(columns * (shared + own), 1, keepdims=True)
        # A limit counts as part of a line. Without the prior, this settles at the likelihood's maximum.
        steps, weights = working_residuals(residuals / sd, sides)
        squares = np.maximum(T.T @ (weights * sd * (steps * residuals + (sides != 0) * sd)), 0.0)
        lines = T.T @ weights
        common = max(squares.sum() / lines.sum(), 1e-4 * noise**2)  # a perfect fit would end at zero
        earlier, sd = sd, T @ np.sqrt((squares + PRIOR_LINES * common) / (lines + PRIOR_LINES))
        steps, weights = working_residuals(residuals / sd, sides)
        if np.max(weights * (np.abs(residuals - before) + np.abs(sd - earlier)) / sd) < _SETTLED:
            break
    return y - residuals + sd * steps, weights, Z * own


def _coefficients(
    Z: np.ndarray, y: np.ndarray, precision: np.ndarray, T: np.ndarray, ridge: np.ndarray, apart: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(column,) ridge coefficients, and (line, column) what a line's type adds, with prior SDs `apart`."""
    both = np.sqrt(precision) * np.hstack([Z, y])
    if not apart.any():
        products = both[:, :-1].T @ both
        return np.linalg.solve(products[:, :-1] + ridge, products[:, -1]), np.zeros(Z.shape)
    products = np.array([both[lines, :-1].T @ both[lines] for lines in T.T > 0])
    scaled = products[..., :-1] * apart
    # Each type's own coefficients are solved for and eliminated, which leaves a small system for the shared.
    gains = np.linalg.solve(apart[:, None] * scaled + np.eye(len(apart)), apart[:, None] * products)
    rest = np.sum(products - scaled @ gains, axis=0)
    shared = np.linalg.solve(rest[:, :-1] + ridge, rest[:, -1])
    return shared, T @ (apart * (gains[..., -1] - gains[..., :-1] @ shared))

"""One drug's slope on each feature within each cancer type, with errors that real responses do not break.

Lines of one type differ in their slopes, carriers spread more than other lines, and IC50s have long tails.
All of that is noise here: only what sets a type's lines apart on average is a difference between types.
"""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.statistics.censored import normal_scores
from bayes_fmmr.statistics.regression import (
    LEAST_DF,
    PRIOR_LINES,
    Adjusted,
    adjust,
    centred,
    design_effects,
    ratio,
)

APART = 0.5  # before the data, types differ by about this share of the effect that they have in common
_LEAST_SPREAD = 0.5  # of the mean variance: a quadratic through few lines can dip to zero


class Slopes(NamedTuple):
    """Sums over each type's lines, so that types are merged by adding. Most are (feature, type)."""

    fitted: np.ndarray  # (feature,) the fit's own effect
    common: np.ndarray  # (feature,) the slope if all types had the same
    overlap_variance: np.ndarray  # (feature,) what doubt about the other features adds to every slope's
    information: np.ndarray  # zero where the feature does not vary within the type
    score: np.ndarray  # over the information, the type's slope less the common one
    variance: np.ndarray  # of the score
    rank_score: np.ndarray  # the score, from the normal scores of the residuals
    rank_variance: np.ndarray

    def merged(self, types: np.ndarray) -> "Slopes":
        """With these types (a mask) as one, in the first place. Each keeps its own level."""
        sums = (np.column_stack([each[:, types].sum(axis=1), each[:, ~types]]) for each in self[3:])
        return Slopes(*self[:3], *sums)


def type_slopes(
    X: np.ndarray,
    y: np.ndarray,
    types: np.ndarray,
    effects: np.ndarray,
    censored: np.ndarray | None = None,
    covariates: np.ndarray | None = None,
    patients: np.ndarray | None = None,
) -> Slopes:
    """X is (line, feature), y is NaN for an untested line, and `types` (line, type) is true once or never.

    Each feature is adjusted for the `covariates` (line, covariate), and for the other features as far as
    their `effects` (feature,) in the fit go. `censored` (line,) has the sides of limits, and `patients`
    (line,) the codes of lines whose noise goes together.
    """
    used = ~np.isnan(y) & types.any(axis=1)
    X = X[used].astype(float)
    T = types[used].astype(float)
    sides = np.zeros(len(X), int) if censored is None else censored[used]
    fit = adjust(X, y[used], T, effects, sides, None if covariates is None else covariates[used], APART)
    if fit is None:
        return Slopes(*np.zeros((3, X.shape[1])), *np.zeros((5, X.shape[1], T.shape[1])))
    weights, residual_df = fit.weights, fit.residual_df
    squares, free_squares = (np.sum(weights * fit.centred * each, axis=0) for each in (fit.centred, fit.X))
    common = ratio(np.sum(weights * fit.centred * fit.y, axis=0), free_squares)
    residuals = fit.y - common * fit.X
    overlap = np.sum((weights * residuals) ** 2 / residual_df, axis=0) / weights.sum()
    overlap *= ratio(1.0, free_squares) - fit.prior - ratio(1.0, squares)

    precision = weights / _variances(X, fit, residuals / fit.noise, T) / fit.noise**2
    regressor = np.sqrt(precision) * centred(fit.centred, T, precision)
    residuals = np.sqrt(precision) * centred(residuals, T, precision)
    information = T.T @ regressor**2
    shift = ratio(np.sum(regressor * residuals, axis=0), information.sum(axis=0))
    residuals -= shift * regressor
    limits = (residuals - np.sqrt(precision) * fit.beyond) / np.sqrt(weights * residual_df)
    ranks = normal_scores(limits, sides) * np.sqrt(residual_df / weights)
    # What the ranks' variance would be if the types were dealt out at random.
    null_variance = ratio(np.sum((regressor * ranks) ** 2 / residual_df, axis=0), information.sum(axis=0))
    score, variance = _score(regressor, residuals, residual_df, T, 1.0)
    rank_score, rank_variance = _score(regressor, ranks, residual_df, T, null_variance)
    if patients is not None and len(np.unique(patients)) < len(patients):
        factors = design_effects(regressor, ranks, patients[used], T)
        variance *= factors
        rank_variance *= factors
        overlap *= ratio(np.sum(factors * information, axis=0), information.sum(axis=0))
    sums = information, score, variance, rank_score, rank_variance
    return Slopes(effects, common + shift, np.maximum(overlap, 0.0), *(each.T for each in sums))


def _about_own_line(
    regressor: np.ndarray, residuals: np.ndarray, residual_df: np.ndarray, T: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals once each type has its own slope, and the share of each line's noise that they keep."""
    pull = ratio(regressor, T @ (T.T @ regressor**2))
    own = residuals - pull * (T @ (T.T @ (regressor * residuals)))
    return own, np.maximum(residual_df - pull * regressor, LEAST_DF)


def _variances(X: np.ndarray, fit: Adjusted, residuals: np.ndarray, T: np.ndarray) -> np.ndarray:
    """(line, feature): a quadratic in the feature, as random slopes give, times a factor for the type.

    The quadratic is fitted about each type's own line, or differences between types would count as noise.
    The factor takes the scatter about both that and the common line, as a likelihood ratio would: the first
    alone makes a small type too sure, and the second too timid.
    """
    root = np.sqrt(fit.weights)
    own, own_df = _about_own_line(root * fit.centred, root * residuals, fit.residual_df, T)
    own *= root
    own_df *= fit.weights
    x = ratio(X - X.mean(axis=0), X.std(axis=0)).T
    powers = np.stack([np.ones_like(x), x, x**2], axis=1)
    moments = (powers * own_df.T[:, None]) @ powers.transpose(0, 2, 1)
    projection = np.linalg.pinv(moments, 1e-10, hermitian=True) @ powers
    squared = (own**2 + (fit.weights * residuals) ** 2) / 2
    lines = T.T @ (own_df + fit.weights * fit.residual_df) / 2
    by_type = np.ones_like(own)
    for _ in range(2):  # the second pass tells a type of many carriers from a type that spreads more
        target = own**2 / by_type + 1e-12
        quadratic = np.einsum("jk,jki->ij", np.einsum("jki,ij->jk", projection, target), powers)
        by_value = np.maximum(quadratic, _LEAST_SPREAD * target.sum(axis=0) / own_df.sum(axis=0))
        by_type = T @ ((T.T @ (squared / by_value) + PRIOR_LINES) / (lines + PRIOR_LINES))
    return by_type * by_value


def _score(
    regressor: np.ndarray,
    residuals: np.ndarray,
    residual_df: np.ndarray,
    T: np.ndarray,
    least: np.ndarray | float,
) -> tuple[np.ndarray, np.ndarray]:
    """(type, feature) scores of standardised residuals, and their variances.

    A type's own scatter about its line (the sandwich estimate) counts where it exceeds the `least` variance
    of a residual, so that one far line is no evidence, and a few lines that happen to agree are none either.
    """
    own, own_df = _about_own_line(regressor, residuals, residual_df, T)
    sandwich = T.T @ ((regressor * own) ** 2 / own_df)
    return T.T @ (regressor * residuals), np.maximum(sandwich, least * (T.T @ regressor**2))

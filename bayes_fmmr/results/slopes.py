"""One drug's slope on each feature within each cancer type, with errors that real responses do not break.

Lines of one type differ in their slopes, carriers spread more than other lines, and IC50s have long tails.
All of that is noise here: only what sets a type's lines apart on average is a difference between types.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri
from scipy.stats import rankdata

_PRIOR_LINES = 10  # a type's spread is drawn to the common one with the weight of this many lines
_LEAST_SPREAD = 0.5  # of the mean variance: a quadratic through few lines can dip to zero
_LEAST_LEFT = 0.05  # a lone carrier's residual is zero, and says nothing of its noise
_IMPUTATIONS = 30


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
    X: np.ndarray, y: np.ndarray, types: np.ndarray, effects: np.ndarray, censored: np.ndarray | None = None
) -> Slopes:
    """X is (line, feature), y is NaN for an untested line, and `types` (line, type) is true once or never.

    Each type has its own level. Each feature is adjusted for the others, which are shrunk by a normal prior
    as wide as their `effects` (feature,) in the fit.
    """
    used = ~np.isnan(y) & types.any(axis=1)
    X, y, T = X[used].astype(float), y[used, None], types[used].astype(float)
    centred = _centred(X, T)
    varies = T.T @ centred**2 > 1e-10 * T.T @ X**2
    noise = np.sqrt(np.sum(_centred(y, T) ** 2) / max(len(y), 1))
    if not varies.any() or noise <= 1e-10 * np.abs(y).max():
        return Slopes(*np.zeros((3, X.shape[1])), *np.zeros((5, X.shape[1], T.shape[1])))
    centred *= T @ varies
    prior = np.square(effects / noise)
    Z = centred * np.sqrt(prior)
    smoother = np.linalg.solve(Z.T @ Z + np.eye(Z.shape[1]), Z.T)
    if censored is not None and censored[used].any():
        y = _completed(y, censored[used, None], T, Z, smoother)
    free_y, free_X = (each - Z @ (smoother @ each) for each in (_centred(y, T), centred))
    squares, free_squares = np.sum(centred**2, axis=0), np.sum(centred * free_X, axis=0)
    common = ratio((centred.T @ free_y)[:, 0], free_squares)
    residuals = free_y - common * free_X
    left = 1 - T @ ratio(1.0, T.sum(axis=0)) - np.einsum("ij,ji->i", Z, smoother)
    left = np.maximum(left, _LEAST_LEFT)[:, None]  # the share of a line's noise that stays in its residual
    overlap = np.mean(residuals**2 / left, axis=0) * (ratio(1.0, free_squares) - prior - ratio(1.0, squares))

    weights = 1 / _variances(X, centred, residuals / noise, left, T) / noise**2
    lever, residuals = (np.sqrt(weights) * _centred(each, T, weights) for each in (centred, residuals))
    information = T.T @ lever**2
    shift = ratio(np.sum(lever * residuals, axis=0), information.sum(axis=0))
    residuals -= shift * lever
    ranks = ndtri(rankdata(residuals / np.sqrt(left), axis=0) / (len(y) + 1)) * np.sqrt(left)
    # What the ranks' variance would be if the types were dealt out at random.
    dealt = ratio(np.sum((lever * ranks) ** 2 / left, axis=0), information.sum(axis=0))
    sums = (*_score(lever, residuals, left, T, 1.0), *_score(lever, ranks, left, T, dealt))
    return Slopes(
        effects, common + shift, np.maximum(overlap, 0.0), information.T, *(each.T for each in sums)
    )


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Zero where there is nothing to divide by."""
    return np.where(bottom > 0, top, 0.0) / np.where(bottom > 0, bottom, 1.0)


def _centred(values: np.ndarray, T: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """(line, column) less each type's mean."""
    if weights is None:
        return values - T @ ratio(T.T @ values, T.sum(axis=0)[:, None])
    return values - T @ ratio(T.T @ (weights * values), T.T @ weights)


def _completed(
    y: np.ndarray, side: np.ndarray, T: np.ndarray, Z: np.ndarray, smoother: np.ndarray
) -> np.ndarray:
    """Censored responses at their expected values under common slopes, by EM.

    At its limit a response cannot move, and a type that sits there would seem to lack the effect.
    """
    completed, unseen = y, 0.0
    for _ in range(_IMPUTATIONS):
        within = _centred(completed, T)
        residuals = within - Z @ (smoother @ within)
        mean, sd = completed - residuals, np.sqrt(np.mean(residuals**2) + unseen)
        limit = side * (y - mean) / sd
        hazard = np.exp(-0.5 * limit**2 - log_ndtr(-limit)) / np.sqrt(2 * np.pi)
        completed = np.where(side == 0, y, mean + side * sd * hazard)
        unseen = sd**2 * np.mean((side != 0) * (1 + limit * hazard - hazard**2))
    return completed


def _about_own_line(
    lever: np.ndarray, residuals: np.ndarray, left: np.ndarray, T: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals once each type has its own slope, and the share of each line's noise that they keep."""
    pull = ratio(lever, T @ (T.T @ lever**2))
    return residuals - pull * (T @ (T.T @ (lever * residuals))), np.maximum(left - pull * lever, _LEAST_LEFT)


def _variances(
    X: np.ndarray, centred: np.ndarray, residuals: np.ndarray, left: np.ndarray, T: np.ndarray
) -> np.ndarray:
    """(line, feature): a quadratic in the feature, as random slopes give, times a factor for the type.

    The quadratic is fitted about each type's own line, or differences between types would count as noise.
    The factor takes the scatter about both that and the common line, as a likelihood ratio would: the first
    alone makes a small type too sure, and the second too timid.
    """
    own, own_left = _about_own_line(centred, residuals, left, T)
    x = ratio(X - X.mean(axis=0), X.std(axis=0)).T
    powers = np.stack([np.ones_like(x), x, x**2], axis=1)
    moments = (powers * own_left.T[:, None]) @ powers.transpose(0, 2, 1)
    projection = np.linalg.pinv(moments, 1e-10, hermitian=True) @ powers
    squared, lines, by_type = (own**2 + residuals**2) / 2, T.T @ (own_left + left) / 2, np.ones_like(own)
    for _ in range(2):  # the second pass tells a type of many carriers from a type that spreads more
        target = own**2 / by_type + 1e-12
        quadratic = np.einsum("jk,jki->ij", np.einsum("jki,ij->jk", projection, target), powers)
        by_value = np.maximum(quadratic, _LEAST_SPREAD * target.sum(axis=0) / own_left.sum(axis=0))
        by_type = T @ ((T.T @ (squared / by_value) + _PRIOR_LINES) / (lines + _PRIOR_LINES))
    return by_type * by_value


def _score(
    lever: np.ndarray, residuals: np.ndarray, left: np.ndarray, T: np.ndarray, least: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """(type, feature) scores of standardised residuals, and their variances.

    A type's own scatter about its line (the sandwich estimate) counts where it exceeds the `least` variance
    of a residual, so that one far line is no evidence, and a few lines that happen to agree are none either.
    """
    own, own_left = _about_own_line(lever, residuals, left, T)
    sandwich = T.T @ ((lever * own) ** 2 / own_left)
    return T.T @ (lever * residuals), np.maximum(sandwich, least * (T.T @ lever**2))

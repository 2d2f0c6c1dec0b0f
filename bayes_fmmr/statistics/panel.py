"""A short panel of features that stands in for a regression on all of them."""

import numpy as np
from scipy.special import betaincinv

from bayes_fmmr.statistics.chance import chance_size
from bayes_fmmr.statistics.ridge import FLAT, Ridge

_CANDIDATES = 30  # for each next marker, by their plain scores
_LEAST_GAIN = 0.005  # of the target's variance: less does not repay measuring one more feature


def denoised(X: np.ndarray, responses: np.ndarray, ridge: Ridge, groups: np.ndarray, most: int) -> np.ndarray:
    """(line,) the fit of the `ridge` beside at most so many markers, each beyond what chance would give.

    X is (feature, line), standardised. It is a quick stand-in for the posterior, which a fold can afford.
    `groups` (line, group) are the ridge's columns for patients and batches, whose part is left out.
    """
    markers, rest = np.zeros((len(responses), 0)), responses
    for _ in range(most):
        candidates = X[np.argsort(-np.abs(X @ ridge.scores(rest).astype(X.dtype)))[:_CANDIDATES]].T
        z = np.abs(ridge.score_statistics(candidates, rest))
        if z.max() < chance_size(len(X)):
            break
        markers = np.column_stack([markers, candidates[:, z.argmax()]])
        directions = ridge.scores(markers)
        precision = markers.T @ directions + np.eye(markers.shape[1]) / FLAT**2
        rest = responses - markers @ np.linalg.solve(precision, directions.T @ responses)
    return responses - rest + ridge.fitted(rest) - groups @ (groups.T @ ridge.scores(rest))


def forward_selection(X: np.ndarray, target: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `size` rows of X (feature, line), each the best next, and their least-squares weights."""
    X = X - X.mean(axis=1, keepdims=True)
    target = target - target.mean()
    whole = np.einsum("ji,ji->j", X, X).astype(float)
    remaining = whole.copy()
    rest = target
    basis = np.zeros((0, len(target)))
    chosen = list[int]()
    for _ in range(size):
        gains = np.square(X @ rest.astype(X.dtype)) / np.where(
            remaining > 1e-3 * whole.max(), remaining, np.inf
        )
        if chosen and gains.max() <= _LEAST_GAIN * (target @ target):
            break
        chosen.append(int(gains.argmax()))
        axis = X[chosen[-1]] - basis @ X[chosen[-1]] @ basis
        axis /= max(np.linalg.norm(axis), 1e-300)
        basis = np.vstack([basis, axis])
        rest = rest - (axis @ rest) * axis
        remaining -= np.square(X @ axis.astype(X.dtype))
    return np.array(chosen), np.linalg.lstsq(X[chosen].T.astype(float), target, rcond=None)[0]


def cut_above(scores: np.ndarray, share: float) -> float:
    """The value between two distinct scores that has most nearly this share of them above it."""
    values, counts = np.unique(scores, return_counts=True)
    if len(values) == 1:
        return np.inf
    place = np.abs(1 - np.cumsum(counts)[:-1] / len(scores) - share).argmin()
    return float(values[place : place + 2].mean())


def share_interval(hits: float, total: float, level: float) -> np.ndarray:
    """The share with Jeffreys's interval, which reaches zero or one where the share does."""
    if not total:
        return np.array([np.nan, 0.0, 1.0])
    lower, upper = betaincinv(hits + 0.5, total - hits + 0.5, [(1 - level) / 2, (1 + level) / 2])
    return np.array([hits / total, min(lower, hits / total), max(upper, hits / total)])


def difference_interval(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From two of `share_interval`, by Newcombe's rule."""
    below = np.hypot(first[0] - first[1], second[2] - second[0])
    above = np.hypot(first[2] - first[0], second[0] - second[1])
    return first[0] - second[0] + np.array([0.0, -below, above])

"""What a posterior's draws say of an effect. Fits and screens print these same numbers."""

import numpy as np

INTERVAL = 0.9  # the share of the posterior that an interval holds, unless the user asks for another
CALL_ERROR_RATE = 0.05  # of the calls in reports and files


def summary(draws: np.ndarray, level: float) -> np.ndarray:
    """(4, ...): the mean, the ends of the central interval, and the lfsr. One draw gives no uncertainty."""
    mean = draws.mean(axis=0)
    if len(draws) == 1:
        return np.stack([mean, *np.full((3, *mean.shape), np.nan)])
    ordered = np.moveaxis(draws, 0, -1).astype(np.float32, order="C")
    ordered.sort()  # several times faster than the partitions that np.quantile makes
    ends = []
    for position in (len(draws) - 1) * np.array([1 - level, 1 + level]) / 2:
        below = ordered[..., int(position)]
        above = ordered[..., int(np.ceil(position))]
        ends.append(below + position % 1 * (above - below))
    right = np.where(mean > 0, np.count_nonzero(ordered > 0, axis=-1), np.count_nonzero(ordered < 0, axis=-1))
    return np.stack([mean, *ends, 1 - right / len(draws)])


def is_sure(lfsr: np.ndarray, error_rate: float) -> np.ndarray:
    """Never for a MAP, whose lfsr is NaN.

    No draw is exactly zero, so a feature without effect passes on either side: each gets half of the rate.
    """
    return np.asarray(lfsr) <= error_rate / 2


def resampled(weights: np.ndarray) -> np.ndarray:
    """(draw, column) positions among the draws, which occur in proportion to each column's `weights`.

    They are evenly spaced, so that equal weights give each draw once.
    """
    n, reached = len(weights), np.cumsum(weights, axis=0) / weights.sum(axis=0)
    steps = (np.arange(n) + 0.5) / n
    return np.array([np.searchsorted(column, steps) for column in reached.T], int).reshape(-1, n).T

"""What a fit has seen, and so may predict: the range of its responses, and the scale of its features."""

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.scaling import CONTINUOUS, Scaling
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.record import Record, evenly
from bayes_fmmr.results.values import stored_features

LARGEST_LOGARITHM = 20.0  # a larger response is a percentage or a count
FEWEST_SAMPLES = 10  # that say how a cohort spreads
_COMPARED = 1000  # features, which are plenty to tell a platform
_LEAST_SHIFT = 0.3  # in SDs of a feature, or in their logarithm: a cancer type new to the fit differs by less
_STRAY = 0.05  # of a cohort: so many samples may lie apart from the fitted lines by their biology
_ODD, _FAR = 0.5, 3.0  # how far a value is beyond the fitted range, in lengths of that range
_LARGE_MOVE = 2.0  # of a prediction, in noise SDs
_REMEDY = (
    "Check that the units, logarithm and normalisation are the fit's. For samples from another platform, use "
    "harmonise(X) (--harmonise); if the values are right as they are, harmonise(X, rescale=False)."
)


def response_bounds(record: Record) -> tuple[float, float]:
    """The least and the greatest response that the measure allows. Unnamed, it may still be a percentage."""
    if record.bounds is not None:
        return record.bounds
    values = record.responses.to_numpy()
    is_percentage = np.nanmin(values) >= 0 and LARGEST_LOGARITHM < np.nanmax(values) <= 100
    return (0.0, 100.0) if is_percentage else (-np.inf, np.inf)


def column_spread(scaling: Scaling) -> np.ndarray:
    """(column,) the SD among the fitted lines, about their mean."""
    return np.sqrt(np.maximum(scaling.column_sd**2 - (scaling.column_mean - scaling.column_centre) ** 2, 0))


def column_range(scaling: Scaling) -> np.ndarray:
    """(2, column) the least and the greatest fitted value. Format 1 kept none."""
    usual = scaling.column_mean + np.array([[-4.0], [4.0]]) * scaling.column_sd
    return usual if scaling.column_range is None else scaling.column_range


def check_scale(
    record: Record, values: np.ndarray, slopes: np.ndarray, lines: pd.Index, account: Account, refuse: bool
) -> None:
    """Refuse samples on another scale than the fitted lines, and warn of single values that are far out.

    `values` (line, column) has NaN for what was not measured. `slopes` (column, any) are the effects that the
    answer rests on, in noise SDs for one unit. Without `refuse`, the user has vouched for the scale.
    """
    scaling = record.scaling
    low, high = column_range(scaling)
    beyond = np.nan_to_num(values - values.clip(low, high)) * (high > low)

    def moves(lengths: float) -> np.ndarray:
        """(line, column) the values so far out, in the lines whose answer they move much."""
        outside = np.abs(beyond) > lengths * (high - low)
        return outside & (np.abs(beyond * outside @ slopes).max(axis=1) > _LARGE_MOVE)[:, None]

    def describe(cells: np.ndarray) -> str:
        rows = cells.any(axis=1)
        j = np.argmax(np.abs(beyond * cells).sum(axis=0) * (np.abs(slopes).max(axis=1) + 1e-300))
        return (
            f"Features of {count(rows.sum(), 'line')} ({listing(lines[rows], 3)}) lie far outside the fitted "
            f"range: {scaling.columns[j]} reaches {values[np.abs(beyond[:, j]).argmax(), j]:.4g}, and the "
            f"fit saw {low[j]:.4g} to {high[j]:.4g}."
        )

    odd = moves(_ODD)
    far = moves(_FAR)
    mostly_outside = np.count_nonzero(beyond, axis=1) > np.sum(~np.isnan(values) & (high > low), axis=1) / 2
    if far.any(axis=1).mean() > 0.5:
        fault = describe(far)
    elif (far & mostly_outside[:, None]).any():
        fault = describe(far & mostly_outside[:, None])
    else:
        fault = _cohort_shift(record, values)
    if fault and refuse:
        raise InputError(f"{fault} {_REMEDY}")
    if (fault or odd.any()) and not account.has_said("Features of"):
        account.warn(f"{fault or describe(odd)} These predictions are extrapolations.")


def _cohort_shift(record: Record, values: np.ndarray) -> str:
    """How the median sample lies outside the fitted lines in level, contrast or spread. Empty if it does not.

    Biology moves some genes up and others down, and a platform moves them all. The cohort is allowed to be as
    odd as the oddest fitted lines of its number, so that the lines of one cancer type pass.
    """
    scaling = record.scaling
    columns, fitted = stored_features(record)
    sd = column_spread(scaling)
    usable = (sd[columns] > 0) & ~np.isnan(values[:, columns]).all(axis=0)
    if scaling.column_sources is not None:
        usable &= scaling.column_sources[columns] == CONTINUOUS
    if not usable.any():
        return ""
    chosen = np.flatnonzero(usable)[evenly(usable.sum(), _COMPARED)]
    columns = columns[chosen]
    samples = values[:, columns][~np.isnan(values[:, columns]).all(axis=1)]

    mean, sd = scaling.column_mean[columns], sd[columns]
    # Another base of the logarithm moves the abundant genes against the scarce ones.
    abundance = np.sign(mean - np.median(mean)) if mean.std() > np.median(sd) / 2 else np.zeros(len(mean))

    def profile(rows: np.ndarray) -> np.ndarray:
        """(3, row) the level, the contrast and the logarithm of the spread, from standard scores."""
        scores = ((rows - mean) / sd).clip(-3, 3)
        level, contrast, square = np.nanmean([scores, scores * abundance, scores**2], axis=2)
        return np.array([level, contrast, np.log(square + 1e-12) / 2])

    reference = profile(fitted[:, chosen])
    centre = np.median(reference, axis=1)
    each = profile(samples)
    level, contrast, spread = found = np.median(each, axis=1) - centre
    tail = min((len(samples) - 1) / (2 * len(fitted)), 0.025)
    lowest, highest = np.quantile(reference, [tail, 1 - tail], axis=1) - centre
    margin = 3 * reference.std(axis=1) / np.sqrt(min(len(samples), FEWEST_SAMPLES))
    odd = ((found < lowest - margin) | (found > highest + margin)) & (np.abs(found) > _LEAST_SHIFT)
    opening = f"Features of X are on another scale than the fit's: of {count(columns, 'feature')},"
    if odd[0]:
        return f"{opening} the average one is {abs(level):.1f} SDs {'higher' if level > 0 else 'lower'}."
    if odd[1]:
        return f"{opening} the high and the low ones are {'further apart' if contrast > 0 else 'closer'}."
    # Lines that a user makes up, with most features at one value, spread little on any scale.
    is_cohort = len(samples) >= FEWEST_SAMPLES and np.median(np.nanstd(samples, axis=0) / sd) > 1e-6
    if odd[2] and (spread > 0 or is_cohort):
        return f"{opening} the average one is {np.exp(spread):.2g} times as far from its fitted mean."
    # The median hides the smaller part of a cohort that was merged from two platforms.
    beyond = np.abs(each[0] - each[0].clip(reference[0].min(), reference[0].max()))
    apart = (beyond > 3 * reference[0].std()) & (np.abs(each[0] - centre[0]) > _LEAST_SHIFT)
    if apart.mean() > _STRAY:
        return f"{opening} the average one is shifted in {apart.sum():,} of {count(apart, 'sample')}."
    return ""

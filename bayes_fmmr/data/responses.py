"""The responses as floats, with their censoring, their direction and their checks.

A censored response is a limit: +1 says that the truth is above the value, and -1 that it is below.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.carried import Change
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.measures import by_direction
from bayes_fmmr.data.values import as_matrix, as_numbers, measured_values, text_columns
from bayes_fmmr.errors import InputError

Bounds = tuple[float, float]
_ASSUMED = "Assumed that "
_DIRECTIONS = (f"{_ASSUMED}high values", f"{_ASSUMED}low values", "High values", "Low values")
_SCORES = 12  # whole numbers with no more levels than this are grades, which tie without any cap
_CLASSES = 5  # as RECIST's four, or a score from 0 to 4
_FEWEST_SHARES = 30  # values, all between 0 and 1, that show a measure to be a share


def numeric_responses(Y: pd.DataFrame, account: Account) -> tuple[pd.DataFrame, np.ndarray]:
    """Y as floats, and the (line, drug) censoring of cells such as >10."""
    of_y = account.about("Y")
    if len(text_columns(Y)):
        values, sides = np.array([as_numbers(column, of_y, limits=True) for _, column in Y.items()]).swapaxes(
            0, 1
        )
        report_limits(Y.columns, np.count_nonzero(sides, axis=1), account)
        return measured_values(values.T, Y.index, Y.columns, of_y), sides.T.astype(np.int8)
    return measured_values(as_matrix(Y, of_y), Y.index, Y.columns, of_y), np.zeros(Y.shape, np.int8)


def report_limits(drugs: pd.Index, counts: np.ndarray, account: Account) -> None:
    if counts.any():
        limits = count(counts.sum(), "response")
        account.note(f"Took {limits} written with > or < as censored, in {listing(drugs[counts > 0])}.")


def given_censoring(censored: Any, Y: pd.DataFrame, change: Change | None, account: Account) -> np.ndarray:
    """(line, drug) from an array or a table. That of another screen follows the `change` of its responses."""
    if isinstance(censored, pd.DataFrame):
        if not censored.index.equals(Y.index):
            censored = censored[~censored.index.duplicated(keep=False)]
        rows = positions(Y.index, censored.index)
        columns = positions(Y.columns, censored.columns)
        if absent := [*Y.index[rows < 0], *Y.columns[columns < 0]]:
            if change:
                return change.censoring(account)
            raise InputError(f"censored lacks {listing(absent)}. Give it the lines and drugs of Y.")
        censored = censored.iloc[rows, columns]
    if np.shape(censored) != Y.shape:
        raise InputError(f"censored has shape {np.shape(censored)}, and Y has {Y.shape}. Give it Y's shape.")
    sides = np.where(Y.isna(), 0, censored)
    if not (valid := np.isin(sides, (-1, 0, 1))).all():
        raise InputError(
            f"censored holds {sides[~valid].tolist()[0]!r}. Give 1 where the truth is above the value in Y, "
            "-1 where it is below, and 0 where it was measured."
        )
    return change.censoring(account) if change and np.array_equal(sides, change.before) else sides


def at_caps(values: np.ndarray, drug: np.ndarray, n_drugs: int) -> np.ndarray:
    """(reading,) the censoring of values at a cap: an extreme that far more lines share than any other value.

    What one drug shows to be a cap of the screen is one for the others too.
    """
    ends = np.full((2, n_drugs), np.nan)
    piled = np.zeros((2, n_drugs), bool)
    columns = np.split(values[np.argsort(drug, kind="stable")], np.bincount(drug).cumsum()[:-1])
    for place, column in enumerate(columns):
        levels, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        if len(levels) < 4 or (len(levels) <= _SCORES and not (levels % 1).any()):
            continue
        ends[:, place] = levels[[0, -1]]
        piled[:, place] = counts[[0, -1]] >= np.maximum(
            3 * counts[1:-1].max(), np.minimum(0.2 * counts.sum(), 5)
        )
        if levels[0] >= 0:  # 0 and 1 bound a share or an area, and no truth lies beyond them
            ends[np.isin(ends[:, place], (0,) if levels[-1] > 1 else (0, 1)), place] = np.nan
    low, high = (
        np.where(np.isin(end, end[pile]), end, np.nan) for end, pile in zip(ends, piled, strict=True)
    )
    return (values == high[drug]).astype(np.int8) - (values == low[drug])


def report_caps(
    values: np.ndarray, drug: np.ndarray, capped: np.ndarray, drugs: pd.Index, censor: bool, account: Account
) -> None:
    """The first three are by reading, and `drug` holds places in `drugs`."""
    if not capped.any():
        return
    totals = np.bincount(drug[~np.isnan(values)])
    piles = []
    for place, pile in pd.Series(values[capped]).groupby(drug[capped]):
        caps = " and ".join(f"{cap:.4g}" for cap in np.unique(pile))
        piles.append(f"{drugs[place]} ({len(pile) / totals[place]:.0%} at {caps})")
    taken = "exact, which shrinks effects."
    if censor:
        taken = (
            "censored: the truth lies beyond the cap. To take them as exact, read the screen with "
            "censor_caps=False (--no-censor-caps)."
        )
    account.warn(f"Values pile up at a cap for {listing(piles)}. They are taken as {taken}")


def usable_drugs(Y: pd.DataFrame, account: Account, *, drop: bool) -> np.ndarray:
    """Which drugs have at least two different values. The others are refused, or with `drop` reported."""
    highest = np.fmax.reduce(Y.to_numpy())
    lowest = np.fmin.reduce(Y.to_numpy())
    faults = {
        "no values": Y.columns[np.isnan(highest)],
        "the same value in every line": Y.columns[highest == lowest],
    }
    causes = "; ".join(
        f"{count(d, 'drug')} with {fault}: {listing(d)}" for fault, d in faults.items() if len(d)
    )
    if causes and not (drop and (highest > lowest).any()):
        raise InputError(f"Among the {count(Y, 'line')} with features, found {causes}. Choose other drugs.")
    if causes:
        account.warn(f"Dropped {causes}.")
    return highest > lowest


def kept_bounds(Y: pd.DataFrame, bounds: Any) -> Bounds | None:
    """These least and greatest values, if the responses keep them."""
    if bounds is None or ((bounds[0] > Y.to_numpy()) | (bounds[1] < Y.to_numpy())).any():
        return None
    return float(bounds[0]), float(bounds[1])


def share_bounds(Y: pd.DataFrame) -> Bounds | None:
    """0 and 1, if enough responses all lie between."""
    return kept_bounds(Y, (0, 1)) if Y.notna().to_numpy().sum() >= _FEWEST_SHARES else None


def known(high: bool, measure: str = "the responses") -> str:
    """The account's sentence on a direction that is known."""
    return f"{'High' if high else 'Low'} values of {measure} mean sensitive."


def assumed(high: bool, reason: str = "as with IC50 and AUC") -> str:
    """The account's sentence on a direction that is assumed."""
    ours, other = ("high", "low") if high else ("low", "high")
    return (
        f"{_ASSUMED}{ours} values mean sensitive, {reason}. If {other} values do, every direction is "
        f"reversed: read the screen with high_is_sensitive={not high} (--{other}-is-sensitive)."
    )


def is_direction(sentence: str) -> bool:
    return sentence.startswith(_DIRECTIONS) and " mean sensitive" in sentence


def _is_assumed(sentences: Iterable[str]) -> bool:
    return any(is_direction(sentence) and sentence.startswith(_ASSUMED) for sentence in sentences)


def state_direction(high: bool, account: Account) -> None:
    """Leave the account with one sentence on the direction, which agrees with `high`."""
    said = list(filter(is_direction, account.sentences))
    agrees = said and said[-1].removeprefix(_ASSUMED).casefold().startswith("high") == high
    for sentence in said[:-1] if agrees else said:
        account.sentences.remove(sentence)
    if not agrees:
        account.note(known(high) if said or high else assumed(high))


def follow_direction(fields: dict[str, Any], change: Change, account: Account) -> bool:
    """Whether high is sensitive in responses that were made from those of a screen with these fields."""
    high = fields["high_is_sensitive"]
    for sentence in filter(is_direction, fields["account"]):
        account.note(sentence)
    remedy = "To say otherwise, give them to bf.read_screen with high_is_sensitive."
    by_default = not high and _is_assumed(fields["account"])
    if (change.trend < 0).all() and not by_default:
        account.warn(
            f"The responses were reversed after they were read, so {'low' if high else 'high'} values now "
            f"mean sensitive. {remedy}"
        )
        return not high
    if len(changed := change.drugs[change.trend < 0 if by_default else change.trend <= 0]):
        say = account.warn if high or (change.trend < 0).any() else account.note
        say(
            f"The responses of {listing(changed)} were changed or renamed after they were read. "
            f"{'High' if high else 'Low'} values are still taken to mean sensitive. {remedy}"
        )
    return bool(high)


def looks_unlogged(values: np.ndarray) -> bool:
    """Whether one drug's values are positive, span orders of magnitude, and are skewed or capped."""
    values = np.sort(values[np.isfinite(values)])
    if len(values) < 10 or values[0] <= 0:
        return False
    low, middle, high = (values[int(share * len(values))] for share in (0.05, 0.5, 0.95))
    piled = (values == values[-1]).sum() >= max(5, 0.1 * len(values))
    return bool(high > 20 * low and (piled or values.mean() > 1.5 * middle))


def warn_of_unlogged(Y: pd.DataFrame, account: Account) -> None:
    """Of concentrations that were never logged."""
    if len(unlogged := Y.columns[[looks_unlogged(column) for column in Y.to_numpy().T]]):
        account.warn(
            f"The values of {listing(unlogged)} are all positive and span orders of magnitude, like IC50s "
            "that were never logged. If so, take their logarithm (the log option when reading files)."
        )


def warn_of_responses(Y: pd.DataFrame, high: bool, by_name: bool, account: Account) -> None:
    """Of too few values, a stray -1, and with `by_name` names that contradict the direction."""
    few = []
    stray = []
    for drug, column in zip(Y.columns, Y.to_numpy().T, strict=True):
        values = column[~np.isnan(column)]
        if len(set(values[:50].tolist())) > _CLASSES and values.min() != -1:  # which spares sorting them
            continue
        levels = np.unique(values)
        if 2 <= len(levels) <= min(_CLASSES, len(values) / 4):
            few.append(drug)
        if len(levels) > 10 and levels[0] == -1 and levels[1] >= 0:
            stray.append(drug)
    if few:
        account.warn_once(
            "The responses take only a few different values for",
            f"{listing(few)}. The model's noise is normal, which describes classes or grades poorly. "
            "Give the measurements that they were made from.",
        )
    if stray:
        account.warn_once(
            "The only negative response is -1 for",
            f"{listing(stray)}. If it is a code for a missing value, leave those cells empty.",
        )
    named = by_direction(Y.columns if by_name else ())
    if named[not high] and (named[high] or _is_assumed(account.sentences)):
        ours, theirs = ("high", "low") if high else ("low", "high")
        account.warn_once(
            "By their names,",
            f"{listing(named[not high])} are sensitive at {theirs} values, but the screen takes {ours} "
            "values as sensitive for every drug. Read each measure as a screen of its own, with "
            "high_is_sensitive.",
        )

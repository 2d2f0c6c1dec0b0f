"""Which responses are limits rather than measurements: +1 if the truth is above the value, -1 if below."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.carried import Traced
from bayes_fmmr.data.labels import positions
from bayes_fmmr.errors import InputError

_SCORES = 12  # whole numbers with no more levels than this are grades, which tie without any cap


def find_caps(columns: list[np.ndarray]) -> np.ndarray:
    """(drug, 2): the lowest and the highest of each drug's values where these are caps, else NaN.

    A cap is an extreme that far more lines share than any other value. What one drug shows to be a cap of
    the screen is one for the others too.
    """
    ends, piled = np.full((len(columns), 2), np.nan), np.zeros((len(columns), 2), bool)
    for drug, column in enumerate(columns):
        levels, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        if len(levels) < 4 or (len(levels) <= _SCORES and not (levels % 1).any()):
            continue
        ties, usual = counts[[0, -1]], counts[1:-1].max()
        ends[drug] = levels[[0, -1]]
        piled[drug] = (ties >= 3 * usual) & (ties >= np.clip(0.2 * counts.sum(), 3, 5))
        if levels[0] >= 0:  # 0 and 1 bound a share or an area, and no truth lies beyond them
            ends[drug, np.isin(ends[drug], (0,) if levels[-1] > 1 else (0, 1))] = np.nan
    shared = np.column_stack([np.isin(ends[:, side], ends[piled[:, side], side]) for side in (0, 1)])
    return np.where(shared, ends, np.nan)


def at_caps(values: np.ndarray, caps: np.ndarray) -> np.ndarray:
    """The censoring of values whose `caps` are (..., 2)."""
    return (values == caps[..., 1]).astype(np.int8) - (values == caps[..., 0]).astype(np.int8)


def report_caps(
    drugs: pd.Index, shares: np.ndarray, caps: np.ndarray, censor: bool, account: Account
) -> None:
    piles = [
        f"{drug} ({share:.0%} at {' and '.join(f'{cap:.4g}' for cap in ends[~np.isnan(ends)])})"
        for drug, share, ends in zip(drugs, shares, caps, strict=True)
        if share
    ]
    if piles:
        account.warn(
            f"Values pile up at a cap for {listing(piles)}. "
            + (
                "They are taken as censored: the truth lies beyond the cap. To take them as exact, read the "
                "screen with censor_caps=False (--no-censor-caps)."
                if censor
                else "They are taken as exact, which shrinks effects."
            )
        )


def report_bounds(drugs: pd.Index, counts: np.ndarray, account: Account) -> None:
    if counts.any():
        account.note(
            f"Took {count(counts.sum(), 'response')} written with > or < as censored, in "
            f"{listing(drugs[counts > 0])}."
        )


def checked_censoring(
    censored: Any,
    traced: Traced | None,
    values: np.ndarray,
    lines: pd.Index,
    drugs: pd.Index,
    account: Account,
) -> np.ndarray:
    """(line, drug) int8 from None, an array or a table. One `traced` to another screen follows the values."""
    if censored is None:
        return np.zeros(values.shape, np.int8)
    marks = censored
    if isinstance(censored, pd.DataFrame):
        if not censored.index.equals(lines):
            censored = censored[~censored.index.duplicated(keep=False)]
        rows, columns = positions(lines, censored.index), positions(drugs, censored.columns)
        absent = [*lines[rows < 0], *drugs[columns < 0]]
        if absent and traced is None:
            raise InputError(f"censored lacks {listing(absent)}. Give it the lines and drugs of Y.")
        marks = None if absent else censored.iloc[rows, columns]
    if marks is not None:
        marks = _as_marks(marks, values)
    if traced is not None and (marks is None or np.array_equal(marks, traced.before)):
        traced.report(account)
        return traced.censored
    return marks


def _as_marks(censored: Any, values: np.ndarray) -> np.ndarray:
    marks = np.asarray(censored)
    if marks.shape != values.shape:
        raise InputError(f"censored has shape {marks.shape}, and Y has {values.shape}. Give it Y's shape.")
    marks = np.where(np.isnan(values), 0, marks)
    if not (valid := np.isin(marks, (-1, 0, 1))).all():
        raise InputError(
            f"censored holds {marks[~valid].tolist()[0]!r}. Give 1 where the truth is above the value in Y, "
            "-1 where it is below, and 0 where it was measured."
        )
    return marks.astype(np.int8)

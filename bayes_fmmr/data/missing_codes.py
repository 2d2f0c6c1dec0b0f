"""Numbers such as -999 that stand for a missing value."""

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing

_LARGE = [
    *(int(digit * length) for digit in "6789" for length in range(3, 10)),
    999.9,
    999.99,
    9999.9,
    9999.99,
]
# A round number above the others is a cap, and a small one may be measured.
_CODES = np.array([*_LARGE, *(-code for code in (*_LARGE, 9, 99, 99.9, 99.99, *10 ** np.arange(3, 10)))])
_GAP = 5  # a code lies this many of the other values' ranges beyond them


def is_code(values: np.ndarray) -> np.ndarray:
    """By their looks alone."""
    found = np.abs(values) >= 9
    found[found] = np.isin(values[found], _CODES)
    return found


def coded(column: np.ndarray) -> np.ndarray:
    """Which values are codes: they look like one, and lie far outside all the others."""
    suspect = is_code(column)
    rest = column[~suspect & np.isfinite(column)] if suspect.any() else column[:0]
    if len(rest) < 3:
        return np.zeros(len(column), bool)
    low, high = rest.min(), rest.max()
    gap = _GAP * max(high - low, 1 if low == high else 0)
    # Concentrations and counts span any range, but are never negative.
    return suspect & ((column < low - gap) | (column > high + gap) | ((column <= -99) & (low >= 0)))


def without_missing_codes(values: np.ndarray, columns: pd.Index, source: str, account: Account) -> np.ndarray:
    """(line, column) values with NaN for the codes. The caller's array stays as it was."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    topped = is_code(high)
    if np.sum(high[~topped] > 100) > max(10, 0.05 * len(high)):  # among counts, some gene's highest is 999
        topped[:] = False
    marked = np.zeros(values.shape, bool)
    for place in np.flatnonzero(is_code(low) | topped):
        marked[:, place] = coded(values[:, place])
    if not marked.any():
        return values
    report_codes(values[marked], columns[marked.any(axis=0)], source, account)
    return np.where(marked, np.nan, values)


def report_codes(codes: np.ndarray, columns: pd.Index, source: str, account: Account) -> None:
    account.warn(
        f"{source}: took {listing([f'{code:.10g}' for code in np.unique(codes)])} for a code of missing "
        f"values, as it lies far from all the others ({count(codes, 'cell')} of {listing(columns)}). If it "
        "is a limit of a response, write it as one, such as >10."
    )

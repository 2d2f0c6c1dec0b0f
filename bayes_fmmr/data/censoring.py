"""Which responses are limits rather than measurements: +1 if the truth is above the value, -1 if below."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.align import align_responses
from bayes_fmmr.data.carried import VALUES, trace
from bayes_fmmr.data.labels import positions
from bayes_fmmr.errors import InputError


def censoring_of(Y: Any, lines: pd.Index, drugs: pd.Index) -> np.ndarray:
    """(line, drug) int8: the censoring that a screen's Y, or a part of it, carries. Else zeros.

    The cells are those of `align_responses(Y, lines, drugs)`.
    """
    if not isinstance(Y, pd.DataFrame | pd.Series) or VALUES not in Y.attrs:
        return np.zeros((len(lines), len(drugs)), np.int8)
    traced, account = trace(Y, align_responses(Y, lines, drugs), lines, drugs), Account()
    assert traced is not None
    traced.report(drugs, account)
    account.close()
    return traced.censored


def checked_censoring(
    censored: Any, values: np.ndarray, lines: pd.Index, drugs: pd.Index, account: Account
) -> np.ndarray:
    """(line, drug) int8 from None, an array or a table. One from another screen follows the values."""
    if censored is None:
        return np.zeros(values.shape, np.int8)
    traced = trace(censored, values, lines, drugs)
    marks = censored
    if isinstance(censored, pd.DataFrame):
        rows, columns = positions(lines, censored.index), positions(drugs, censored.columns)
        absent = [*lines[rows < 0], *drugs[columns < 0]]
        if absent and traced is None:
            raise InputError(f"censored lacks {listing(absent)}. Give it the lines and drugs of Y.")
        marks = None if absent else censored.iloc[rows, columns]
    if marks is not None:
        marks = _as_marks(marks, values)
    if traced is not None and (marks is None or np.array_equal(marks, traced.before)):
        traced.report(drugs, account)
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

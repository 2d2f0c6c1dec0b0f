"""Whatever a user passes as X or Y, as a labelled table."""

import os
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.labels import tidy
from bayes_fmmr.data.limits import check_size
from bayes_fmmr.errors import InputError


def is_labelled(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | pd.Series | dict) or hasattr(data, "to_pandas")


def as_frame(data: Any, source: str, noun: str) -> pd.DataFrame:
    """A table of lines by `noun` (feature or drug). Unnamed columns are called x1, x2... or y1, y2..."""
    stem = "x" if noun == "feature" else "y"
    if isinstance(data, str | os.PathLike):
        raise InputError(
            f"{source} must be a table or an array, not a file name. Use bf.read_screen for files."
        )
    try:
        frame = _labelled(data, stem) if is_labelled(data) else _unlabelled(data, stem)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{source} must be a table with a row per line and a column per {noun}: {error}"
        ) from None
    if 0 in frame.shape:
        raise InputError(f"{source} has no {noun if len(frame) else 'line'}s. Give at least one.")
    check_size(len(frame), frame.shape[1], source)
    return relabel(frame, tidy(frame.index, "line", source), tidy(frame.columns, noun, source))


def relabel(frame: pd.DataFrame, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    """The same cells under other labels, leaving the caller's table as it was."""
    frame = frame.copy(deep=False)
    frame.index, frame.columns = index, columns
    return frame


def _labelled(data: Any, stem: str) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame | pd.Series):
        data = pd.DataFrame(data) if isinstance(data, dict) else data.to_pandas()
    if isinstance(data, pd.Series):
        return data.to_frame(f"{stem}1" if data.name is None else data.name)
    return data


def _unlabelled(data: Any, stem: str) -> pd.DataFrame:
    values = np.asarray(data.toarray() if hasattr(data, "toarray") else data)
    if values.ndim not in (1, 2):
        raise ValueError(f"it has {values.ndim} dimensions.")
    if np.ma.is_masked(data):
        values = np.where(data.mask, np.nan, values)
    if values.ndim == 1:
        values = values[:, None]
    return pd.DataFrame(values, columns=[f"{stem}{j + 1}" for j in range(values.shape[1])], copy=False)

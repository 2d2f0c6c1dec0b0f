"""The groups of lines that `weights_by` and `clusters_by` name, such as cancer types."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.carried import fields_of, unpack
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.values import level_key


def tissues_named(name: str, tissues: pd.Series | None) -> pd.Series | None:
    """A screen's tissues, if `name` means them. "tissue" does, whatever their column was called."""
    return tissues if tissues is not None and name in ("tissue", str(tissues.name)) else None


def group_columns(name: str, levels: pd.Series) -> pd.Index:
    """The names that indicator columns of these levels would have."""
    return pd.Index([f"{name}={level}" for level in sorted(map(str, levels.dropna().unique()))])


def group_codes(columns: pd.Index, name: str, levels: pd.Series) -> np.ndarray:
    """(line,) each level's position among `columns`, or their number for an unknown level."""
    known = {level_key(str(column)[len(name) + 1 :]): code for code, column in enumerate(columns)}
    codes = [
        len(known) if pd.isna(level) else known.get(level_key(str(level)), len(known)) for level in levels
    ]
    return np.array(codes, np.int64)


def levels_of_new_lines(X: Any, lines: pd.Index, name: str, fitted: pd.Series | None) -> pd.Series:
    """From a column of X or else the tissues that X carries. Lines that were `fitted` have their own."""
    levels = pd.Series(None, lines, object)
    carried = unpack(fields_of(X).get("tissues"))
    for source in (fitted, None if carried is None else carried.iloc[:, 0]):
        if source is not None:
            found = np.append(source.to_numpy(object), [None])[positions(lines, source.index)]
            levels = levels.where(pd.isna(found), found)
    for column in {name, None if fitted is None else fitted.name} & set(getattr(X, "columns", ())):
        levels = pd.Series(np.asarray(X[column], object), lines)
    return levels

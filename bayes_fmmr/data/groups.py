"""The groups of lines that `weights_by` and `clusters_by` name, such as cancer types."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.carried import carried_fields
from bayes_fmmr.data.labels import plain, positions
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
    codes = {level: known.get(level_key(str(level)), len(known)) for level in levels.dropna().unique()}
    return np.array([codes.get(level, len(known)) for level in levels.tolist()], np.int64)


def levels_of_new_lines(X: Any, lines: pd.Index, name: str, fitted: pd.Series | None) -> pd.Series:
    """From a column of X or else the tissues that X carries. Lines that were `fitted` have their own."""
    levels = pd.Series(None, lines, object)
    for source in (fitted, carried_fields(X).get("tissues")):
        if source is not None:
            found = np.append(source.to_numpy(object), [None])[positions(lines, source.index)]
            levels = levels.where(pd.isna(found), found)
    for column in {name, None if fitted is None else fitted.name} & set(getattr(X, "columns", ())):
        levels = pd.Series(np.asarray(X[column], object), lines)
    return levels


@dataclass(frozen=True)
class CancerTypes:
    levels: pd.Index
    columns: pd.Index  # the indicator of each: one of the user's features, or else an added one

    @classmethod
    def of(cls, X: pd.DataFrame, tissues: pd.Series) -> "CancerTypes | None":
        """None if there are not two types to tell apart. X and `tissues` have the same lines."""
        levels = pd.Index([column[1:] for column in group_columns("", tissues)])
        levels = levels[np.isin(np.arange(len(levels)), _codes(levels, tissues))]  # one spelling of each
        if len(levels) < 2:
            return None
        stem = "tissue" if tissues.name is None else str(tissues.name)
        codes = _codes(levels, tissues)
        values = X.to_numpy()
        columns = []
        for code, level in enumerate(levels):
            lines = codes == code
            alike = np.flatnonzero(values[lines.argmax()] == 1)
            alike = X.columns[alike[(values[:, alike] == lines[:, None]).all(axis=0)]]
            # By its values alone, a mutation of a type's only line would pass for that type.
            own = [name for name in alike if plain(level) in plain(name)]
            new = f"{stem}={level}"
            columns.append(own[0] if own else f"{new} (the screen's)" if new in X.columns else new)
        return cls(levels, pd.Index(columns))

    def members(self, tissues: pd.Series) -> np.ndarray:
        """(line, type) booleans."""
        return _codes(self.levels, tissues)[:, None] == np.arange(len(self.levels))

    def beside(self, X: pd.DataFrame, tissues: pd.Series | None) -> pd.DataFrame:
        """X with the indicators that it lacks. A line of no known type has zeros."""
        lacking = np.array([name not in X.columns for name in self.columns])
        if not lacking.any():
            return X
        tissues = pd.Series(None, X.index, object) if tissues is None else tissues.reindex(X.index)
        values = np.hstack([X.to_numpy(), self.members(tissues)[:, lacking]])
        return pd.DataFrame(values, X.index, X.columns.append(self.columns[lacking]), copy=False)


def _codes(levels: pd.Index, tissues: pd.Series) -> np.ndarray:
    return group_codes(pd.Index([f"={level}" for level in levels]), "", tissues)

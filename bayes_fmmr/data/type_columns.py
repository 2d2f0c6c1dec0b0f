"""A screen's cancer types as columns of indicators, so that a fit can adjust for them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_fmmr.data.groups import group_codes, group_columns
from bayes_fmmr.data.labels import plain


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
        stem, codes = "tissue" if tissues.name is None else str(tissues.name), _codes(levels, tissues)
        values, columns = X.to_numpy(), []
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

"""Predictions for every drug of an analysis, from its groups' fits, one at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.drugs import Drugs
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.pairing import id_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.new_samples import NewSamples, by_line
from bayes_fmmr.model.specification import check_share
from bayes_fmmr.results.answers import Results


class Predicting(NewSamples, ABC):
    def predict(self, X: Any, Y: Any = None, *, drugs: Drugs | None = None) -> pd.DataFrame:
        """Lines x drugs: the mean response, as each group's `Fit.predict` gives it.

        Args:
            X: The features of the lines.
            Y: A table of responses that were measured. Each informs the other drugs of its group.
            drugs: Names or IDs. By default, all that have a fit.
        """
        wanted = self._find(drugs)
        return pd.concat([fit.predict(new) for fit, new in self._meet(X, Y, wanted)], axis=1)[wanted]

    def predict_interval(
        self, X: Any, Y: Any = None, *, level: float = 0.9, drugs: Drugs | None = None
    ) -> pd.DataFrame:
        """A row for each line and drug: the `mean`, and limits that hold `level` of new responses.

        Args:
            X: The new lines' features.
            Y: Their responses so far, with NaN for the others.
            level: The share of new responses that an interval holds.
            drugs: Names or IDs. By default, all.
        """
        check_share("level", level)
        wanted, tables = self._find(drugs), []
        for fit, new in self._meet(X, Y, wanted):
            table = fit.predict_interval(new, level=level)
            tables.append(table[table["drug"].isin(wanted)])
        return by_line(tables, new.labels)

    @abstractmethod
    def fit(self, name: Any) -> Fit: ...

    @property
    @abstractmethod
    def _group_of(self) -> dict[Any, str]: ...

    def _each_fit(self, drugs: pd.Index | None) -> Iterator[Results]:
        groups = self._group_of
        return map(self.fit, dict.fromkeys(groups[drug] for drug in (groups if drugs is None else drugs)))

    def _responses_for(self, fit: Results, Y: Any) -> Any:
        if Y is None:
            return None
        if not isinstance(Y, pd.DataFrame):
            raise InputError(f"Y must be a DataFrame of lines by drugs, not {type(Y).__name__}.")
        is_id = Y.columns.isin(id_columns(Y))
        if len(unknown := Y.columns[~is_id & (positions(Y.columns, self._drugs()[0]) < 0)]):
            raise InputError(
                f"Y has the drug {unknown[0]!r}, which the analysis lacks. Use the names in `groups`."
            )
        own = positions(Y.columns, fit.record.scaling.drugs) >= 0
        return Y.iloc[:, np.flatnonzero(own | is_id)] if own.any() else None

"""Predictions for every drug of an analysis, from its groups' fits, one at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.pairing import id_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.new_samples import NewSamples
from bayes_fmmr.results.answers import Results


class Predicting(NewSamples, ABC):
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

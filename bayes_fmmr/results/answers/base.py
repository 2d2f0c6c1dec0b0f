"""What all questions of a fit share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_fmmr.results.checks.performance import with_held_out
from bayes_fmmr.results.record import Record
from bayes_fmmr.system.compiled import single_threaded_blas


@dataclass(frozen=True, repr=False, eq=False)
class Question:
    record: Record

    @cached_property
    def _with_held_out(self) -> Record:
        with single_threaded_blas():
            return with_held_out(self.record)

    @cached_property
    def _tables(self) -> dict[Any, pd.DataFrame]:
        """Those that are slow to make, by their arguments."""
        return {}

    def _labelled(self, values: np.ndarray, **leading: pd.Index) -> xr.DataArray:
        coords = {
            name: labels.to_numpy()
            for name, labels in (leading | {"drug": self.record.scaling.drugs}).items()
        }
        return xr.DataArray(values, coords, tuple(coords))

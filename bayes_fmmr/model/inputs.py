"""What the PyMC model knows of each line, as `pm.Data`, so that `pm.set_data` predicts new lines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from bayes_fmmr.data.scaling import Arrays, Scaling


@dataclass(frozen=True)
class Columns:
    """The features or the covariates. The data are in the user's units, and effects on the model's scale."""

    values: Any  # (line, column)
    centre: np.ndarray
    factor: np.ndarray  # one over the scale, or zero for a constant column

    def times(self, effects: Any) -> Any:
        """(..., line): the standardised columns times `effects` (..., column)."""
        # Scaling the effects spares each gradient a pass over the data.
        slopes = effects * self.factor
        return slopes @ self.values.T - (slopes * self.centre).sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Inputs:
    features: Columns
    covariates: Columns | None

    @classmethod
    def add(cls, scaling: Scaling, arrays: Arrays) -> "Inputs":
        """Add `features` and any `covariates` to the model in context."""

        def columns(dimension: str, which: slice) -> Columns:
            centre = scaling.column_centre[which]
            scale = scaling.column_scale[which]
            values = np.ascontiguousarray(arrays.design[1:][which].T * scale + centre)
            data = pm.Data(f"{dimension}s", values, dims=("line", dimension))
            return Columns(data, centre, (scaling.column_sd[which] > 0) / scale)

        first = arrays.n_covariates
        return cls(
            columns("feature", slice(first, None)), columns("covariate", slice(first)) if first else None
        )

    @property
    def n_lines(self) -> Any:
        return self.features.values.shape[0]

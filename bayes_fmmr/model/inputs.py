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

        # The indicators of patients and batches follow the covariates, as they are.
        places = [scaling.n_covariates] * len(scaling.levels)
        centres = np.insert(scaling.column_centre, places, 0.0)
        scales = np.insert(scaling.column_scale, places, 1.0)
        varies = np.insert(scaling.column_sd > 0, places, True)

        def columns(dimension: str, which: slice) -> Columns:
            values = np.ascontiguousarray(arrays.design[1:][which].T * scales[which] + centres[which])
            data = pm.Data(f"{dimension}s", values, dims=("line", dimension))
            return Columns(data, centres[which], varies[which] / scales[which])

        first = arrays.n_covariates
        return cls(
            columns("feature", slice(first, None)), columns("covariate", slice(first)) if first else None
        )

    @property
    def n_lines(self) -> Any:
        return self.features.values.shape[0]

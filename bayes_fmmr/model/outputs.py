"""What the engines hand back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_fmmr.model.parameters import Variables
from bayes_fmmr.model.penalty import Penalty


@dataclass(frozen=True)
class Drawn:
    variables: Variables  # (chain, draw, ...)
    stats: Variables = field(default_factory=dict)
    extras: Any = None  # an xarray.Dataset of variables that the user added
    interrupted: bool = False
    held_out: np.ndarray | None = None  # (drug, line) each line's prediction had it not been fitted, if known
    log_odds: np.ndarray | None = None  # (feature,) see `Record`
    notes: dict[str, Any] = field(default_factory=dict)  # for the record of the run


@dataclass(frozen=True)
class Optimisation:
    """How a MAP was found. Objectives are on the model's scale."""

    penalty: Penalty
    history: np.ndarray  # the objective at each iteration of the final run
    converged: bool
    gap: float  # the largest breach of the optimality conditions, in standard errors
    start_objectives: np.ndarray  # what each start reached in the search, the best first
    n_best_starts: int
    n_parameters: float
    curve: np.ndarray  # see `Tuned.curve`; empty if the strength was given

    @property
    def objective(self) -> float:
        return float(self.history[-1])

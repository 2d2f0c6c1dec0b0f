"""What the EM kernels read and write."""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.model.observed import Observed


class Data(NamedTuple):
    design: np.ndarray  # (column, line)
    observed: Observed
    include: np.ndarray  # (line,) one, or zero for a line that is held out
    counted: np.ndarray  # (group + 1, line) towards the weights; lines that share a pattern count once
    spread: np.ndarray  # (drug,) the size of the responses, which sets the floor of Sigma


class Estimate(NamedTuple):
    coefficients: np.ndarray  # (layer, column, drug); inside the kernels (active row, drug)
    covariance: np.ndarray  # (drug, drug)
    weights: np.ndarray  # (pattern,)
    tilts: np.ndarray  # (group + 1, pattern); the last row, for lines of no group, is flat
    df: float

    def copy(self) -> "Estimate":
        coefficients, covariance, weights, tilts, df = self
        return Estimate(coefficients.copy(), covariance.copy(), weights.copy(), tilts.copy(), df)

    def on_columns(self, columns: np.ndarray | slice) -> "Estimate":
        return self._replace(coefficients=self.coefficients[:, columns])


class Rows(NamedTuple):
    """The rows of coefficients that may be non-zero, in the order of their layers."""

    layer: np.ndarray
    column: np.ndarray
    weights: np.ndarray  # (row, drug) their penalty weights
    movable: np.ndarray  # (row,)


class Statistics(NamedTuple):
    """The expectations that an E-step hands to the M-step."""

    counts: np.ndarray  # (group + 1, pattern) expected numbers of lines
    scatter: np.ndarray  # (drug, drug) expected sum of squared residuals
    joint: np.ndarray  # (layer, layer, line) a line's weight in both layers; the upper triangle
    residuals: np.ndarray  # (layer, drug, line) weighted residuals, summed over a layer's patterns


class Rules(NamedTuple):
    """Which updates to make, and when to stop."""

    separate: bool = False  # the coefficient update ignores the correlations of Sigma
    independent: bool = False  # Sigma is diagonal
    exact_weights: bool = True
    prune: float = 0.0
    frozen: bool = False  # only the coefficients change; the responsibilities stay as given
    max_iterations: int = 200
    min_gain: float = 0.0  # stop when the objective changes by less, ...
    min_relative_gain: float = 0.0  # ... or by less than this share of itself (the paper's rule), ...
    min_step: float = 0.0  # ... or when no parameter moves by this many standard errors

"""The penalty of equation 11, whose negative is the log prior of a MAP fit."""

from typing import NamedTuple

import numpy as np

TILT_PSEUDOCOUNT = 2.0  # lines added to each pattern of each group: the MAP's partial pooling
NOISE_FLOOR = 1e-6  # the least eigenvalue of Sigma, with each drug in units of its spread


class Penalty(NamedTuple):
    """sum over layers k of  share_k * strengths_k * (sum of weighted |B_k| + ridge * sum of B_k squared)

    share_k is the total weight of the patterns that hold cluster k. With `grouped`, a feature's effects b
    on the drugs count as sqrt(b' Psi^-1 b) in place of their absolute sum.
    """

    strengths: np.ndarray  # (layer,)
    weights: np.ndarray  # (layer, column, drug): one, less for an adaptive penalty, zero for intercepts
    ridge: float
    grouped: bool
    effect_factor: np.ndarray  # (drug, drug) Cholesky factor of Psi
    overlap_costs: np.ndarray  # (pattern,) charged for each unit of a pattern's weight
    # Two guards for when there are too many coefficients for the lines. Without the first, a cluster escapes
    # its penalty by emptying. Without the second, Sigma shrinks to zero as the fit interpolates.
    by_share: bool  # False: every share counts as one
    anchor_lines: float  # Sigma is estimated as if so many more lines had residuals of a given covariance
    anchor: np.ndarray  # (drug, drug) the Cholesky factor of that covariance

"""What the kernels read and write.

The background's covariance between the lines has eigenvectors, the *axes*. Along those it is merely more
noise, and can be integrated out. Single-precision arrays are padded with zeros, so that loops over their
lines or axes vectorise without a remainder.
"""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.model.linalg import add_scaled, invert_lower
from bayes_fmmr.model.observed import Observed
from bayes_fmmr.system.compiled import kernel, kernel_in_place

SLAB, DF, POOLING, BACKGROUND, LEVEL_SCALES = range(5)  # in `State.scalars`; each grouping has a level scale
_LANES = 32


class Fixed(NamedTuple):
    design: np.ndarray  # (column, padded line), single precision like the next two
    rotated: np.ndarray  # (column, padded axis)
    eigenvectors: np.ndarray  # (padded axis, padded line)
    eigenvalues: np.ndarray  # (padded axis,)
    free: np.ndarray  # (layer, column) booleans
    first_feature: int
    given: Observed  # with the limits of the censored responses
    flips: np.ndarray  # see `flip_table`
    concentration: np.ndarray  # (pattern,)
    noise_median: np.ndarray  # (drug,)
    noise_guard: np.ndarray  # (drug,)
    mixing: np.ndarray  # (drug, drug): times `State.effect_factor`, it is a square root of Psi
    unmixing: np.ndarray  # its inverse
    per_feature: bool  # a feature has one scale for all drugs; otherwise Psi is diagonal
    relative: bool  # the prior covariance of a covariate's effects is a multiple of Sigma, not the identity
    is_gate: bool  # the response is a gate's utility, whose Sigma and Psi stay one


class State(NamedTuple):
    coefficients: np.ndarray  # (layer, column, drug), without the background
    scales: np.ndarray  # (layer, column, 1 or drug) prior SDs of features, over Psi's; zero if left out
    variances: np.ndarray  # (1 + covariate,) of the priors of the intercept and the covariates
    noise_factor: np.ndarray  # (drug, drug) Cholesky factor of Sigma
    effect_factor: np.ndarray  # (drug, drug)
    weights: np.ndarray  # (pattern,)
    tilts: np.ndarray  # (group + 1, pattern)
    scalars: np.ndarray
    # Of a shrinkage prior
    global_scales: np.ndarray  # (layer,) the same for all clusters
    # Of the marker prior
    shares: np.ndarray  # (2, source) of markers: in the layer with the background, and in the others
    sharing: np.ndarray  # (breadth,) the chances that a marker is one of one drug, of some, or of all
    background: np.ndarray  # (drug, line) its part of each line's mean
    unexplained: np.ndarray  # (drug, padded axis) background plus noise
    # Made afresh in each sweep. The last two are times the root of a line's precision, if noise is Student.
    fitted: np.ndarray  # (layer, drug, line) each layer's part of the mean
    members: np.ndarray  # (layer, line) zeros and ones
    residuals: np.ndarray  # (drug, line), with the missing responses drawn
    # What tuning learns. It changes the speed, and not the posterior.
    inclusion: np.ndarray  # (layer, column) the chance of a clear effect, summed over the sweeps
    rates: np.ndarray  # (layer, column) how often a sweep offers a feature to become a marker
    neighbours: np.ndarray  # the columns that correlate with column j stand from offsets[j] to offsets[j + 1]
    offsets: np.ndarray


def padded(values: np.ndarray) -> np.ndarray:
    """In single precision, with zeros added along the last axis."""
    length = max(values.shape[-1], 1)
    result = np.zeros((*values.shape[:-1], length + -length % _LANES), np.float32)
    result[..., : values.shape[-1]] = values
    return result


@kernel
def layer_means(design: np.ndarray, coefficients: np.ndarray, n: int) -> np.ndarray:
    """(layer, drug, line): the coefficients times the first n lines of the design."""
    n_layers, _, q = coefficients.shape
    totals = np.empty((q, design.shape[1]), np.float32)
    means = np.zeros((n_layers, q, n))
    for k in range(n_layers):
        totals.fill(0.0)
        _add_columns(totals, design, coefficients[k])
        for d in range(q):
            add_scaled(means[k, d], 1.0, totals[d])
    return means


@kernel_in_place
def _add_columns(totals: np.ndarray, design: np.ndarray, effects: np.ndarray) -> None:
    for j in range(len(design)):
        for d in range(len(totals)):
            if effects[j, d] != 0.0:
                add_scaled(totals[d], effects[j, d], design[j])


@kernel
def covariate_precision(fixed: Fixed, state: State) -> np.ndarray:
    """(drug, drug) of the prior of an intercept or a covariate, before dividing by its variance."""
    whitener = invert_lower(state.noise_factor)
    return whitener.T @ whitener if fixed.relative else np.eye(len(whitener))


@kernel_in_place
def prior_variance(scale: float, slab: float) -> float:
    """Of effects with this scale, in units of Psi. Only the horseshoe and the blend have a finite slab."""
    return scale * scale / (1.0 + scale * scale / slab)


@kernel_in_place
def log_normal_prior(value: float, median: float, log_sd: float) -> float:
    """The log density of log(value), up to a constant."""
    return -0.5 * (np.log(value / median) / log_sd) ** 2

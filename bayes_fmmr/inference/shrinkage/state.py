"""What the kernels read and write.

A *unit* is what has one local scale: a feature's effects on all the drugs, or one of them.
"""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.system.compiled import kernel


class Fixed(NamedTuple):
    design: np.ndarray  # (column, padded line), single precision
    free: np.ndarray  # (layer, column) booleans
    first_feature: int
    first_layer: int  # the first with features: 0 with a shared term, otherwise 1
    pairs: np.ndarray  # (pair, 3): two correlated columns, and the sign of their correlation
    shears: np.ndarray  # (cluster, cluster, pattern); empty without overlap
    pivots: np.ndarray  # (cluster, pattern); empty without overlap or intercepts


class State(NamedTuple):
    coefficients: np.ndarray  # (layer, column, drug)
    scales: np.ndarray  # (layer, column, 1 or drug): global times local scale
    global_scales: np.ndarray  # (layer,) the same for all clusters
    noise_factor: np.ndarray  # (drug, drug) Cholesky factor of Sigma
    effect_factor: np.ndarray  # (drug, drug) of Psi; diagonal for element-wise scales
    weights: np.ndarray  # (pattern,)
    tilts: np.ndarray  # (group + 1, pattern)
    scalars: np.ndarray  # the slab's variance, the degrees of freedom, the pooling of the groups


@kernel
def prior_variance(scale: float, slab: float) -> float:
    """Of a unit's effects, in units of Psi. The Laplace prior has an infinite slab."""
    return scale * scale / (1.0 + scale * scale / slab)


@kernel
def local_density(local: float, heavy: float) -> float:
    """Of log(local): half-Cauchy with weight `heavy`, else Rayleigh, which makes normal effects Laplace."""
    square = local * local
    light = 0.0 if heavy == 1.0 else (1.0 - heavy) * square * np.exp(-0.5 * square)
    return light + heavy * local / (0.5 * np.pi * (1.0 + square))


@kernel
def log_scale_prior(scale: float, global_scale: float, heavy: float) -> float:
    local = scale / global_scale
    return np.log(local_density(local, heavy)) if heavy else 2.0 * np.log(local) - 0.5 * local * local


@kernel
def unit_size(b: np.ndarray, whitener: np.ndarray, unit: int, per_feature: bool) -> float:
    """b' Psi^-1 b over the drugs of one unit of the row `b`."""
    if not per_feature:
        return (b[unit] * whitener[unit, unit]) ** 2
    size = 0.0
    for d in range(len(b)):
        whitened = 0.0
        for e in range(d + 1):
            whitened += whitener[d, e] * b[e]
        size += whitened * whitened
    return size

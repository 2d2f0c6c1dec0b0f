"""What the kernels of gated clusters read and write, beside the marker sampler's own state."""

import math
from typing import NamedTuple

import numpy as np

from bayes_fmmr.inference.markers.state import State
from bayes_fmmr.system.compiled import kernel, kernel_inline

# What a line's responses say of one cluster. With a its effects, b what its own slopes add, r the residuals
# without it and L their precision, these rows of `evidence` hold a'Lr, a'La, a'Lb and b'Lr - b'Lb / 2.
PULL, WEIGHT, CROSS, OWN = range(4)


class Gates(NamedTuple):
    """Every array has the clusters as its first axis."""

    scores: State  # each gate's regression, as of one drug with unit noise; its intercept lacks LEVEL_MEAN
    effects: np.ndarray  # (cluster, drug) a
    variances: np.ndarray  # (cluster, drug) of the part of the prior that each effect is in
    spreads: np.ndarray  # (cluster,) s
    members: np.ndarray  # (cluster, line) zeros and ones
    depths: np.ndarray  # (cluster, line) u, and zero outside the cluster
    evidence: np.ndarray  # (cluster, 4, line)


@kernel
def one_gate(s: State, k: int) -> State:
    """Views into `Gates.scores`."""
    return State(
        s.coefficients[k],
        s.variances[k],
        s.sizes[k],
        s.basis[k],
        s.ratios[k],
        s.shares[k],
        s.sharing[k],
        s.weights[k],
        s.tilts[k],
        s.scalars[k],
        s.background[k],
        s.unexplained[k],
        s.off_axes[k],
        s.rates[k],
        s.promise[k],
    )


@kernel_inline
def member_gain(pull: float, weight: float, cross: float, own: float, mean: float, variance: float) -> float:
    """The log density of a member whose depth has this mean and variance, over a line that gains nothing."""
    rest, widening = pull - cross - mean * weight, 1.0 + variance * weight
    exact = own + mean * (pull - cross - 0.5 * mean * weight)
    return exact + 0.5 * (variance * rest * rest / widening - np.log(widening))


@kernel_inline
def normal_cdf(z: float) -> float:
    return max(0.5 * math.erfc(-z / np.sqrt(2.0)), 1e-200)

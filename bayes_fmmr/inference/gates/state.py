"""What the kernels of gated clusters read and write, beside the marker sampler's own state."""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from bayes_fmmr.inference.gibbs.elementary import polynomial, quick_exp, quick_log
from bayes_fmmr.inference.markers.state import State
from bayes_fmmr.system.compiled import kernel, kernel_inline

# What a line's responses say of one cluster. With a its effects, b what its own slopes add, r the residuals
# without it and L their precision, these rows of `evidence` hold a'Lr, a'La, a'Lb and b'Lr - b'Lb / 2.
PULL, WEIGHT, CROSS, OWN = range(4)
# Mills's ratio at x over t = 1 / (1 + x / 4), as a polynomial in t. Below the first node the tail underflows.
_NODES = np.linspace(0.08, 1.0, 200)
MILLS = np.polyfit(_NODES, erfcx(np.sqrt(8) * (1 / _NODES - 1)) * np.sqrt(np.pi / 2) / _NODES, 10)


class Gates(NamedTuple):
    """Every array has the clusters as its first axis."""

    scores: State  # each gate's regression, as of one drug with unit noise; its intercept lacks LEVEL_MEAN
    effects: np.ndarray  # (cluster, drug) a
    variances: np.ndarray  # (cluster, drug) of the part of the prior that each effect is in
    spreads: np.ndarray  # (cluster,) s
    members: np.ndarray  # (cluster, line) zeros and ones
    depths: np.ndarray  # (cluster, line) u, and zero outside the cluster
    evidence: np.ndarray  # (cluster, 4, line)
    chances: np.ndarray  # (cluster, line) of membership, from the features and the other lines alone
    information: np.ndarray  # (cluster, 2, line) sums over sweeps: its score's squared derivative, and one


class Routes(NamedTuple):
    """How a unit of each feature enters each gate. All chains share them.

    The feature is split as a regression would split it, into parts of the covariates, the background and
    `noise`. The first two give way, so the scores gain only the last, which is `noise` times `duals`.
    """

    duals: np.ndarray  # (cluster, column, line): the feature over the covariance of all three
    noise: np.ndarray  # (cluster, line) variances
    steps: np.ndarray  # (cluster, column, covariate + 1) what the covariates give
    dense: np.ndarray  # (cluster,) the variance of the background that the split assumed
    curves: np.ndarray  # (cluster, column) the squared length of what the background gives, in its metric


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
    return exact + 0.5 * (variance * rest * rest / widening - quick_log(widening))


@kernel_inline
def both_tails(score: float) -> tuple[float, float, float]:
    """Phi(score) and Phi(-score), neither of them zero, and the density there.

    The tail is the density times a polynomial in t, which spares the cost of erfc and errs by under 1e-7.
    """
    peak, t = quick_exp(-0.5 * score * score) / np.sqrt(2.0 * np.pi), 1.0 / (1.0 + 0.25 * abs(score))
    small = max(peak * polynomial(MILLS, t) * t, 1e-200)
    return (1.0 - small, small, peak) if score > 0.0 else (small, 1.0 - small, peak)

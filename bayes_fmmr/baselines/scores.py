"""The paper's scores for recovered clusters, and the best that any method could do."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax
from scipy.stats import multivariate_normal

from bayes_fmmr.datasets.simulation import Simulation
from bayes_fmmr.errors import InputError


@dataclass(frozen=True)
class Recovery:
    """Means over the true clusters. The paper calls recall "specificity" and precision "sensitivity"."""

    f1: float
    recall: float
    precision: float
    match: np.ndarray  # for each true cluster, the found one paired with it, or -1


def recovery(truth: ArrayLike, found: ArrayLike) -> Recovery:
    """Score `found` against `truth`, both lines x clusters, after pairing clusters one to one.

    A line is a member where its value is above one half. A true cluster left without a partner scores zero.

    Args:
        truth: The true memberships.
        found: Memberships, or their probabilities.
    """
    actual = np.asarray(truth) > 0.5
    claimed = np.asarray(found) > 0.5
    if actual.ndim != 2 or claimed.ndim != 2 or len(actual) != len(claimed):
        raise InputError(
            f"Give two lines x clusters tables of the same lines, not {actual.shape} and {claimed.shape}."
        )
    n_found = claimed.shape[1]
    claimed = np.pad(claimed, ((0, 0), (0, max(actual.shape[1] - n_found, 0))))
    common = actual.T.astype(float) @ claimed
    actual_sizes = actual.sum(axis=0)
    claimed_sizes = claimed.sum(axis=0)
    f1 = 2 * common / np.maximum(actual_sizes[:, None] + claimed_sizes, 1)
    rows, match = linear_sum_assignment(f1, maximize=True)
    return Recovery(
        f1=float(f1[rows, match].mean()),
        recall=float(np.mean(common[rows, match] / np.maximum(actual_sizes, 1))),
        precision=float(np.mean(common[rows, match] / np.maximum(claimed_sizes[match], 1))),
        match=np.where(match < n_found, match, -1),
    )


def oracle_memberships(simulation: Simulation) -> np.ndarray:
    """(line, cluster) probabilities from the true parameters: the limit for a simulated screen.

    Args:
        simulation: From one of the simulators in `bf.datasets`.
    """
    patterns, counts = np.unique(simulation.memberships, axis=0, return_counts=True)
    X = simulation.X.to_numpy()
    Y = simulation.Y.to_numpy()
    residuals = Y[:, None] - np.einsum("sk,knq->nsq", patterns, X @ simulation.coefficients)
    log_joint = np.tile(np.log(counts), (len(Y), 1))
    for mask in np.unique(~np.isnan(Y), axis=0):
        lines = (np.isnan(Y) != mask).all(axis=1)
        if mask.any():
            noise = multivariate_normal(cov=simulation.noise_covariance[np.ix_(mask, mask)])
            log_joint[lines] += noise.logpdf(residuals[lines][..., mask]).reshape(-1, len(patterns))
    return softmax(log_joint, axis=1) @ patterns

"""Gated clusters: the features open a gate to each, and a line may pass several or none.

Line i is in cluster k with probability Phi(score), where the *score* is a regression on its features with the
marker prior. A member's responses gain u a_k + B_k' x. Its *depth* u is Normal(1, s_k²), and sums out as
s_k² a_k a_k' more covariance. PyMC, Gibbs and the MAP all read the numbers here.
"""

import numpy as np
from scipy.special import log_ndtr

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model.marker_prior import MarkerPrior
from bayes_fmmr.model.parameters import Variables
from bayes_fmmr.model.priors import response_spread

LEVEL_MEAN, LEVEL_SD = -1.5, 2.0  # of the average line's score: a dependency is a minority's
GATE_SCALE = 2.0  # a gate's markers and types, over those of a response: one feature can all but decide it
GATE_MEDIAN, GATE_LOG_SD = 0.7, 0.6  # of the SD of a score's whole background
GATE_MARKERS = 0.3  # expected in each gate, as a share of the markers that hold for all lines
SPREAD_MEDIAN, SPREAD_LOG_SD = 0.35, 0.35  # of s: few members are moved the other way
# What a cluster does to a drug, in SDs of the responses. Mostly nothing, or the markers of its gate would be
# called for every drug that is fitted beside its own.
EFFECT_SIZES = np.array([0.02, 1.0, 3.0])
EFFECT_SHARES = np.array([0.5, 0.4, 0.1])


def gate_prior(prior: MarkerPrior, arrays: Arrays, expected_biomarkers: float) -> MarkerPrior:
    """That of one gate's score, as of one drug with unit noise, from the `prior` of the responses.

    It has no discounts, which are for the outliers that a probit does not have.
    """
    first, slab = arrays.first_feature, GATE_SCALE**2 * prior.slab
    slab[0] = LEVEL_SD**2
    others = np.setdiff1d(np.arange(1, first), prior.types)
    slab[others] = prior.slab[others] / prior.slab[0] * LEVEL_SD**2
    sizes = np.bincount(prior.sources[first:], minlength=prior.rarity.shape[1])
    odds = np.maximum(sizes * np.count_nonzero(sizes) / (GATE_MARKERS * expected_biomarkers), 1.0)
    return prior._replace(
        slab=slab,
        rarity=np.array([odds, odds]),
        discounts=np.ones((len(slab), 2, 1)),
        breadth_of=np.zeros(2, np.int64),
        subset_chances=np.array([0.0, 1.0]),
        mean_discounts=np.ones((len(slab), 1)),
    )


def effect_sds(arrays: Arrays) -> np.ndarray:
    """(drug, size): the parts of the prior on what a cluster does to each drug."""
    return np.outer(response_spread(arrays), EFFECT_SIZES)


def gate_scores(variables: Variables, design: np.ndarray, first_feature: int) -> np.ndarray:
    """(draw, cluster, line), from variables with one leading axis."""
    weights = variables["gate_coefficients"]
    scores = (weights.reshape(-1, weights.shape[-1]) @ design[first_feature:]).reshape(*weights.shape[:2], -1)
    if "gate_covariate_effects" in variables:
        scores = scores + variables["gate_covariate_effects"] @ design[1:first_feature]
    return scores + variables["gate_intercepts"][..., None].astype(float)


def log_pattern_chances(scores: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """(..., pattern, line), from scores (..., cluster, line). The gates open independently."""
    return patterns @ log_ndtr(scores) + (1 - patterns) @ log_ndtr(-scores)


def pattern_covariances(variables: Variables, patterns: np.ndarray) -> np.ndarray:
    """(..., pattern, drug, drug): the noise, and the members' differences in depth."""
    spread = variables["cluster_intercepts"] * variables["depth_spread"][..., None]
    added = np.einsum("sk,...kd,...ke->...sde", patterns, spread, spread)
    return variables["noise_covariance"][..., None, :, :] + added

"""Gated clusters: the features open a gate to each, and a line may pass several or none.

Line i is in cluster k with probability Phi(score), where the *score* is a regression on its features with the
marker prior. A member's responses gain u a_k + B_k' x. Its *depth* u is Normal(1, s_k²), and sums out as
s_k² a_k a_k' more covariance. PyMC and every engine read the numbers here.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from bayes_fmmr.data.scaling import BINARY, Arrays
from bayes_fmmr.model.marker_prior import ColumnPrior, MarkerPrior, prior_rarity
from bayes_fmmr.model.parameters import GATE_SUMS, Variables
from bayes_fmmr.model.priors import response_spread

LEVEL_MEAN, LEVEL_SD = -1.5, 2.0  # of the average line's score: a dependency is a minority's
GATE_SCALE = 2.0  # a gate's markers and types, over those of a response: one feature can all but decide it
GATE_MEDIAN, GATE_LOG_SD = 1.2, 0.35  # of the SD of a score's background; the data hardly bound it above
SPREAD_MEDIAN, SPREAD_LOG_SD = 0.35, 0.35  # of s: few members are moved the other way
# What a cluster does to a drug, in SDs of the responses. Mostly nothing, or the markers of its gate would be
# called for every drug that is fitted beside its own.
EFFECT_SIZES = np.array([0.02, 1.0, 3.0])
EFFECT_SHARES = np.array([0.5, 0.4, 0.1])
_STRAIGHT = 0.25  # over a smaller step of a score, the chance is as good as linear


def gate_prior(prior: MarkerPrior, columns: ColumnPrior, expected_biomarkers: float) -> MarkerPrior:
    """That of one gate's score, as of one drug with unit noise, from the `prior` of the responses.

    It has no discounts for long tails, which a probit does not have.
    """
    first, slab = len(prior.mixing), GATE_SCALE**2 * prior.slab
    free = np.flatnonzero(prior.groupings < 0)
    slab[free] = prior.slab[free] / prior.slab[0] * LEVEL_SD**2
    sizes = np.bincount(prior.sources[first:], columns.weights[first:], prior.rarity.shape[1])
    odds = np.maximum(prior_rarity(sizes, expected_biomarkers), 1.0)
    return prior._replace(
        slab=slab,
        rarity=np.array([odds, odds]),
        discounts=columns.weights,
        breadth_of=np.zeros(2, np.int64),
        subset_chances=np.array([0.0, 1.0]),
    )


def effect_sds(arrays: Arrays) -> np.ndarray:
    """(drug, size): the parts of the prior on what a cluster does to each drug."""
    return np.outer(response_spread(arrays), EFFECT_SIZES)


def gate_scores(variables: Variables, design: np.ndarray, first_feature: int) -> np.ndarray:
    """(draw, cluster, line), from variables with one leading axis."""
    scores = variables.get(GATE_SUMS)
    if scores is None:
        weights = variables["gate_coefficients"]
        scores = (weights.reshape(-1, weights.shape[-1]) @ design[first_feature:]).reshape(
            *weights.shape[:2], -1
        )
    if "gate_covariate_effects" in variables:
        scores = scores + variables["gate_covariate_effects"] @ design[1:first_feature]
    return scores + variables["gate_intercepts"][..., None].astype(float)


def gate_slopes(variables: Variables, arrays: Arrays) -> np.ndarray:
    """(draw, cluster, feature): how much a unit of each feature raises the average line's chance.

    A 0/1 feature that all but decides a gate has next to no derivative, so it is taken from 0 to 1.
    """
    weights, features, first = variables["gate_coefficients"], arrays.features, arrays.first_feature
    scores = gate_scores(variables, arrays.design.astype(weights.dtype, copy=False), first)
    density = np.exp(-0.5 * scores**2).mean(axis=2, keepdims=True) / np.sqrt(2 * np.pi)
    slopes = weights * density.astype(weights.dtype)
    low = features.min(axis=1)
    high = features.max(axis=1)
    steps = (high - low) * (arrays.sources is not None and arrays.sources[first:] <= BINARY)
    for j in np.flatnonzero(steps):
        large = np.abs(weights[..., j]) * steps[j] > _STRAIGHT
        these, weight = scores[large], weights[large, j, None]
        rise = ndtr(these + weight * (high[j] - features[j])) - ndtr(these + weight * (low[j] - features[j]))
        slopes[large, j] = rise.mean(axis=1) / steps[j]
    return slopes


def acts(effects: np.ndarray) -> np.ndarray:
    """Whether a cluster's effects, in SDs of the responses, are beyond the part that stands for nothing."""
    return np.abs(effects) > 3 * EFFECT_SIZES[0]


def log_pattern_chances(scores: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """(..., pattern, line), from scores (..., cluster, line). The gates open independently."""
    return patterns @ log_ndtr(scores) + (1 - patterns) @ log_ndtr(-scores)


def pattern_covariances(variables: Variables, patterns: np.ndarray) -> np.ndarray:
    """(..., pattern, drug, drug): the noise, and the members' differences in depth."""
    spread = variables["cluster_intercepts"] * variables["depth_spread"][..., None]
    added = np.einsum("sk,...kd,...ke->...sde", patterns, spread, spread)
    return variables["noise_covariance"][..., None, :, :] + added

"""Factors on the features' prior odds, which undo what a normal likelihood overstates."""

import numpy as np
from scipy.special import expit, logsumexp, ndtr

from bayes_fmmr.inference.ep.evidence import KNOWN_SCALE, Evidence
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES
from bayes_fmmr.statistics.tails import permutation_log_factors

_NOTICEABLE = -4.0  # log odds of being a marker; no correction matters to a feature with less
# Log odds, after its discount, between which a feature loses that discount. A few far lines prove a feature
# and its neighbours alike, and only the normal likelihood says which of them accounts for how far they are.
_PROVEN = (3.0, 6.0)
# Of an excess, in log odds. Shuffles give away some power, and a far responder is likely to have a cause.
_TOLERATED = 1.5
# Excesses from which a marker begins to owe, and wholly owes, its effect to far lines. Smaller ones are
# usual, as among mutations that exclude each other and so are clear only together.
_DOUBTFUL = (2.0, 5.0)
_POOLED_LINES = 10  # the weight of all types in the variance of each
_USUAL_EXCESS = 0.5  # of a type's spread: so much comes from the very markers that are sought
_GRID = np.linspace(0.0, 1.0, 10)[1:]


def tail_discounts(evidence: Evidence, types: np.ndarray, freedom: float) -> np.ndarray:
    """(feature,) log factors on the prior odds, which undo what long tails add.

    A feature must not be a cheap stand-in for a marker, nor single out a far line together with a similar
    feature. So it is judged beside the markers, in their place, and as its difference from that feature.
    """
    residual, own = evidence.residual_score, evidence.own_score
    beside, instead = (evidence.log_odds(score, freedom) for score in (own, evidence.score))
    contrasts = _contrasts(evidence, instead)
    apart = evidence.log_odds(contrasts @ residual + (own - residual) / np.diag(contrasts)[:, None], freedom)
    discounts = _discounts(
        np.maximum(beside, apart - _DOUBTFUL[0]), guarded_log_odds(evidence, types, freedom)
    )

    stand_ins = np.flatnonzero(instead > np.maximum(beside + _TOLERATED, _NOTICEABLE))
    guarded = _permutation_log_odds(evidence, stand_ins, evidence.score[stand_ins], types) + _TOLERATED
    discounts[stand_ins] = np.minimum(discounts[stand_ins], _discounts(instead[stand_ins], guarded))
    return discounts


def _discounts(normal: np.ndarray, guarded: np.ndarray) -> np.ndarray:
    return np.interp(guarded, _PROVEN, (1.0, 0.0)) * np.minimum(guarded - normal, 0.0)


def guarded_log_odds(evidence: Evidence, types: np.ndarray, freedom: float) -> np.ndarray:
    """(feature,) the longest log odds of being a marker beside the others that long tails allow.

    A marker that a few far carriers have not proven misfits its other carriers. What a feature gains by
    putting that right does not count, or the two would prove each other.
    """
    own = evidence.own_score
    normal = evidence.log_odds(own, freedom)
    judged = np.flatnonzero(normal > _NOTICEABLE)
    guarded = normal.copy()
    guarded[judged] = np.minimum(normal[judged], _permutation_log_odds(evidence, judged, own[judged], types))
    doubts = np.interp(-_discounts(normal, guarded + _TOLERATED), _DOUBTFUL, (0.0, 1.0))
    doubtful = evidence.effects * doubts[:, None]
    by_others = np.tensordot(evidence.gram, doubtful, 2)
    by_others -= np.einsum("jwv,jv->jw", evidence.own_information, doubtful)
    gain = np.maximum(normal - evidence.log_odds(own + by_others, freedom), 0.0)
    return guarded - gain + _TOLERATED


def _permutation_log_odds(
    evidence: Evidence, features: np.ndarray, score: np.ndarray, types: np.ndarray
) -> np.ndarray:
    """As `Evidence.log_odds` for these listed `features`, but against shuffles of the lines.

    The lines are made independent by taking what the others do not predict of each, in the feature and in
    the residuals. Those are then given the feature's information, and the effect that gives its `score`.
    The residuals of a noisy type are shuffled in units of its own spread.
    """
    if not len(features):
        return np.zeros(0)
    sites, q = evidence.sites, score.shape[1]
    precisions, information = sites.precisions.sum(axis=0), evidence.own_information[features]
    members = 1.0 * (types == np.unique(types)[:, None])
    values = evidence.solved[:, features].sum(axis=0) / precisions
    values -= values @ members.T / members.sum(axis=1) @ members
    values *= np.sqrt(np.einsum("jww->j", information) / (values**2 @ precisions + 1e-100))[:, None]
    curvatures = np.tensordot(values**2, sites.curvatures, 1) + 1e-9 * np.eye(q)
    gradients = np.stack([score, values @ sites.scores.T], axis=2)
    effects, unfitted = np.linalg.solve(curvatures, gradients).transpose(2, 0, 1)
    shifts, misfits = np.tensordot([effects, unfitted], sites.curvatures.T, 1)
    residuals = sites.scores - values[:, None] * misfits

    expected = np.sqrt(np.abs(np.einsum("jw,jwi->ji", effects, shifts)))
    spreads = _type_spreads(np.abs(np.einsum("jw,jwi->ji", effects, residuals)), expected, members)
    by_line = (residuals + values[:, None] * shifts) / spreads[:, None]
    values *= spreads * np.sqrt(evidence.slab[features, None])

    one, every = np.split(evidence.directions, 2)
    by_drug = np.einsum("dw,jwv,dv->jd", one, information, one)
    best = np.argmax((score @ one.T) ** 2 / np.maximum(by_drug, 1e-100), axis=1)
    factors = permutation_log_factors(
        values, [every @ by_line, one[best, None] @ by_line][:q], MARKER_SIZES[:-1]
    )
    shares = np.outer([0.5, 0.5 / q] if q > 1 else [1.0], SIZE_SHARES[:-1])[..., None]
    return evidence.log_prior_odds[features] + logsumexp(factors, axis=(0, 1), b=shares)


def _type_spreads(observed: np.ndarray, expected: np.ndarray, members: np.ndarray) -> np.ndarray:
    """(feature, line) how many times as noisy as the average its type is, by the mean absolute residual."""
    weights = members.T + _POOLED_LINES / members.shape[1]
    spreads = (observed + 1e-100) @ weights / ((expected + 1e-100) @ weights) @ members
    return np.maximum(spreads / spreads.mean(axis=1, keepdims=True) - _USUAL_EXCESS, 1.0)


def gate_discounts(evidence: Evidence, log_ratio: np.ndarray, level: float) -> np.ndarray:
    """(feature,) the log of each Bayes factor under the lines' true likelihood, less that under their sites.

    Normal sites overstate the evidence for a rare mutation (Cseke and Heskes 2011). `log_ratio` (line,) is
    what the responses say for membership, and `level` the prior mean of the gate's score.
    """
    sites, precision = evidence.sites, evidence.sites.precisions[0]
    variance = np.maximum(1 / precision - 1 / sites.regressions[0].weights, 0.0)
    estimates = evidence.estimates(evidence.own_score)[0]
    corrections = np.zeros(len(estimates))
    members = expit(log_ratio)
    for j in np.flatnonzero(evidence.log_odds(evidence.own_score, KNOWN_SCALE) > _NOTICEABLE):
        score, information = evidence.own_score[j, 0], evidence.own_information[j, 0, 0]
        variances = evidence.slab[j] * MARKER_SIZES**2
        reach = 1.5 * abs(estimates[j, 0]) + 2.5 / np.sqrt(information + 1 / variances[-2])
        weights = np.copysign(reach, score) * np.append(0.0, _GRID)
        shift = evidence.solved[0, j] / precision
        residuals = sites.scores[0] / precision + np.outer(evidence.effects[j, 0] - weights, shift)
        chances = ndtr((level + sites.responses[0] - residuals) / np.sqrt(1 + variance))
        true = np.log(chances * members + (1 - chances) * (1 - members) + 1e-12)
        error = np.sum(true + 0.5 * precision * residuals**2, axis=1)
        prior = np.exp(-0.5 * weights[:, None] ** 2 / variances) @ (SIZE_SHARES / np.sqrt(variances))
        normal = np.log(prior) + weights * (score - 0.5 * weights * information)
        corrected = normal + error - error[0]
        corrections[j] = np.logaddexp.reduce(corrected[1:]) - np.logaddexp.reduce(normal[1:])
    return corrections


def _contrasts(evidence: Evidence, log_odds: np.ndarray) -> np.ndarray:
    """(feature, feature) rows that take from each feature its regression on one with better `log_odds`.

    That one is chosen to leave the most evidence. The rows keep each feature's information.
    """
    gram, size = np.einsum("jwkw->jk", evidence.gram), len(log_odds)
    scales = np.sqrt(np.maximum(np.diag(gram), 1e-100))
    correlations = np.clip(gram / np.outer(scales, scales), -0.995, 0.995) * (log_odds > log_odds[:, None])
    lengths = np.sqrt(1 - correlations**2)
    standard = evidence.score / scales[:, None]
    left = np.square(standard[:, None] - correlations[..., None] * standard).sum(axis=2) / lengths**2
    pairs = np.arange(size), left.argmax(axis=1)
    contrasts = np.eye(size)
    contrasts[pairs] -= correlations[pairs] * scales / scales[pairs[1]]
    return contrasts / lengths[pairs][:, None]

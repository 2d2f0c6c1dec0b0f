"""What the lines say of a shortlist's effects: a normal likelihood, and corrections to its Bayes factors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.special import expit, ndtr

from bayes_fmmr.inference.ep.sites import Sites
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES
from bayes_fmmr.statistics.tails import evidence_share

KNOWN_SCALE = 1e9  # the degrees of freedom of a gate's noise
_NOTICEABLE = -4.5  # log odds of being a marker; no correction matters to a feature with less
# Log odds, after its discount, between which a feature loses that discount. A few far lines prove a feature
# and its neighbours alike, and only the normal likelihood says which of them accounts for how far they are.
_PROVEN = (1.0, 4.0)
# Of an excess, in log odds. The estimate is that rough, and the prior's odds against a marker leave room for
# it.
_TOLERATED = 2.0
_GRID = np.linspace(0.0, 1.0, 10)[1:]


@dataclass(frozen=True)
class Evidence:
    """All in the sites' components."""

    sites: Sites
    values: np.ndarray  # (feature, line)
    slab: np.ndarray  # (feature,) the variance of an effect of size one
    effects: np.ndarray  # (feature, component) the current means, which the sites' scores allow for
    log_prior_odds: np.ndarray  # (feature,) of being a marker
    directions: np.ndarray  # see `marker_directions`

    @cached_property
    def solved(self) -> np.ndarray:
        """(component, feature, line): the features times R."""
        return np.array([regression.apply(self.values) for regression in self.sites.regressions])

    @cached_property
    def unpredicted(self) -> np.ndarray:
        """(component, feature, line): what other lines do not predict of each value, over its noise's SD."""
        return self.solved / np.sqrt(self.sites.precisions)[:, None]

    @cached_property
    def gram(self) -> np.ndarray:
        """(feature, component, feature, component) the information about the effects.

        It is exact within a component. Lines that lack a drug couple the components, and that enters to first
        order (Cseke and Heskes 2011).
        """
        q, size, _ = self.solved.shape
        gram, within = np.zeros((size, q, size, q)), self.solved @ self.values.T
        for w in range(q):
            gram[:, w, :, w] = (within[w] + within[w].T) / 2
        if len(lines := self.sites.coupled_lines):
            pairs = enumerate(self.unpredicted)
            parts = np.array([_bounded(part[:, lines], gram[:, w, :, w]) for w, part in pairs], np.float32)
            for w in range(1, q):
                weighted = parts[:w] * self.sites.coupling[lines, w, :w].T[:, None].astype(np.float32)
                between = (weighted.reshape(w * size, -1) @ parts[w].T).reshape(w, size, size)
                gram[:, :w, :, w] = between.transpose(1, 0, 2)
                gram[:, w, :, :w] = between.transpose(2, 1, 0)
        return gram

    @cached_property
    def residual_score(self) -> np.ndarray:
        """(feature, component) the gradient at the current effects."""
        return self.values @ self.sites.scores.T

    @cached_property
    def score(self) -> np.ndarray:
        """(feature, component) the gradient where no feature is a marker."""
        return self.residual_score + np.tensordot(self.gram, self.effects, 2)

    @cached_property
    def own_information(self) -> np.ndarray:
        """(feature, component, component)"""
        return np.einsum("jwjv->jwv", self.gram)

    @cached_property
    def own_score(self) -> np.ndarray:
        """(feature, component) the gradient where the other features keep their effects."""
        return self.residual_score + np.einsum("jwv,jv->jw", self.own_information, self.effects)

    def estimates(self, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's effects (feature, component) under the widest prior, and their chi-squared."""
        widest = np.eye(score.shape[1]) / (self.slab * MARKER_SIZES[-1] ** 2)[:, None, None]
        effects = np.linalg.solve(self.own_information + widest, score[..., None])[..., 0]
        return effects, np.sum(effects * score, axis=1)

    def noise_left(self, freedom: float) -> np.ndarray:
        """(feature,) the noise's sum of squares if that feature were fitted in full."""
        return freedom - np.clip(self._unexplained, 0.0, 0.75 * freedom)

    @cached_property
    def _unexplained(self) -> np.ndarray:
        return self.estimates(self.residual_score)[1] - self.effects.shape[1]

    def log_odds(self, score: np.ndarray, freedom: float, shares: Any = 1.0) -> np.ndarray:
        """(feature,) of marking one output or all, given its `score`, if only `shares` of its fit count."""
        q, (vectors, information) = score.shape[1], self._by_direction
        projections = score @ self.directions.T
        together = np.einsum("jw,jwv->jv", projections[:, q:], vectors)
        squares = np.hstack([projections[:, :q], together]) ** 2
        variances = np.outer(MARKER_SIZES**2, self.slab)[..., None]
        widening = 1 + variances * information
        sets = np.column_stack([np.eye(2 * q, q), np.arange(2 * q) >= q])
        explained = (squares * variances / widening) @ sets  # (size, feature, set)
        noise, doubted = self.noise_left(freedom)[:, None], np.reshape(1 - shares, (-1, 1))
        each = freedom * np.log1p((1 - doubted) * explained / (noise + doubted * explained))
        each = 0.5 * (each - np.log(widening) @ sets)
        each += np.log(np.outer(SIZE_SHARES, np.append(np.full(q, 1 / q), 1.0)) / 2)[:, None]
        return self.log_prior_odds + np.logaddexp.reduce(np.logaddexp.reduce(each, axis=2), axis=0)

    @cached_property
    def _by_direction(self) -> tuple[np.ndarray, np.ndarray]:
        """Rotations that uncorrelate a marker of all outputs, and the information (feature, direction)."""
        q, information = self.effects.shape[1], self.directions @ self.own_information @ self.directions.T
        values, vectors = np.linalg.eigh(information[:, q:, q:])
        return vectors, np.maximum(np.hstack([np.einsum("jww->jw", information)[:, :q], values]), 0.0)


def marker_directions(unmixing: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(2 q, component): the effects of a marker of size one are standard normal multiples of these.

    A marker of one output has its row of the first q, and a marker of all has all the other q.
    """
    return np.vstack([np.diag(np.sqrt(np.diag(covariance))), np.linalg.cholesky(covariance).T]) @ unmixing.T


def tail_discounts(evidence: Evidence, types: np.ndarray, freedom: float) -> np.ndarray:
    """(feature,) log factors on the prior odds, which undo what long tails add.

    Each feature is judged beside the markers, in their place, and as its difference from a similar feature.
    It must not be a cheap stand-in for a marker, nor single out a far line together with its neighbour.
    """
    residual, own = evidence.residual_score, evidence.own_score
    beside, instead = (evidence.log_odds(score, freedom) for score in (own, evidence.score))
    alone = np.eye(len(own))
    contrasts = _contrasts(evidence, instead)
    apart = contrasts @ residual + (own - residual) / np.diag(contrasts)[:, None]
    excess = np.zeros(len(own))
    for mixing, score in ((alone, own), (alone, evidence.score), (contrasts, apart)):
        normal, shares = evidence.log_odds(score, freedom), np.ones(len(own))
        directions, restored = (evidence.estimates(each)[0] for each in (score, score - mixing @ residual))
        least = _NOTICEABLE if score is own else np.maximum(beside + _TOLERATED, _NOTICEABLE)
        for j in np.flatnonzero(normal > least):
            used = np.flatnonzero(mixing[j])
            unpredicted = mixing[j, used] @ evidence.unpredicted[:, used]
            shares[j] = _evidence_share(evidence.sites, unpredicted, directions[j], restored[j], types)
        tempered = evidence.log_odds(score, freedom, shares)
        kept = np.interp(tempered, _PROVEN, (1.0, 0.0))
        excess = np.maximum(excess, kept * (normal - tempered - _TOLERATED))
    return -excess


def guarded_log_odds(
    evidence: Evidence, features: np.ndarray, types: np.ndarray, freedom: float
) -> np.ndarray:
    """Of these listed `features` being markers beside the others, with none of what long tails add."""
    own, shares = evidence.own_score, np.ones(len(evidence.own_score))
    directions, restored = (evidence.estimates(each)[0] for each in (own, own - evidence.residual_score))
    for j in features:
        shares[j] = _evidence_share(
            evidence.sites, evidence.unpredicted[:, j], directions[j], restored[j], types
        )
    return evidence.log_odds(own, freedom, shares)[features]


def gate_discounts(evidence: Evidence, log_ratio: np.ndarray, level: float) -> np.ndarray:
    """(feature,) the log of each Bayes factor under the lines' true likelihood, less that under their sites.

    Normal sites overstate the evidence for a rare mutation (Cseke and Heskes 2011). `log_ratio` (line,) is
    what the responses say for membership, and `level` the prior mean of the gate's score.
    """
    sites, precision = evidence.sites, evidence.sites.precisions[0]
    variance = np.maximum(1 / precision - 1 / sites.regressions[0].weights, 0.0)
    estimates = evidence.estimates(evidence.own_score)[0]
    corrections, members = np.zeros(len(estimates)), expit(log_ratio)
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
        corrections[j] = np.diff(np.logaddexp.reduce([normal[1:], (normal + error - error[0])[1:]], axis=1))[
            0
        ]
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


def _evidence_share(
    sites: Sites, unpredicted: np.ndarray, direction: np.ndarray, restored: np.ndarray, types: np.ndarray
) -> float:
    """Of a feature's `unpredicted` values along `direction`, with effects `restored` to the residuals."""
    scaled = np.sqrt(sites.precisions) * direction[:, None]
    weights = scaled + sites.couple(scaled)
    information = np.sum(weights * scaled, axis=0)
    lines = information > 1e-3 * information.max()
    unit = weights * unpredicted
    design, residuals = direction @ unit, direction @ sites.scores + restored @ unit
    sd = np.sqrt(information[lines])
    return evidence_share(design[lines] / sd, residuals[lines] / sd, types[lines])


def _bounded(part: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """`part` (feature, line), shrunk where its products exceed `gram`, which keeps the whole positive."""
    gram = gram + (1e-4 * np.trace(gram) / len(gram) + 1e-100) * np.eye(len(gram))
    ratios, directions = eigh(part @ part.T, gram, check_finite=False)
    return gram @ (directions / np.sqrt(np.maximum(ratios, 1.0))) @ directions.T @ part

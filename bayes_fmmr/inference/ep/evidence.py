"""What the lines say of a shortlist's effects: a normal likelihood, and its Bayes factors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from bayes_fmmr.inference.ep.sites import Sites
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES

KNOWN_SCALE = 1e9  # the degrees of freedom of a gate's noise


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
        gram = np.zeros((size, q, size, q))
        within = self.solved @ self.values.T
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

    @cached_property
    def inverses(self) -> np.ndarray:
        """(feature, component, component): the covariance of its own effects under the widest prior."""
        widest = np.eye(self.effects.shape[1]) / (self.slab * MARKER_SIZES[-1] ** 2)[:, None, None]
        return np.linalg.inv(self.own_information + widest)

    def estimates(self, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's effects (feature, component) under the widest prior, and their chi-squared."""
        effects = np.einsum("jwv,jv->jw", self.inverses, score)
        return effects, np.sum(effects * score, axis=1)

    def noise_left(self, freedom: float) -> np.ndarray:
        """(feature,) the noise's sum of squares if that feature were fitted in full."""
        return freedom - np.clip(self._unexplained, 0.0, 0.75 * freedom)

    @cached_property
    def _unexplained(self) -> np.ndarray:
        return self.estimates(self.residual_score)[1] - self.effects.shape[1]

    def log_odds(self, score: np.ndarray, freedom: float) -> np.ndarray:
        """(feature,) of marking one output or all, given its `score`."""
        q, (vectors, information) = score.shape[1], self._by_direction
        projections = score @ self.directions.T
        together = np.einsum("jw,jwv->jv", projections[:, q:], vectors)
        squares = np.hstack([projections[:, :q], together]) ** 2
        variances = np.outer(MARKER_SIZES**2, self.slab)[..., None]
        widening = 1 + variances * information
        sets = np.column_stack([np.eye(2 * q, q), np.arange(2 * q) >= q])
        explained = (squares * variances / widening) @ sets  # (size, feature, set)
        shortfall = np.maximum(self.estimates(score)[1][:, None] - explained, 0.0)
        fit = freedom * np.log1p(explained / (self.noise_left(freedom)[:, None] + shortfall))
        each = 0.5 * (fit - np.log(widening) @ sets)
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


def _bounded(part: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """`part` (feature, line), shrunk where its products exceed `gram`, which keeps the whole positive."""
    gram = gram + (1e-4 * np.trace(gram) / len(gram) + 1e-100) * np.eye(len(gram))
    ratios, directions = eigh(part @ part.T, gram, check_finite=False)
    return gram @ (directions / np.sqrt(np.maximum(ratios, 1.0))) @ directions.T @ part

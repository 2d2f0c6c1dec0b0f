"""The work on the features that no response changes, so that all fits of a screen can share it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.ep.regression import Kernel, Regression
from bayes_fmmr.model.marker_prior import (
    BACKGROUND_MEDIAN,
    COPY_WEIGHT,
    TYPE_MEDIAN,
    ColumnPrior,
    column_prior,
)

_RIDGE_LINES = 2.0  # that a type counts as having at the overall mean
_PARTNERS, _PARTNER_CORRELATION = 12, 0.5  # the most that a marker has, and the least correlation with it


@dataclass(frozen=True)
class FeatureSpace:
    """A screen's features and covariates at all its lines, with their prior."""

    prior: ColumnPrior
    features: np.ndarray  # (feature, line), in single precision
    terms: np.ndarray  # (term, line): the intercept and the covariates, mixed to have independent effects
    types: np.ndarray  # (line,) codes of the cancer types
    units: np.ndarray  # (line,) codes of what is left out together: a patient's samples, or else one line
    _draws: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, repr=False)
    _partners: dict[int, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, arrays: Arrays, intercept: bool) -> "FeatureSpace":
        prior = column_prior(arrays)
        terms = prior.mixing.T @ arrays.design[: arrays.first_feature]
        terms[0] *= intercept
        units = np.arange(terms.shape[1]) if arrays.units is None else arrays.units
        return cls(prior, arrays.features.astype(np.float32, copy=False), terms, arrays.type_codes, units)

    @property
    def first_feature(self) -> int:
        return len(self.terms)

    @cached_property
    def background(self) -> np.ndarray:
        """(feature,) the prior variance of each effect in a background of variance one."""
        return self.prior.background[self.first_feature :].astype(np.float32)

    @cached_property
    def kernel(self) -> Kernel:
        used = slice(None if self.background.any() else 1)
        return Kernel.of(self.features[used] * np.sqrt(self.background[used])[:, None])

    @cached_property
    def information(self) -> np.ndarray:
        """(feature,) x'Rx over the trace of R, in a usual regression. It only serves to rank the features."""
        variances = self.prior.slab[: self.first_feature].copy()
        variances[self.prior.groupings >= 0] *= TYPE_MEDIAN**2
        weights = np.ones(self.terms.shape[1])
        usual = Regression(self.kernel, 2 * BACKGROUND_MEDIAN**2, weights, self.terms, variances)
        return np.maximum(usual.quadratic(self.features), 0.0) / usual.diagonal.sum()

    @cached_property
    def is_unit(self) -> np.ndarray:
        """(term,) whether it is the indicator of one unit."""
        pairs = zip(self.prior.groupings, self.terms, strict=True)
        return np.array([grouping > 0 and len(set(self.units[term > 0])) == 1 for grouping, term in pairs])

    @cached_property
    def distinct(self) -> np.ndarray:
        """(feature,) whether it varies, and is the first of its copies."""
        return self.prior.weights[self.first_feature :] > COPY_WEIGHT

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.sqrt(np.einsum("ji,ji->j", self.features, self.features))

    def partners(self, markers: np.ndarray) -> np.ndarray:
        """The positions of the features that could stand in for these, as they would in a credible set."""
        new = [j for j in markers if j not in self._partners]
        for j, products in zip(new, self.features[new] @ self.features.T, strict=True):
            alike = np.abs(products) * self.distinct / (self.lengths[j] * self.lengths + 1e-30)
            near = np.flatnonzero(alike >= _PARTNER_CORRELATION)
            self._partners[j] = near[np.argsort(-alike[near], kind="stable")[: 1 + _PARTNERS]]
        return np.concatenate([markers, *(self._partners[j] for j in markers)])

    def prior_draws(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Backgrounds of variance one: their effects (draw, feature), and their sums (draw, line)."""
        if count not in self._draws:
            effects = np.random.default_rng(0).standard_normal((count, len(self.features)), np.float32)
            effects *= np.sqrt(self.background)
            self._draws[count] = effects, effects @ self.features
        return self._draws[count]

    def without_background(self) -> "FeatureSpace":
        prior = self.prior._replace(background=np.zeros(len(self.prior.background)))
        return replace(self, prior=prior, _draws={})

    def at(self, lines: np.ndarray) -> "Lines":
        units = np.unique(self.units[lines], return_inverse=True)[1]
        return Lines(self, lines, self.kernel.take(lines), self.terms[:, lines], self.types[lines], units)


@dataclass(frozen=True)
class Lines:
    """The space at the lines that one fit has responses for."""

    space: FeatureSpace
    positions: np.ndarray  # (line,) among the space's lines
    kernel: Kernel
    terms: np.ndarray
    types: np.ndarray
    units: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    def features(self, which: np.ndarray) -> np.ndarray:
        """(feature, line) values of a few."""
        return self.space.features[which][:, self.positions].astype(float)

    def predicted_by_terms(self, values: np.ndarray) -> np.ndarray:
        """(line,) each of `values`, by a ridge regression of the other lines' on the types and covariates."""
        terms, deviations = self.terms[~self.space.is_unit], values - values.mean()
        ridge = _RIDGE_LINES * np.diag(np.square(np.ptp(terms, axis=1)) + 1e-6)
        solved = np.linalg.solve(terms @ terms.T + ridge, terms)
        leverages = np.sum(terms * solved, axis=0)
        return values - (deviations - terms @ deviations @ solved) / (1 - leverages)

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """(vector, feature): the inner products of `vectors` (vector, line) with every feature."""
        padded = np.zeros((len(vectors), self.space.features.shape[1]), np.float32)
        padded[:, self.positions] = vectors
        return padded @ self.space.features.T

"""What one fit of the quick engine is given: some drugs, at the lines that were screened with any of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.ep.features import FeatureSpace, Lines
from bayes_fmmr.inference.ep.likelihood import Responses
from bayes_fmmr.model.gates import effect_sds, gate_prior
from bayes_fmmr.model.marker_prior import MarkerPrior, set_marker_prior
from bayes_fmmr.model.specification import Specification


@dataclass(frozen=True)
class Problem:
    spec: Specification
    arrays: Arrays  # at all lines of the space
    lines: Lines

    @classmethod
    def of(cls, spec: Specification, arrays: Arrays, space: FeatureSpace) -> "Problem":
        return cls(spec, arrays, space.at(np.flatnonzero(~np.isnan(arrays.responses).all(axis=0))))

    def of_drugs(self, drugs: list[int]) -> "Problem":
        """The problem of these drugs alone."""
        censored = None if self.arrays.censored is None else self.arrays.censored[drugs]
        arrays = replace(self.arrays, responses=self.arrays.responses[drugs], censored=censored)
        if np.count_nonzero(~np.isnan(arrays.responses).all(axis=0)) == len(self.lines):
            return replace(self, arrays=arrays)
        return Problem.of(self.spec, arrays, self.lines.space)

    @cached_property
    def responses(self) -> Responses:
        arrays, lines = self.arrays, self.lines.positions
        censored = None if arrays.censored is None else arrays.censored[:, lines]
        return Responses.of(arrays.responses[:, lines], censored)

    @cached_property
    def prior(self) -> MarkerPrior:
        return set_marker_prior(self.spec, self.arrays, self.lines.space.prior)

    @cached_property
    def gate_prior(self) -> MarkerPrior:
        return gate_prior(self.prior, self.lines.space.prior, self.spec.expected_biomarkers)

    @cached_property
    def effect_sds(self) -> np.ndarray:
        return effect_sds(self.arrays)

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the noise's scale: the lines that the average drug was screened with."""
        return max(self.responses.screened.sum(axis=0).mean() - 1.0, 1.0)

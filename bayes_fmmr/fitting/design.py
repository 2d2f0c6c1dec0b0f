"""A screen's features as the engines take them. A whole screen's groups of drugs share one of these."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_fmmr.data.scaling import Arrays, Scaling
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.fitting.arguments import Prepared, scaled
from bayes_fmmr.inference.ep.engine import Engine
from bayes_fmmr.inference.ep.features import FeatureSpace
from bayes_fmmr.inference.ep.problem import Problem
from bayes_fmmr.inference.ordering import Ordering
from bayes_fmmr.model.specification import Specification

_SETTINGS = "intercept scale covariates adjust_tissues weights_by clusters_by likely_markers"


@dataclass(frozen=True)
class Design:
    """The scaled features of the lines that have any response in `screen`, and the work on them."""

    spec: Specification
    screen: Screen
    scaling: Scaling
    arrays: Arrays

    @classmethod
    def of(cls, spec: Specification, screen: Screen, shared: "Design | None" = None) -> "Design":
        """`shared` itself if it was made from the same features with the same settings."""
        if shared is not None and shared.screen.X is screen.X and _settings(shared.spec) == _settings(spec):
            return shared
        return cls(spec, screen, *scaled(spec, screen))

    @cached_property
    def ordering(self) -> Ordering:
        return Ordering.of(self.arrays, self.scaling, self.screen.X.index)

    @cached_property
    def ordered(self) -> Arrays:
        """The arrays in the engines' order, in single precision so that the user's units change nothing."""
        return self.ordering.apply(replace(self.arrays, design=self.single))

    @cached_property
    def single(self) -> np.ndarray:
        """`arrays.design` in single precision."""
        return self.arrays.design.astype(np.float32)

    @cached_property
    def space(self) -> FeatureSpace:
        return FeatureSpace.of(self.ordered, self.spec.intercept)

    def for_drugs(self, spec: Specification, screen: Screen) -> "Task":
        """The fit of `screen`, which has these features and some of the drugs."""
        scaling = self.scaling.for_responses(screen.Y, centre=spec.intercept, scale=spec.scale)
        censored = screen.censored.to_numpy()
        responses = scaling.scaled_responses(screen.Y.to_numpy())
        arrays = replace(self.arrays, responses=responses, censored=censored.T if censored.any() else None)
        return Task(spec, self, (screen, scaling, arrays), self.ordering.for_drugs(arrays, scaling))


@dataclass(frozen=True)
class Task:
    """Some drugs on a design."""

    spec: Specification
    design: Design
    prepared: Prepared
    ordering: Ordering

    @cached_property
    def ordered(self) -> Arrays:
        """The arrays as engines see them, with the lines of the whole design."""
        arrays, cells = self.prepared[2], np.ix_(self.ordering.drugs, self.ordering.lines)
        responses = arrays.responses[cells].astype(np.float32).astype(float)
        censored = None if arrays.censored is None else arrays.censored[cells]
        return replace(self.design.ordered, responses=responses, censored=censored)

    @cached_property
    def quick(self) -> Engine:
        """Under the paper's clusters it fits one regression, whose residuals give the prior its discounts."""
        spec = self.spec if self.spec.gated else self.spec.replace(n_clusters=1)
        return Engine(Problem.of(spec, self.ordered, self.design.space))

    def for_exact_engine(self, spec: Specification) -> Arrays:
        """`ordered`, with the part of the marker prior that the quick engine learns."""
        return self.quick.with_learned_prior(spec.n_gates) if spec.has_markers else self.ordered

    def for_pymc(self, spec: Specification) -> Arrays:
        """The same in the user's order."""
        ordered, back = self.for_exact_engine(spec), np.argsort(self.ordering.columns)
        return replace(
            self.prepared[2],
            likely=None if ordered.likely is None else ordered.likely[back],
            discounts=None if ordered.discounts is None else ordered.discounts[back],
        )


def _settings(spec: Specification) -> list[Any]:
    return [getattr(spec, name) for name in _SETTINGS.split()]

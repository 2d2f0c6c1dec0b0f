"""What `rounds.py` asks of a sampler."""

from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.model.parameters import Variables
from bayes_fmmr.model.specification import Specification


class Chain(Protocol):
    def advance(self, sweeps: int) -> np.ndarray:
        """Returns (line,) the log density in the last sweep."""

    def draw(self, count: int, thin: int) -> Variables:
        """The next `count` draws, one in `thin` sweeps, under the PyMC model's names."""

    def jump_to(self, other: Self) -> None:
        """Go on from a copy of another chain's state."""


class Sampler(Protocol):
    def __call__(
        self, spec: Specification, arrays: Arrays, plan: Plan, rng: np.random.Generator, cores: int
    ) -> tuple[Sequence[Chain], int]:
        """The plan's chains, each at a start of its own, and the sweeps of tuning that this took."""

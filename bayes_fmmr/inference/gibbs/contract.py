"""What `rounds.py` asks of a sampler."""

from typing import Protocol, Self

import numpy as np

from bayes_fmmr.model.parameters import Variables


class Chain(Protocol):
    def advance(self, sweeps: int) -> np.ndarray:
        """Returns (line,) the log density in the last sweep."""

    def draw(self, count: int, thin: int) -> Variables:
        """The next `count` draws, one in `thin` sweeps, under the PyMC model's names."""

    def jump_to(self, other: Self) -> None:
        """Go on from a copy of another chain's state."""

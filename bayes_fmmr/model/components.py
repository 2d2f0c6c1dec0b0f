"""The marker prior as a mixture of normals, with one component for each set of marks and size.

The PyMC model sums the marks out, and they are drawn here for any engine that gives only the effects.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES, SPIKE_VARIANCE, MarkerPrior
from bayes_fmmr.model.parameters import Variables

_MOST_SUBSETS = 255  # all those of eight drugs


class Components(NamedTuple):
    """The first is that of no marker. `chances` and `multiples` take NumPy's arrays and PyTensor's alike."""

    marks: np.ndarray  # (component, drug)
    added: np.ndarray  # (component, drug, drug): a marker's covariance, over the background's at tau = 1
    odds: np.ndarray  # (feature, component): its chance, given a marker of its breadth
    breadths: np.ndarray  # (component,)
    sources: np.ndarray  # (feature,)
    widths: np.ndarray  # (feature, 1) the background's SD at tau = 1

    @classmethod
    def of(cls, prior: MarkerPrior, first: int) -> "Components":
        sets, chances = _subsets(prior.subset_chances)
        marks = np.pad(np.repeat(sets, len(MARKER_SIZES), axis=0), [(1, 0), (0, 0)])
        rows = marks * np.append(0.0, np.tile(MARKER_SIZES, len(sets)))[:, None]
        return cls(
            marks=marks,
            added=rows[:, :, None] * rows[:, None] / np.max(prior.background / prior.slab),
            odds=np.outer(prior.discounts[first:], np.append(0.0, np.kron(chances, SIZE_SHARES))),
            breadths=prior.breadth_of[marks.sum(axis=1)],
            sources=prior.sources[first:],
            widths=np.sqrt(prior.background[first:, None]),
        )

    def chances(self, shares: Any, sharing: Any) -> Any:
        """(..., feature, component), from the sources' shares of markers and the chance of each breadth."""
        marked = shares[..., self.sources, None] * self.odds * sharing[self.breadths]
        return marked + (1 - marked.sum(axis=-1, keepdims=True)) * ~self.marks.any(axis=1)

    def multiples(self, tau: Any) -> Any:
        """(component, drug, drug): the covariance over the background's, entry by entry."""
        return 1 + self.added / tau**2

    def draw(
        self,
        effects: np.ndarray,
        covariance: np.ndarray,
        tau: Any,
        chances: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """(feature, drug): whether each is a marker, given its `effects` and Psi."""
        shapes = self.multiples(tau) * covariance
        values = effects / (tau * self.widths)
        products = (values[:, :, None] * values[:, None]).reshape(len(values), -1)
        squares = products @ np.linalg.inv(shapes).reshape(len(shapes), -1).T
        densities = np.log(chances) - 0.5 * (squares + np.linalg.slogdet(shapes)[1])
        return self.marks[np.argmax(densities + rng.gumbel(size=densities.shape), axis=1)]


def draw_marks(prior: MarkerPrior, first: int, variables: Variables) -> np.ndarray:
    """(chain, draw, feature, drug): whether each is a marker in any layer, given its effects."""
    parts = Components.of(prior, first)
    rng = np.random.default_rng(0)
    n_chains, n_draws, _, p, q = variables["coefficients"].shape
    marks = np.zeros((n_chains, n_draws, p, q), bool)
    for at in np.ndindex(n_chains, n_draws):
        draw = {name: values[at] for name, values in variables.items()}
        sloped = draw["coefficients"] if "marker_shares" in draw else ()
        layers = [(k + 1, effects, draw["marker_shares"]) for k, effects in enumerate(sloped)]
        if prior.common == 0:
            layers.append((0, draw["shared_coefficients"], draw["shared_marker_shares"]))
        for k, effects, shares in layers:
            tau = draw["background_scale"] if k == prior.common else np.sqrt(SPIKE_VARIANCE)
            chances = parts.chances(shares, draw.get("marker_sharing", np.ones(1)))
            marks[at] |= parts.draw(effects, draw["effect_covariance"], tau, chances, rng)
    return marks


def draw_gate_marks(prior: MarkerPrior, first: int, variables: Variables) -> np.ndarray:
    """(chain, draw, cluster, feature): the same for the gates."""
    parts = Components.of(prior, first)
    rng = np.random.default_rng(0)
    weights = variables["gate_coefficients"][..., None]
    marks = np.zeros(weights.shape, bool)
    for at in np.ndindex(weights.shape[:3]):
        chances = parts.chances(variables["gate_marker_shares"][at], np.ones(1))
        marks[at] = parts.draw(weights[at], np.eye(1), variables["gate_background_scale"][at], chances, rng)
    return marks[..., 0]


def _subsets(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sets of marks (subset, drug) and their chances, from the chance of one set of each size.

    Above eight drugs they are too many, and a fixed sample of each size stands for the rest.
    """
    q = len(chances) - 1
    rng = np.random.default_rng(0)
    found = []
    for size in range(1, q + 1):
        if 2**q - 1 <= _MOST_SUBSETS or comb(q, size) <= q:
            found += [np.isin(np.arange(q), drugs) for drugs in combinations(range(q), size)]
        else:
            found += [rng.permutation(q) < size for _ in range(_MOST_SUBSETS // q)]
    sizes = np.sum(found, axis=1)
    return np.array(found), chances[sizes] * comb(q, sizes) / np.bincount(sizes)[sizes]

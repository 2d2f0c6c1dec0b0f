"""A chain of gated clusters: the marker sampler's, with its gates beside it."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.ep.approximation import Approximation
from bayes_fmmr.inference.gates.state import Gates
from bayes_fmmr.inference.gates.sweep import advance
from bayes_fmmr.inference.markers import chains as markers
from bayes_fmmr.inference.markers.state import BACKGROUND, LEVEL_SCALES, State
from bayes_fmmr.inference.starts import scattered_starts
from bayes_fmmr.model.gates import (
    EFFECT_SIZES,
    GATE_MEDIAN,
    LEVEL_MEAN,
    SPREAD_MEDIAN,
    effect_sds,
    gate_prior,
)
from bayes_fmmr.model.marker_prior import TYPE_MEDIAN, MarkerPrior, column_prior, set_marker_prior
from bayes_fmmr.model.observed import new_evaluation
from bayes_fmmr.model.parameters import GATE_MARKS, Variables, named_scales
from bayes_fmmr.model.specification import Specification

_KEPT = ("coefficients", "shares", "scalars", "unexplained")
_HELD_SWEEPS = 20  # in which the gates and the rest adapt to the starting members


@dataclass(frozen=True)
class GatedStart:
    """What the chains take from the quick engine: where they start, and where they look for markers."""

    memberships: np.ndarray  # (cluster, line)
    listed: np.ndarray  # the columns of the features that could be markers of a gate or of the responses

    @classmethod
    def of(cls, approximation: Approximation) -> "GatedStart":
        listed = [layer.markers.features for layer in (approximation.outcome, *approximation.gates)]
        first = approximation.problem.lines.space.first_feature
        return cls(approximation.memberships(), first + np.unique(np.concatenate(listed)))

    def chains(
        self, spec: Specification, arrays: Arrays, count: int, rng: np.random.Generator
    ) -> list["GatedChain"]:
        """Each has members that are drawn for it."""
        plain, columns = spec.replace(gated=False, n_clusters=1), column_prior(arrays)
        prior = set_marker_prior(spec, arrays, columns)
        of_gates = gate_prior(prior, columns, spec.expected_biomarkers)
        promise = 1.0 * np.isin(np.arange(len(arrays.design)), self.listed)
        singles = markers.make_chains(plain, arrays, scattered_starts(plain, arrays, rng, count), rng, prior)
        fixed, chains = markers.with_neighbours(singles[0].fixed, promise), []
        for single in singles:
            single.state.rates[...] = markers.visiting_rates(promise)
            members = rng.random(self.memberships.shape) < self.memberships
            chains.append(
                GatedChain.around(replace(single, spec=spec, fixed=fixed), arrays, of_gates, members)
            )
            chains[-1].advance(_HELD_SWEEPS, held=True)
        return chains


@dataclass
class GatedChain(markers.Chain):
    gates: Gates
    gate_prior: MarkerPrior
    by_line: np.ndarray  # (line, padded axis) the eigenvectors
    sds: np.ndarray  # see `effect_sds`

    @classmethod
    def around(cls, single: markers.Chain, arrays: Arrays, own: MarkerPrior, members: np.ndarray) -> Self:
        """A chain of one regression, given clusters with these `members` (cluster, line)."""
        (n_clusters, n), fixed, state = members.shape, single.fixed, single.state
        prior = single.prior
        scores = State._make(
            np.stack(parts) for parts in zip(*(_open(single, own, m) for m in members), strict=True)
        )
        sds = effect_sds(arrays)
        gates = Gates(
            scores=scores,
            effects=np.zeros((n_clusters, len(sds))),
            variances=np.tile(sds[:, len(EFFECT_SIZES) // 2] ** 2, (n_clusters, 1)),
            spreads=np.full(n_clusters, SPREAD_MEDIAN),
            members=members.astype(float),
            depths=members.astype(float),
            evidence=np.zeros((n_clusters, 4, n)),
        )
        n_sloped = n_clusters * single.spec.own_slopes  # otherwise the state has the shared layer alone
        layered = {
            name: np.concatenate([part.sum(axis=0, keepdims=True), np.zeros((n_sloped, *part.shape[1:]))])
            for name in ("coefficients", "sizes", "rates", "promise")
            for part in [getattr(state, name)]
        }
        layered["rates"][:] = state.rates[0]
        free = np.zeros(layered["sizes"].shape, bool)
        free[0], free[1:, fixed.first_feature :] = True, True
        given, observed = (each._replace(layers=np.ones((1, 1))) for each in (single.given, single.observed))
        by_line = np.ascontiguousarray(fixed.eigenvectors.T[:n])
        parts = (fixed._replace(free=free), given, observed, prior, state._replace(**layered), single.rng)
        return cls(single.spec, *parts, gates, own, by_line, sds)

    def advance(self, sweeps: int, held: bool = False) -> np.ndarray:
        """Returns each line's log density in the last sweep, given its clusters."""
        seed, evaluation = int(self.rng.integers(2**32)), new_evaluation(self.observed)
        model = (self.fixed, self.given, self.observed, (self.prior, self.gate_prior), self.state, self.gates)
        advance(*model, self.by_line, self.sds, evaluation, seed, sweeps, held)
        if not np.isfinite(self.state.background).all():
            raise FloatingPointError("A Gibbs chain lost its precision. Use another seed, or fewer clusters.")
        return evaluation.log_density

    def jump_to(self, other: Any) -> None:
        super().jump_to(other)
        self.gates = deepcopy(other.gates)

    def _parts(self) -> Variables:
        own = {f"gate_{name}": getattr(self.gates.scores, name) for name in _KEPT}
        return super()._parts() | own | {"effects": self.gates.effects, "spreads": self.gates.spreads}

    def _named(self, kept: Variables) -> Variables:
        variables, first = super()._named(kept), self.fixed.first_feature
        del variables["pattern_weights"]
        if not self.spec.own_slopes:
            del variables["coefficients"], variables["marker_shares"]
        weights, tau = kept["gate_coefficients"][:, :, 0, :, 0], kept["gate_scalars"][..., BACKGROUND]
        dense = self._background_effects(tau**2, kept["gate_unexplained"][:, :, 0])
        variables |= {
            "cluster_intercepts": kept["effects"],
            "depth_spread": kept["spreads"],
            "gate_intercepts": weights[..., 0] + LEVEL_MEAN,
            "gate_coefficients": (weights + dense)[..., first:],
            "gate_background_scale": tau,
            "gate_marker_shares": kept["gate_shares"][:, :, 0],
            GATE_MARKS: weights[..., first:] != 0,
        }
        if first > 1:
            variables["gate_covariate_effects"] = weights[..., :first] @ self.prior.mixing[1:].T
        if self.prior.groupings.max() >= 0:
            variables["gate_covariate_parts"] = weights[..., 1:first]
            variables |= named_scales(kept["gate_scalars"][..., LEVEL_SCALES:], "gate_")
        return variables


def _open(single: markers.Chain, prior: MarkerPrior, members: np.ndarray) -> State:
    """A gate that lets as many lines pass, whatever their features."""
    state, first, n = single.state, single.fixed.first_feature, len(members)
    coefficients, variances = np.zeros((1, len(prior.slab), 1)), prior.slab[:first].copy()
    coefficients[0, 0] = ndtri((members.sum() + 0.5) / (n + 1)) - LEVEL_MEAN
    variances[prior.groupings >= 0] *= TYPE_MEDIAN**2
    scalars = state.scalars.copy()
    scalars[BACKGROUND] = GATE_MEDIAN
    return state._replace(
        coefficients=coefficients,
        variances=variances,
        sizes=np.zeros((1, len(prior.slab))),
        basis=np.ones((1, 1)),
        ratios=np.ones(1),
        shares=1 / (1 + prior.rarity),
        sharing=np.ones(1),
        scalars=scalars,
        background=np.zeros((1, n)),
        unexplained=np.zeros((1, state.unexplained.shape[1]), np.float32),
        off_axes=np.zeros((1, 1)),
        rates=state.rates[:1].copy(),
        promise=np.zeros((1, len(prior.slab))),
    )

"""A chain of gated clusters: the marker sampler's, with its gates beside it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.gates.state import Gates, Routes
from bayes_fmmr.inference.gates.sweep import advance
from bayes_fmmr.inference.gates.toggling import find_routes
from bayes_fmmr.inference.markers import chains as markers
from bayes_fmmr.inference.markers.state import BACKGROUND, TYPE_SCALE, State
from bayes_fmmr.model.gates import (
    EFFECT_SIZES,
    GATE_MEDIAN,
    LEVEL_MEAN,
    SPREAD_MEDIAN,
    effect_sds,
    gate_prior,
)
from bayes_fmmr.model.marker_prior import TYPE_MEDIAN, MarkerPrior
from bayes_fmmr.model.observed import new_evaluation
from bayes_fmmr.model.parameters import GATE_MARKS, Variables

_KEPT = ("coefficients", "shares", "scalars", "unexplained")


@dataclass
class GatedChain(markers.Chain):
    gates: Gates
    routes: Routes  # empty until `find_routes`, and the gates take no markers
    gate_prior: MarkerPrior
    by_line: np.ndarray  # (line, padded axis) the eigenvectors
    sds: np.ndarray  # see `effect_sds`

    @classmethod
    def around(cls, single: markers.Chain, arrays: Arrays, members: np.ndarray) -> Self:
        """A chain of one regression, given clusters with these `members` (cluster, line)."""
        (n_clusters, n), fixed, state = members.shape, single.fixed, single.state
        prior = single.prior
        own = gate_prior(prior, arrays, single.spec.expected_biomarkers)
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
            chances=np.zeros((n_clusters, n)),
            information=np.zeros((n_clusters, 2, n)),
        )
        n_sloped = n_clusters * single.spec.own_slopes  # otherwise the state has the shared layer alone
        layered = {
            name: np.concatenate([part.sum(axis=0, keepdims=True), np.zeros((n_sloped, *part.shape[1:]))])
            for name in ("coefficients", "sizes", "rates", "promise")
            for part in [getattr(state, name)]
        }
        free = np.zeros(layered["sizes"].shape, bool)
        free[0], free[1:, fixed.first_feature :] = True, True
        given, observed = (each._replace(layers=np.ones((1, 1))) for each in (single.given, single.observed))
        by_line = np.ascontiguousarray(fixed.eigenvectors.T[:n])
        parts = (fixed._replace(free=free), given, observed, prior, state._replace(**layered), single.rng)
        none, ones = np.zeros((n_clusters, 0, 0)), np.ones((n_clusters, n), np.float32)
        routes = Routes(none.astype(np.float32), ones, none, np.ones(n_clusters), np.zeros((n_clusters, 0)))
        return cls(single.spec, *parts, gates, routes, own, by_line, sds)

    def advance(self, sweeps: int, held: bool = False) -> np.ndarray:
        """Returns each line's log density in the last sweep, given its clusters."""
        seed, evaluation = int(self.rng.integers(2**32)), new_evaluation(self.observed)
        model = (self.fixed, self.given, self.observed, (self.prior, self.gate_prior), self.state, self.gates)
        advance(*model, self.routes, self.by_line, self.sds, evaluation, seed, sweeps, held)
        if not np.isfinite(self.state.background).all():
            raise FloatingPointError("A Gibbs chain lost its precision. Use another seed, or fewer clusters.")
        return evaluation.log_density

    def jump_to(self, other: Any) -> None:
        super().jump_to(other)
        self.gates = other.with_clusters(np.arange(len(other.gates.spreads))).gates

    def with_clusters(self, kept: np.ndarray, rng: np.random.Generator | None = None) -> Self:
        """A copy with only these clusters."""
        same = np.array_equal(kept, np.arange(len(self.gates.spreads)))
        layers = np.append(0, 1 + kept)[: len(self.state.sizes)]
        state = State._make(part.copy() for part in self.state)._replace(
            **{
                name: getattr(self.state, name)[layers]
                for name in ("coefficients", "sizes", "rates", "promise")
            }
        )
        return replace(
            self,
            fixed=self.fixed._replace(free=self.fixed.free[layers]),
            observed=self.observed._replace(responses=self.observed.responses.copy()),
            prior=self.prior._replace(links=self.prior.links.copy()),
            gate_prior=self.gate_prior._replace(sources=self.gate_prior.sources.copy()),
            state=state,
            gates=Gates(State._make(p[kept] for p in self.gates.scores), *(p[kept] for p in self.gates[1:])),
            routes=self.routes if same else Routes._make(part[kept] for part in self.routes),
            rng=rng or self.rng,
        )

    def find_routes(self) -> None:
        """Suit the way that markers enter the gates to the sweeps since the last call."""
        vectors = self.by_line[:, : len(self.fixed.eigenvalues)].astype(float)
        self.routes = find_routes(self.fixed, self.gates, vectors * self.fixed.eigenvalues @ vectors.T)
        self.gates.information[...] = 0.0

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
        if len(self.prior.types):
            variables["gate_covariate_parts"] = weights[..., 1:first]
            variables["gate_type_scale"] = kept["gate_scalars"][..., TYPE_SCALE]
        return variables


def _open(single: markers.Chain, prior: MarkerPrior, members: np.ndarray) -> State:
    """A gate that lets as many lines pass, whatever their features."""
    state, first, n = single.state, single.fixed.first_feature, len(members)
    coefficients, variances = np.zeros((1, len(prior.slab), 1)), prior.slab[:first].copy()
    coefficients[0, 0] = ndtri((members.sum() + 0.5) / (n + 1)) - LEVEL_MEAN
    variances[prior.types] *= TYPE_MEDIAN**2
    scalars = state.scalars.copy()
    scalars[BACKGROUND], scalars[TYPE_SCALE] = GATE_MEDIAN, TYPE_MEDIAN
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
        rates=np.ones((1, len(prior.slab))),
        promise=np.zeros((1, len(prior.slab))),
    )

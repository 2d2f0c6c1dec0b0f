"""A chain: its sweeps, its tuning, and its draws under the PyMC model's names."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from bayes_fmmr.inference.gibbs import markers, shrinkage
from bayes_fmmr.inference.gibbs.gates import Cluster, cluster_term, update_cluster
from bayes_fmmr.inference.gibbs.lines import complete_lines, update_lines
from bayes_fmmr.inference.gibbs.naming import kept_parts, named_draws, named_gates, stacked
from bayes_fmmr.inference.gibbs.state import Fixed, State, layer_means
from bayes_fmmr.inference.gibbs.variates import seed_kernels
from bayes_fmmr.model.likelihood import evaluate
from bayes_fmmr.model.marker_prior import MarkerPrior
from bayes_fmmr.model.observed import Evaluation, Observed, new_evaluation
from bayes_fmmr.model.parameters import Variables
from bayes_fmmr.model.specification import Specification

_SURVEY = 20  # sweeps that visit every feature, to learn which are worth visiting often
_VISITS = 15.0  # in a sweep, for each expected marker
_LEAST_VISITS, _LEAST_RATE = 50, 1 / 50  # and among all the features of a layer
_PAIRED, _NEIGHBOURS, _LEAST_CORRELATION = 300, 8, 0.4


@dataclass(frozen=True)
class Gates:
    """What stays fixed for every gate."""

    fixed: Fixed
    prior: MarkerPrior
    by_line: np.ndarray  # (line, padded axis) the eigenvectors
    sds: np.ndarray  # see `effect_sds`


@dataclass
class Chain:
    spec: Specification
    fixed: Fixed
    prior: Any  # a `MarkerPrior` or `Priors`
    observed: Observed  # with the current draws of the censored responses, as if measured
    state: State
    rng: np.random.Generator
    gates: Gates | None = None
    clusters: list[Cluster] = field(default_factory=list)
    sweeps_since_adapting: int = 0

    def advance(self, sweeps: int, held: bool = False) -> np.ndarray:
        """Returns each line's log density in the last sweep. Gated clusters keep their members if `held`."""
        seed_kernels(int(self.rng.integers(2**32)))
        evaluation = new_evaluation(self.observed)
        sampler: Any = markers if isinstance(self.prior, MarkerPrior) else shrinkage
        for _ in range(sweeps):
            if self.gates is None:
                update_lines(self.fixed, self.observed, self.state, evaluation)
            else:
                self._update_gated_lines(self.gates, evaluation, held)
            sampler.update_regression(self.fixed, self.prior, self.state)
        if not np.isfinite(self.state.residuals).all():
            raise FloatingPointError("A Gibbs chain lost its precision. Use another seed, or engine='nuts'.")
        self.sweeps_since_adapting += sweeps
        return evaluation.log_density

    def _update_gated_lines(self, gates: Gates, evaluation: Evaluation, held: bool) -> None:
        """Given the members and their depths, all lines have one pattern."""
        state = self.state
        n = state.residuals.shape[1]
        fitted = layer_means(self.fixed.design, state.coefficients, n)
        fitted[0] += state.background + sum(map(cluster_term, self.clusters, fitted[1:]))
        covariance = state.noise_factor @ state.noise_factor.T
        evaluate(self.observed, fitted, covariance, state.weights, state.tilts, np.inf, evaluation)
        for k, cluster in enumerate(self.clusters, 1):
            update_cluster(gates.fixed, gates.by_line, gates.sds, cluster, fitted[k], evaluation, held)
            markers.update_regression(gates.fixed, gates.prior, cluster.gate)
            state.members[k] = cluster.members
        complete_lines(self.fixed, self.observed, state, evaluation, np.zeros(n, np.int64))

    def survey(self) -> None:
        """Leave the start, and learn where to look for markers."""
        self.advance(_SURVEY, held=True)
        self.adapt()

    def adapt(self) -> None:
        """Tune the moves to the sweeps since the last call."""
        if sweeps := self.sweeps_since_adapting:
            self.state = _adapted(self.fixed, self.state, sweeps)
            self.clusters = [
                each._replace(gate=_adapted(self.fixed, each.gate, sweeps)) for each in self.clusters
            ]
            self.sweeps_since_adapting = 0

    def jump_to(self, other: "Chain") -> None:
        """Go on from a copy of another chain's state."""
        self.observed, self.state, self.clusters = deepcopy((other.observed, other.state, other.clusters))

    def draw(self, count: int, thin: int) -> Variables:
        """The next `count` draws, one in `thin` sweeps."""
        states = []
        gates = []
        for _ in range(count):
            self.advance(thin)
            states.append(kept_parts(self.state))
            for each in self.clusters:
                gates.append(
                    kept_parts(each.gate) | {"effects": each.effects.copy(), "spread": each.spread[0]}
                )
        variables = named_draws(self.spec, self.fixed, self.prior, stacked(states), self.rng)
        if self.gates is not None:
            named = named_gates(self.gates.fixed, self.gates.prior, stacked(gates), self.rng)
            variables |= {
                name: values.reshape(count, -1, *values.shape[1:]) for name, values in named.items()
            }
        return variables


def _adapted(fixed: Fixed, state: State, sweeps: int) -> State:
    """With likely markers visited often, and paired with the features most like them."""
    chances = np.minimum(state.inclusion / sweeps, 1.0)
    if len(chances) > 1:  # a marker of one cluster, or a clear one of all lines, may be any cluster's
        chances[1:] = np.maximum(chances[1:].mean(axis=0), chances[0] ** 2)
    size = chances.shape[1]
    rates = np.minimum(_VISITS * chances + max(_LEAST_VISITS / size, _LEAST_RATE), 1.0)
    norms = np.maximum(np.sqrt(np.einsum("ji,ji->j", fixed.design, fixed.design)), 1e-15)
    norms[: fixed.first_feature] = np.inf
    leading = np.argsort(-chances.max(axis=0), kind="stable")[:_PAIRED]
    alike = np.abs(fixed.design[leading] @ fixed.design.T) / norms[leading, None] / norms
    alike[np.arange(len(leading)), leading] = 0.0
    least = np.maximum(np.sort(alike, axis=1)[:, -min(_NEIGHBOURS, size)], _LEAST_CORRELATION)
    row, column = np.nonzero(alike >= least[:, None])
    pairs = coo_array((np.ones(len(row)), (leading[row], column)), (size, size))
    graph = (pairs + pairs.T).tocsr()
    return state._replace(
        inclusion=np.zeros(chances.shape),
        rates=rates,
        neighbours=graph.indices.astype(np.int64),
        offsets=graph.indptr.astype(np.int64),
    )

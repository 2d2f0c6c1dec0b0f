"""Chains of the sampler for shrinkage priors, and their draws under the PyMC model's names."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.em.state import Estimate
from bayes_fmmr.inference.gibbs.parts import chain_observed, padded
from bayes_fmmr.inference.gibbs.pivots import pivots_of
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.inference.shrinkage.state import Fixed, State
from bayes_fmmr.inference.shrinkage.sweep import advance
from bayes_fmmr.inference.starts import chain_starts, named_state, start_state
from bayes_fmmr.model.observed import Evaluation, Observed, new_evaluation
from bayes_fmmr.model.parameters import Variables, free_coefficients
from bayes_fmmr.model.patterns import shear_table
from bayes_fmmr.model.priors import Priors, set_priors
from bayes_fmmr.model.specification import Specification

_PAIR_CANDIDATES, _PAIR_CORRELATION, _PAIRS_EACH = 1000, 0.6, 3


@dataclass
class Chain:
    spec: Specification
    arrays: Arrays
    fixed: Fixed
    given: Observed
    observed: Observed
    priors: Priors
    state: State
    fitted: np.ndarray
    rng: np.random.Generator

    def advance(self, sweeps: int) -> np.ndarray:
        """Returns each line's log density in the last sweep."""
        self.run(1, sweeps)
        return self.evaluation.log_density.copy()

    def jump_to(self, other: "Chain") -> None:
        self.state, self.fitted = State._make(part.copy() for part in other.state), other.fitted.copy()
        self.observed.responses[...] = other.observed.responses

    @cached_property
    def evaluation(self) -> Evaluation:
        return new_evaluation(self.observed)

    def draw(self, count: int, thin: int) -> Variables:
        return named_state(self.spec, self.arrays, self.run(count, thin))

    def run(self, count: int, thin: int) -> State:
        """The next `count` kept states, stacked along a first axis."""
        sizes = [part.size for part in self.state]
        kept, seed = np.empty((count, sum(sizes))), int(self.rng.integers(2**32))
        evaluation = self.evaluation
        advance(
            self.fixed,
            self.given,
            self.observed,
            self.priors,
            self.state,
            self.fitted,
            evaluation,
            seed,
            thin,
            kept,
        )
        if not np.isfinite(self.fitted).all():
            raise FloatingPointError("A Gibbs chain lost its precision. Use another seed, or engine='nuts'.")
        parts = np.split(kept, np.cumsum(sizes)[:-1], axis=1)
        return State._make(
            part.reshape(count, *own.shape) for part, own in zip(parts, self.state, strict=True)
        )


def start_chains(
    spec: Specification, arrays: Arrays, plan: Plan, rng: np.random.Generator, cores: int
) -> tuple[list[Chain], int]:
    starts = chain_starts(spec, arrays, rng, plan.chains, cores)
    return make_chains(spec, arrays, starts, rng), 0


def make_chains(
    spec: Specification, arrays: Arrays, starts: list[Estimate], rng: np.random.Generator
) -> list[Chain]:
    priors = set_priors(spec, arrays)
    fixed = Fixed(
        design=padded(arrays.design),
        free=free_coefficients(spec, arrays),
        first_feature=arrays.first_feature,
        first_layer=0 if spec.has_shared_term else 1,
        pairs=_correlated_pairs(arrays, starts),
        shears=shear_table(spec.n_clusters if spec.overlap else 1),
        pivots=pivots_of(spec),
    )
    return [
        Chain(
            spec,
            arrays,
            fixed,
            *chain_observed(spec, arrays),
            priors,
            start_state(start, priors, arrays.first_feature),
            start.coefficients.transpose(0, 2, 1) @ arrays.design,
            own,
        )
        for start, own in zip(starts, rng.spawn(len(starts)), strict=True)
    ]


def _correlated_pairs(arrays: Arrays, starts: list[Estimate]) -> np.ndarray:
    """Pairs of columns to offer swaps to. Only promising features are looked at, to avoid a p x p matrix."""
    first, standard = arrays.first_feature, arrays.features.astype(np.float32)
    standard /= np.maximum(np.sqrt(np.einsum("ji,ji->j", standard, standard)), 1e-30)[:, None]
    promise = np.square(standard @ np.nan_to_num(arrays.responses).T.astype(np.float32)).sum(axis=1)
    promise[np.any([start.coefficients[:, first:].any(axis=(0, 2)) for start in starts], axis=0)] = np.inf
    pairs = set()
    for block in np.array_split(np.argsort(-promise, kind="stable")[:_PAIR_CANDIDATES], 10):
        for j, correlations in zip(block, standard[block] @ standard.T, strict=True):
            near = np.setdiff1d(np.flatnonzero(np.abs(correlations) > _PAIR_CORRELATION), j)
            for h in near[np.argsort(-np.abs(correlations[near]), kind="stable")[:_PAIRS_EACH]]:
                pairs.add((first + min(j, h), first + max(j, h), int(np.sign(correlations[h]))))
    return np.array(sorted(pairs), dtype=np.int64).reshape(-1, 3)

"""Running Gibbs chains side by side, and naming their draws as the PyMC model does."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_fmmr.compiled import in_parallel
from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.em.state import Estimate
from bayes_fmmr.inference.gibbs.head_start import compiling_meanwhile
from bayes_fmmr.inference.gibbs.state import LANES, Fixed, State
from bayes_fmmr.inference.gibbs.sweep import advance
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.inference.starts import chain_starts, named_state, start_state
from bayes_fmmr.model.likelihood import Observed, new_evaluation, observe
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.model.parameters import DIMENSIONS, Variables, free_coefficients
from bayes_fmmr.model.patterns import shear_table
from bayes_fmmr.model.priors import Priors, set_priors
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.progress import Report

_ROUND_WORK = 4e8  # multiplications between two looks at Ctrl-C and the progress bar
_SINGLE_PRECISION_CELLS = 4e6  # larger variables are kept in single precision
_PAIR_CANDIDATES, _PAIR_CORRELATION, _PAIRS_EACH = 1000, 0.6, 3


@dataclass(frozen=True)
class Chain:
    fixed: Fixed
    observed: Observed
    priors: Priors
    state: State
    fitted: np.ndarray
    rng: np.random.Generator

    def run(self, count: int, thin: int) -> State:
        """The next `count` kept states, stacked along a first axis."""
        sizes = [part.size for part in self.state]
        kept, seed = np.empty((count, sum(sizes))), int(self.rng.integers(2**32))
        evaluation = new_evaluation(self.observed)
        advance(self.fixed, self.observed, self.priors, self.state, self.fitted, evaluation, seed, thin, kept)
        if not np.isfinite(self.fitted).all():
            raise FloatingPointError("A Gibbs chain lost its precision. Use another seed, or engine='nuts'.")
        parts = np.split(kept, np.cumsum(sizes)[:-1], axis=1)
        return State._make(
            part.reshape(count, *own.shape) for part, own in zip(parts, self.state, strict=True)
        )


def sample_gibbs(
    spec: Specification, arrays: Arrays, plan: Plan, rng: np.random.Generator, cores: int, report: Report
) -> Drawn:
    """The chains advance in rounds, so an interruption leaves them all the same length."""
    # Rounded, data that differ only in their units give the same draws.
    arrays.design[...] = arrays.design.astype(np.float32)
    arrays = replace(arrays, responses=arrays.responses.astype(np.float32).astype(float))
    report("Starting the chains", None)
    with compiling_meanwhile(cores):
        starts = chain_starts(spec, arrays, rng, plan.chains, cores)
    chains = make_chains(spec, arrays, starts, rng)
    work = np.count_nonzero(chains[0].fixed.free) * len(arrays.responses) * (arrays.shape[0] + 200)
    per_round, total = int(np.clip(_ROUND_WORK / work, 1, 250)), plan.tune + plan.draws * plan.thin
    for done in range(0, plan.tune, per_round):
        in_parallel(partial(Chain.run, count=1, thin=min(per_round, plan.tune - done)), chains, cores)
        report("Tuning", done / total)
    variables: Variables = {}
    done = 0
    try:
        while done < plan.draws:
            count = min(max(1, per_round // plan.thin), plan.draws - done)
            for c, states in enumerate(
                in_parallel(partial(Chain.run, count=count, thin=plan.thin), chains, cores)
            ):
                for name, values in named_state(spec, arrays, states).items():
                    if name not in variables:
                        shape = (plan.chains, plan.draws, *values.shape[1:])
                        variables[name] = np.empty(
                            shape,
                            np.float32
                            if np.prod(shape) > _SINGLE_PRECISION_CELLS and "feature" in DIMENSIONS[name]
                            else float,
                        )
                    variables[name][c, done : done + count] = values
            done += count
            report("Sampling", (plan.tune + done * plan.thin) / total)
    except KeyboardInterrupt:
        if done < 2:
            raise
        return Drawn({name: values[:, :done].copy() for name, values in variables.items()}, interrupted=True)
    return Drawn(variables)


def make_chains(
    spec: Specification, arrays: Arrays, starts: list[Estimate], rng: np.random.Generator
) -> list[Chain]:
    n, priors = arrays.shape[0], set_priors(spec, arrays)
    design = np.zeros((len(arrays.design), -(-n // LANES) * LANES), np.float32)
    design[:, :n] = arrays.design
    fixed = Fixed(
        design=design,
        free=free_coefficients(spec, arrays),
        first_feature=arrays.first_feature,
        first_layer=0 if spec.has_shared_term else 1,
        pairs=_correlated_pairs(arrays, starts),
        shears=shear_table(spec.n_clusters if spec.overlap else 1),
    )
    observed = observe(arrays.responses, arrays.groups, spec.patterns)
    return [
        Chain(
            fixed,
            observed,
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

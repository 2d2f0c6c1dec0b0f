"""Running Gibbs chains side by side, in rounds that each go on from the last and are longer."""

from collections.abc import Iterator
from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np

from bayes_fmmr.compiled import in_parallel
from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.gibbs import chains as general
from bayes_fmmr.inference.head_start import compiling_meanwhile
from bayes_fmmr.inference.markers import chains as markers
from bayes_fmmr.inference.plan import GROWTH, Plan
from bayes_fmmr.inference.starts import chain_starts, scattered_starts
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.model.parameters import DIMENSIONS, Variables
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.progress import Report

_STRETCH_WORK = 4e8  # multiplications between two looks at Ctrl-C and the progress bar
_STRETCH_CELLS = 2e6  # coefficients that a chain hands over at once
_SINGLE_PRECISION_CELLS = 4e6  # larger variables are kept in single precision


def gibbs_rounds(
    spec: Specification, arrays: Arrays, plan: Plan, rng: np.random.Generator, cores: int, report: Report
) -> Iterator[Drawn]:
    """The draws of each round. They replace those of the round before, which then count as tuning."""
    # Rounded, data that differ only in their units give the same draws.
    arrays.design[...] = arrays.design.astype(np.float32)
    arrays = replace(arrays, responses=arrays.responses.astype(np.float32).astype(float))
    report("Starting the chains", None)
    chains, done = start_chains(spec, arrays, plan, rng, cores)
    stretch, total = int(np.clip(_STRETCH_WORK / plan.work, 1, 250)), plan.tune + plan.draws * plan.thin
    for done in range(done, plan.tune, stretch):  # noqa: B020
        in_parallel(methodcaller("advance", min(stretch, plan.tune - done)), chains, cores)
        report("Tuning", done / total)
    most = max(1, int(_STRETCH_CELLS // chains[0].state.coefficients.size))
    for number in range(plan.rounds):
        thin = plan.thin * GROWTH**number
        stage = f"Sampling longer (round {number + 1} of at most {plan.rounds})" if number else "Sampling"
        yield _draw(chains, plan.draws, thin, int(np.clip(stretch // thin, 1, most)), cores, stage, report)


def start_chains(
    spec: Specification, arrays: Arrays, plan: Plan, rng: np.random.Generator, cores: int
) -> tuple[list[Any], int]:
    """The chains of the model's sampler, and the sweeps that setting them up took."""
    sampler = markers if spec.prior_for(arrays.shape[1]) == "markers" else general
    if sampler is markers and spec.n_clusters == 1:
        starts = scattered_starts(spec, arrays, rng, plan.chains)
    else:
        with compiling_meanwhile(sampler.advance, cores):
            starts = chain_starts(spec, arrays, rng, plan.chains, cores)
    chains = sampler.make_chains(spec, arrays, starts, rng)
    surveyed = min(markers.SURVEY, plan.tune) if sampler is markers else 0
    if surveyed:
        markers.survey(chains, surveyed, cores)
    return chains, surveyed


def _draw(
    chains: list[Any], draws: int, thin: int, stretch: int, cores: int, stage: str, report: Report
) -> Drawn:
    """The chains advance `stretch` draws at a time, so an interruption leaves them all the same length."""
    variables: Variables = {}
    done = 0
    try:
        while done < draws:
            count = min(stretch, draws - done)
            for c, drawn in enumerate(in_parallel(methodcaller("draw", count, thin), chains, cores)):
                for name, values in drawn.items():
                    if name not in variables:
                        shape = (len(chains), draws, *values.shape[1:])
                        large = np.prod(shape) > _SINGLE_PRECISION_CELLS and "feature" in DIMENSIONS[name]
                        variables[name] = np.empty(shape, np.float32 if large else float)
                    variables[name][c, done : done + count] = values
            done += count
            report(stage, done / draws)
    except KeyboardInterrupt:
        if done < 2:
            raise
        return Drawn({name: values[:, :done].copy() for name, values in variables.items()}, interrupted=True)
    return Drawn(variables)

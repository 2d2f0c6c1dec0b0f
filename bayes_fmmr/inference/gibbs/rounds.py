"""Running Gibbs chains side by side, in rounds that each go on from the last and are longer."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import methodcaller

import numpy as np
from scipy.special import logsumexp

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.gibbs.chains import Chain
from bayes_fmmr.inference.gibbs.starts import chain_starts, make_chains, scattered_start
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.model.parameters import DIMENSIONS, Variables
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.compiled import in_parallel
from bayes_fmmr.system.progress import Report

_STRETCH_WORK = 1.6e9  # multiplications between two looks at Ctrl-C and the progress bar
_LONGEST = 250  # sweeps in a stretch of tuning, and draws that Ctrl-C can lose
_STRETCH_CELLS = 2e6  # coefficients that a chain hands over at once
_COMPARED_SWEEPS, _CLEAR_LAG = 35, 5.0  # the lag is in log density, beyond two standard errors
_SINGLE_PRECISION_CELLS = 4e6  # larger variables are kept in single precision


def gibbs_rounds(
    spec: Specification,
    arrays: Arrays,
    plan: Plan,
    memberships: np.ndarray | None,
    rng: np.random.Generator,
    cores: int,
    report: Report,
) -> Iterator[Drawn]:
    """The draws of each round; earlier ones count as tuning.

    Gates start from `memberships` (cluster, line).
    """
    report("Starting the chains", None)
    if spec.gated or (spec.has_markers and spec.n_clusters == 1):
        starts = [scattered_start(spec, arrays, rng) for _ in range(plan.chains)]
    else:
        starts = chain_starts(spec, arrays, rng, plan.chains, cores)
    chains = make_chains(spec, arrays, starts, rng, memberships)
    in_parallel(Chain.survey, chains, cores)
    stretch = int(np.clip(_STRETCH_WORK / plan.work, 1, _LONGEST))
    compared = _COMPARED_SWEEPS if spec.is_mixture and plan.tune >= 4 * _COMPARED_SWEEPS else 0
    halfway = plan.tune // 2
    for start, end in ((0, halfway), (halfway + compared, plan.tune)):
        if start and compared:
            leave_poor_modes(chains, cores)
        for done in range(start, end, stretch):
            report("Tuning", done / plan.sweeps(1))
            in_parallel(methodcaller("advance", min(stretch, end - done)), chains, cores)
    most = np.clip(_STRETCH_CELLS // chains[0].state.coefficients.size, 1, _LONGEST)
    for number in range(plan.rounds):
        if number and compared:
            leave_poor_modes(chains, cores)
        in_parallel(Chain.adapt, chains, cores)
        thin = plan.thin_of(number)
        stage = f"Sampling longer (round {number + 1} of at most {plan.rounds})" if number else "Sampling"
        lot = int(np.clip(_STRETCH_WORK / plan.work / thin, 1, most))
        yield _draw(chains, plan.draws, thin, lot, cores, partial(report, stage))


def leave_poor_modes(chains: list[Chain], cores: int) -> None:
    """A chain that fits clearly worse than the best goes on from that one's state.

    Its mode has next to no posterior weight, but pooling would give it a chain's. Near rivals are left alone.
    """

    def score(chain: Chain) -> np.ndarray:  # each line's term of WAIC
        densities = np.array([chain.advance(1) for _ in range(_COMPARED_SWEEPS)])
        return logsumexp(densities, axis=0) - densities.var(axis=0)

    scores = np.array(in_parallel(score, chains, cores))
    best = int(scores.sum(axis=1).argmax())
    for chain, lag in zip(chains, scores[best] - scores, strict=True):
        if lag.sum() > _CLEAR_LAG + 2 * lag.std() * np.sqrt(len(lag)):
            chain.jump_to(chains[best])


def _draw(
    chains: list[Chain], draws: int, thin: int, lot: int, cores: int, report: Callable[[float], None]
) -> Drawn:
    """The chains advance `lot` draws at a time, so an interruption leaves them all the same length."""
    variables: Variables = {}
    done = 0
    try:
        while done < draws:
            count = min(lot, draws - done)
            for c, drawn in enumerate(in_parallel(methodcaller("draw", count, thin), chains, cores)):
                for name, values in drawn.items():
                    if name not in variables:
                        shape = (len(chains), draws, *values.shape[1:])
                        large = np.prod(shape) > _SINGLE_PRECISION_CELLS and "feature" in DIMENSIONS[name]
                        single = large and values.dtype != bool
                        variables[name] = np.empty(shape, np.float32 if single else values.dtype)
                    variables[name][c, done : done + count] = values
            done += count
            report(done / draws)
    except KeyboardInterrupt:
        if done < 2:
            raise
        return Drawn({name: values[:, :done].copy() for name, values in variables.items()}, interrupted=True)
    return Drawn(variables)

"""Running Gibbs chains side by side, in rounds that each go on from the last and are longer."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import methodcaller

import numpy as np
from scipy.special import logsumexp

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.gates.chains import GatedStart
from bayes_fmmr.inference.gibbs.contract import Chain
from bayes_fmmr.inference.markers import chains as markers
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.inference.shrinkage import chains as shrinkage
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.model.parameters import DIMENSIONS, Variables
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.compiled import in_parallel
from bayes_fmmr.system.progress import Report

_STRETCH_WORK = 4e8  # multiplications between two looks at Ctrl-C and the progress bar
_LONGEST = 250  # sweeps in a stretch, and draws that Ctrl-C can lose
_LOT = 4  # stretches between two handovers: a background is drawn far faster for many draws at once
_STRETCH_CELLS = 2e6  # coefficients that a chain hands over at once
_COMPARED_SWEEPS, _CLEAR_LAG = 35, 5.0  # the lag is in log density, beyond two standard errors
_SINGLE_PRECISION_CELLS = 4e6  # larger variables are kept in single precision


def gibbs_rounds(
    spec: Specification,
    arrays: Arrays,
    plan: Plan,
    start: GatedStart | None,
    rng: np.random.Generator,
    cores: int,
    report: Report,
) -> Iterator[Drawn]:
    """The draws of each round. Those of the round before count as tuning, unless the plan `extends` them."""
    report("Starting the chains", None)
    chains: Sequence[Chain]
    if start is not None:
        chains, done = start.chains(spec, arrays, plan.chains, rng), 0
    else:
        sampler = markers if spec.has_markers else shrinkage
        chains, done = sampler.start_chains(spec, arrays, plan, rng, cores)
    stretch, total = int(np.clip(_STRETCH_WORK / plan.work, 1, _LONGEST)), plan.tune + plan.draws * plan.thin
    halfway = plan.tune // 2 if spec.is_mixture and plan.tune >= 4 * _COMPARED_SWEEPS else -1
    while done < plan.tune:
        if done == halfway:
            leave_poor_modes(chains, cores)
            done += _COMPARED_SWEEPS
        sweeps = min(stretch, (halfway if done < halfway else plan.tune) - done)
        in_parallel(methodcaller("advance", sweeps), chains, cores)
        report("Tuning", (done := done + sweeps) / total)
    cells = (1 + spec.n_clusters * spec.has_cluster_slopes) * len(arrays.design) * arrays.shape[2]
    most = np.clip(_STRETCH_CELLS // cells, 1, _LONGEST)
    earlier: Variables = {}
    for number in range(plan.rounds):
        if visiting := [chain for chain in chains if isinstance(chain, markers.Chain)]:
            markers.revisit(visiting, plan.sweeps(number) - (plan.sweeps(number - 1) if number else 0))
        kept, thin = plan.round(number)
        stage = f"Sampling longer (round {number + 1} of at most {plan.rounds})" if number else "Sampling"
        lot = int(np.clip(_LOT * stretch // thin, 1, most))
        drawn = _draw(chains, earlier, kept, plan.draws, thin, lot, cores, partial(report, stage))
        if plan.extends and number + 1 < plan.rounds:  # copied now, since the caller relabels them in place
            earlier = {name: _every_other(values) for name, values in drawn.variables.items()}
        yield drawn


def _every_other(values: np.ndarray) -> np.ndarray:
    """Every other draw, up to the last, and then room for as many more."""
    draws, result = values.shape[1], np.empty(values.shape, values.dtype)
    result[:, : draws // 2] = values[:, 1 + draws % 2 :: 2]
    return result


def leave_poor_modes(chains: Sequence[Chain], cores: int) -> None:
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
    chains: Sequence[Chain],
    earlier: Variables,
    done: int,
    draws: int,
    thin: int,
    stretch: int,
    cores: int,
    report: Callable[[float], None],
) -> Drawn:
    """The chains advance `stretch` draws at a time, so an interruption leaves them all the same length.

    The first `done` draws are in `earlier` already.
    """
    variables = dict(earlier)
    try:
        while done < draws:
            count = min(stretch, draws - done)
            for c, drawn in enumerate(in_parallel(methodcaller("draw", count, thin), chains, cores)):
                for name, values in drawn.items():
                    if name not in variables:
                        shape = (len(chains), draws, *values.shape[1:])
                        large = np.prod(shape) > _SINGLE_PRECISION_CELLS and "feature" in DIMENSIONS[name]
                        variables[name] = np.empty(
                            shape, bool if values.dtype == bool else np.float32 if large else float
                        )
                    variables[name][c, done : done + count] = values
            done += count
            report(done / draws)
    except KeyboardInterrupt:
        if done < 2:
            raise
        return Drawn({name: values[:, :done].copy() for name, values in variables.items()}, interrupted=True)
    return Drawn(variables)

"""Which gated clusters there are: one short chain tries every candidate, and drops the weakest in turn.

It gives the sampler its start, and the choice of K its evidence. Responses alone give much the same clusters
whatever the features, so a cluster is judged by what its gate gains over no gate.
"""

from dataclasses import dataclass, replace
from inspect import unwrap

import numpy as np
from scipy.special import logsumexp

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.gates.chains import GatedChain
from bayes_fmmr.inference.gates.state import member_gain
from bayes_fmmr.inference.markers.chains import make_chains, visiting_rates, with_neighbours
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.inference.starts import scattered_starts
from bayes_fmmr.model.marker_prior import set_marker_prior
from bayes_fmmr.model.priors import response_correlation
from bayes_fmmr.model.specification import MAX_GATED, Specification

SURE = 2.5  # standard errors by which a gate must beat its null
_TAILS = (0.12, 0.03, 0.3)  # the shares of the lines that candidates begin with
_SAME_DIRECTION = 0.6  # a cosine between two candidates' effects, above which the later one is a repeat
_HELD, _SURVEYED, _SETTLING, _JUDGED = 6, 3, 30, 50  # sweeps
_OWN_SLOPES = 0.25  # a cluster's own slopes are rare, and so are visited at this share of the usual rate


@dataclass(frozen=True)
class Found:
    chain: GatedChain
    gains: np.ndarray  # (cluster, line) in log density, the surest cluster first

    @property
    def totals(self) -> np.ndarray:
        return self.gains.sum(axis=1)

    @property
    def errors(self) -> np.ndarray:
        return self.gains.std(axis=1, ddof=1) * np.sqrt(self.gains.shape[1])

    @property
    def sure(self) -> np.ndarray:
        return self.totals > SURE * self.errors


def start_chains(
    spec: Specification, arrays: Arrays, plan: Plan, rng: np.random.Generator, cores: int
) -> tuple[list[GatedChain], int]:
    found = search(spec, arrays, rng, spec.n_clusters, spec.n_clusters)
    every = np.arange(spec.n_clusters)
    return [replace(found.chain.with_clusters(every, own), spec=spec) for own in rng.spawn(plan.chains)], 0


def search(spec: Specification, arrays: Arrays, rng: np.random.Generator, fewest: int, most: int) -> Found:
    """From `fewest` to `most` clusters: as many as have gates that are sure."""
    plain = spec.replace(gated=False, n_clusters=1)
    single = make_chains(plain, arrays, scattered_starts(plain, arrays, rng, 1), rng, set_marker_prior(spec, arrays))[0]
    chain = GatedChain.around(single, arrays, *candidates(arrays.responses, fewest))
    _survey(chain, held=True)
    chain.advance(_SETTLING)
    while True:
        _survey(chain, held=False)
        found = _judge(chain, arrays.type_codes)
        size = len(found.gains)
        if size <= fewest or (size <= most and found.sure.all()):
            return found
        hopeful = np.count_nonzero(found.totals > found.errors)
        if (size := min(max(hopeful, fewest), size - 1)) == 0:
            return found
        chain = found.chain.with_clusters(np.arange(size))
        chain.advance(_SETTLING)


def candidates(responses: np.ndarray, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    """Members (cluster, line) and effects (cluster, drug): the lines in the long tail of each kind of drug."""
    values = np.nan_to_num(responses - np.nanmean(responses, axis=1, keepdims=True))
    standard = values / np.maximum(values.std(axis=1, keepdims=True), 1e-300)
    skews, n = np.mean(standard**3, axis=1), values.shape[1]
    whitener = np.linalg.inv(np.linalg.cholesky(response_correlation(values) + 0.5 * np.eye(len(values))))
    members, directions, repeats = [], [], []
    for side, share in [(side, share) for share in _TAILS for side in (1, -1)]:
        for d in np.argsort(-np.abs(skews), kind="stable"):
            inside = np.zeros(n, bool)
            inside[np.argsort(-side * np.copysign(1, skews[d]) * standard[d])[: max(int(share * n), 1)]] = True
            direction = whitener @ standard[:, inside].mean(axis=1)
            direction /= max(np.linalg.norm(direction), 1e-300)
            if any(direction @ other > _SAME_DIRECTION for other in directions):
                repeats.append(inside)
            else:
                members.append(inside)
                directions.append(direction)
        if len(members) >= fewest:
            break
    chosen = np.array((members + repeats)[: min(max(len(members), fewest), MAX_GATED)])
    return chosen, np.array([values[:, each].mean(axis=1) / (1 - each.mean()) for each in chosen])


def _survey(chain: GatedChain, held: bool) -> None:
    """Visit every feature for a few sweeps, and from then on the promising ones most."""
    state, scores = chain.state, chain.gates.scores
    if held:  # the gates have the first pick of the markers
        state.rates[...], scores.rates[...] = 0.0, 0.0
        chain.advance(_HELD, held)
    state.rates[0], scores.rates[...] = 1.0, 1.0
    state.promise[...], scores.promise[...] = 0.0, 0.0
    chain.advance(_SURVEYED, held)
    common, gated = state.promise[0] / _SURVEYED, scores.promise[:, 0] / _SURVEYED
    # A marker of all lines may be a gate's instead, and the other way round.
    anywhere = np.maximum(common, gated.max(axis=0))
    state.rates[0] = visiting_rates(np.maximum(common, anywhere**2))
    state.rates[1:] = _OWN_SLOPES * visiting_rates(anywhere**2)
    scores.rates[:, 0] = visiting_rates(np.maximum(gated, anywhere**2))
    chain.fixed = with_neighbours(chain.fixed, anywhere)


def _judge(chain: GatedChain, types: np.ndarray) -> Found:
    """Averaging the null's density over the gate's leaves a line out, as in importance-sampled LOO."""
    ratios = []
    for _ in range(_JUDGED):
        chain.advance(1)
        ratios.append(null_log_ratios(chain.gates.evidence, chain.gates.spreads, chain.gates.chances, types))
    found = Found(chain, np.log(_JUDGED) - logsumexp(ratios, axis=0))
    order = np.argsort(-found.totals / np.maximum(found.errors, 1e-300), kind="stable")
    return Found(chain.with_clusters(order), found.gains[order])


def null_log_ratios(evidence: np.ndarray, spreads: np.ndarray, chances: np.ndarray, types: np.ndarray) -> np.ndarray:
    """(cluster, line): the log density without each gate, less that with it.

    Without it a line has its cancer type's chance of membership, and keeps its expected response. That is a
    plain regression whose noise has the cluster's shape, so a marker of all lines gains nothing.
    """
    of_type = types[:, None] == np.unique(types)
    flat = chances @ of_type / of_type.sum(axis=0) @ of_type.T
    pull, weight, cross, own = evidence.transpose(1, 0, 2)

    def log_density(chance: np.ndarray, shift: np.ndarray) -> np.ndarray:
        gain = unwrap(member_gain)(pull - shift * weight, weight, cross, own - shift * cross, 1.0, spreads[:, None] ** 2)
        return shift * (pull - 0.5 * shift * weight) + np.logaddexp(np.log1p(1e-12 - chance), np.log(chance) + gain)

    return log_density(flat, chances - flat) - log_density(chances, np.zeros(1))

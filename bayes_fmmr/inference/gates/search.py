"""Which gated clusters there are: one short chain tries every candidate, and drops the weakest in turn.

It gives the sampler its start, and the choice of K its evidence. Responses alone give much the same clusters
whatever the features, so a cluster is judged by what its gate gains over no gate.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.inference.gates.chains import GatedChain
from bayes_fmmr.inference.gates.nulls import null_log_ratios
from bayes_fmmr.inference.markers.chains import make_chains, visiting_rates, with_neighbours
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.inference.starts import scattered_starts
from bayes_fmmr.model.marker_prior import set_marker_prior
from bayes_fmmr.model.priors import response_correlation
from bayes_fmmr.model.specification import MAX_GATED, Specification

_TAILS = (0.12, 0.03, 0.3)  # the shares of the lines that candidates begin with
_HUMP_STEPS = 30  # enough to take in a hump, and too few to drift far without one
_SAME_DIRECTION = 0.6  # a cosine between two candidates' effects, above which the later one is a repeat
_HELD, _BETWEEN_LOOKS, _SETTLING, _JUDGED, _THIN = 6, 4, 15, 25, 2  # sweeps
_LOOKS = 12  # at every feature, before the chains part
_OWN_SLOPES, _GATE_VISITS = 0.25, 0.6  # of the usual rates of visits, since such markers are rarer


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
        """The gain is a likelihood ratio of held-out lines, which a null seldom lets exceed log p at all."""
        return self.totals - np.log(len(self.chain.prior.slab)) > self.errors


def start_chains(
    spec: Specification, arrays: Arrays, plan: Plan, rng: np.random.Generator, cores: int
) -> tuple[list[GatedChain], int]:
    found = search(spec, arrays, rng, spec.n_clusters, spec.n_clusters)
    chain, every = found.chain, np.arange(spec.n_clusters)
    chain.find_routes()
    _survey(chain, _LOOKS)
    return [chain.with_clusters(every, own) for own in rng.spawn(plan.chains)], 0


def search(
    spec: Specification,
    arrays: Arrays,
    rng: np.random.Generator,
    fewest: int,
    most: int,
    members: np.ndarray | None = None,
) -> Found:
    """From `fewest` to `most` clusters: as many as have sure gates. `members` replaces the candidates."""
    plain = spec.replace(gated=False, n_clusters=1)
    single = make_chains(
        plain, arrays, scattered_starts(plain, arrays, rng, 1), rng, set_marker_prior(spec, arrays)
    )[0]
    members = candidates(arrays.responses, fewest) if members is None else members
    chain = GatedChain.around(replace(single, spec=spec), arrays, members)
    chain.state.rates[...], chain.gates.scores.rates[...] = 0.0, 0.0
    chain.advance(_HELD, held=True)
    chain.advance(_HELD)
    chain.find_routes()
    # The gates have the first pick of the markers. Otherwise one that all but decides a gate would be taken
    # for a marker of all lines, and leave the cluster with the exceptions, from which no chain returns.
    chain.gates.scores.rates[...] = 1.0
    chain.advance(1)
    chain.gates.scores.rates[...] = visiting_rates(np.zeros(len(arrays.design)))
    chain.advance(_HELD)
    chain.state.rates[0] = chain.gates.scores.rates[0, 0]
    for _ in range(2):
        _survey(chain, 2)
        chain.advance(_SETTLING)
    while True:
        found = _judge(chain, arrays.type_codes)
        size = len(found.gains)
        if size <= fewest or (size <= most and found.sure.all()):
            return found
        hopeful = int(np.sum(found.totals > found.errors))
        if (size := min(max(hopeful, fewest), size - 1)) == 0:
            return found
        chain = found.chain.with_clusters(np.arange(size))
        chain.advance(_SETTLING)


def candidates(responses: np.ndarray, fewest: int) -> np.ndarray:
    """(cluster, line) members: the lines in the long tail of each kind of drug."""
    values = np.nan_to_num(responses - np.nanmean(responses, axis=1, keepdims=True))
    standard = values / np.maximum(values.std(axis=1, keepdims=True), 1e-300)
    skews = np.mean(standard**3, axis=1)
    whitener = np.linalg.inv(np.linalg.cholesky(response_correlation(values) + 0.5 * np.eye(len(values))))
    members, repeats, directions = [], [], list[np.ndarray]()
    for side, share in [(side, share) for share in _TAILS for side in (1, -1)]:
        for d in np.argsort(-np.abs(skews), kind="stable"):
            inside = _tail(side * np.copysign(1, skews[d]) * responses[d], share)
            direction = whitener @ standard[:, inside].mean(axis=1)
            direction /= max(np.linalg.norm(direction), 1e-300)
            if any(direction @ other > _SAME_DIRECTION for other in directions):
                repeats.append(inside)
            else:
                members.append(inside)
                directions.append(direction)
        if len(members) >= fewest:
            break
    return np.array((members + repeats)[: min(max(len(members), fewest), MAX_GATED)])


def _tail(values: np.ndarray, share: float) -> np.ndarray:
    """(line,) the highest of these values: that share of them, or more if they are part of a hump."""
    seen = np.sort(values[~np.isnan(values)])[::-1]
    count = max(int(share * len(seen)), 1)
    chances = 1.0 * (np.arange(len(seen)) < count)
    for _ in range(_HUMP_STEPS):  # EM for two normals of one variance
        parts = np.array([chances, 1 - chances]) + 1e-9
        squares = np.square(seen - (parts @ seen / parts.sum(axis=1))[:, None])
        variance = np.sum(parts * squares) / len(seen) + 1e-9
        chances = softmax(np.log(parts.sum(axis=1))[:, None] - squares / (2 * variance), axis=0)[0]
    return values >= seen[np.clip(np.sum(chances > 0.5), count, len(seen)) - 1]


def _survey(chain: GatedChain, looks: int) -> None:
    """Visit every feature in a few sweeps, and from then on the promising ones most."""
    state, scores = chain.state, chain.gates.scores
    usual, found = (state.rates.copy(), scores.rates.copy()), []
    for _ in range(looks):
        state.rates[0], scores.rates[...] = 1.0, 1.0
        state.promise[...], scores.promise[...] = 0.0, 0.0
        chain.advance(1)
        found.append(np.vstack([state.promise[:1], scores.promise[:, 0]]))
        state.rates[...], scores.rates[...] = usual
        chain.advance(_BETWEEN_LOOKS)
    common, gated = (chances := np.mean(found, axis=0))[0], chances[1:]
    # A marker of all lines may be a gate's instead, and the other way round.
    anywhere = np.maximum(common, gated.max(axis=0))
    state.rates[0] = visiting_rates(np.maximum(common, anywhere**2))
    state.rates[1:] = _OWN_SLOPES * visiting_rates(anywhere**2)
    scores.rates[:, 0] = _GATE_VISITS * visiting_rates(np.maximum(gated, anywhere**2))
    chain.fixed = with_neighbours(chain.fixed, anywhere)


def _judge(chain: GatedChain, types: np.ndarray) -> Found:
    """Averaging the null's density over the gate's leaves a line out, as in importance-sampled LOO."""
    ratios, gates = [], chain.gates
    for _ in range(_JUDGED):
        chain.advance(_THIN)
        ratios.append(null_log_ratios(gates.evidence, gates.spreads, gates.chances, types))
    gains = np.log(_JUDGED) - logsumexp(ratios, axis=0)
    hardest = np.argmin(gains.sum(axis=2) - gains.std(axis=2) * np.sqrt(len(types)), axis=0)
    found = Found(chain, gains[hardest, np.arange(len(hardest))])
    order = np.argsort(found.errors - found.totals, kind="stable")
    return Found(chain.with_clusters(order), found.gains[order])

"""The shortlist of features that could be markers, and the chain that is run on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from bayes_fmmr.inference.ep.chain import Draws, State, Target, run_chain
from bayes_fmmr.inference.ep.evidence import Evidence
from bayes_fmmr.inference.ep.features import Lines
from bayes_fmmr.inference.ep.sites import Sites
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES, MarkerPrior

_LISTED = 48  # the features with the best odds
_MOST_LISTED = 300  # however many have good odds, or go with a marker
_MOST_EFFECTS = 2000  # features times outputs, which bounds the Gram matrix
_GOOD_LOG_ODDS = -3.0
_PROMISING = 0.02  # the probability of being a marker from which a feature stays listed
_LIKELY = 0.2  # and from which it gets its partners listed, and all its steps
_MOST_STEPS = 20


@dataclass(frozen=True)
class Markers:
    features: np.ndarray  # (listed,) positions among all
    state: State
    draws: Draws  # of the last run
    rarity: np.ndarray  # as in `Target`

    @classmethod
    def none(cls, prior: MarkerPrior, q: int) -> "Markers":
        rarity, n_breadths = prior.rarity[0], prior.breadth_of[-1] + 1
        shares = 1 / (1 + rarity)
        sharing = np.full(n_breadths, 1 / n_breadths)
        state = State(np.zeros((0, q)), np.zeros(0, np.int64), shares, sharing)
        return cls(np.zeros(0, int), state, Draws(np.zeros((1, 0, q)), shares[None], sharing[None]), rarity)

    @cached_property
    def effects(self) -> np.ndarray:
        """(listed, output) posterior means."""
        return self.draws.effects.mean(axis=0)

    @cached_property
    def inclusion(self) -> np.ndarray:
        """(listed,) the probability of being a marker."""
        return self.draws.effects.any(axis=2).mean(axis=0)

    def relisted(self, lines: Lines, prior: MarkerPrior, sites: Sites, directions: np.ndarray) -> "Markers":
        """With a new shortlist, by the sites' scores. `directions` are those of `marker_directions`."""
        first = lines.space.first_feature
        sources, distinct = prior.sources[first:], lines.space.distinct
        factors = _rough_log_factors(lines, prior.slab[first:], sites, directions)
        log_odds = np.where(distinct, factors - np.log(prior.rarity[0][sources]), -np.inf)
        most = int(np.clip(_MOST_EFFECTS // len(sites.scores), _LISTED, _MOST_LISTED))
        count = np.clip(np.sum(log_odds > _GOOD_LOG_ODDS), min(_LISTED, most // 2), most // 2)
        ranked = np.argsort(-self.inclusion, kind="stable")
        wanted = [
            self.features[ranked[self.inclusion[ranked] >= _PROMISING]],
            np.argsort(-log_odds, kind="stable")[:count],
            lines.space.partners(self.features[self.inclusion > _LIKELY]),
        ]
        features = np.concatenate(wanted)
        features = features[np.sort(np.unique(features, return_index=True)[1])]
        features = np.sort(features[distinct[features]][:most])
        # A feature off the list counts against its source's share of markers, as far as the data refute it.
        refuted = lines.space.prior.weights[first:] * (1 - np.exp(np.minimum(factors, 5.0)))
        refuted[features] = 0.0
        rarity = prior.rarity[0] + np.maximum(np.bincount(sources, refuted, len(prior.rarity[0])), 0.0)

        def carried(values: np.ndarray) -> np.ndarray:
            result = np.zeros((len(features), *values.shape[1:]), values.dtype)
            result[np.isin(features, self.features)] = values[np.isin(self.features, features)]
            return result

        state = self.state._replace(effects=carried(self.state.effects), sizes=carried(self.state.sizes))
        draws = self.draws._replace(effects=carried(self.draws.effects.swapaxes(0, 1)).swapaxes(0, 1))
        return Markers(features, state, draws, rarity)

    def target(
        self,
        evidence: Evidence,
        prior: MarkerPrior,
        unmixing: np.ndarray,
        covariance: np.ndarray,
        log_discounts: np.ndarray,
        freedom: float,
    ) -> Target:
        """The posterior of the listed features' effects on the outputs."""
        q, columns = len(unmixing), len(prior.mixing) + self.features
        gram = (unmixing.T @ (evidence.gram @ unmixing).transpose(0, 2, 1, 3)).transpose(0, 2, 1, 3)
        basis = np.linalg.inv(unmixing)
        log_odds = evidence.log_odds(evidence.own_score, freedom) + log_discounts
        promise = np.maximum(self.inclusion, expit(log_odds))
        return Target(
            gram=np.ascontiguousarray(gram),
            score=evidence.score @ unmixing,
            freedom=freedom,
            noise=evidence.noise_left(freedom),
            inverses=basis @ evidence.inverses @ basis.T,
            covariance=np.ascontiguousarray(covariance),
            variances=np.outer(evidence.slab, MARKER_SIZES**2),
            size_shares=SIZE_SHARES,
            discounts=np.exp(np.clip(log_discounts, -600.0, 100.0)),
            sources=prior.sources[columns],
            rarity=self.rarity,
            breadth_of=prior.breadth_of,
            subset_chances=prior.subset_chances,
            steps=1 + np.ceil(np.minimum(promise / _LIKELY, 1.0) * min(2 * q, _MOST_STEPS)).astype(np.int64),
            partners=_swap_weights(np.einsum("jwkw->jk", evidence.gram)),
        )

    def emptied(self) -> "Markers":
        return replace(self, state=self.state._replace(effects=np.zeros(self.state.effects.shape)))

    def advanced(self, target: Target, count: int, thin: int, seed: int) -> "Markers":
        """After `count` more draws, one in `thin` sweeps."""
        state = State._make(part.copy() for part in self.state)
        draws = Draws._make(np.empty((count, *part.shape)) for part in (state.effects, *state[2:]))
        run_chain(target, state, draws, thin, seed)
        return replace(self, state=state, draws=draws)


def _rough_log_factors(lines: Lines, slab: np.ndarray, sites: Sites, directions: np.ndarray) -> np.ndarray:
    """(feature,) log Bayes factors of marking one output or all, at each feature's usual information."""
    q, roots = len(sites.scores), np.sqrt(sites.precisions)
    total = np.einsum("iwv,wi,vi->wv", sites.coupling, roots, roots) + np.diag(sites.precisions.sum(axis=1))
    turned = np.linalg.eigh(directions[q:] @ total @ directions[q:].T)[1].T @ directions[q:]
    directions = np.vstack([directions[:q], turned]) if q > 1 else turned
    squares = np.square(directions.astype(np.float32) @ lines.products(sites.scores))
    strengths = np.sum(directions @ total * directions, axis=1)
    strengths = np.outer(strengths, lines.space.information).astype(np.float32)
    total = np.zeros(len(slab))
    for size, share in zip(MARKER_SIZES, SIZE_SHARES, strict=True):
        variance = (size**2 * slab).astype(np.float32)
        widening = 1 + variance * strengths
        each = 0.5 * (squares * variance / widening - np.log(widening))
        alone = np.exp(np.minimum(each[:q], 80.0)).mean(axis=0)
        together = np.exp(np.minimum(each[-q:].sum(axis=0), 80.0))
        total += share * (alone + together) / 2
    return np.log(total + 1e-300)


def _swap_weights(gram: np.ndarray) -> np.ndarray:
    """(feature, feature) chances that are symmetric, sum to one in a row, and favour correlated pairs."""
    scales = np.sqrt(np.maximum(np.diag(gram), 1e-100))
    weights = (gram / np.outer(scales, scales)) ** 4 * (1 - np.eye(len(gram)))
    totals = weights.sum(axis=1) + 0.01
    weights /= np.maximum.outer(totals, totals)
    return weights + np.diag(1 - weights.sum(axis=1))

"""Updates of which features are markers, and of which drugs."""

import numpy as np

from bayes_fmmr.inference.gibbs.elementary import new_key, uniform_at
from bayes_fmmr.inference.gibbs.parts import accept
from bayes_fmmr.inference.markers.odds import (
    add_marker,
    log_odds,
    propose_marks,
    remove_marker,
    simple_log_odds,
    sum_up,
)
from bayes_fmmr.inference.markers.state import Fixed, Regression, State, count_marks, find_markers
from bayes_fmmr.model.marker_prior import MARKER_SIZES, MarkerPrior
from bayes_fmmr.system.compiled import kernel

_SOME = 0.5  # the share of the offers that are for some of the drugs
_MOVES = 5  # offered to each marker in a sweep
_MOVED = 25  # markers in a sweep, at most


@kernel
def update_markers(fixed: Fixed, prior: MarkerPrior, state: State, regression: Regression, k: int) -> None:
    """Offer every marker of layer k to leave, and each other feature, at its rate, to enter.

    An offer is either for one drug or all, whose odds are summed, or for one set of some of the drugs.
    """
    rates, sizes, promise, q = state.rates, state.sizes, state.promise, len(state.ratios)
    effect, sums, marks = effect_covariance(state), np.empty((2, q)), np.empty(q, np.bool_)
    chances, n_features = np.empty((q + 1, len(MARKER_SIZES))), sizes.shape[1] - fixed.first_feature
    start, first = int(np.random.random() * n_features), fixed.first_feature
    key = new_key()
    for place in range(start, start + n_features):
        j = first + (place if place < n_features else place - n_features)
        present, size = sizes[k, j] > 0.0, 0
        rate = min(rates[k, j], 1.0)
        if not present and uniform_at(key, j) >= rate:
            continue
        if rates[k, j] >= 2.0:
            offer_sets(prior, state, regression, effect, k, j, int(rates[k, j]))
            present = sizes[k, j] > 0.0
        some = q > 2 and np.random.random() < _SOME
        if present:
            if some != (1 < count_marks(state.coefficients[k, j]) < q):
                promise[k, j] += 1.0
                continue
            size = remove_marker(regression, state, k, j, marks)
        sum_up(regression, k, j, sums)
        if some:
            size = size if present else int(np.random.random() * len(MARKER_SIZES))
            chance = propose_marks(state.basis, sums, marks, not present) * rate / len(MARKER_SIZES)
            if not 1 < count_marks(marks) < q:
                continue
            odds = np.exp(log_odds(prior, state, regression.whitener, effect, k, j, sums, marks, size))
            promise[k, j] += 1.0 - 1.0 / (1.0 + odds * rate / chance)
            if np.random.random() * odds > chance if present else np.random.random() * chance < odds:
                add_marker(regression, prior, state, effect, k, j, sums, marks, size)
            continue
        odds = np.exp(simple_log_odds(prior, state, regression.whitener, effect, k, j, sums, chances))
        promise[k, j] += 1.0 - 1.0 / (1.0 + odds)
        ratio = odds / rate
        if np.random.random() * ratio > 1.0 if present else np.random.random() < ratio:
            cell, rest, width = 0, np.random.random() - chances[0, 0], len(MARKER_SIZES)
            while rest > 0.0 and cell < chances.size - 1:
                cell += 1
                rest -= chances[cell // width, cell % width]
            for d in range(q):
                marks[d] = cell // width == d or cell // width == q
            add_marker(regression, prior, state, effect, k, j, sums, marks, cell % width)


@kernel
def offer_sets(
    prior: MarkerPrior, state: State, regression: Regression, effect: np.ndarray, k: int, j: int, offers: int
) -> None:
    """Further offers for some of the drugs. Among hundreds of sets, one offer seldom meets a likely one."""
    q, present, size = len(state.ratios), state.sizes[k, j] > 0.0, 0
    sums, marks, whitener = np.empty((2, q)), np.empty(q, np.bool_), regression.whitener
    if present:
        if not 1 < count_marks(state.coefficients[k, j]) < q:
            return
        size = remove_marker(regression, state, k, j, marks)
    sum_up(regression, k, j, sums)
    for _ in range(offers):
        size = size if present else int(np.random.random() * len(MARKER_SIZES))
        chance = propose_marks(state.basis, sums, marks, not present) / len(MARKER_SIZES)
        if 1 < count_marks(marks) < q:
            gain = log_odds(prior, state, whitener, effect, k, j, sums, marks, size) - np.log(chance)
            present = present != accept(-gain if present else gain)
    if present:
        add_marker(regression, prior, state, effect, k, j, sums, marks, size)


@kernel
def move_markers(
    fixed: Fixed, prior: MarkerPrior, state: State, regression: Regression, start: int, end: int
) -> None:
    """Offer each marker of the layers `start` to `end` a correlated feature or another of those layers.

    One feature at a time cannot do this: it would pass through states where both or neither are markers.
    Then offer it each drug to gain or lose, and another size.
    """
    q, offsets, markers = len(state.ratios), fixed.offsets, find_markers(state.sizes, start, end)
    whitener, effect, marks = regression.whitener, effect_covariance(state), np.empty(q, np.bool_)
    sums, others = np.empty((2, q)), np.empty((2, q))
    for r in range(min(len(markers), _MOVED)):
        k, j = markers[r, 0], markers[r, 1]
        size = remove_marker(regression, state, k, j, marks)
        sum_up(regression, k, j, sums)
        level = log_odds(prior, state, whitener, effect, k, j, sums, marks, size)
        for _ in range(_MOVES):
            m, h, choices, balance = k, j, offsets[j + 1] - offsets[j], 0.0
            if np.random.random() * (end - start) > 1.0:
                m = start + int(np.random.random() * (end - start))
            elif choices:
                h = fixed.neighbours[offsets[j] + int(np.random.random() * choices)]
                balance = np.log(choices / (offsets[h + 1] - offsets[h]))
            if (m != k or h != j) and state.sizes[m, h] == 0.0:
                sum_up(regression, m, h, others)
                proposed = log_odds(prior, state, whitener, effect, m, h, others, marks, size)
                if accept(proposed - level + balance):
                    k, j, level, sums, others = m, h, proposed, others, sums
        for _ in range(2 * q if q > 1 else 0):
            # Two at once let a marker pass from one drug to another, or gain a pair that goes together.
            first, second = int(np.random.random() * q), int(np.random.random() * 2 * q)
            for _attempt in range(2):  # the move is its own inverse
                for d in range(q):
                    marks[d] = marks[d] != (d in (first, second))
                if _attempt == 0:
                    proposed = log_odds(prior, state, whitener, effect, k, j, sums, marks, size)
                    if accept(proposed - level):
                        level = proposed
                        break
        other = size + (1 if np.random.random() < 0.5 else -1)
        if 0 <= other < len(MARKER_SIZES):
            proposed = log_odds(prior, state, whitener, effect, k, j, sums, marks, other)
            size = other if accept(proposed - level) else size
        add_marker(regression, prior, state, effect, k, j, sums, marks, size)


@kernel
def update_shares(fixed: Fixed, prior: MarkerPrior, state: State) -> None:
    """Each source's share of markers, and the chance of each breadth.

    They are conjugate, given which other features only their discounts kept from being markers.
    """
    shares, sizes, sharing = state.shares, state.sizes, state.sharing
    sources, discounts = prior.sources, prior.discounts
    counts, by_breadth = np.zeros((2, shares.shape[1], 2)), np.zeros(len(sharing))
    for k in range(0 if prior.common == 0 else 1, len(sizes)):
        kind, key = int(k != prior.common), new_key()
        for j in range(fixed.first_feature, sizes.shape[1]):
            share, is_marker = shares[kind, sources[j]], sizes[k, j] > 0.0
            kept_out = uniform_at(key, j) * (1.0 - share * discounts[j]) < share * (1.0 - discounts[j])
            counts[kind, sources[j], int(is_marker or kept_out)] += 1.0
            if is_marker:
                by_breadth[prior.breadth_of[count_marks(state.coefficients[k, j])]] += 1.0
    for kind in range(2):
        for source in range(shares.shape[1]):
            markers = np.random.standard_gamma(1.0 + counts[kind, source, 1])
            others = np.random.standard_gamma(prior.rarity[kind, source] + counts[kind, source, 0])
            shares[kind, source] = markers / (markers + others)
    total = 0.0
    for breadth in range(len(sharing)):
        sharing[breadth] = np.random.standard_gamma(1.0 + by_breadth[breadth])
        total += sharing[breadth]
    for breadth in range(len(sharing)):
        sharing[breadth] /= total


@kernel
def effect_covariance(state: State) -> np.ndarray:
    """Psi"""
    basis, effect = state.basis, np.zeros(state.basis.shape)
    for d in range(len(basis)):
        for e in range(len(basis)):
            for a in range(len(basis)):
                effect[d, e] += basis[d, a] * state.ratios[a] * basis[e, a]
    return effect

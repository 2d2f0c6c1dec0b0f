"""A Markov chain over the markers of a shortlist. It sees only their Gram matrix, and never a line.

A feature's marks and size are updated by Metropolis steps with its own effects integrated out. The effects
are then drawn from their conditional. Every constant arrives as an argument, so this file compiles by itself.
"""

from math import lgamma
from typing import NamedTuple

import numpy as np

from bayes_fmmr.system.compiled import kernel, kernel_in_place


class Target(NamedTuple):
    """The log likelihood of effects b is score'b - b' gram b / 2."""

    gram: np.ndarray  # (feature, drug, feature, drug)
    score: np.ndarray  # (feature, drug)
    freedom: float  # of the noise's scale
    noise: np.ndarray  # (feature,) the noise's sum of squares, less what the feature would still explain
    inverses: np.ndarray  # (feature, drug, drug) of the information, which give what a full fit explains
    covariance: np.ndarray  # (drug, drug) Psi
    variances: np.ndarray  # (feature, size) factors on Psi
    size_shares: np.ndarray  # (size,)
    discounts: np.ndarray  # (feature,) factors on the chance of being a marker
    sources: np.ndarray  # (feature,)
    rarity: np.ndarray  # (source,) a share of markers is Beta(1, this), given the features off the list
    breadth_of: np.ndarray  # (drug + 1,)
    subset_chances: np.ndarray  # (drug + 1,)
    steps: np.ndarray  # (feature,) Metropolis steps in a sweep
    partners: np.ndarray  # (feature, feature) symmetric weights with which markers are offered to others


class State(NamedTuple):
    effects: np.ndarray  # (feature, drug), zero where not marked
    sizes: np.ndarray  # (feature,) positions among the sizes; a feature that is no marker has one too
    shares: np.ndarray  # (source,)
    sharing: np.ndarray  # (breadth,)


class Draws(NamedTuple):
    """Each has the draws as its first axis."""

    effects: np.ndarray
    shares: np.ndarray
    sharing: np.ndarray


class _Work(NamedTuple):
    residual: np.ndarray  # (feature, drug): the scores, less what the current effects account for
    marks: np.ndarray  # (drug,) of the feature in hand
    earlier: np.ndarray  # (drug,) those marks before a proposal
    order: np.ndarray  # (drug,) the marked drugs first
    factors: np.ndarray  # (4, drug, drug) what `_log_odds` leaves for `_put_down`


@kernel
def run_chain(target: Target, state: State, draws: Draws, thin: int, seed: int) -> None:
    """Advance `state`, and fill `draws` with one sweep in `thin`."""
    np.random.seed(seed)
    n_features, q = state.effects.shape
    marks = np.empty(q, np.bool_)
    work = _Work(target.score.copy(), marks, marks.copy(), np.empty(q, np.int64), np.empty((4, q, q)))
    for j in range(n_features):
        _add_effects(target, state, work.residual, j, -1.0)
    for draw in range(len(draws.effects)):
        for _ in range(thin):
            for j in range(n_features):
                _update_marks(target, state, work, j)
                _swap(target, state, work, j, _choose(target.partners[j]))
            _update_shares(target, state)
        for j in range(n_features):
            for d in range(q):
                draws.effects[draw, j, d] = state.effects[j, d]
        for source in range(len(state.shares)):
            draws.shares[draw, source] = state.shares[source]
        for breadth in range(len(state.sharing)):
            draws.sharing[draw, breadth] = state.sharing[breadth]


@kernel_in_place
def _update_marks(target: Target, state: State, work: _Work, j: int) -> None:
    """Metropolis-Hastings steps for feature j's marks, and for its size, which is proposed from the prior."""
    size = state.sizes[j]
    level = _pick_up(target, state, work, j)
    for _ in range(target.steps[j]):
        for d in range(len(work.marks)):
            work.earlier[d] = work.marks[d]
        new_size = _choose(target.size_shares) if np.random.random() < 0.5 else size
        correction = _propose(work.marks)
        proposed = _log_odds(target, state, work, j, new_size)
        if np.log(np.random.random()) < proposed - level + correction:
            level, size = proposed, new_size
        else:
            for d in range(len(work.marks)):
                work.marks[d] = work.earlier[d]
    state.sizes[j] = size
    _put_down(target, state, work, j)


@kernel_in_place
def _swap(target: Target, state: State, work: _Work, j: int, other: int) -> None:
    """If one of the two features is a marker, offer its marks and size to the other."""
    if (_count(state.effects[j]) == 0) == (_count(state.effects[other]) == 0):
        return
    if _count(state.effects[j]) == 0:
        j, other = other, j
    level, size = _pick_up(target, state, work, j), state.sizes[j]
    if np.log(np.random.random()) < _log_odds(target, state, work, other, size) - level:
        state.sizes[j], state.sizes[other] = state.sizes[other], size
        j = other
    _put_down(target, state, work, j)


@kernel_in_place
def _pick_up(target: Target, state: State, work: _Work, j: int) -> float:
    """Take feature j's effects out, and give the log odds of its marks."""
    _add_effects(target, state, work.residual, j, 1.0)
    for d in range(len(work.marks)):
        work.marks[d] = state.effects[j, d] != 0.0
        state.effects[j, d] = 0.0
    return _log_odds(target, state, work, j, state.sizes[j])


@kernel_in_place
def _put_down(target: Target, state: State, work: _Work, j: int) -> None:
    """Draw feature j's effects on the marks in hand."""
    count, factors = _count(work.marks), work.factors
    _log_odds(target, state, work, j, state.sizes[j])
    for a in range(count - 1, -1, -1):
        total = factors[2, 0, a] + np.random.standard_normal()
        for b in range(a + 1, count):
            total -= factors[1, b, a] * factors[2, 0, b]
        factors[2, 0, a] = total / factors[1, a, a]
    for a in range(count):
        for b in range(a + 1):
            state.effects[j, work.order[a]] += factors[0, a, b] * factors[2, 0, b]
    _add_effects(target, state, work.residual, j, -1.0)


@kernel_in_place
def _propose(marks: np.ndarray) -> float:
    """Flip the marks of one drug, of two or of all, or draw them afresh. Gives the log Hastings ratio.

    A slight marker of some of many drugs could leave only by a long walk, were they never drawn afresh.
    """
    q, kind = len(marks), np.random.random()
    if kind < 0.55:
        for _ in range(2 if kind < 0.1 else 1):
            d = int(np.random.random() * q)
            marks[d] = not marks[d]
    elif kind < 0.7:
        for d in range(q):
            marks[d] = not marks[d]
    elif kind < 0.95:
        backward = _log_fresh_chance(marks)
        rate = max(np.random.random() * 2 - 1, 0.0)  # half of the time, no marks
        for d in range(q):
            marks[d] = np.random.random() < rate
        return backward - _log_fresh_chance(marks)
    return 0.0


@kernel_in_place
def _log_fresh_chance(marks: np.ndarray) -> float:
    """Of drawing these marks afresh, up to a constant: a beta function, and a point mass at none."""
    q, count = len(marks), _count(marks)
    if count == 0:
        return np.log(1 + 1 / (q + 1))
    return lgamma(count + 1.0) + lgamma(q - count + 1.0) - lgamma(q + 2.0)


@kernel_in_place
def _log_odds(target: Target, state: State, work: _Work, j: int, size: int) -> float:
    """The log odds that feature j has the marks in hand at this size, against no marks.

    Its effects are L u, where L L' is their prior covariance. Then u has the precision I + L'HL = P P', and
    the mean P'⁻¹ z, where P z = L' residual. The factors hold L, P, z and HL.
    """
    residual, marks, _, order, factors = work
    count = 0
    for d in range(len(marks)):
        order[count] = d
        count += marks[d]
    if count == 0:
        return 0.0
    for a in range(count):
        for b in range(a + 1):
            factors[0, a, b] = target.variances[j, size] * target.covariance[order[a], order[b]]
    _cholesky(factors, 0, count)
    for a in range(count):  # row by row, so that the inner loops vectorise
        for b in range(count):
            factors[3, a, b] = 0.0
            factors[1, a, b] = 1.0 if a == b else 0.0
        for c in range(count):
            information = target.gram[j, order[a], j, order[c]]
            for b in range(c + 1):
                factors[3, a, b] += information * factors[0, c, b]
    for c in range(count):
        for a in range(c + 1):
            entry = factors[0, c, a]
            for b in range(a + 1):
                factors[1, a, b] += entry * factors[3, c, b]
    _cholesky(factors, 1, count)
    explained, determinant = 0.0, 1.0
    for a in range(count):
        total = 0.0
        for c in range(a, count):
            total += factors[0, c, a] * residual[j, order[c]]
        for b in range(a):
            total -= factors[1, a, b] * factors[2, 0, b]
        factors[2, 0, a] = total / factors[1, a, a]
        explained += factors[2, 0, a] ** 2
        determinant *= factors[1, a, a]
    share, discount = state.shares[target.sources[j]], target.discounts[j]
    odds = share * discount / (1.0 - share * min(discount, 1.0))
    odds *= state.sharing[target.breadth_of[count]] * target.subset_chances[count]
    in_full = 0.0
    for d in range(len(marks)):
        for e in range(len(marks)):
            in_full += residual[j, d] * target.inverses[j, d, e] * residual[j, e]
    # With the noise's scale integrated out, the normal's exponent becomes Student's.
    noise = target.noise[j] + max(in_full - explained, 0.0)
    return np.log(odds / determinant) + 0.5 * target.freedom * np.log1p(explained / noise)


@kernel_in_place
def _add_effects(target: Target, state: State, residual: np.ndarray, j: int, sign: float) -> None:
    """Add to the residual scores what feature j's effects take from them, or with a `sign` of -1 take it."""
    n_features, q = residual.shape
    for d in range(q):
        effect = sign * state.effects[j, d]
        if effect != 0.0:
            for k in range(n_features):
                for e in range(q):
                    residual[k, e] += effect * target.gram[j, d, k, e]


@kernel
def _update_shares(target: Target, state: State) -> None:
    """Draw each source's share of markers, and the chances of marking one drug, some or all."""
    markers = np.ones(len(state.shares))
    others = target.rarity.copy()
    breadths, total = np.ones(len(state.sharing)), 0.0
    for j in range(len(state.effects)):
        count, source = _count(state.effects[j]), target.sources[j]
        if count:
            markers[source] += 1.0
            breadths[target.breadth_of[count]] += 1.0
        else:
            others[source] += min(target.discounts[j], 1.0)
    for source in range(len(markers)):
        share = np.random.standard_gamma(markers[source])
        state.shares[source] = share / (share + np.random.standard_gamma(others[source]))
    for breadth in range(len(breadths)):
        breadths[breadth] = np.random.standard_gamma(breadths[breadth])
        total += breadths[breadth]
    for breadth in range(len(breadths)):
        state.sharing[breadth] = breadths[breadth] / total


@kernel_in_place
def _cholesky(factors: np.ndarray, which: int, count: int) -> None:
    """Replace the leading lower triangle of `factors[which]` by its factor."""
    for a in range(count):
        for b in range(a + 1):
            total = factors[which, a, b]
            for c in range(b):
                total -= factors[which, a, c] * factors[which, b, c]
            factors[which, a, b] = np.sqrt(max(total, 1e-100)) if a == b else total / factors[which, b, b]


@kernel_in_place
def _choose(chances: np.ndarray) -> int:
    rest = np.random.random()
    for position in range(len(chances) - 1):
        rest -= chances[position]
        if rest < 0.0:
            return position
    return len(chances) - 1


@kernel_in_place
def _count(values: np.ndarray) -> int:
    count = 0
    for d in range(len(values)):
        count += values[d] != 0
    return count

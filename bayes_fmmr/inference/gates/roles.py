"""A marker of a gate changes its effects on all lines, while the cluster makes up for it.

Either its carriers all respond a little, or more of them are shallow members. Given the members, a chain
keeps to one of those accounts for thousands of sweeps. This is a reversible jump (Green, 1995) between them,
to the normal that Fisher scoring finds for the effects together with the coordinates of reshaping.py.
"""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.inference.gates.members import weigh_evidence
from bayes_fmmr.inference.gates.reshaping import LEVEL, Expansion, Shape, expand, scoring_step, sum_slopes
from bayes_fmmr.inference.gates.state import PULL, WEIGHT, Gates
from bayes_fmmr.inference.gibbs.parts import accept
from bayes_fmmr.inference.markers.odds import log_odds
from bayes_fmmr.inference.markers.selection import effect_covariance
from bayes_fmmr.inference.markers.state import State, count_marks
from bayes_fmmr.model.linalg import assign, invert
from bayes_fmmr.model.marker_prior import MARKER_SIZES, MarkerPrior
from bayes_fmmr.model.observed import Evaluation
from bayes_fmmr.system.compiled import kernel, kernel_in_place

_OFFERED_SIZES = np.array([0.45, 0.45, 0.07, 0.03])  # what is left beside a gate is seldom large
_ALL, _NONE = 0.4, 0.2  # of the offers, those for all the drugs that the cluster moves, and for none


class Role(NamedTuple):
    """A feature's marks in the shared term."""

    marks: np.ndarray  # (drug,)
    size: int
    level: float  # the log of its prior density at no effect, over its chance of being offered
    precision: np.ndarray  # (drug, drug) of the marked effects' prior


@kernel
def trade_roles(
    prior: MarkerPrior,
    state: State,
    gates: Gates,
    k: int,
    j: int,
    x: np.ndarray,
    sds: np.ndarray,
    own: np.ndarray,
    shape: Shape,
    evaluation: Evaluation,
) -> np.ndarray:
    """Column j, whose values are `x`, is offered another role. Returns the cluster's new coordinates.

    The `evaluation` lacks cluster k, and is kept current, as is the cluster's evidence.
    """
    effects, size, q = state.coefficients[0, j], len(shape.terms), len(sds)
    old, new = _offer(prior, state, gates.variances[k], sds, j)
    if not count_marks(old.marks) + count_marks(new.marks):
        return np.zeros(size)
    start, end, change = np.zeros(size + q), np.zeros(size + q), np.empty(q)
    assign(start[size:], effects)
    here, evidence = expand(gates, k, shape, start[:size]), gates.evidence[k].copy()
    gain = new.level - old.level - _cross(gates, k, x, new, evaluation, here, start, end, True)
    for d in range(q):
        change[d] = end[size + d] - effects[d]
        for e in range(q):
            gain += 0.5 * effects[d] * old.precision[d, e] * effects[e]
            gain -= 0.5 * end[size + d] * new.precision[d, e] * end[size + e]
    pulls = evaluation.scores[0].copy()
    gain += shift_means(x, change, evaluation)
    weigh_evidence(gates, k, own, evaluation.precision, evaluation.scores[0])
    there = expand(gates, k, shape, end[:size])
    gain += _cross(gates, k, x, old, evaluation, there, end, start, False)
    if accept(gain + there.level - here.level):
        state.sizes[0, j] = MARKER_SIZES[new.size] if count_marks(new.marks) else 0.0
        assign(effects, end[size:])
        return end[:size]
    assign(evaluation.scores[0], pulls)
    assign(gates.evidence[k], evidence)
    return np.zeros(size)


@kernel_in_place
def shift_means(x: np.ndarray, change: np.ndarray, evaluation: Evaluation) -> float:
    """Add `change` (drug,) times `x` to the means. Returns the gain in log density, without any member."""
    precision, pulls, total = evaluation.precision, evaluation.scores[0], 0.0
    for d in range(len(change)):
        for e in range(len(change)):
            step, half = change[e], 0.5 * change[d]
            for i in range(pulls.shape[1] if step else 0):
                lost = precision[d, e, i] * step * x[i]
                total += half * x[i] * lost
                pulls[d, i] -= lost
        for i in range(pulls.shape[1]):
            total += change[d] * x[i] * pulls[d, i]
    return total


@kernel
def _offer(
    prior: MarkerPrior, state: State, variances: np.ndarray, sds: np.ndarray, j: int
) -> tuple[Role, Role]:
    """The role of column j, and one with new marks among the drugs that the cluster moves."""
    q, size, rest, kind = len(variances), 0, np.random.random(), np.random.random()
    moved, old, new = np.empty(q, np.bool_), np.empty(q, np.bool_), np.empty(q, np.bool_)
    for d in range(q):
        moved[d], old[d] = variances[d] > 2.0 * sds[d, 0] ** 2, state.coefficients[0, j, d] != 0.0
        offered = kind < _ALL or (kind > _ALL + _NONE and np.random.random() < 0.5)
        new[d] = offered if moved[d] else old[d]
    while size < len(MARKER_SIZES) - 1:  # a marker keeps its size, and a newcomer is offered one
        rest -= _OFFERED_SIZES[size]
        if MARKER_SIZES[size] >= state.sizes[0, j] if count_marks(old) else rest < 0.0:
            break
        size += 1
    effect = effect_covariance(state)
    return _role(prior, state, effect, j, moved, old, size), _role(prior, state, effect, j, moved, new, size)


@kernel
def _role(
    prior: MarkerPrior,
    state: State,
    effect: np.ndarray,
    j: int,
    moved: np.ndarray,
    marks: np.ndarray,
    size: int,
) -> Role:
    q, count, taken, covariance = len(marks), count_marks(marks), 0, np.empty(effect.shape)
    for d in range(q):
        taken += marks[d] and moved[d]
        for e in range(q):
            marked = MARKER_SIZES[size] ** 2 * prior.slab[j] * effect[d, e]
            covariance[d, e] = marked if marks[d] and marks[e] else 1.0 * (d == e)
    (precision, log_determinant), choices = invert(covariance), count_marks(moved)
    level = -np.log(_ALL * (taken == choices) + _NONE * (taken == 0) + (1.0 - _ALL - _NONE) * 0.5**choices)
    if count:
        level += log_odds(prior, state, effect, effect, 0, j, np.zeros((2, q)), marks, size)  # given no data
        level -= 0.5 * (log_determinant + count * np.log(2.0 * np.pi)) + np.log(_OFFERED_SIZES[size])
    return Role(marks, size, level, precision)


@kernel
def _cross(
    gates: Gates,
    k: int,
    x: np.ndarray,
    role: Role,
    evaluation: Evaluation,
    here: Expansion,
    start: np.ndarray,
    end: np.ndarray,
    draw: bool,
) -> float:
    """As `scoring_step`, for the cluster's coordinates and then the effects, which end in this `role`."""
    (size, n), evidence, count = here.slopes.shape, gates.evidence[k], 0
    slopes, depths, free = np.zeros((len(start), n)), np.empty(n), np.empty(len(start), np.int64)
    assign(slopes[:size], here.slopes)
    for i in range(n):  # expected, with the level
        depths[i] = (evidence[PULL, i] - here.slopes[LEVEL, i]) / (evidence[WEIGHT, i] + 1e-300)
    for d in range(len(role.marks)):
        for e in range(len(role.marks) if role.marks[d] or start[size + d] else 0):
            effect, pulled = gates.effects[k, e], 1.0 * (d == e)
            for i in range(n):
                explained = evaluation.precision[d, e, i] * effect * depths[i]
                slopes[size + d, i] += x[i] * (pulled * evaluation.scores[0, d, i] - explained)
    scores, crossed = sum_slopes(slopes)
    for a in range(len(start)):
        free[count] = a
        count += a < size or role.marks[a - size]
    gradient, information, ends = np.empty(count), np.empty((count, count)), np.empty((2, count))
    for r in range(count):
        a = free[r]
        gradient[r], ends[0, r], ends[1, r] = here.gradient[a] if a < size else scores[a], start[a], end[a]
        for d in range(len(role.marks)):
            if not role.marks[d]:
                gradient[r] += crossed[a, size + d] * start[size + d]
            elif a >= size:
                gradient[r] -= role.precision[a - size, d] * start[size + d]
        for t in range(r + 1):
            b = free[t]
            total = here.information[a, b] if a < size else crossed[a, b]
            information[r, t] = information[t, r] = total + (
                role.precision[a - size, b - size] if b >= size else 0.0
            )
    total = scoring_step(gradient, information, 0.0, ends[0], ends[1], draw)
    for r in range(count):
        end[free[r]] = ends[1, r]
    return total

"""A marker of a gate takes up an effect on all lines, or lays it down, while the cluster makes up for it.

Either its carriers all respond a little, or more of them are shallow members. Given the members, a chain
keeps to one of those accounts for thousands of sweeps. This is a reversible jump (Green, 1995) between them,
to the normal that Fisher scoring finds for the effects together with the coordinates of reshaping.py.
"""

import numpy as np

from bayes_fmmr.inference.gates.members import weigh_evidence
from bayes_fmmr.inference.gates.reshaping import LEVEL, Expansion, Shape, expand, scoring_step, sum_slopes
from bayes_fmmr.inference.gates.state import PULL, WEIGHT, Gates
from bayes_fmmr.inference.gibbs.parts import accept
from bayes_fmmr.inference.markers.odds import log_odds
from bayes_fmmr.inference.markers.selection import effect_covariance
from bayes_fmmr.inference.markers.state import State
from bayes_fmmr.model.linalg import invert
from bayes_fmmr.model.marker_prior import MARKER_SIZES, MarkerPrior
from bayes_fmmr.model.observed import Evaluation
from bayes_fmmr.system.compiled import kernel, kernel_in_place

_OFFERED_SIZES = np.array([0.45, 0.45, 0.07, 0.03])  # what is left beside a gate is seldom large
_OFFERED_MARKS = (0.05, 0.85)  # the chances of a drug that the cluster leaves alone, and of one that it moves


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
    """Column j, whose values are `x`, is offered the other role. Returns the cluster's new coordinates.

    The `evaluation` lacks cluster k, and is kept current with the cluster's evidence.
    """
    present, effects, size = state.sizes[0, j] > 0.0, state.coefficients[0, j], len(shape.terms)
    drugs, level, precision, scale = _offer(prior, state, gates.variances[k], sds, j)
    if not level > -np.inf:
        return np.zeros(size)
    start, end, change = np.zeros(size + len(drugs)), np.zeros(size + len(drugs)), np.zeros(len(effects))
    for a in range(len(drugs)):
        start[size + a] = effects[drugs[a]]
    here = expand(gates, k, shape, start[:size])
    gain = -_cross(gates, k, x, drugs, precision, evaluation, here, start, end, not present, True)
    for a in range(len(drugs)):
        change[drugs[a]] = end[size + a] - start[size + a]
        for b in range(len(drugs)):
            marked = start if present else end
            level -= 0.5 * marked[size + a] * precision[a, b] * marked[size + b]
    gain += shift_means(x, change, evaluation) + (-level if present else level)
    weigh_evidence(gates, k, own, evaluation.precision, evaluation.scores[0])
    there = expand(gates, k, shape, end[:size])
    gain += _cross(gates, k, x, drugs, precision, evaluation, there, end, start, present, False)
    if accept(gain + there.level - here.level):
        state.sizes[0, j] = 0.0 if present else scale
        for a in range(len(drugs)):
            effects[drugs[a]] = end[size + a]
        return end[:size]
    for d in range(len(change)):
        change[d] = -change[d]
    shift_means(x, change, evaluation)
    weigh_evidence(gates, k, own, evaluation.precision, evaluation.scores[0])
    return np.zeros(size)


@kernel_in_place
def shift_means(x: np.ndarray, change: np.ndarray, evaluation: Evaluation) -> float:
    """Add `change` (drug,) times `x` to the means. Returns the gain in log density, without any member."""
    precision, pulls, total = evaluation.precision, evaluation.scores[0], 0.0
    for d in range(len(change)):
        for e in range(len(change)):
            step = change[e]
            for i in range(pulls.shape[1] if step else 0):
                lost = precision[d, e, i] * step * x[i]
                total += change[d] * x[i] * 0.5 * lost
                pulls[d, i] -= lost
        for i in range(pulls.shape[1]):
            total += change[d] * x[i] * pulls[d, i]
    return total


@kernel
def _offer(
    prior: MarkerPrior, state: State, variances: np.ndarray, sds: np.ndarray, j: int
) -> tuple[np.ndarray, float, np.ndarray, float]:
    """The marks and size of column j: those it has, or a proposal that follows the cluster's effects.

    Returns the drugs, the log of their prior density at no effect over the proposal's chance, their prior
    precision, and the size.
    """
    q, present, size, chance = len(variances), state.sizes[0, j] > 0.0, 0, 1.0
    marks, drugs, count, rest = np.empty(q, np.bool_), np.empty(q, np.int64), 0, np.random.random()
    for d in range(q):
        offered = _OFFERED_MARKS[int(variances[d] > 2.0 * sds[d, 0] ** 2)]
        marks[d] = state.coefficients[0, j, d] != 0.0 if present else np.random.random() < offered
        chance *= offered if marks[d] else 1.0 - offered
        drugs[count] = d
        count += marks[d]
    while size < len(MARKER_SIZES) - 1:
        rest -= _OFFERED_SIZES[size]
        if MARKER_SIZES[size] >= state.sizes[0, j] if present else rest < 0.0:
            break
        size += 1
    effect, covariance = effect_covariance(state), np.empty((count, count))
    for a in range(count):
        for b in range(count):
            covariance[a, b] = MARKER_SIZES[size] ** 2 * prior.slab[j] * effect[drugs[a], drugs[b]]
    precision, log_determinant = invert(covariance)
    level = log_odds(prior, state, effect, effect, 0, j, np.zeros((2, q)), marks, size)  # given no data
    level -= 0.5 * (log_determinant + count * np.log(2.0 * np.pi)) + np.log(chance * _OFFERED_SIZES[size])
    return drugs[:count], level, precision, MARKER_SIZES[size]


@kernel
def _cross(
    gates: Gates,
    k: int,
    x: np.ndarray,
    drugs: np.ndarray,
    precision: np.ndarray,
    evaluation: Evaluation,
    here: Expansion,
    start: np.ndarray,
    end: np.ndarray,
    entering: bool,
    draw: bool,
) -> float:
    """As `scoring_step`, for the cluster's coordinates and then the effects, which end at zero or begin there."""
    (size, n), evidence = here.slopes.shape, gates.evidence[k]
    slopes, depths = np.empty((len(start), n)), np.empty(n)
    for i in range(n):  # expected, with the level
        depths[i] = (evidence[PULL, i] - here.slopes[LEVEL, i]) / (evidence[WEIGHT, i] + 1e-300)
    for a in range(size):
        for i in range(n):
            slopes[a, i] = here.slopes[a, i]
    for a in range(len(drugs)):
        for i in range(n):
            slopes[size + a, i] = x[i] * evaluation.scores[0, drugs[a], i]
        for e in range(gates.effects.shape[1]):
            effect = gates.effects[k, e]
            for i in range(n):
                slopes[size + a, i] -= x[i] * evaluation.precision[drugs[a], e, i] * effect * depths[i]
    gradient, information = sum_slopes(slopes)
    for a in range(size):
        gradient[a] = here.gradient[a]
        for b in range(size):
            information[a, b] = here.information[a, b]
        for b in range(size, len(start)):
            gradient[a] += information[a, b] * start[b]
    for a in range(len(drugs)):
        for b in range(len(drugs)):
            information[size + a, size + b] += precision[a, b]
    if entering:
        return scoring_step(gradient, information, 0.0, start, end, draw)
    return scoring_step(gradient[:size], here.information, 0.0, start[:size], end[:size], draw)

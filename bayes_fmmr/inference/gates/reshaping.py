"""One move of a cluster's size, depth and gate together, with its memberships summed out.

More members who respond less fit nearly as well as fewer who respond more. Given the members, neither can
change. The proposal is a step of Fisher scoring plus noise, so it follows such ridges without tuning.
"""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.inference.gates.state import CROSS, OWN, PULL, WEIGHT, Gates, both_tails, member_gain
from bayes_fmmr.inference.gibbs.elementary import quick_exp, quick_log
from bayes_fmmr.inference.gibbs.parts import accept
from bayes_fmmr.inference.markers.state import BACKGROUND, TYPE_SCALE, Fixed, State
from bayes_fmmr.model.gates import GATE_LOG_SD, GATE_MEDIAN, SPREAD_LOG_SD, SPREAD_MEDIAN
from bayes_fmmr.model.linalg import cholesky, invert
from bayes_fmmr.model.marker_prior import TYPE_LOG_SD, TYPE_MEDIAN, MarkerPrior
from bayes_fmmr.system.compiled import kernel, kernel_in_place

# The coordinates, all zero at the present state: every line's level along the cluster's effects; the log
# growth of those, of their spread, of the gate's background and of its types; and steps in its coefficients.
LEVEL, _GROWTH, _SPREAD, _DENSE, _TYPES, _FIRST_STEP = range(6)
_MOVED, _ATTEMPTS = 4, 2  # markers, and proposals in a sweep


class Shape(NamedTuple):
    """One cluster's coordinates."""

    scores: np.ndarray  # (line,) of its gate
    terms: np.ndarray  # (coordinate, line) of the scores
    priors: np.ndarray  # (2, coordinate) means and precisions
    columns: np.ndarray  # (coordinate,) of the design, for the steps


class Expansion(NamedTuple):
    level: float  # the log posterior
    gradient: np.ndarray  # (coordinate,)
    information: np.ndarray  # (coordinate, coordinate)
    slopes: np.ndarray  # (coordinate, line): each line's part of the gradient


@kernel
def shape_of(
    fixed: Fixed,
    prior: MarkerPrior,
    gate: State,
    spread: float,
    markers: np.ndarray,
    scores: np.ndarray,
    level_prior: np.ndarray,
) -> Shape:
    """`markers` are the gate's, in a random order. `level_prior` is the mean and precision of LEVEL."""
    B, n, size = gate.coefficients, len(scores), _FIRST_STEP + 1 + min(len(markers), _MOVED)
    terms, priors, columns = np.zeros((size, n)), np.zeros((2, size)), np.zeros(size, np.int64)
    for i in range(n):
        terms[_DENSE, i] = gate.background[0, i]
    for j in prior.types:
        effect = B[0, j, 0]
        for i in range(n):
            terms[_TYPES, i] += effect * fixed.design[j, i]
    for r in range(_FIRST_STEP, size):
        j = columns[r] = markers[r - _FIRST_STEP - 1, 1] if r > _FIRST_STEP else 0
        priors[0, r] = -B[0, j, 0]
        priors[1, r] = 1.0 / (prior.slab[j] * (gate.sizes[0, j] ** 2 if j else 1.0))
        for i in range(n):
            terms[r, i] = fixed.design[j, i]
    priors[0, LEVEL], priors[1, LEVEL] = level_prior[0], level_prior[1]
    priors[0, _SPREAD], priors[1, _SPREAD] = np.log(SPREAD_MEDIAN / spread), SPREAD_LOG_SD**-2
    priors[0, _DENSE], priors[1, _DENSE] = np.log(GATE_MEDIAN / gate.scalars[BACKGROUND]), GATE_LOG_SD**-2
    priors[0, _TYPES], priors[1, _TYPES] = np.log(TYPE_MEDIAN / gate.scalars[TYPE_SCALE]), TYPE_LOG_SD**-2
    return Shape(scores, terms, priors, columns)


@kernel
def reshape(gates: Gates, k: int, shape: Shape) -> np.ndarray:
    """The coordinates after a few proposals."""
    point = np.zeros(len(shape.terms))
    here = expand(gates, k, shape, point)
    for _ in range(_ATTEMPTS):
        kept, proposed = 1.0 - np.random.random() ** 2, np.empty(len(point))
        gain = -scoring_step(here.gradient, here.information, kept, point, proposed, True)
        there = expand(gates, k, shape, proposed)
        gain += scoring_step(there.gradient, there.information, kept, proposed, point, False)
        if accept(gain + there.level - here.level):
            point, here = proposed, there
    return point


@kernel
def scoring_step(
    gradient: np.ndarray, information: np.ndarray, kept: float, start: np.ndarray, end: np.ndarray, draw: bool
) -> float:
    """The log density of proposing `end`, which is first drawn if asked.

    It keeps this share of the distance from the mode of the normal that the derivatives at `start` describe.
    """
    covariance, width, total = invert(information)[0], np.sqrt(1.0 - kept**2), 0.0
    factor, noise = cholesky(covariance), np.empty(len(end))
    for a in range(len(end)):
        mean = start[a]
        for b in range(len(end)):
            mean += (1.0 - kept) * covariance[a, b] * gradient[b]
        for b in range(a):
            mean += width * factor[a, b] * noise[b]
        if draw:
            end[a] = mean + width * factor[a, a] * np.random.standard_normal()
        noise[a] = (end[a] - mean) / (width * factor[a, a])
        total -= 0.5 * (noise[a] ** 2 + np.log(2.0 * np.pi)) + np.log(width * factor[a, a])
    return total


@kernel
def move_to(prior: MarkerPrior, gates: Gates, k: int, gate: State, shape: Shape, point: np.ndarray) -> None:
    """All but LEVEL, which belongs to the responses. The shape's scores are kept current."""
    B, dense, types = gate.coefficients, np.exp(point[_DENSE]), np.exp(point[_TYPES])
    gates.spreads[k] *= np.exp(point[_SPREAD])
    for d in range(gates.effects.shape[1]):
        gates.effects[k, d] *= np.exp(point[_GROWTH])
    gate.scalars[BACKGROUND] *= dense
    gate.scalars[TYPE_SCALE] *= types
    for j in prior.types:
        B[0, j, 0] *= types
        gate.variances[j] *= types**2
    for r in range(_FIRST_STEP, len(point)):
        B[0, shape.columns[r], 0] += point[r]
    for i in range(len(shape.scores)):
        gate.background[0, i] *= dense
    _add_steps(shape.terms, point, shape.scores)


@kernel
def expand(gates: Gates, k: int, shape: Shape, point: np.ndarray) -> Expansion:
    """At `point`, over a cluster that has no members. The information is that of the lines' slopes."""
    scores, terms, priors, _ = shape
    (size, n), scores, growth = terms.shape, scores.copy(), np.exp(point[_GROWTH])
    variance, slopes = (gates.spreads[k] * growth * np.exp(point[_SPREAD])) ** 2, np.empty((size, n))
    _add_steps(terms, point, scores)
    total = _sum_out(gates.evidence[k], point[LEVEL], growth, variance, scores, slopes)
    for r in range(size - 1, _DENSE - 1, -1):  # the row of _DENSE has the slopes in the scores, so it is last
        factor = np.exp(point[r]) if r < _FIRST_STEP else 1.0
        for i in range(n):
            slopes[r, i] = factor * slopes[_DENSE, i] * terms[r, i]
    gradient, information = sum_slopes(slopes)
    for a in range(size):
        information[a, a] += priors[1, a]
        gradient[a] -= priors[1, a] * (point[a] - priors[0, a])
        total -= 0.5 * priors[1, a] * (point[a] - priors[0, a]) ** 2
    for d in range(gates.effects.shape[1]):  # the effects' prior, and the Jacobian of their growth
        squared = (growth * gates.effects[k, d]) ** 2 / gates.variances[k, d]
        total += point[_GROWTH] - 0.5 * squared
        gradient[_GROWTH] += 1.0 - squared
        information[_GROWTH, _GROWTH] += 1.0 + squared
    return Expansion(total, gradient, information, slopes)


@kernel
def sum_slopes(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the information."""
    gradient, information = np.empty(len(slopes)), np.empty((len(slopes), len(slopes)))
    for a in range(len(slopes)):
        for b in range(a + 1):
            total = crossed = 0.0
            for i in range(slopes.shape[1]):
                total, crossed = total + slopes[a, i], crossed + slopes[a, i] * slopes[b, i]
            gradient[a], information[a, b], information[b, a] = total, crossed, crossed
    return gradient, information


@kernel
def _sum_out(
    evidence: np.ndarray, shift: float, growth: float, variance: float, scores: np.ndarray, slopes: np.ndarray
) -> float:
    """The log likelihood. It fills `slopes` up to _DENSE, and that row with the slopes in the scores."""
    total, gains, members = 0.0, np.empty(len(scores)), np.empty(len(scores))
    for i in range(len(scores)):  # in short loops, since one that writes many rows does not vectorise
        weight, cross = evidence[WEIGHT, i], evidence[CROSS, i]
        pull = evidence[PULL, i] - shift * weight
        gains[i] = member_gain(pull, weight, cross, evidence[OWN, i] - shift * cross, growth, variance)
        total += shift * (pull + 0.5 * shift * weight)
    for i in range(len(scores)):
        (inside, outside, peak), odds = both_tails(scores[i]), quick_exp(gains[i])
        density = outside + inside * odds
        total += quick_log(density) + max(gains[i] - 600.0, 0.0)
        members[i], slopes[_DENSE, i] = inside * odds / density, peak * (odds - 1.0) / density
    for i in range(len(scores)):
        weight, member = evidence[WEIGHT, i], members[i]
        pull, widening = evidence[PULL, i] - shift * weight, 1.0 + variance * weight
        rest = (pull - evidence[CROSS, i] - growth * weight) / widening
        slopes[LEVEL, i] = member * rest + (1.0 - member) * pull
        slopes[_SPREAD, i] = member * variance * (rest**2 - weight / widening)
        slopes[_GROWTH, i] = member * growth * rest + slopes[_SPREAD, i]
    return total


@kernel_in_place
def _add_steps(terms: np.ndarray, point: np.ndarray, scores: np.ndarray) -> None:
    for r in range(_DENSE, len(point)):
        step = np.exp(point[r]) - 1.0 if r < _FIRST_STEP else point[r]
        for i in range(len(scores)):
            scores[i] += step * terms[r, i]

"""One move of a cluster's size, depth and gate together, with its memberships summed out.

More members who respond less fit nearly as well as fewer who respond more. Given the members, neither can
change. The proposal is a step of Fisher scoring plus noise, so it follows such ridges without tuning.
"""

import numpy as np

from bayes_fmmr.inference.gates.state import CROSS, OWN, PULL, WEIGHT, Gates, both_tails, member_gain
from bayes_fmmr.inference.gibbs.parts import accept
from bayes_fmmr.inference.markers.state import BACKGROUND, TYPE_SCALE, Fixed, State, find_markers
from bayes_fmmr.model.gates import GATE_LOG_SD, GATE_MEDIAN, SPREAD_LOG_SD, SPREAD_MEDIAN
from bayes_fmmr.model.linalg import cholesky, invert
from bayes_fmmr.model.marker_prior import TYPE_LOG_SD, TYPE_MEDIAN, MarkerPrior
from bayes_fmmr.system.compiled import kernel, kernel_in_place

# The coordinates, all zero at the present state: every line's level along the cluster's effects; the log
# growth of those, of their spread, of the gate's background and of its types; and steps in its coefficients.
_LEVEL, _GROWTH, _SPREAD, _DENSE, _TYPES, _FIRST_STEP = range(6)
_MOVED, _ATTEMPTS = 4, 2  # markers, and proposals in a sweep


@kernel
def reshape(
    fixed: Fixed,
    prior: MarkerPrior,
    gates: Gates,
    k: int,
    gate: State,
    scores: np.ndarray,
    level_prior: np.ndarray,
) -> float:
    """`scores` (line,) are kept current. Returns how far to move every line's level along the old effects.

    `level_prior` is the mean and precision of that distance.
    """
    B, n, markers = gate.coefficients, len(scores), find_markers(gate.sizes, 0, 1)
    size = _FIRST_STEP + 1 + min(len(markers), _MOVED)
    terms, priors, columns = np.zeros((size, n)), np.zeros((2, size)), np.zeros(size, np.int64)
    for i in range(n):
        terms[_DENSE, i] = gate.background[0, i]
    for j in prior.types:
        for i in range(n):
            terms[_TYPES, i] += B[0, j, 0] * fixed.design[j, i]
    for r in range(_FIRST_STEP, size):
        j = columns[r] = markers[r - _FIRST_STEP - 1, 1] if r > _FIRST_STEP else 0
        priors[0, r], priors[1, r] = (
            -B[0, j, 0],
            1.0 / (prior.slab[j] * (gate.sizes[0, j] ** 2 if j else 1.0)),
        )
        for i in range(n):
            terms[r, i] = fixed.design[j, i]
    priors[0, _LEVEL], priors[1, _LEVEL] = level_prior[0], level_prior[1]
    priors[0, _SPREAD], priors[1, _SPREAD] = np.log(SPREAD_MEDIAN / gates.spreads[k]), SPREAD_LOG_SD**-2
    priors[0, _DENSE], priors[1, _DENSE] = np.log(GATE_MEDIAN / gate.scalars[BACKGROUND]), GATE_LOG_SD**-2
    priors[0, _TYPES], priors[1, _TYPES] = np.log(TYPE_MEDIAN / gate.scalars[TYPE_SCALE]), TYPE_LOG_SD**-2
    point = _walk(gates, k, scores, terms, priors)
    gates.spreads[k] *= np.exp(point[_SPREAD])
    for d in range(gates.effects.shape[1]):
        gates.effects[k, d] *= np.exp(point[_GROWTH])
    dense, types = np.exp(point[_DENSE]), np.exp(point[_TYPES])
    gate.scalars[BACKGROUND] *= dense
    gate.scalars[TYPE_SCALE] *= types
    for j in prior.types:
        B[0, j, 0] *= types
        gate.variances[j] *= types**2
    for r in range(_FIRST_STEP, size):
        B[0, columns[r], 0] += point[r]
    for i in range(n):
        gate.background[0, i] *= dense
        scores[i] = _score(scores, terms, point, dense, types, i)
    return point[_LEVEL]


@kernel
def _walk(gates: Gates, k: int, scores: np.ndarray, terms: np.ndarray, priors: np.ndarray) -> np.ndarray:
    size = len(terms)
    point = np.zeros(size)
    level, step, factor = _expand(gates, k, scores, terms, priors, point)
    for _ in range(_ATTEMPTS):
        kept, noise = 1.0 - np.random.random() ** 2, np.empty(size)
        width, proposed, gain = np.sqrt(1.0 - kept**2), np.empty(size), 0.0
        for a in range(size):
            noise[a] = np.random.standard_normal()
            proposed[a] = point[a] + (1.0 - kept) * step[a]
            for b in range(a + 1):
                proposed[a] += width * factor[a, b] * noise[b]
            gain += 0.5 * noise[a] ** 2 + np.log(factor[a, a])
        new_level, new_step, new_factor = _expand(gates, k, scores, terms, priors, proposed)
        for a in range(size):  # the noise that would lead back
            rest = (point[a] - proposed[a] - (1.0 - kept) * new_step[a]) / width
            for b in range(a):
                rest -= new_factor[a, b] * noise[b]
            noise[a] = rest / new_factor[a, a]
            gain -= 0.5 * noise[a] ** 2 + np.log(new_factor[a, a])
        if accept(gain + new_level - level):
            point, level, step, factor = proposed, new_level, new_step, new_factor
    return point


@kernel
def _expand(
    gates: Gates, k: int, scores: np.ndarray, terms: np.ndarray, priors: np.ndarray, point: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log posterior at `point`, the step of Fisher scoring, and the Cholesky factor of its covariance."""
    evidence, (size, n), total = gates.evidence[k], terms.shape, 0.0
    shift, growth, dense, types = (
        point[_LEVEL],
        np.exp(point[_GROWTH]),
        np.exp(point[_DENSE]),
        np.exp(point[_TYPES]),
    )
    variance, slopes = (gates.spreads[k] * growth * np.exp(point[_SPREAD])) ** 2, np.empty((size, n))
    for i in range(n):
        weight, cross, score = (
            evidence[WEIGHT, i],
            evidence[CROSS, i],
            _score(scores, terms, point, dense, types, i),
        )
        pull = evidence[PULL, i] - shift * weight
        gain = member_gain(pull, weight, cross, evidence[OWN, i] - shift * cross, growth, variance)
        inside, outside, peak = both_tails(score)
        odds = np.exp(min(gain, 600.0))
        density = outside + inside * odds
        total += shift * (pull + 0.5 * shift * weight) + np.log(density) + max(gain - 600.0, 0.0)
        member, widening = inside * odds / density, 1.0 + variance * weight
        rest = (pull - cross - growth * weight) / widening
        slopes[_LEVEL, i] = member * rest + (1.0 - member) * pull
        slopes[_SPREAD, i] = member * variance * (rest**2 - weight / widening)
        slopes[_GROWTH, i] = member * growth * rest + slopes[_SPREAD, i]
        along = peak * (odds - 1.0) / density
        for r in range(_DENSE, size):
            slopes[r, i] = along * terms[r, i] * (dense if r == _DENSE else types if r == _TYPES else 1.0)
    information, gradient, step = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    for a in range(size):
        for i in range(n):
            gradient[a] += slopes[a, i]
        for b in range(a + 1):
            crossed = priors[1, a] * (a == b)
            for i in range(n):
                crossed += slopes[a, i] * slopes[b, i]
            information[a, b] = information[b, a] = crossed
        gradient[a] -= priors[1, a] * (point[a] - priors[0, a])
        total -= 0.5 * priors[1, a] * (point[a] - priors[0, a]) ** 2
    for d in range(gates.effects.shape[1]):  # the effects' prior, and the Jacobian of their growth
        squared = (growth * gates.effects[k, d]) ** 2 / gates.variances[k, d]
        total += point[_GROWTH] - 0.5 * squared
        gradient[_GROWTH] += 1.0 - squared
        information[_GROWTH, _GROWTH] += 1.0 + squared
    covariance = invert(information)[0]
    for a in range(size):
        for b in range(size):
            step[a] += covariance[a, b] * gradient[b]
    return total, step, cholesky(covariance)


@kernel_in_place
def _score(
    scores: np.ndarray, terms: np.ndarray, point: np.ndarray, dense: float, types: float, i: int
) -> float:
    total = scores[i] + (dense - 1.0) * terms[_DENSE, i] + (types - 1.0) * terms[_TYPES, i]
    for r in range(_FIRST_STEP, len(point)):
        total += point[r] * terms[r, i]
    return total

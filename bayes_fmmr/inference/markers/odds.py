"""What the data say for one feature being a marker of some drugs, with its effects integrated out."""

import numpy as np

from bayes_fmmr.inference.gibbs.parts import draw_normal
from bayes_fmmr.inference.markers.state import Regression, State, count_marks, shift
from bayes_fmmr.model.linalg import cholesky, product, transpose
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES, MarkerPrior
from bayes_fmmr.system.compiled import kernel, kernel_in_place

SCORE, INFORMATION = range(2)  # the rows of `sums`


@kernel_in_place
def sum_up(regression: Regression, k: int, j: int, sums: np.ndarray) -> None:
    """Fill `sums` (2, whitened drug) for column j in layer k, from residuals that lack its effects."""
    design, members, weights, residuals, _ = regression
    for d in range(len(residuals)):
        score = information = np.float32(0.0)
        for i in range(design.shape[1]):
            weighted = weights[d, i] * members[k, i] * design[j, i]
            score += weighted * residuals[d, i]
            information += weighted * design[j, i]
        sums[SCORE, d], sums[INFORMATION, d] = score, information


@kernel_in_place
def prior_odds(prior: MarkerPrior, state: State, k: int, j: int, count: int) -> float:
    """Of one set of `count` marks against none."""
    chance = state.shares[int(k != prior.common), prior.sources[j]] * prior.discounts[j]
    return chance / (1.0 - chance) * state.sharing[prior.breadth_of[count]] * prior.subset_chances[count]


@kernel_in_place
def simple_log_odds(
    prior: MarkerPrior,
    state: State,
    whitener: np.ndarray,
    effect: np.ndarray,
    k: int,
    j: int,
    sums: np.ndarray,
    chances: np.ndarray,
) -> float:
    """That column j marks one drug or all of them, which needs no matrix. `effect` is Psi.

    `chances` (drug + 1, size) is left with the probability of each, where the last row is for all drugs.
    """
    q, top, total = len(whitener), -np.inf, 0.0
    for d in range(q):
        score = information = 0.0
        for a in range(q):
            score += whitener[a, d] * sums[SCORE, a]
            information += whitener[a, d] ** 2 * sums[INFORMATION, a]
        for size in range(len(MARKER_SIZES)):
            variance = MARKER_SIZES[size] ** 2 * prior.slab[j] * effect[d, d]
            narrowing = 1.0 + information * variance
            chances[d, size] = 0.5 * (score**2 * variance / narrowing - np.log(narrowing))
            top = max(top, chances[d, size])
    for size in range(len(MARKER_SIZES)):
        gain, narrowing = 0.0, 1.0
        for a in range(q):
            variance = MARKER_SIZES[size] ** 2 * prior.slab[j] * state.ratios[a]
            gain += sums[SCORE, a] ** 2 * variance / (1.0 + sums[INFORMATION, a] * variance)
            narrowing *= 1.0 + sums[INFORMATION, a] * variance
        chances[q, size] = 0.5 * (gain - np.log(narrowing)) if q > 1 else -np.inf
        top = max(top, chances[q, size])
    one, every = prior_odds(prior, state, k, j, 1), prior_odds(prior, state, k, j, q)
    for d in range(q + 1):
        for size in range(len(MARKER_SIZES)):
            odds = SIZE_SHARES[size] * (one if d < q else every)
            chances[d, size] = odds * np.exp(chances[d, size] - top)
            total += chances[d, size]
    for d in range(q + 1):
        for size in range(len(MARKER_SIZES)):
            chances[d, size] /= total
    return top + np.log(total)


@kernel_in_place
def propose_marks(basis: np.ndarray, sums: np.ndarray, marks: np.ndarray, draw: bool) -> float:
    """The chance of these `marks`, which are first drawn if asked.

    Half of the time each goes by its drug's own estimate. Otherwise all have one uniform chance, without
    which a vague marker would seldom be offered the set that it has, and so could seldom leave.
    """
    blind, common = draw and np.random.random() < 0.5, np.random.random() if draw else 0.0
    total, even, count = 1.0, 1.0 / (len(marks) + 1), 0
    for d in range(len(marks)):
        estimate = variance = 0.0
        for a in range(len(marks)):
            estimate += basis[d, a] * sums[SCORE, a] / (1e-9 + sums[INFORMATION, a])
            variance += basis[d, a] ** 2 / (1e-9 + sums[INFORMATION, a])
        chance = 0.95 - 0.9 * np.exp(-((estimate**2 / variance / 6.0) ** 2))  # a half at two standard errors
        if draw:
            marks[d] = np.random.random() < (common if blind else chance)
        total *= chance if marks[d] else 1.0 - chance
        if marks[d]:
            even *= (count + 1) / (len(marks) - count)
            count += 1
    return 0.5 * (total + even)


@kernel
def log_odds(
    prior: MarkerPrior,
    state: State,
    whitener: np.ndarray,
    effect: np.ndarray,
    k: int,
    j: int,
    sums: np.ndarray,
    marks: np.ndarray,
    size: int,
) -> float:
    """That column j has these `marks` (drug,) and this size, against none."""
    count = count_marks(marks)
    if not count:
        return -np.inf
    _, information, score = _in_prior_units(whitener, effect, sums, marks, prior.slab[j], size)
    factor, total = cholesky(information), np.log(prior_odds(prior, state, k, j, count) * SIZE_SHARES[size])
    for a in range(count):
        for c in range(a):
            score[a] -= factor[a, c] * score[c]
        score[a] /= factor[a, a]
        total += 0.5 * score[a] ** 2 - np.log(factor[a, a])
    return total


@kernel
def add_marker(
    regression: Regression,
    prior: MarkerPrior,
    state: State,
    effect: np.ndarray,
    k: int,
    j: int,
    sums: np.ndarray,
    marks: np.ndarray,
    size: int,
) -> None:
    """Draw the effects of a marker that is not yet in the residuals."""
    root, information, drawn = _in_prior_units(regression.whitener, effect, sums, marks, prior.slab[j], size)
    draw_normal(information, drawn)
    change = np.zeros(len(marks))
    for d in range(len(marks)):
        for a in range(len(drawn)):
            change[d] += root[d, a] * drawn[a]
    state.sizes[k, j] = MARKER_SIZES[size]
    shift(regression, state, k, j, change)


@kernel
def remove_marker(regression: Regression, state: State, k: int, j: int, marks: np.ndarray) -> int:
    """Returns its size's position, and leaves its marks in `marks`."""
    change, size = np.empty(len(marks)), 0
    for d in range(len(marks)):
        change[d], marks[d] = -state.coefficients[k, j, d], state.coefficients[k, j, d] != 0.0
    shift(regression, state, k, j, change)
    while MARKER_SIZES[size] < state.sizes[k, j]:
        size += 1
    state.sizes[k, j] = 0.0
    return size


@kernel
def _in_prior_units(
    whitener: np.ndarray, effect: np.ndarray, sums: np.ndarray, marks: np.ndarray, slab: float, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the effects as `root` (drug, mark) times standard normals: `root`, their precision and score."""
    q, drugs, count = len(marks), np.empty(len(marks), np.int64), 0
    for d in range(q):
        if marks[d]:
            drugs[count] = d
            count += 1
    information, score, root = np.empty((count, count)), np.zeros(count), np.zeros((q, count))
    for a in range(count):
        for b in range(count):
            information[a, b] = MARKER_SIZES[size] ** 2 * slab * effect[drugs[a], drugs[b]]
    factor = cholesky(information)
    for a in range(count):
        for b in range(count):
            root[drugs[a], b] = factor[a, b]
    white = transpose(product(whitener, root))
    for a in range(count):
        for d in range(q):
            score[a] += white[a, d] * sums[SCORE, d]
        for b in range(a + 1):
            total = 1.0 * (a == b)
            for d in range(q):
                total += white[a, d] * sums[INFORMATION, d] * white[b, d]
            information[a, b] = information[b, a] = total
    return root, information, score

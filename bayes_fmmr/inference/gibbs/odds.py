"""What the data say for one feature being a marker of some drugs, with its effects integrated out."""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.inference.gibbs.regression import Regression, add_effects
from bayes_fmmr.inference.gibbs.state import State
from bayes_fmmr.inference.gibbs.variates import finish_normal
from bayes_fmmr.model.linalg import dot, factorise, normalise, solve_lower
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES, MarkerPrior
from bayes_fmmr.system.compiled import kernel, kernel_in_place

LAYER, COLUMN, SIZE = range(3)


class Marker(NamedTuple):
    """A marker whose own effects are not in the residuals. Its effects are `root` times standard normals."""

    place: np.ndarray  # its layer, its column, and the position of its size
    drugs: np.ndarray  # (drug,) booleans
    scores: np.ndarray  # (drug,) in the regression's basis
    information: np.ndarray
    # Scratch, of which `log_odds` fills as much as the marker has drugs.
    chosen: np.ndarray  # their positions
    root: np.ndarray
    white: np.ndarray  # the root's columns in the regression's basis
    factor: np.ndarray  # of the normals' posterior precision
    solved: np.ndarray  # its inverse times their score


@kernel
def new_marker(q: int) -> Marker:
    vectors = np.zeros((3, q))
    matrices = np.zeros((3, q, q))
    place = np.zeros(3, np.int64)
    drugs = np.zeros(q, np.bool_)
    chosen = np.zeros(q, np.int64)
    return Marker(
        place, drugs, vectors[0], vectors[1], chosen, matrices[0], matrices[1], matrices[2], vectors[2]
    )


@kernel_in_place
def place_marker(regression: Regression, marker: Marker, k: int, j: int) -> None:
    """Make it column j of layer k."""
    marker.place[LAYER] = k
    marker.place[COLUMN] = j
    for d in range(len(marker.scores)):
        score = np.float32(0.0)
        information = np.float32(0.0)
        for i in range(regression.design.shape[1]):
            weighted = regression.weights[d, i] * regression.members[k, i] * regression.design[j, i]
            score += weighted * regression.residuals[d, i]
            information += weighted * regression.design[j, i]
        marker.scores[d] = score
        marker.information[d] = information


@kernel_in_place
def prior_odds(prior: MarkerPrior, state: State, k: int, j: int, count: int) -> float:
    """That column j of layer k is a marker of one given set of `count` drugs, against none."""
    chance = state.shares[int(k != prior.common), prior.sources[j]] * prior.discounts[j]
    return chance / (1.0 - chance) * state.sharing[prior.breadth_of[count]] * prior.subset_chances[count]


@kernel_in_place
def simple_log_odds(
    prior: MarkerPrior, state: State, regression: Regression, marker: Marker, chances: np.ndarray
) -> float:
    """Of being a marker of one drug or of all, and of any size, which needs no matrix.

    `chances` is left with the probability of each size in turn: for each drug, and last for all of them.
    """
    q = len(regression.ratios)
    n_sizes = len(MARKER_SIZES)
    k, j = marker.place[LAYER], marker.place[COLUMN]
    slab = prior.slab[j]
    for d in range(q):
        score = 0.0
        information = 0.0
        for a in range(q):
            score += regression.whitener[a, d] * marker.scores[a]
            information += regression.whitener[a, d] ** 2 * marker.information[a]
        for size in range(n_sizes):
            variance = MARKER_SIZES[size] ** 2 * slab * regression.effect_covariance[d, d]
            narrowing = 1.0 + information * variance
            chances[d * n_sizes + size] = 0.5 * (score**2 * variance / narrowing - np.log(narrowing))
    for size in range(n_sizes):
        gain = 0.0
        narrowing = 1.0
        for a in range(q):
            variance = MARKER_SIZES[size] ** 2 * slab * regression.ratios[a]
            gain += marker.scores[a] ** 2 * variance / (1.0 + marker.information[a] * variance)
            narrowing *= 1.0 + marker.information[a] * variance
        chances[q * n_sizes + size] = 0.5 * (gain - np.log(narrowing)) if q > 1 else -np.inf
    top = -np.inf
    for cell in range(len(chances)):
        top = max(top, chances[cell])
    one = prior_odds(prior, state, k, j, 1)
    every = prior_odds(prior, state, k, j, q)
    for cell in range(len(chances)):
        odds = SIZE_SHARES[cell % n_sizes] * (one if cell < q * n_sizes else every)
        chances[cell] = odds * np.exp(chances[cell] - top)
    return top + np.log(normalise(chances))


@kernel_in_place
def log_odds(prior: MarkerPrior, state: State, regression: Regression, marker: Marker) -> float:
    """Of being this marker, against none."""
    chosen, root, white, factor, solved = marker[4:]
    count = 0
    for d in range(len(chosen)):
        chosen[count] = d
        count += marker.drugs[d]
    if not count:
        return -np.inf
    k, j, size = marker.place[LAYER], marker.place[COLUMN], marker.place[SIZE]
    variance = MARKER_SIZES[size] ** 2 * prior.slab[j]
    for a in range(count):
        for b in range(a + 1):
            root[a, b] = variance * regression.effect_covariance[chosen[a], chosen[b]]
    factorise(root[:count])
    for a in range(count):
        for d in range(len(chosen)):
            white[a, d] = 0.0
            for b in range(a, count):
                white[a, d] += regression.whitener[d, chosen[b]] * root[b, a]
        solved[a] = dot(white[a], marker.scores)
        for b in range(a + 1):
            factor[a, b] = a == b
            for d in range(len(chosen)):
                factor[a, b] += white[a, d] * marker.information[d] * white[b, d]
    factorise(factor[:count])
    solve_lower(factor, solved[:count])
    odds = prior_odds(prior, state, k, j, count) * SIZE_SHARES[size]
    for a in range(count):
        odds /= factor[a, a]
    return np.log(odds) + 0.5 * dot(solved[:count], solved)


@kernel_in_place
def add_marker(prior: MarkerPrior, state: State, regression: Regression, marker: Marker) -> None:
    """Draw its effects, and take them out of the residuals."""
    k, j, size = marker.place[LAYER], marker.place[COLUMN], marker.place[SIZE]
    count = count_drugs(marker.drugs)
    log_odds(prior, state, regression, marker)
    finish_normal(marker.factor, marker.solved[:count])
    effects = marker.white[0]
    effects.fill(0.0)
    for a in range(count):
        effects[marker.chosen[a]] = dot(marker.solved[: a + 1], marker.root[a])
    state.scales[k, j, 0] = MARKER_SIZES[size] * np.sqrt(prior.slab[j])
    add_effects(regression, state, k, j, 1.0, effects)


@kernel_in_place
def remove_marker(
    prior: MarkerPrior, state: State, regression: Regression, marker: Marker, k: int, j: int
) -> None:
    """Take column j out of layer k, and describe it in `marker`."""
    for d in range(len(marker.drugs)):
        marker.drugs[d] = state.coefficients[k, j, d] != 0.0
    add_effects(regression, state, k, j, -1.0, state.coefficients[k, j])
    marker.place[SIZE] = 0
    while 1.01 * MARKER_SIZES[marker.place[SIZE]] * np.sqrt(prior.slab[j]) < state.scales[k, j, 0]:
        marker.place[SIZE] += 1
    state.scales[k, j, 0] = 0.0
    place_marker(regression, marker, k, j)


@kernel_in_place
def count_drugs(effects: np.ndarray) -> int:
    count = 0
    for d in range(len(effects)):
        count += effects[d] != 0
    return count

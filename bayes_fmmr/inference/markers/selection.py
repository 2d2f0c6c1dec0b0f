"""Updates of which features are markers. Each decides with the marker's effects integrated out."""

import numpy as np

from bayes_fmmr.compiled import kernel, kernel_in_place
from bayes_fmmr.inference.gibbs.state import accept
from bayes_fmmr.inference.markers.state import Fixed, Regression, State, find_markers, shift, whitened
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES, MarkerPrior

_MOVES = 5  # offered to each marker in a sweep
_MOVED = 25  # markers in a sweep, at most


@kernel
def update_markers(fixed: Fixed, prior: MarkerPrior, state: State, regression: Regression, k: int) -> None:
    """Offer every marker of layer k to leave, and each other feature, at its rate, to enter."""
    work, rates, sizes, promise = _workspace(state), state.rates, state.sizes, state.promise
    n_features = sizes.shape[1] - fixed.first_feature
    start = int(np.random.random() * n_features)
    for place in range(start, start + n_features):
        j = fixed.first_feature + (place if place < n_features else place - n_features)
        present = sizes[k, j] > 0.0
        if present:
            _remove(regression, state, k, j, work)
        elif np.random.random() >= rates[k, j]:
            continue
        odds = np.exp(_log_odds(regression, prior, state, k, j, work))
        promise[k, j] += 1.0 - 1.0 / (1.0 + odds)
        ratio = odds / rates[k, j]
        if np.random.random() * ratio > 1.0 if present else np.random.random() < ratio:
            _add(regression, prior, state, k, j, work)


@kernel
def move_markers(
    fixed: Fixed, prior: MarkerPrior, state: State, regression: Regression, start: int, end: int
) -> None:
    """Offer each marker of the layers `start` to `end` a correlated feature, or another of those layers.

    One feature at a time cannot do this: it would pass through states where both or neither are markers.
    """
    work, offsets, markers = _workspace(state), fixed.offsets, find_markers(state.sizes, start, end)
    for r in range(min(len(markers), _MOVED)):
        k, j = markers[r, 0], markers[r, 1]
        _remove(regression, state, k, j, work)
        level = _log_odds(regression, prior, state, k, j, work)
        for _ in range(_MOVES):
            m, h, choices, balance = k, j, offsets[j + 1] - offsets[j], 0.0
            if np.random.random() * (end - start) > 1.0:
                m = start + int(np.random.random() * (end - start))
            elif choices:
                h = fixed.neighbours[offsets[j] + int(np.random.random() * choices)]
                balance = np.log(choices / (offsets[h + 1] - offsets[h]))
            if (m != k or h != j) and state.sizes[m, h] == 0.0:
                proposed = _log_odds(regression, prior, state, m, h, work)
                if accept(proposed - level + balance):
                    k, j, level = m, h, proposed
        _log_odds(regression, prior, state, k, j, work)
        _add(regression, prior, state, k, j, work)


@kernel
def update_shares(fixed: Fixed, prior: MarkerPrior, state: State) -> None:
    """Each source's share of markers has a beta conditional."""
    shares, sizes = state.shares, state.sizes
    counts = np.zeros((2, shares.shape[1], 2))
    for k in range(0 if prior.common == 0 else 1, len(sizes)):
        for j in range(fixed.first_feature, sizes.shape[1]):
            counts[int(k != prior.common), prior.sources[j], int(sizes[k, j] > 0.0)] += 1.0
    for kind in range(2):
        for source in range(shares.shape[1]):
            markers = np.random.standard_gamma(1.0 + counts[kind, source, 1])
            others = np.random.standard_gamma(prior.rarity[kind, source] + counts[kind, source, 0])
            shares[kind, source] = markers / (markers + others)


@kernel
def _workspace(state: State) -> np.ndarray:
    """Rows for each drug's score and information, and each size's probability and Occam factor."""
    return np.empty((4, max(len(state.ratios), len(MARKER_SIZES))))


@kernel_in_place
def _log_odds(
    regression: Regression, prior: MarkerPrior, state: State, k: int, j: int, work: np.ndarray
) -> float:
    """That column j is a marker in layer k, from residuals that lack its effects. It fills `work`."""
    design, members, weights, residuals, _ = regression
    ratios, top, total = state.ratios, -np.inf, 0.0
    for d in range(len(ratios)):
        score = information = np.float32(0.0)
        for i in range(design.shape[1]):
            weighted = weights[d, i] * members[k, i] * design[j, i]
            score += weighted * residuals[d, i]
            information += weighted * design[j, i]
        work[0, d], work[1, d] = score, information
    for size in range(len(MARKER_SIZES)):
        evidence, narrowing = 0.0, 1.0
        for d in range(len(ratios)):
            variance = MARKER_SIZES[size] ** 2 * prior.slab[j] * ratios[d]
            evidence += work[0, d] ** 2 * variance / (1.0 + work[1, d] * variance)
            narrowing *= 1.0 + work[1, d] * variance
        work[2, size], work[3, size] = 0.5 * evidence, narrowing
        top = max(top, work[2, size])
    for size in range(len(MARKER_SIZES)):
        work[2, size] = SIZE_SHARES[size] * np.exp(work[2, size] - top) / np.sqrt(work[3, size])
        total += work[2, size]
    for size in range(len(MARKER_SIZES)):
        work[2, size] /= total
    share = state.shares[int(k != prior.common), prior.sources[j]]
    return top + np.log(total * share / (1.0 - share))


@kernel_in_place
def _add(regression: Regression, prior: MarkerPrior, state: State, k: int, j: int, work: np.ndarray) -> None:
    """Draw a marker's size and effects, from what `_log_odds` left in `work`."""
    size, rest = 0, np.random.random() - work[2, 0]
    while rest > 0.0 and size < len(MARKER_SIZES) - 1:
        size += 1
        rest -= work[2, size]
    state.sizes[k, j], q = MARKER_SIZES[size], len(state.ratios)
    for d in range(q):
        precision = work[1, d] + 1.0 / (MARKER_SIZES[size] ** 2 * prior.slab[j] * state.ratios[d])
        work[0, d] = work[0, d] / precision + np.random.standard_normal() / np.sqrt(precision)
    shift(regression, state, k, j, work[0, :q])


@kernel_in_place
def _remove(regression: Regression, state: State, k: int, j: int, work: np.ndarray) -> None:
    q = len(state.ratios)
    for d in range(q):
        work[0, d] = -whitened(regression.whitener, state.coefficients, k, j, d)
    shift(regression, state, k, j, work[0, :q])
    state.sizes[k, j] = 0.0
    for d in range(q):
        state.coefficients[k, j, d] = 0.0

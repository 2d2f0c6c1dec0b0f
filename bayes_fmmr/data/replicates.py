"""Finding the samples of one patient, or the replicates of one line, by the likeness of their features.

Two samples are joined if they are far closer to each other than to their other neighbours, which lines of
one tissue are not. The chance of that follows from the local dimension of the profiles (Levina and Bickel
2004): the number of neighbours within a distance grows as a power of it.
"""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

_COMPARED = 1_000  # features
_BLOCK = 1_000  # lines whose neighbours are sought at a time
_NEIGHBOUR = 15  # a patient has fewer samples than this, so that neighbour is a stranger
_CHANCE = 0.05  # of joining any two strangers
_CLOSE = 0.35  # a replicate's distance over the stranger's
_NEAR = 0.7  # subtypes of a tissue come as near, so this counts only in a study of replicates
_COMMON = 0.1  # the share of the lines that have a replicate in such a study
_HARMLESS = 0.02  # the share of the lines; public panels have a pair or two from one donor


def find_replicates(X: pd.DataFrame, tissues: pd.Series | None) -> np.ndarray:
    """(line,) codes, which the lines that seem to come from one source share."""
    n = len(X)
    by_name = np.argsort(X.columns.astype(str).to_numpy(object))
    values = X.to_numpy(float)[:, by_name[:: -(-X.shape[1] // _COMPARED)]]
    strata = np.zeros(n, int) if tissues is None else pd.factorize(tissues, use_na_sentinel=False)[0]
    n_measured = np.count_nonzero(~np.isnan(values), axis=0)
    median = np.sort(values, axis=0)[n_measured // 2, range(values.shape[1])]
    unusual = (values > median) | (values < median)
    is_sparse = 2 * np.count_nonzero(unusual, axis=0) <= n_measured

    pairs, ratio, expected = _neighbours(_standardised(values[:, ~is_sparse]), strata)
    links = [_if_common(pairs, expected, n)]
    close = pairs[(ratio < _CLOSE) & (expected < _CHANCE)]
    if len(np.unique(close)) > _HARMLESS * n:
        links.append(close)

    # Strangers often have the same few mutations, so those that a pair shares must be rare enough too.
    carried = unusual[:, is_sparse]
    pairs, _, expected = _neighbours(carried.astype(np.float32), strata)
    shared = carried[pairs[:, 0]] & carried[pairs[:, 1]]
    chance = np.exp(shared @ np.log(np.maximum(carried.mean(axis=0), 1 / n)))
    links.append(_if_common(pairs, np.maximum(expected, chance * n**2), n))

    first, second = np.vstack(links).T.astype(np.int32)
    return connected_components(coo_array((np.ones(len(first)), (first, second)), shape=(n, n)))[1]


def _if_common(pairs: np.ndarray, expected: np.ndarray, n_lines: int) -> np.ndarray:
    """None, unless many lines have a replicate. Then chance may account for a small share of the pairs."""
    n_sure = len(np.unique(pairs[expected < _CHANCE]))
    return pairs[expected < _CHANCE * n_sure] if n_sure > _COMMON * n_lines else pairs[:0]


def _standardised(values: np.ndarray) -> np.ndarray:
    """Z-scores without outliers. Gaps are zero, and so is a line that is mostly gaps."""
    measured = ~np.isnan(values)
    centred = np.where(measured, values - np.nanmean(values, axis=0), 0)
    centred[2 * np.count_nonzero(measured, axis=1) < values.shape[1]] = 0
    scores = centred / np.maximum(centred.std(axis=0), 1e-300)
    return scores.clip(-3, 3).astype(np.float32)


def _neighbours(profiles: np.ndarray, strata: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (pair, 2) lines whose `profiles` (line, feature) are near, apart from what their strata share.

    Also gives each pair's distance over a stranger's, and how many pairs chance would put as close.
    """
    lines = np.flatnonzero(profiles.any(axis=1))
    n = len(lines)
    none = np.empty((0, 2), int), np.empty(0), np.empty(0)
    if n < 12 or profiles.shape[1] < 4:
        return none
    frame = pd.DataFrame(profiles[lines])
    centred = (frame - frame.groupby(strata[lines]).transform("mean")).to_numpy(np.float32)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-6)
    rank = min(_NEIGHBOUR, n // 3)
    pairs = []
    distances = []
    strangers = np.empty((n, 2))
    n_blocks = -(-n // _BLOCK)
    for start in range(n_blocks):
        rows = np.arange(start, n, n_blocks)
        distance = np.maximum(1 - unit[rows] @ unit.T, 1e-6)
        distance[range(len(rows)), rows] = np.inf
        nearest = np.sort(np.partition(distance, 2 * rank - 1)[:, : 2 * rank])
        strangers[rows] = nearest[:, [rank - 1, -1]]
        first, second = np.nonzero(distance < _NEAR * nearest[:, [rank - 1]])
        if not start and not len(first):  # the other blocks, which are like this one, can hold few
            return none
        pairs.append(np.column_stack([rows[first], second]))
        distances.append(distance[first, second])
    found = np.vstack(pairs)
    ratio = np.concatenate(distances) / strangers[found, 0].min(axis=1)
    # Twice as many neighbours lie within the second distance as within the first.
    power = np.log(2) / max(np.median(np.log(strangers[:, 1] / strangers[:, 0])), 1e-3)
    near = ratio < _NEAR
    return lines[found[near]], ratio[near], n * rank * ratio[near] ** power

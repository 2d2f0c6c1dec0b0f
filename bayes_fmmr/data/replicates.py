"""Noticing replicates that were given as different lines, by their features."""

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing

_IDENTICAL, _NEAR = "Lines with identical features", "Lines with nearly identical features"
_COMPARED = 2_000  # features, spread over the table, by which rows are first compared
_MEASURED = 500  # of those, the continuous ones that give the distances between lines
_SEARCHED = 1_000  # lines whose neighbours are sought, so that the cost grows as the lines do
_NEIGHBOUR = 15  # a line has fewer replicates than this, so that neighbour is another line
# The squared distance to a replicate, over that to this neighbour. Relatives in GDSC stay above 0.3.
_CLOSE = 0.25
_HARMLESS = 0.02  # the share of the lines; public panels have a pair or two from one donor


def doubt_replicates(X: pd.DataFrame, account: Account) -> None:
    """Warn of lines whose features are the same or nearly so, where chance cannot explain that."""
    if len(X) < 2 or account.has_said(_IDENTICAL, _NEAR):
        return
    values = X.to_numpy()
    some = np.ascontiguousarray(values[:, :: -(-values.shape[1] // _COMPARED)])
    opening, pairs, matters = _IDENTICAL, _identical(values, some), True
    if not pairs:
        opening, pairs = _NEAR, _nearly_identical(some)
        matters = len(pairs) >= _HARMLESS * min(len(X), _SEARCHED)
    if pairs:
        names = [f"{X.index[first]} = {X.index[second]}" for first, second in pairs]
        (account.warn if matters else account.note)(
            f"{opening} ({count(pairs, 'pair')}): {listing(names, 3)}. If they are replicates, the model "
            "counts each as new evidence and calls false biomarkers. Give the replicates of a line one ID, "
            "and read them with average_replicates."
        )


def _identical(values: np.ndarray, some: np.ndarray) -> list[tuple[int, int]]:
    codes = pd.factorize(np.array([row.tobytes() for row in some], object))[0]
    first = np.unique(codes, return_index=True)[1]
    copies = np.flatnonzero(first[codes] != np.arange(len(codes)))
    if not len(copies):
        return []
    distinct = some[first]
    ordered = np.sort(distinct, axis=0)
    continuous = (np.diff(ordered, axis=0) > 0).all(axis=0) & (ordered % 1 != 0).any(axis=0)
    measured = len(first) >= 10 and continuous.sum() >= 2
    # Lines often share their few mutations. Among such features only wholesale copying is a sign.
    if not measured and len(copies) < 0.2 * len(codes):
        return []
    pairs = [
        (int(first[codes[row]]), int(row))
        for row in copies
        if np.array_equal(values[row], values[first[codes[row]]])
        and (measured or np.log((distinct == some[row]).mean(axis=0)).sum() < -3 * np.log(len(codes)))
    ]
    return pairs if measured or len(pairs) >= 0.2 * len(codes) else []


def _nearly_identical(some: np.ndarray) -> list[tuple[int, int]]:
    """Lines far closer to each other than to their other neighbours, so that a tissue's lines are not."""
    n, head = len(some), np.sort(some[:100], axis=0)
    continuous = np.flatnonzero(np.count_nonzero(np.diff(head, axis=0), axis=0) > len(head) / 2)
    if n < 10 or len(continuous) < 5:
        return []
    z = some[:, continuous[:: -(-len(continuous) // _MEASURED)]]
    z = np.clip((z - z.mean(axis=0)) / z.std(axis=0), -3, 3).astype(np.float32)
    lengths, rank = np.square(z).sum(axis=1), min(_NEIGHBOUR, n // 2)
    searched = np.random.default_rng(0).permutation(n)[:_SEARCHED]
    nearest, ratios, overlap = [], [], 0.0
    for rows in np.array_split(searched, -(-len(searched) // 200)):
        products, own = z[rows] @ z.T, (np.arange(len(rows)), rows)
        overlap += np.square(products).sum(dtype=float) * n / len(searched)
        distances = lengths[rows, None] + lengths - 2 * products
        distances[own] = np.inf
        nearest.append(distances.argmin(axis=1))
        ratios.append(distances.min(axis=1) / np.maximum(np.partition(distances, rank)[:, rank], 1e-3))
    ratio, other = np.maximum(np.concatenate(ratios), 1e-9), np.concatenate(nearest)
    # Few independent features put lines close by chance. This is Chernoff's bound on a chi-square's tail.
    dimensions = lengths.sum(dtype=float) ** 2 / overlap
    by_chance = np.log(n * len(searched)) + dimensions / 2 * (np.log(ratio) + 1 - ratio)
    close = (ratio < _CLOSE) & (by_chance < np.log(0.1))
    return sorted({(min(pair), max(pair)) for pair in zip(searched[close], other[close], strict=True)})

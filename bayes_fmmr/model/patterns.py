"""Overlap patterns: the sets of clusters that a line can belong to."""

from functools import cache
from itertools import combinations

import numpy as np


@cache
def pattern_matrix(n_clusters: int, overlap: bool, empty: bool = False) -> np.ndarray:
    """(pattern, cluster) zeros and ones, in the order 1, 2, ..., 1+2, 1+3, ..., after any `empty` one."""
    sizes = range(not empty, n_clusters + 1 if overlap else 2)
    sets = [members for size in sizes for members in combinations(range(n_clusters), size)]
    matrix = np.array([[k in members for k in range(n_clusters)] for members in sets], dtype=float)
    matrix.flags.writeable = False
    return matrix


def pattern_labels(patterns: np.ndarray) -> list[str]:
    return ["+".join(str(k + 1) for k in np.flatnonzero(row)) or "none" for row in patterns]


def find_patterns(patterns: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position in `patterns` of each row of `wanted` (..., cluster), or -1 where it has none."""
    bits = 2 ** np.arange(patterns.shape[1])
    position = np.full(2 ** patterns.shape[1], -1)
    position[(patterns @ bits).astype(int)] = np.arange(len(patterns))
    return position[(wanted @ bits).astype(int)]


def pattern_order(patterns: np.ndarray, cluster_order: np.ndarray) -> np.ndarray:
    """Where each pattern comes from when new cluster k is old cluster `cluster_order[..., k]`."""
    in_old_labels = patterns[:, np.argsort(cluster_order, axis=-1)]
    return find_patterns(patterns, np.moveaxis(in_old_labels, 0, -2))


@cache
def toggle_table(n_clusters: int) -> np.ndarray:
    """(cluster, cluster, pattern): entry [k, m] exchanges the patterns of k with and without m.

    It is how lines move when B_m is added to or taken from B_k, and it is its own inverse.
    """
    patterns = pattern_matrix(n_clusters, True)
    table = np.tile(np.arange(len(patterns)), (n_clusters, n_clusters, 1))
    for k, m in zip(*np.nonzero(~np.eye(n_clusters, dtype=bool)), strict=True):
        moved = patterns.copy()
        moved[:, m] = np.abs(moved[:, m] - moved[:, k])
        table[k, m] = find_patterns(patterns, moved)
    return table


def flip_table(n_clusters: int) -> np.ndarray:
    """(cluster, pattern): row m exchanges each other cluster alone with the same together with m."""
    patterns = pattern_matrix(n_clusters, True)
    table = np.tile(np.arange(len(patterns)), (n_clusters, 1))
    for m in range(n_clusters):
        moved = patterns.copy()
        one_other = patterns.sum(axis=1) - patterns[:, m] == 1
        moved[one_other, m] = 1 - moved[one_other, m]
        table[m] = find_patterns(patterns, moved)
    return table if n_clusters > 1 else table[:0]

"""Features that repeat each other, as unmeasured genes' placeholders do, or nearly, as one amplicon's do."""

import numpy as np

COLLINEAR = 0.95  # a correlation
_SAMPLED = 1000  # features. A group that none of them falls in is too small a part of the table to matter.
_SUSPECT = 0.85  # a correlation of random projections, which that of collinear features seldom falls below


def find_originals(features: np.ndarray) -> np.ndarray:
    """(feature,) the position of the first row of `features` (feature, line) that this one is a multiple of.

    Random projections point the same way for copies, and for nothing else.
    """
    probes = np.random.default_rng(0).standard_normal((features.shape[1], 12)).astype(features.dtype)
    projections = (features @ probes).astype(float)
    projections /= np.maximum(np.linalg.norm(projections, axis=1, keepdims=True), 1e-300)
    keys = np.abs(projections.sum(axis=1))
    order = np.argsort(keys, kind="stable")
    originals = np.arange(len(features))
    # Sorted by a key, copies are neighbours, or have only a few chance features between them.
    edges = np.flatnonzero(np.diff(keys[order], prepend=-1.0, append=np.inf) > 1e-5)
    for start in np.flatnonzero(np.diff(edges) > 1):
        run = order[edges[start] : edges[start + 1]]
        while len(run) > 1:
            same = np.abs(projections[run] @ projections[run[0]]) > 1 - 1e-9
            same[0] = True
            originals[run[same]] = run[same].min()
            run = run[~same] if projections[run].any() else run[:0]
    return originals


def count_collinear(features: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(feature,) the `counted` rows of `features` (feature, line) that are collinear with it, or one."""
    probes = np.random.default_rng(0).standard_normal((features.shape[1], 48)).astype(features.dtype)
    rows = np.flatnonzero(counted)
    sketches = _unit_rows((features @ (probes - probes.mean(axis=0)))[rows])
    sampled = np.arange(0, len(rows), 1 + len(rows) // _SAMPLED)
    near = np.abs(sketches @ sketches[sampled].T) > _SUSPECT
    near[sampled, range(len(sampled))] = False
    suspects = rows[np.union1d(np.flatnonzero(near.any(axis=1)), sampled[near.any(axis=0)])]

    values = _unit_rows(features[suspects] - features[suspects].mean(axis=1, keepdims=True))
    counts = np.ones(len(features), int)
    for block in np.array_split(np.arange(len(suspects)), 1 + len(suspects) // _SAMPLED):
        counts[suspects[block]] = np.count_nonzero(np.abs(values[block] @ values.T) >= COLLINEAR, axis=1)
    return np.maximum(counts, 1)


def _unit_rows(values: np.ndarray) -> np.ndarray:
    return (values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30)).astype(np.float32)

"""Features that repeat each other but for a factor, as the placeholders of unmeasured genes do."""

import numpy as np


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

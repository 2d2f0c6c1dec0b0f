"""Giving the clusters the same labels in every draw of every chain."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from bayes_fmmr.model.patterns import pattern_order


def cluster_orders(memberships: np.ndarray) -> np.ndarray:
    """(chain, draw, cluster): which of a draw's clusters takes each label, the largest cluster first.

    `memberships` is (chain, draw, cluster, line). Each draw is matched to the mean of the matched draws,
    in least squares, until nothing changes (after Stephens, 2000).
    """
    flat = memberships.reshape(-1, *memberships.shape[2:])
    orders = np.tile(np.arange(flat.shape[1]), (len(flat), 1))
    reference = flat[np.square(flat).sum(axis=(1, 2)).argmax()]
    for sweep in range(20 if len(flat) > 1 else 0):
        agreement = reference @ flat.transpose(0, 2, 1)
        matched = agreement.argmax(axis=2)
        for draw in np.flatnonzero((np.diff(np.sort(matched, axis=1), axis=1) == 0).any(axis=1)):
            matched[draw] = linear_sum_assignment(agreement[draw], maximize=True)[1]
        if sweep and np.array_equal(matched, orders):
            break
        orders = matched
        reference = flat[np.arange(len(flat))[:, None], orders].mean(axis=0)
    return orders[:, np.argsort(-reference.sum(axis=1), kind="stable")].reshape(memberships.shape[:3])


def relabel(values: np.ndarray, dimensions: Sequence[str], orders: np.ndarray, patterns: np.ndarray) -> None:
    """Reorder the cluster and pattern axes of `values` (chain, draw, *dimensions) in place."""
    for axis, dimension in enumerate(dimensions):
        if dimension in ("cluster", "pattern"):
            sources = orders if dimension == "cluster" else pattern_order(patterns, orders)
            for chain, source in zip(values, sources, strict=True):
                view = np.moveaxis(chain, axis + 1, 1)
                view[...] = view[np.arange(len(view))[:, None], source]

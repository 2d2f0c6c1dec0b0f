"""The responses as the kernels see them, and what the likelihood works out for each line."""

from typing import NamedTuple

import numpy as np


class Observed(NamedTuple):
    responses: np.ndarray  # (drug, line): zero where missing, and the limit where censored
    masks: np.ndarray  # (mask, drug): the distinct sets of measured drugs
    mask_of_line: np.ndarray  # (line,)
    groups: np.ndarray  # (line,) which row of the tilts applies
    layers: np.ndarray  # (pattern, layer) zeros and ones
    censored: np.ndarray  # (drug, line): +1 above the limit, -1 below it; no rows if nothing is censored
    leaders: np.ndarray  # (line,) the first of the lines that share its pattern
    votes: np.ndarray  # (line,) one, or zero if it is held out of its group; empty if no lines are tied


class Evaluation(NamedTuple):
    """What `evaluate` works out. It is allocated once and written in place."""

    precision: np.ndarray  # (drug, drug, line), zero in the rows and columns of missing drugs
    scores: np.ndarray  # (pattern, drug, line): precision times residual
    distances: np.ndarray  # (pattern, line): squared Mahalanobis distance
    responsibilities: np.ndarray  # (pattern, line)
    log_density: np.ndarray  # (line,) given the other lines of its group, if it has one
    dependence: np.ndarray  # (line,) added to `log_density`, it gives terms that sum to the joint density
    n_screened: np.ndarray  # (line,) responses that were measured, and not censored


def observe(
    responses: np.ndarray,
    groups: np.ndarray,
    patterns: np.ndarray,
    censored: np.ndarray | None = None,
    ties: np.ndarray | None = None,
) -> Observed:
    """Pack responses (drug, line) with NaN, group codes (line,) and patterns (pattern, cluster).

    Lines with the same code in `ties` share a pattern, unless the code is negative.
    """
    n, measured = responses.shape[1], ~np.isnan(responses.T)
    if censored is not None:
        measured &= censored.T == 0
    masks, mask_of_line = measured[:1], np.zeros(n, np.int64)
    if not measured.all():
        masks, mask_of_line = np.unique(measured, axis=0, return_inverse=True)
    return Observed(
        responses=np.ascontiguousarray(np.nan_to_num(responses), dtype=float),
        masks=np.ascontiguousarray(masks),
        mask_of_line=mask_of_line.ravel(),
        groups=groups,
        layers=np.column_stack([np.ones(len(patterns)), patterns]),
        censored=np.zeros((0, n), np.int8) if censored is None else np.ascontiguousarray(censored, np.int8),
        leaders=np.arange(n) if ties is None else group_leaders(ties),
        votes=np.ones(0 if ties is None else n),
    )


def group_leaders(ties: np.ndarray) -> np.ndarray:
    """(line,) the position of the first line with the same code, or its own for a negative code."""
    _, first, code = np.unique(ties, return_index=True, return_inverse=True)
    return np.where(ties < 0, np.arange(len(ties)), first[code])


def new_evaluation(observed: Observed, *leading: int) -> Evaluation:
    (q, n), size = observed.responses.shape, len(observed.layers)
    n_screened = observed.masks.sum(axis=1, dtype=float)[observed.mask_of_line]
    shapes = [(q, q, n), (size, q, n), (size, n), (size, n), (n,)]
    parts = [np.empty((*leading, *shape)) for shape in shapes]
    return Evaluation._make([*parts, np.zeros((*leading, n)), n_screened])

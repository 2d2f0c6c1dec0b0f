"""Whether a slope is the work of one line."""

import numpy as np
from scipy.special import ndtri

from bayes_fmmr.statistics.censored import working_residuals
from bayes_fmmr.statistics.regression import overall_slopes, ratio, varies


def rests_on_one(
    terms: np.ndarray,
    residuals: np.ndarray,
    noise: float,
    T: np.ndarray,
    sides: np.ndarray | None = None,
    error_rate: float = 0.05,
) -> tuple[np.ndarray, np.ndarray]:
    """For each feature's part of the fitted values (line, feature): its best line, and if that stands alone.

    It does if it gives over half of the slope of the partial residuals on the part, and the other lines show
    no slope within the types T (line, type) at the two-sided `error_rate`. `sides` (line,) marks limits.
    """
    terms = terms - terms.mean(axis=0)
    partial = terms + residuals[:, None]
    weights = np.ones(terms.shape)
    if sides is not None and sides.any():
        steps, weights = working_residuals(partial / noise, sides[:, None])
        partial = noise * steps
    support = terms * weights * (partial - np.average(partial, axis=0, weights=weights))
    strongest = support.argmax(axis=0)
    alone = 2 * support.max(axis=0) > support.sum(axis=0)
    weights[strongest, np.arange(len(strongest))] = 0.0
    within = varies(terms, T).any(axis=0)
    # A feature that is itself a type is compared with all other lines.
    for columns, types in ((alone & within, T), (alone & ~within, np.ones((len(T), 1)))):
        own = weights[:, columns]
        residual_df = 1 - ratio(own, types @ (types.T @ own))
        slopes, errors = overall_slopes(
            terms[:, columns], partial[:, columns], types, own, residual_df, noise
        )
        alone[columns] = slopes <= ndtri(1 - error_rate / 2) * errors
    return strongest, alone

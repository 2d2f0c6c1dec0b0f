"""Each line's predicted responses had it not been fitted, from the one posterior.

The quick engine works these out as it goes. For the others' draws they are found here. The background has
thousands of effects that each fit a little of a line's noise, so no reweighting of whole draws can forget a
line. It is integrated out instead, and what remains is reweighted by importance sampling.
"""

from dataclasses import replace

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.results.likelihood import GatedBlock, as_new_lines, evaluate_draws
from bayes_fmmr.results.markers.credible_sets import inclusion
from bayes_fmmr.results.predictions.background import Background
from bayes_fmmr.results.record import Record, evenly, pool
from bayes_fmmr.statistics.regression import indicators

PARTS = ("tissue", "markers", "background", "covariates")
# Each of two lines helps to make the prediction that the other is judged by, so their verdicts are not
# independent. That up to doubles the variance of a cross-validated score, most where the signal is faint.
DEPENDENCE = 2.0
_LIKELY = 0.25  # the probability of being a marker from which a feature counts as one
_DRAWS_FOR_A_MEAN = 32


def held_out_parts(record: Record) -> np.ndarray:
    """(part, drug, line) on the model's scale. They add up to the prediction from features alone."""
    if record.held_out is not None:
        return record.held_out.astype(float)
    background = Background.of(record)
    arrays, sparse, scaling = background.arrays, background.sparse, record.scaling
    dense, doubt = _held_out_background(background)
    densities, done = [], 0
    for block in background.blocks:
        these, means = slice(done, done := done + len(block.df)), block.fitted.copy()
        means[:, 0] += dense[these]
        added = background.noise + doubt - block.covariance
        changed = {"fitted": means, "covariance": block.covariance + added}
        if isinstance(block, GatedBlock):
            changed["covariances"] = block.covariances + added[:, None]
        densities.append(replace(block, **changed).evaluation.log_density)  # type: ignore[arg-type]
    weights = _importance_weights(np.concatenate(densities))
    blank = as_new_lines(replace(arrays, responses=np.full(arrays.responses.shape, np.nan)), scaling)
    unseen = evaluate_draws(record.spec, sparse, blank)
    expected = np.concatenate([block.expected() for block in unseen]) + dense
    return split_held_out(record, arrays, np.einsum("ai,adi->di", weights, expected))


def split_held_out(record: Record, arrays: Arrays, predictions: np.ndarray) -> np.ndarray:
    """(part, drug, line) from `predictions` (drug, line), where NaN stands for a line that was not fitted.

    The cancer types, the covariates and the likely markers each in turn take what they can account for by
    least squares. So the parts describe the predictions, and not the way in which a model came by them.
    """
    predictions, lines = predictions.copy(), record.screened
    if np.isnan(predictions).any():
        blank = replace(arrays, responses=np.full(arrays.responses.shape, np.nan))
        draws = evenly(len(pool(record.lines.shares)), _DRAWS_FOR_A_MEAN)
        blocks = evaluate_draws(record.spec, record.variables, as_new_lines(blank, record.scaling), draws)
        means = np.concatenate([block.expected() for block in blocks]).mean(axis=0)
        predictions = np.where(np.isnan(predictions), means, predictions)
    assert record.kept is not None
    chances = np.zeros(arrays.shape[1:])
    np.add.at(
        chances,
        record.twins.leader[record.kept.positions],
        inclusion(record, record.kept.positions).mean(axis=0),
    )
    types = indicators(tissue_codes(record))
    covariates = np.hstack([types, arrays.design[1 + record.scaling.other_covariates].T])
    by_type, by_covariates = (_fitted(design, predictions.T, lines).T for design in (types, covariates))
    by_markers = np.array(
        [
            _fitted(np.hstack([covariates, arrays.features[own > _LIKELY].T]), values, lines)
            for own, values in zip(chances.T, predictions, strict=True)
        ]
    )
    return np.stack([by_type, by_markers - by_covariates, predictions - by_markers, by_covariates - by_type])


def _fitted(design: np.ndarray, values: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The least-squares fit to `values` (line, ...) at these `lines`, for all lines."""
    used = design[lines].astype(float)
    return design @ np.linalg.lstsq(used.T @ used, used.T @ values[lines], rcond=1e-10)[0]


def tissue_codes(record: Record) -> np.ndarray:
    """(line,) from zero. The lines of no known type have one code between them."""
    if record.tissues is None:
        return np.zeros(len(record.responses), int)
    return record.tissues.factorize(use_na_sentinel=False)[0]


def type_means(y: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(line,) the mean of the other lines of its type, where the mean of all others counts as one more."""
    T = indicators(codes)
    return (T @ (y @ T) - y + (y.sum() - y) / max(len(y) - 1, 1)) / (T @ T.sum(axis=0))


def _held_out_background(background: Background) -> tuple[np.ndarray, np.ndarray]:
    """(draw, drug, line) given each draw's other terms, and (drug, drug) the doubt of a usual line.

    Each drug learns from its own lines. That leaves out the little that a background gains from other drugs.
    """
    rest = background.rest
    dense, variances = np.empty(rest.shape), np.empty(rest.shape[1])
    for d in range(len(variances)):
        responses, weights = background.working(d)
        ridge = background.ridge(d, weights)
        dense[:, d] = ridge.held_out((responses - rest[:, d]).T).T
        variances[d] = np.median(ridge.held_out_variances[weights > 0])
    ratios = np.sqrt(variances / np.maximum(np.diag(background.covariance), 1e-300))
    return dense, background.covariance * np.outer(ratios, ratios)


def _importance_weights(log_density: np.ndarray) -> np.ndarray:
    """(draw, line), truncated as by Ionides (2008) so that no draw stands alone."""
    weights = np.exp(log_density.min(axis=0) - log_density)
    weights = np.minimum(weights, weights.mean(axis=0) * np.sqrt(len(weights)))
    return weights / weights.sum(axis=0)

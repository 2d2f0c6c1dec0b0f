"""Each line's predicted responses had it not been fitted, from the one posterior.

The background has thousands of effects that each fit a little of a line's noise, so no reweighting of whole
draws can forget a line. It is integrated out instead, which gives its held-out part exactly. What remains
(the levels, which features are markers, their sizes, the clusters) is reweighted by importance sampling.
"""

from dataclasses import replace

import numpy as np

from bayes_fmmr.results.background import Background
from bayes_fmmr.results.prediction import GatedBlock, as_new_lines, evaluate_draws
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.regression import indicators

PARTS = ("tissue", "markers", "background", "covariates")
# Each of two lines helps to make the prediction that the other is judged by, so their verdicts are not
# independent. That up to doubles the variance of a cross-validated score, most where the signal is faint.
DEPENDENCE = 2.0


def held_out_parts(record: Record) -> np.ndarray:
    """(part, drug, line) on the model's scale. They add up to the prediction from features alone."""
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
    rest, small = (
        np.einsum("ai,adi->di", weights, each)
        for each in (np.concatenate([b.expected() for b in unseen]), dense)
    )

    def term(columns: np.ndarray) -> np.ndarray:
        if not len(columns):
            return np.zeros_like(rest)
        effects = np.tensordot(sparse["covariate_effects"][0][:, columns], weights, (0, 0))
        return np.einsum("cdi,ci->di", effects, arrays.design[1 + columns])

    levels, covariates = term(scaling.type_positions), term(scaling.other_covariates)
    # What the background says of a whole cancer type is that type's, whichever features carry it.
    typical = np.array(
        [type_means(each, tissue_codes(record)) - type_means(each, np.zeros(len(each))) for each in small]
    )
    return np.stack([levels + typical, rest - levels - covariates, small - typical, covariates])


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

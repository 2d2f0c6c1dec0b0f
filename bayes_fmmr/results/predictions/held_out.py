"""Each line's predicted responses had it not been fitted, from the one posterior.

The quick engine works these out as it goes. For the others' draws they are found here. The dense background
has thousands of effects that each fit a little of a line's noise, so no reweighting of whole draws can forget
a line. It is integrated out instead, and what remains is reweighted by importance sampling.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model.marker_prior import slab_variances
from bayes_fmmr.results.effects import standard_error
from bayes_fmmr.results.likelihood import Block, as_new_lines, evaluate_draws, without_responses
from bayes_fmmr.results.markers.credible_sets import CLEAR, inclusion
from bayes_fmmr.results.record import Record, pool
from bayes_fmmr.results.tables import cached
from bayes_fmmr.results.values import fitted_arrays, has_values, kept_features
from bayes_fmmr.statistics.censored import working_residuals
from bayes_fmmr.statistics.chance import chance_size
from bayes_fmmr.statistics.regression import group_sums
from bayes_fmmr.statistics.ridge import FLAT, Ridge, narrowed
from bayes_fmmr.system.compiled import single_threaded_blas

PARTS = ("tissue", "markers", "background", "covariates")
# Each of two lines helps to make the prediction that the other is judged by, so their verdicts are not
# independent. That up to doubles the variance of a cross-validated score, most where the signal is faint.
DEPENDENCE = 2.0
_LIKELY = 0.25  # the probability of being a marker from which a feature counts as one
_DRAWS = 400
_DRAWS_FOR_A_MEAN = 32


@dataclass(frozen=True)
class Background:
    """A posterior taken apart, on the model's scale: its markers, and what the other features do together."""

    record: Record
    arrays: Arrays
    sparse: Record  # some draws, with only the markers in the layer of every line
    mean: np.ndarray  # (feature, drug) of the effects that were taken out
    shape: np.ndarray  # (feature,) their prior variances, but for a factor
    covariance: np.ndarray  # (drug, drug) that factor

    @classmethod
    def of(cls, record: Record) -> "Background":
        arrays = fitted_arrays(record)
        draws = record.some_draws(_DRAWS)
        sparse = record.with_draws(lambda values: values[draws])
        if record.spec.has_shared_term:
            effects = sparse.variables["shared_coefficients"][0]
        elif record.spec.is_mixture:
            effects = np.zeros((len(draws), *arrays.shape[1:]), np.float32)
        else:
            effects = sparse.variables["coefficients"][0, :, 0]
        dense = np.where(_is_marker(record, effects, draws), 0, effects)
        effects -= dense
        shape = slab_variances(arrays.screened())[arrays.first_feature :]
        standard = pool(dense / np.sqrt(shape, dtype=dense.dtype)[:, None])
        covariance = (standard.T @ standard).astype(float) / len(standard)
        return cls(record, arrays, sparse, dense.mean(axis=0), shape, covariance)

    @cached_property
    def noise(self) -> np.ndarray:
        """(drug, drug)"""
        return self.record.mean("noise_covariance")

    @cached_property
    def columns(self) -> np.ndarray:
        """(line, axis) whose products, times a drug's part of `covariance`, are the background's."""
        return narrowed((self.arrays.features * np.sqrt(self.shape)[:, None]).astype(np.float32).T)

    def groups(self, drug: int) -> np.ndarray:
        """(line, group) the indicators of patients and batches, times the SD of their grouping's levels."""
        columns = [np.zeros((len(self.columns), 0))]
        if self.record.sample_groups is not None and "group_levels" in self.record.variables:
            ends = np.cumsum(list(self.record.scaling.sample_groups.values()))
            levels = np.split(self.record.pooled("group_levels")[..., drug], ends[:-1], axis=1)
            for codes, own in zip(self.record.sample_groups, levels, strict=True):
                columns.append((codes[:, None] == np.arange(codes.max() + 1)) * np.sqrt(np.mean(own**2)))
        return np.hstack(columns)

    def ridge(self, drug: int, weights: np.ndarray, *others: np.ndarray) -> Ridge:
        """The drug's background beside an intercept and `others` (line, any).

        `weights` are one if measured.
        """
        noise = self.noise[drug, drug]
        size = np.sqrt(self.covariance[drug, drug])
        if self.record.is_map:  # it has no background to learn from, so one as large as the noise is assumed
            size = np.sqrt(noise * len(weights)) / max(np.linalg.norm(self.columns), 1e-300)
        intercept = np.full(len(weights), FLAT * np.sqrt(noise))
        return Ridge(np.column_stack([intercept, *others, size * self.columns]), weights / noise)

    @cached_property
    def blocks(self) -> list[Block]:
        """The model without its background."""
        return list(evaluate_draws(self.record.spec, self.sparse.variables, self.arrays))

    @cached_property
    def rest(self) -> np.ndarray:
        """(draw, drug, line): each line's mean less its background, in the clusters drawn for it."""
        if self.record.is_map:
            return self.blocks[0].means(self.record.lines.responsibilities.swapaxes(1, 2))
        chosen = pool(self.record.lines.pattern_draws)[self.record.some_draws(_DRAWS)]
        return np.concatenate([block.in_patterns(chosen[block.draws]) for block in self.blocks])

    def working(self, drug: int) -> tuple[np.ndarray, np.ndarray]:
        """(line,) responses and weights for least squares. They stand for censored responses too."""
        responses = np.nan_to_num(self.arrays.responses[drug])
        tested = self.record.tested[:, drug].astype(float)
        if self.arrays.censored is None:
            return responses, tested
        means = self.rest[:, drug].mean(axis=0) + self.mean[:, drug] @ self.arrays.features
        noise = np.sqrt(self.noise[drug, drug])
        residuals, weights = working_residuals((responses - means) / noise, self.arrays.censored[drug])
        return means + noise * residuals, weights * tested


def _is_marker(record: Record, effects: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(draw, feature, drug). The prior also marks features that are neither likely nor beyond chance.

    Among few lines those fit much of the noise, and so they are better counted with the background.
    """
    sizes = np.abs(effects) * (record.feature_units / standard_error(record)).astype(np.float32)
    included = sizes > CLEAR if record.marks is None else record.marked(record.positions)[draws]
    return included & ((included.mean(axis=0) > _LIKELY) | (sizes > chance_size(len(record.features))))


@cached
def held_out_parts(record: Record) -> np.ndarray | None:
    """(part, drug, line) on the model's scale, which add up to the prediction from features alone.

    None for a MAP, and for a file that has neither them nor the features' values.
    """
    if record.held_out is not None or record.is_map or not has_values(record):
        return record.held_out
    with single_threaded_blas():
        background = Background.of(record)
        dense, uncertainty = _held_out_background(background)
        densities = []
        for block in background.blocks:
            means = block.fitted.copy()
            means[:, 0] += dense[block.draws]
            covariance = np.tile(background.noise + uncertainty, (len(means), 1, 1))
            densities.append(replace(block, fitted=means, covariance=covariance).evaluation.log_density)
        weights = _importance_weights(group_sums(np.concatenate(densities).T, record.units).T)
        expected = _from_features(background.sparse, background.arrays) + dense
        predictions = np.einsum("ai,adi->di", weights, expected)
        return split_held_out(record, background.arrays, predictions).astype(np.float32)


def split_held_out(record: Record, arrays: Arrays, predictions: np.ndarray) -> np.ndarray:
    """(part, drug, line) from `predictions` (drug, line), where NaN stands for a line that was not fitted.

    The cancer types, the covariates and the likely markers each in turn take what they can account for by
    least squares. So the parts describe the predictions, and not the way in which a model came by them.
    """
    if np.isnan(predictions).any():
        means = _from_features(record, arrays, record.some_draws(_DRAWS_FOR_A_MEAN)).mean(axis=0)
        predictions = np.where(np.isnan(predictions), means, predictions)

    def fitted(design: np.ndarray, values: np.ndarray) -> np.ndarray:
        used = design[record.screened]
        return design @ np.linalg.lstsq(used.T @ used, used.T @ values[record.screened], rcond=1e-10)[0]

    kept = kept_features(record).positions
    chances = np.zeros(arrays.shape[1:])
    np.add.at(chances, record.collinear.leader[kept], inclusion(record, kept).mean(axis=0))
    covariates = np.hstack([record.strata.types, arrays.design[1 + record.scaling.other_covariates].T])
    by_type = fitted(record.strata.types, predictions.T).T
    by_covariates = fitted(covariates, predictions.T).T
    designs = (np.hstack([covariates, arrays.features[own > _LIKELY].T]) for own in chances.T)
    by_markers = np.array(list(map(fitted, designs, predictions)))
    return np.stack([by_type, by_markers - by_covariates, predictions - by_markers, by_covariates - by_type])


def _from_features(record: Record, arrays: Arrays, draws: np.ndarray | None = None) -> np.ndarray:
    """(draw, drug, line) the lines' means, as if they were new."""
    new = as_new_lines(without_responses(arrays), record.scaling)
    return np.concatenate(
        [block.expected() for block in evaluate_draws(record.spec, record.variables, new, draws)]
    )


def _held_out_background(background: Background) -> tuple[np.ndarray, np.ndarray]:
    """(draw, drug, line) given each draw's other terms, and (drug, drug) its covariance for a usual line.

    Each drug learns from its own lines. That leaves out the little that a background gains from other drugs.
    """
    rest = background.rest
    dense = np.empty(rest.shape)
    variances = np.empty(rest.shape[1])
    for d in range(len(variances)):
        responses, weights = background.working(d)
        ridge = background.ridge(d, weights)
        dense[:, d] = ridge.held_out((responses - rest[:, d]).T, background.record.units).T
        variances[d] = np.median(ridge.held_out_variances[weights > 0])
    ratios = np.sqrt(variances / np.maximum(np.diag(background.covariance), 1e-300))
    return dense, background.covariance * np.outer(ratios, ratios)


def _importance_weights(log_density: np.ndarray) -> np.ndarray:
    """(draw, line), truncated as by Ionides (2008) so that no draw stands alone."""
    weights = np.exp(log_density.min(axis=0) - log_density)
    weights = np.minimum(weights, weights.mean(axis=0) * np.sqrt(len(weights)))
    return weights / weights.sum(axis=0)

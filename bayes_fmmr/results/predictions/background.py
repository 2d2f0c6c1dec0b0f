"""A posterior taken apart: its markers, and the dense background that the other features make together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model.marker_prior import slab_variances
from bayes_fmmr.model.parameters import Variables
from bayes_fmmr.results.clusters.memberships import membership_draws
from bayes_fmmr.results.effects import standard_effect
from bayes_fmmr.results.likelihood import Block, evaluate_draws
from bayes_fmmr.results.markers.credible_sets import CLEAR
from bayes_fmmr.results.record import Record, evenly, pool
from bayes_fmmr.results.values import fitted_arrays
from bayes_fmmr.statistics.censored import working_residuals
from bayes_fmmr.statistics.chance import chance_size
from bayes_fmmr.statistics.ridge import FLAT, Ridge, narrowed

_DRAWS = 400
_LIKELY = 0.25  # the probability of being a marker from which a feature counts as one


@dataclass(frozen=True)
class Background:
    """All on the model's scale."""

    record: Record
    arrays: Arrays
    draws: np.ndarray  # positions among the pooled draws
    sparse: Variables  # those draws as one chain, with only the markers in the layer of every line
    mean: np.ndarray  # (feature, drug) of the effects that were taken out
    shape: np.ndarray  # (feature,) their prior variances, but for a factor
    covariance: np.ndarray  # (drug, drug) that factor

    @classmethod
    def of(cls, record: Record) -> "Background":
        arrays, draws = fitted_arrays(record), evenly(len(pool(record.lines.shares)), _DRAWS)
        sparse = {
            name: _some(values, draws) for name, values in record.variables.items() if "scales" not in name
        }
        shape, (_, p, q) = slab_variances(arrays.screened())[arrays.first_feature :], arrays.shape
        effects = np.zeros((len(draws), p, q), np.float32)
        if record.spec.has_shared_term:
            effects = sparse["shared_coefficients"][0]
        elif not record.spec.is_mixture:
            effects = sparse["coefficients"][0, :, 0]
        dense = np.where(_is_marker(record, effects, draws), 0, effects)
        effects -= dense
        standard = (dense / np.sqrt(shape, dtype=dense.dtype)[:, None]).reshape(-1, q)
        covariance = (standard.T @ standard).astype(float) / len(standard)
        return cls(record, arrays, draws, sparse, dense.mean(axis=0), shape, covariance)

    @cached_property
    def noise(self) -> np.ndarray:
        """(drug, drug)"""
        return self.record.pooled("noise_covariance").mean(axis=0, dtype=float)

    @cached_property
    def columns(self) -> np.ndarray:
        """(line, axis) whose products, times a drug's part of `covariance`, are the background's."""
        return narrowed((self.arrays.features * np.sqrt(self.shape)[:, None]).astype(np.float32).T)

    def ridge(self, drug: int, weights: np.ndarray, levels: np.ndarray | None = None) -> Ridge:
        """The drug's background beside free `levels` (line, level), or one. `weights` are one if measured."""
        levels = np.ones((len(weights), 1)) if levels is None else levels
        noise, size = self.noise[drug, drug], np.sqrt(self.covariance[drug, drug])
        if self.record.is_map:  # it has no background to learn from, so one as large as the noise is assumed
            size = np.sqrt(noise * len(weights)) / max(np.linalg.norm(self.columns), 1e-300)
        return Ridge(np.hstack([FLAT * np.sqrt(noise) * levels, size * self.columns]), weights / noise)

    @cached_property
    def blocks(self) -> list[Block]:
        """The model without its background."""
        return list(evaluate_draws(self.record.spec, self.sparse, self.arrays))

    @cached_property
    def rest(self) -> np.ndarray:
        """(draw, drug, line): each line's mean less its background, in the clusters drawn for it."""
        fitted = np.concatenate([block.fitted for block in self.blocks])
        return fitted[:, 0] + np.einsum(
            "aik,akdi->adi", membership_draws(self.record)[self.draws], fitted[:, 1:]
        )

    def working(self, drug: int) -> tuple[np.ndarray, np.ndarray]:
        """(line,) responses and weights for least squares. They stand for censored responses too."""
        responses, measured = (
            np.nan_to_num(self.arrays.responses[drug]),
            ~np.isnan(self.arrays.responses[drug]),
        )
        if self.arrays.censored is None:
            return responses, measured.astype(float)
        means = self.rest[:, drug].mean(axis=0) + self.mean[:, drug] @ self.arrays.features
        noise = np.sqrt(self.noise[drug, drug])
        residuals, seen = working_residuals((responses - means) / noise, self.arrays.censored[drug])
        return means + noise * residuals, seen * measured


def _some(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """These of the pooled draws as one chain. Zeros that take no memory go on taking none."""
    if not any(values.strides):
        return np.broadcast_to(values[0, 0], (1, len(draws), *values.shape[2:]))
    return pool(values)[draws][None]


def _is_marker(record: Record, effects: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(draw, feature, drug). The prior also marks features that are neither likely nor beyond chance.

    Among few lines those fit much of the noise, and so they are better counted with the background.
    """
    scaling, p = record.scaling, effects.shape[1]
    errors = standard_effect(record) / np.sqrt(record.responses.count().to_numpy())
    sizes = np.abs(effects) * (scaling.effect_units[scaling.n_covariates :] / errors).astype(np.float32)
    marked = sizes > CLEAR if record.marks is None else record.marked(np.arange(p))[draws]
    return marked & ((marked.mean(axis=0) > _LIKELY) | (sizes > chance_size(p)))

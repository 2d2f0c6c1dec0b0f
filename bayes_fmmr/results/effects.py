"""Draws of the features' effects in the user's units, and the sizes by which features are ranked.

`features` holds positions. With `joint`, a feature has the effect of itself and its collinear ones together.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_fmmr.results.record import Record, pool
from bayes_fmmr.results.tables import cached
from bayes_fmmr.statistics.draws import is_sure

OVERALL = "overall"
NO_LINE = -1
_BLOCK_CELLS = 1_000_000
_COLLINEAR_BLOCK = 100


def layer_draws(record: Record, features: np.ndarray, joint: bool = False) -> np.ndarray:
    """(sample, layer, feature, drug): what holds in every line, then what each cluster adds.

    What a feature does by opening gates holds for the average line, and so is in the first layer.
    """
    if joint:
        return with_collinear(record, features, layer_draws)
    shared = _shared_draws(record, features)
    return np.concatenate([shared[:, None], _in_units(record, "coefficients", features)], axis=1)


def overall_draws(record: Record, features: np.ndarray, joint: bool = False) -> np.ndarray:
    """(sample, feature, drug): the effect averaged over the lines."""
    if joint:
        return with_collinear(record, features, overall_draws)
    draws = _shared_draws(record, features)
    if record.spec.has_cluster_slopes:
        clusters = _in_units(record, "coefficients", features)
        draws += np.einsum("ak,akjd->ajd", pool(record.lines.shares), clusters)
    return draws


def effect_draws(record: Record, features: np.ndarray, joint: bool = False) -> np.ndarray:
    """(sample, 1 + cluster, feature, drug): the overall effect, then that in each cluster alone."""
    if joint:
        return with_collinear(record, features, effect_draws)
    clusters = _in_units(record, "coefficients", features)
    if record.spec.has_shared_term:  # within a cluster, its gate has been passed
        clusters += _in_units(record, "shared_coefficients", features)[:, None]
    return np.concatenate([overall_draws(record, features)[:, None], clusters], axis=1)


def with_collinear(
    record: Record, features: np.ndarray, own: Callable[[Record, np.ndarray], np.ndarray]
) -> np.ndarray:
    """What `own` gives (..., feature, drug), with each feature's collinear ones added to it."""
    draws = own(record, features)
    leader, slope = record.collinear.leader, record.collinear.slope
    leaders = leader[features]
    for head in np.unique(leaders[np.bincount(leader)[leaders] > 1]):
        together = _together(record, head, own)
        draws[..., leaders == head, :] = together[..., None, :] / slope[features[leaders == head], None]
    return draws


@cached
def _together(record: Record, head: int, own: Callable[[Record, np.ndarray], np.ndarray]) -> np.ndarray:
    """(..., drug) for a unit of the leader.

    Unexpressed genes make groups of hundreds, which are slow to sum.
    """
    group = np.flatnonzero(record.collinear.leader == head)
    blocks = np.array_split(group, 1 + len(group) // _COLLINEAR_BLOCK)
    return np.sum([record.collinear.slope[block] @ own(record, block) for block in blocks], axis=0)


def through_gates(record: Record, changes: np.ndarray) -> np.ndarray:
    """(sample, column, drug) on the model's scale, from `changes` (sample, cluster, column) in membership."""
    return np.einsum("akj,akd->ajd", changes, record.pooled("cluster_intercepts"))


def _shared_draws(record: Record, features: np.ndarray) -> np.ndarray:
    draws = np.zeros((record.n_draws, len(features), len(record.drugs)))
    if record.spec.has_shared_term:
        draws += record.pooled("shared_coefficients")[:, features]
    if record.spec.gated:
        draws += through_gates(record, record.pooled("gate_slopes")[..., features])
    return draws * record.feature_units[features]


def _in_units(record: Record, name: str, features: np.ndarray) -> np.ndarray:
    return record.pooled(name)[..., features, :] * record.feature_units[features]


def by_block(
    record: Record, summarise: Callable[[np.ndarray], np.ndarray], features: np.ndarray
) -> np.ndarray:
    """Join what `summarise` gives, (..., feature, drug), for a few features at a time."""
    cells = record.variables["coefficients"][..., 0, :].size * len(features)
    blocks = np.array_split(features, 1 + cells // _BLOCK_CELLS)
    return np.concatenate([summarise(block) for block in blocks], axis=-2)


@cached
def at_mean(record: Record) -> Record:
    """The record with one draw, the posterior mean. Ranking features needs no more."""
    return record.with_draws(lambda values: values.mean(axis=0, keepdims=True))


def mean_effects(record: Record) -> np.ndarray:
    """(1 + cluster, feature, drug): `effect_draws` of all features, at the posterior mean."""
    return effect_draws(at_mean(record), record.positions)[0]


def noise_sd(record: Record) -> np.ndarray:
    """(drug,) the noise's scale in the user's units."""
    return np.sqrt(np.diag(record.mean("noise_covariance"))) * record.scaling.drug_scale


def standard_effect(record: Record) -> np.ndarray:
    """(feature, drug): the effect that moves a drug by one noise SD for one SD of the feature."""
    return noise_sd(record) / np.where(record.feature_sd > 0, record.feature_sd, 1.0)[:, None]


def standard_error(record: Record) -> np.ndarray:
    """(feature, drug): that of an overall effect by least squares."""
    return standard_effect(record) / np.sqrt(record.tested.sum(axis=0))


def effect_sizes(record: Record) -> np.ndarray:
    """(feature, drug): the largest mean effect in any layer, in units of the standard effect."""
    means = layer_draws(at_mean(record), record.positions, joint=True)[0]
    return np.abs(means).max(axis=0) / standard_effect(record)


def among_first(record: Record, ranked: np.ndarray, count: int) -> np.ndarray:
    """Whether each of `ranked` is among its first `count`, where collinear features take one place together.

    A real matrix can hold hundreds of unexpressed genes that are all alike, and would take every place.
    """
    return pd.factorize(record.collinear.leader[ranked])[0] < count


def directions(effect: np.ndarray, high_is_sensitive: bool) -> np.ndarray:
    """Each effect as "sensitive" or "resistant", and None for no effect."""
    sensitive = (effect > 0) == high_is_sensitive
    return np.array([None, "resistant", "sensitive"], dtype=object)[(effect != 0) * (1 + sensitive)]


def estimates(record: Record, summaries: np.ndarray, error_rate: float) -> dict[str, np.ndarray]:
    """The columns that tables of effects share, from a `summary` of draws. A MAP calls what is not zero."""
    effect, lower, upper, lfsr = summaries
    called = effect != 0 if record.is_map else is_sure(lfsr, error_rate)
    return {
        "effect": effect,
        "lower": lower,
        "upper": upper,
        "lfsr": lfsr,
        "direction": directions(effect, record.high_is_sensitive),
        "called": called & (not record.run.get("unsettled")),
    }


def is_compared(record: Record) -> np.ndarray:
    """(feature, drug): false if none of the drug's lines has a 0/1 feature, or all have.

    Its effect is then only what the prior makes of the other drugs'.
    """
    return (record.carriers != 0) & (record.carriers != record.tested.sum(axis=0))


def lone_lines(record: Record) -> np.ndarray:
    """(feature, drug): the one line that an effect rests on, or NO_LINE. A MAP makes no claim to be sure."""
    return np.full(record.carriers.shape, NO_LINE) if record.lone_lines is None else record.lone_lines


def is_supported(record: Record) -> np.ndarray:
    """(feature, drug): whether there are lines to compare, and more than one of them shows the effect."""
    return is_compared(record) & (lone_lines(record) == NO_LINE)

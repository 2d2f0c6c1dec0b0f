"""Effects in the user's units: their draws, their summaries, and the biomarkers that are called."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_fmmr.model.parameters import to_layers
from bayes_fmmr.results.clusters.memberships import membership_draws, unstable, untested
from bayes_fmmr.results.record import Record, pool
from bayes_fmmr.statistics.draws import is_sure, summary

OVERALL = "overall"
NO_LINE = -1
NEGLIGIBLE = 0.1  # a difference of effects, in noise standard deviations for one of the feature
_BLOCK_CELLS = 4_000_000


def layer_draws(record: Record, features: np.ndarray, joint: bool = False) -> np.ndarray:
    """(sample, layer, feature, drug) at these positions: the shared term, then what each cluster adds.

    What a feature does by opening gates holds for the average line, and so is in the shared term. With
    `joint`, a feature is given the effect that it has together with its twins.
    """
    if joint:
        return with_twins(record, features, layer_draws)
    clusters = record.pooled("coefficients")[:, :, features]
    draws = np.zeros((len(clusters), 1 + clusters.shape[1], *clusters.shape[2:]))
    draws[:, 1:] = clusters
    if record.spec.has_shared_term:
        draws[:, 0] = record.pooled("shared_coefficients")[:, features]
    draws *= record.scaling.effect_units[record.scaling.n_covariates + features]
    if record.spec.gated:
        draws[:, :1] += _through_gates(record, features)
    return draws


def with_twins(
    record: Record, features: np.ndarray, own: Callable[[Record, np.ndarray], np.ndarray]
) -> np.ndarray:
    """What `own` gives (sample, layer, feature, drug), with each feature's twins added to it."""
    draws, leader, slope = own(record, features), record.twins.leader, record.twins.slope
    leaders = leader[features]
    for head in np.unique(leaders[np.bincount(leader)[leaders] > 1]):
        group, places = np.flatnonzero(leader == head), leaders == head
        together = slope[group] @ own(record, group)
        draws[:, :, places] = together[:, :, None] / slope[features[places], None]
    return draws


def _through_gates(record: Record, features: np.ndarray) -> np.ndarray:
    """(sample, 1, feature, drug): the change in each cluster's chance, times what the cluster does."""
    moved = record.pooled("gate_slopes")[:, :, features].transpose(0, 2, 1) @ record.pooled(
        "cluster_intercepts"
    )
    return moved[:, None] * record.scaling.effect_units[record.scaling.n_covariates + features]


def effect_draws(record: Record, features: np.ndarray, joint: bool = False) -> np.ndarray:
    """(sample, 1 + cluster, feature, drug): the overall effect, then that in each cluster alone."""
    if joint:
        return with_twins(record, features, effect_draws)
    draws = layer_draws(record, features)
    added = np.einsum("ak,akjd->ajd", pool(record.lines.shares), draws[:, 1:])
    # Within a cluster, its gate has been passed.
    draws[:, 1:] += draws[:, :1] - _through_gates(record, features) if record.spec.gated else draws[:, :1]
    draws[:, 0] += added
    return draws


def at_mean(record: Record) -> Record:
    """The record with one draw, the mean of the effects and shares. Ranking features needs no more."""
    wanted = [name for name in record.variables if name.endswith(("coefficients", "slopes", "intercepts"))]
    means = {name: record.variables[name].mean(axis=(0, 1), keepdims=True) for name in wanted}
    lines = replace(record.lines, shares=record.lines.shares.mean(axis=(0, 1), keepdims=True))
    return replace(record, variables=record.variables | means, lines=lines)


def by_block(record: Record, summarise: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Join what `summarise` gives, (..., feature, drug), for a few feature positions at a time."""
    return np.concatenate([summarise(features) for features in _blocks(record)], axis=-2)


def _blocks(record: Record) -> Iterator[np.ndarray]:
    coefficients = record.pooled("coefficients")
    p = coefficients.shape[2]
    step = max(1, _BLOCK_CELLS * p // coefficients.size)
    return (np.arange(start, min(start + step, p)) for start in range(0, p, step))


def directions(effect: np.ndarray, high_is_sensitive: bool) -> np.ndarray:
    """ "sensitive" or "resistant", and None for no effect."""
    sensitive = (effect > 0) == high_is_sensitive
    return np.array([None, "resistant", "sensitive"], dtype=object)[(effect != 0) * (1 + sensitive)]


def biomarker_table(record: Record, level: float, error_rate: float) -> pd.DataFrame:
    """Every effect, the called ones first and the strongest of those at the top."""
    clusters = record.clusters if record.spec.is_mixture else record.clusters[:0]
    effect, lower, upper, lfsr = by_block(
        record, lambda j: summary(effect_draws(record, j, joint=True)[:, : 1 + len(clusters)], level)
    )
    called = (effect != 0 if record.is_map else is_sure(lfsr, error_rate)) & ~never_compared(record)
    if len(clusters):
        called[1:][unstable(record)] = False
        called[1:] &= ~untested(record)[:, None]
    called &= not record.run.get("unsettled")
    withheld = called & rests_on_one_line(record)
    called &= ~withheld
    table = _long_table(record, {"cluster": [OVERALL, *clusters]})
    columns = {
        "effect": effect,
        "lower": lower,
        "upper": upper,
        "lfsr": lfsr,
        "direction": directions(effect, record.high_is_sensitive),
        "called": called,
    }
    table = table.assign(**{name: values.ravel() for name, values in columns.items()})
    table["together_with"] = np.broadcast_to(twin_names(record)[:, None], effect.shape).ravel()
    carriers = np.nan if record.carriers is None else record.carriers.astype(float)
    table["carriers"] = np.broadcast_to(carriers, effect.shape).ravel()
    table["rests_on"] = _lone_line_names(record, withheld).ravel()
    size = np.abs(effect) / standard_effect(record)
    order = np.lexsort([-size.ravel(), np.nan_to_num(lfsr).ravel(), ~called.ravel()])
    return table.iloc[order].reset_index(drop=True)


def never_compared(record: Record) -> np.ndarray:
    """(feature, drug): whether none of the drug's lines has a 0/1 feature, or all have.

    Its effect is then only what the prior makes of the other drugs'.
    """
    if record.carriers is None:
        return np.zeros(record.variables["coefficients"].shape[-2:], bool)
    return (record.carriers == 0) | (record.carriers == record.responses.count().to_numpy())


def rests_on_one_line(record: Record) -> np.ndarray:
    """(feature, drug). Never for a MAP, which makes no claim to be sure."""
    if record.lone_lines is None:
        return np.zeros(record.variables["coefficients"].shape[-2:], bool)
    return record.lone_lines != NO_LINE


def standard_effect(record: Record) -> np.ndarray:
    """(feature, drug): the effect that moves a drug by one noise SD for one SD of the feature."""
    spread = record.scaling.column_sd[record.scaling.n_covariates :, None]
    return noise_sd(record) / np.where(spread > 0, spread, 1.0)


def noise_sd(record: Record) -> np.ndarray:
    """(drug,) the noise's scale in the user's units."""
    return np.sqrt(np.diag(record.pooled("noise_covariance").mean(axis=0))) * record.scaling.drug_scale


def effect_sizes(record: Record) -> np.ndarray:
    """(feature, drug): the largest mean effect in any layer, in units of the standard effect."""
    means = layer_draws(at_mean(record), np.arange(len(record.scaling.features)), joint=True)[0]
    return np.abs(means).max(axis=0) / standard_effect(record)


def ranking(record: Record) -> np.ndarray:
    """The features' positions, from the largest effect."""
    return np.argsort(-effect_sizes(record).max(axis=1), kind="stable")


def among_first(record: Record, ranked: np.ndarray, count: int) -> np.ndarray:
    """Whether each of `ranked` is among its first `count`, where twins take one place together.

    A real matrix can hold hundreds of unexpressed genes that are all alike, and would take every place.
    """
    return pd.factorize(record.twins.leader[ranked])[0] < count


def difference_table(record: Record, level: float) -> pd.DataFrame:
    """For each pair of clusters: the first's effect less the second's."""
    first, second = np.array(list(combinations(range(record.spec.n_clusters), 2)), dtype=int).reshape(-1, 2).T
    negligible = NEGLIGIBLE * standard_effect(record)

    def summarise(features: np.ndarray) -> np.ndarray:
        layers = layer_draws(record, features, joint=True)[:, 1:]
        draws = layers[:, first] - layers[:, second]
        probability = np.mean(np.abs(draws) > negligible[features], axis=0)
        return np.stack([*summary(draws, level)[:3], probability * (np.nan if record.is_map else 1.0)])

    values = by_block(record, summarise).reshape(4, -1)
    doubtful = unstable(record)
    labels = {"cluster": record.clusters[first].tolist(), "other_cluster": record.clusters[second].tolist()}
    table = _long_table(record, labels)
    table[["difference", "lower", "upper", "probability"]] = values.T
    table["stable"] = np.repeat(~(doubtful[first] | doubtful[second]), negligible.size)
    return table.sort_values(["stable", "probability"], ascending=False, kind="stable", ignore_index=True)


def mixed_effect_draws(record: Record, weights: np.ndarray, features: np.ndarray) -> np.ndarray:
    """(sample, feature, drug): the effect averaged over lines with `weights` (line,) that sum to one."""
    layers = layer_draws(record, features, joint=True)
    return layers[:, 0] + np.einsum("ak,akjd->ajd", weights @ membership_draws(record), layers[:, 1:])


def line_effects(
    record: Record, features: np.ndarray, draws: np.ndarray | slice = slice(None), joint: bool = False
) -> np.ndarray:
    """(line, feature, drug) means over these of the pooled draws."""
    members, layers = membership_draws(record)[draws], layer_draws(record, features, joint)[draws]
    added = np.tensordot(members, layers[:, 1:], axes=([0, 2], [0, 1])) / len(layers)
    return layers[:, 0].mean(axis=0) + added


def intercepts(record: Record) -> np.ndarray:
    """(pattern, drug): the mean response of a line whose features and covariates are all zero."""
    scaling, spec = record.scaling, record.spec
    means = {name: values.mean(axis=(0, 1), dtype=float) for name, values in record.variables.items()}
    zero = np.concatenate([[1.0], -scaling.column_centre * (scaling.column_sd > 0) / scaling.column_scale])
    layers = zero @ to_layers(means, spec, scaling.n_covariates)
    return (layers[0] + spec.patterns @ layers[1:]) * scaling.drug_scale + scaling.drug_centre


def _long_table(record: Record, labels: dict[str, list[str]]) -> pd.DataFrame:
    """The label columns for an array (len(labels), feature, drug) in C order."""
    features, drugs = record.scaling.features, record.scaling.drugs
    outer, feature, drug = np.indices((len(labels["cluster"]), len(features), len(drugs))).reshape(3, -1)
    columns = {name: pd.Index(values).take(outer) for name, values in labels.items()}
    return pd.DataFrame({**columns, "feature": features.take(feature), "drug": drugs.take(drug)})


def _lone_line_names(record: Record, withheld: np.ndarray) -> np.ndarray:
    names = np.full(withheld.shape, "", dtype=object)
    if record.lone_lines is not None:
        lines = np.broadcast_to(record.lone_lines, withheld.shape)[withheld]
        names[withheld] = [str(line) for line in record.responses.index[lines]]
    return names


def twin_names(record: Record) -> np.ndarray:
    leader, features = record.twins.leader, record.scaling.features
    names = np.full(len(leader), "", dtype=object)
    for head in np.flatnonzero(np.bincount(leader) > 1):
        group = sorted((str(features[j]), j) for j in np.flatnonzero(leader == head))
        for _, j in group:
            names[j] = "; ".join([name for name, other in group if other != j])
    return names

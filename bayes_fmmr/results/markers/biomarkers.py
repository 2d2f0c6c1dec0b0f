"""The table of effects with its calls, and the few features among many that a report or a screen needs."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.results import effects
from bayes_fmmr.results.clusters.memberships import memberships, unstable, untested
from bayes_fmmr.results.effects import NO_LINE, OVERALL, standard_effect
from bayes_fmmr.results.markers.credible_sets import is_clear
from bayes_fmmr.results.record import Record, pool
from bayes_fmmr.results.tables import cached, long_table, sorted_by
from bayes_fmmr.results.values import fitted_draws, leading_features
from bayes_fmmr.statistics.chance import chance_size
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL, summary
from bayes_fmmr.statistics.lone_lines import rests_on_one

NEGLIGIBLE = 0.1  # a difference of effects, in noise standard deviations for one of the feature
# A called effect has the other sign in 2.5% of the draws at most. It fails this screen once in a million.
_SCREENED_DRAWS = 64
_LEAST_AGREEMENT = 0.82
_LEAST_SHARE = 0.015  # of the draws: a feature that is a marker in fewer is not looked at
_FEW_FEATURES = 100  # all of which are looked at
_CALLABLE_FEATURES = 60  # those with the largest effects; no other comes near a call


@cached
def biomarker_table(record: Record, *, level: float = 0.9, error_rate: float = 0.05) -> pd.DataFrame:
    """A row for each cluster (and "overall"), feature and drug, the called ones first.

    `lower` and `upper` hold `level` of the posterior, `lfsr` is the probability that the sign is wrong, and
    `called` keeps the expected share of wrong signs under `error_rate`. Nothing is called in an unstable
    cluster or without a tested carrier, nor is an effect that a single line accounts for: `rests_on` then
    names the line. A feature has the joint effect of itself and any that are `together_with` it. `carriers`
    counts the screened lines that have a 0/1 feature. For a MAP, `called` means non-zero and the uncertainty
    is NaN.
    """
    return _biomarker_rows(record, record.positions, record.spec.is_mixture, level, error_rate)


def overall_calls(record: Record, features: np.ndarray) -> pd.DataFrame:
    """The called rows of the biomarker table for all lines, among the features at these positions."""
    table = _biomarker_rows(record, features, False, INTERVAL, CALL_ERROR_RATE)
    return table[table["called"]].drop(columns=["called", "rests_on"])


def _biomarker_rows(
    record: Record, features: np.ndarray, by_cluster: bool, level: float, error_rate: float
) -> pd.DataFrame:
    def summarise(block: np.ndarray) -> np.ndarray:
        if by_cluster:
            return summary(effects.effect_draws(record, block, joint=True), level)
        return summary(effects.overall_draws(record, block, joint=True)[:, None], level)

    columns = effects.estimates(record, effects.by_block(record, summarise, features), error_rate)
    called = columns["called"] & effects.is_compared(record)[features]
    if by_cluster:
        called[1:] &= ~(unstable(record)[:, None] | untested(record))[:, None]
    lone = np.where(called, effects.lone_lines(record)[features], NO_LINE)
    columns["called"] = called & (lone == NO_LINE)
    columns["together_with"] = collinear_names(record, features)[:, None]
    columns["carriers"] = record.carriers[features].astype(float)
    columns["rests_on"] = np.array([*map(str, record.responses.index), ""], object)[lone]
    clusters = [OVERALL, *record.clusters][: len(called)]
    axes = {"cluster": clusters, "feature": record.features[features], "drug": record.drugs}
    sizes = np.abs(columns["effect"]) / standard_effect(record)[features]
    return sorted_by(long_table(axes, columns), ~columns["called"], np.nan_to_num(columns["lfsr"]), -sizes)


def difference_table(record: Record, *, level: float = 0.9) -> pd.DataFrame:
    """For each two clusters, each effect's difference and the probability that it is not negligible.

    The difference is the first's less the other's, and its interval holds `level` of the posterior.
    """
    first, second = np.array(list(combinations(range(record.spec.n_clusters), 2)), int).reshape(-1, 2).T
    negligible = NEGLIGIBLE * standard_effect(record)

    def summarise(features: np.ndarray) -> np.ndarray:
        layers = effects.layer_draws(record, features, joint=True)[:, 1:]
        draws = layers[:, first] - layers[:, second]
        probability = np.mean(np.abs(draws) > negligible[features], axis=0)
        return np.stack([*summary(draws, level)[:3], probability * (np.nan if record.is_map else 1.0)])

    values = effects.by_block(record, summarise, record.positions)
    columns = dict(zip(["difference", "lower", "upper", "probability"], values, strict=True))
    columns["stable"] = ~(unstable(record)[first] | unstable(record)[second])[:, None, None]
    axes = {"cluster": record.clusters[first], "feature": record.features, "drug": record.drugs}
    table = long_table(axes, columns)
    table.insert(1, "other_cluster", record.clusters[second].repeat(negligible.size))
    return table.sort_values(["stable", "probability"], ascending=False, kind="stable", ignore_index=True)


def find_lone_lines(record: Record) -> np.ndarray:
    """(feature, drug): the one line that an effect rests on, or NO_LINE.

    IC50s have far outliers, and among hundreds of rare mutations one is often carried by such a line. The
    model then takes it for the cause and is sure of its sign, although nothing in the data repeats it.
    """
    leading = leading_features(record, _CALLABLE_FEATURES)
    layers = effects.layer_draws(effects.at_mean(record), leading.positions, joint=True)[0]
    # About the median, so that the lines without a rare mutation have no part in it.
    values = leading.values - np.median(leading.values, axis=0)
    residuals = record.responses.to_numpy() - fitted_draws(record).mean(axis=0)
    found = np.full(record.carriers.shape, NO_LINE, np.int32)
    for d, noise in enumerate(effects.noise_sd(record)):
        lines = np.flatnonzero(record.tested[:, d])
        terms = values * (layers[0, :, d] + memberships(record) @ layers[1:, :, d])
        strongest, alone = rests_on_one(
            terms[lines], residuals[lines, d], noise, record.strata.types[lines], record.sides[lines, d]
        )
        found[leading.positions[alone], d] = lines[strongest[alone]]
    return found


def few_draws(record: Record) -> Record:
    """The record with a few evenly spaced draws, enough to find the features worth a closer look."""
    return record.with_draws(lambda values: values[record.some_draws(_SCREENED_DRAWS)])


def might_be_called(draws: np.ndarray) -> np.ndarray:
    """(feature,) whether most of the `draws` (sample, feature, any) of any effect share a sign."""
    agreement = np.maximum(np.mean(draws > 0, axis=0), np.mean(draws < 0, axis=0))
    return (agreement >= _LEAST_AGREEMENT).any(axis=1)


def shortlist(record: Record) -> np.ndarray:
    """The positions of the features that may be called or be markers. Of collinear ones, only the first.

    A table of all features is slow to make for a genome, and nearly all its rows are noise.
    """
    leaders = np.unique(record.collinear.leader)
    if len(leaders) <= _FEW_FEATURES:
        return leaders
    if record.marks is not None and record.kept is not None:  # the rest have only a slight background
        leaders = np.unique(record.collinear.leader[record.kept.positions])
    draws = effects.overall_draws(few_draws(record), leaders, joint=True)
    is_often_clear = is_clear(record, leaders, draws).any(axis=2).mean(axis=0) >= _LEAST_SHARE
    is_often_marker = inclusion_counts(record) >= _LEAST_SHARE * record.n_draws
    return np.union1d(leaders[might_be_called(draws) | is_often_clear], np.flatnonzero(is_often_marker))


def inclusion_counts(record: Record) -> np.ndarray:
    """(feature,) the draws in which it marks any drug. The first of collinear ones counts for them all."""
    leader = record.collinear.leader
    if record.marks is None:
        return np.zeros(len(leader))
    samples, features, _ = record.marks.astype(int).T
    pairs = np.unique(samples * len(leader) + leader[features])
    return np.bincount(pairs % len(leader), minlength=len(leader)).astype(float)


def can_be_called(record: Record) -> np.ndarray:
    """(feature, drug): whether the effect is supported, in a fit whose chains agree."""
    return effects.is_supported(record) & (not record.run.get("unsettled"))


def collinear_with(record: Record, feature: Any) -> list[str]:
    """The names of the features that are nearly identical to this one."""
    leader = record.collinear.leader
    position = record.features.get_loc(feature)
    group = np.flatnonzero(leader == leader[position])
    return sorted(map(str, record.features[group[group != position]].tolist()))


def collinear_names(record: Record, features: np.ndarray) -> np.ndarray:
    """The column `together_with` for these positions: `collinear_with` as one text."""
    leader = record.collinear.leader
    names = np.full(len(features), "", object)
    for place in np.flatnonzero(np.bincount(leader)[leader[features]] > 1):
        names[place] = "; ".join(collinear_with(record, record.features[features[place]]))
    return names


def stands_out(record: Record, table: pd.DataFrame) -> np.ndarray:
    """For rows of the biomarker table: a posterior's calls, or a MAP's effects that chance would not give.

    A penalty tuned for prediction keeps many faint effects. One stands out if, as shrunk, it has more
    standard errors than the largest of so many effects would have on noise.
    """
    if not record.is_map:
        return table["called"].to_numpy()
    errors = effects.standard_error(record)
    feature = record.features.get_indexer(pd.Index(table["feature"]))
    drug = record.drugs.get_indexer(pd.Index(table["drug"]))
    cluster = pd.Index([OVERALL, *record.clusters]).get_indexer(pd.Index(table["cluster"]))
    shares = np.append(1.0, pool(record.lines.shares)[0])
    sizes = table["effect"].abs().to_numpy() / errors[feature, drug] * np.sqrt(shares[cluster])
    return table["called"].to_numpy() & (sizes > chance_size(errors.size))

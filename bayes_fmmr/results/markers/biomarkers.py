"""The few effects that matter among many features: those that a report leads with, and a screen weighs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.results import effects
from bayes_fmmr.results.effects import OVERALL, standard_effect
from bayes_fmmr.results.markers.credible_sets import is_clear
from bayes_fmmr.results.record import Record, evenly, pool
from bayes_fmmr.statistics.chance import chance_size
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE, INTERVAL, is_sure, summary

_TWINS_LISTED = 3
# A called effect has the other sign in 2.5% of the draws at most. It fails this screen once in a million.
_SCREENED_DRAWS = 64
_LEAST_AGREEMENT = 0.82
_LEAST_SHARE = 0.015  # of the draws: a feature that is a marker in fewer is not looked at
_FEW_FEATURES = 100  # all of which are looked at


def few_draws(record: Record) -> Record:
    """The record with a few evenly spaced draws, enough to find the features worth a closer look."""
    chosen = evenly(len(pool(record.lines.shares)), _SCREENED_DRAWS)
    variables = {name: pool(values)[None, chosen] for name, values in record.variables.items()}
    lines = replace(record.lines, shares=pool(record.lines.shares)[None, chosen])
    return replace(record, variables=variables, lines=lines)


def might_be_called(draws: np.ndarray) -> np.ndarray:
    """(feature,) whether most of the `draws` (sample, layer, feature, drug) of any effect share a sign."""
    agreement = np.maximum(np.mean(draws > 0, axis=0), np.mean(draws < 0, axis=0))
    return (agreement >= _LEAST_AGREEMENT).any(axis=(0, 2))


def shortlist(record: Record) -> np.ndarray:
    """The positions of the features that may be called or be markers. Of collinear ones, only the first.

    A table of all features takes a second for each drug of a genome, and nearly all its rows are noise.
    """
    leaders = np.unique(record.twins.leader)
    if len(leaders) <= _FEW_FEATURES:
        return leaders
    few = few_draws(record)
    if record.marks is not None and record.kept is not None:  # the rest have only a slight background
        leaders = np.unique(record.twins.leader[record.kept.positions])
    draws = effects.effect_draws(few, leaders, joint=True)[:, :1]
    is_often_clear = is_clear(record, leaders, draws[:, 0]).any(axis=2).mean(axis=0) >= _LEAST_SHARE
    is_often_marked = inclusion_counts(record) >= _LEAST_SHARE * len(pool(record.lines.shares))
    return np.union1d(leaders[might_be_called(draws) | is_often_clear], np.flatnonzero(is_often_marked))


def inclusion_counts(record: Record) -> np.ndarray:
    """(feature,) the draws in which it marks any drug. The first of collinear ones counts for them all."""
    leader = record.twins.leader
    if record.marks is None:
        return np.zeros(len(leader))
    samples, features, _ = record.marks.astype(int).T
    pairs = np.unique(samples * len(leader) + leader[features])
    return np.bincount(pairs % len(leader), minlength=len(leader)).astype(float)


def can_be_called(record: Record) -> np.ndarray:
    """(feature, drug): whether there are lines to compare, in a fit whose chains agree."""
    is_supported = ~(effects.never_compared(record) | effects.rests_on_one_line(record))
    return is_supported & (not record.run.get("unsettled"))


def overall_calls(record: Record, features: np.ndarray) -> pd.DataFrame:
    """The called rows of the biomarker table for all lines, among the features at these positions."""
    effect, lower, upper, lfsr = summary(effects.effect_draws(record, features, joint=True)[:, 0], INTERVAL)
    is_called = effect != 0 if record.is_map else is_sure(lfsr, CALL_ERROR_RATE)
    is_called &= can_be_called(record)[features]
    j, d = np.nonzero(is_called)
    columns = {
        "cluster": OVERALL,
        "feature": record.scaling.features[features[j]],
        "drug": record.scaling.drugs[d],
        "effect": effect[j, d],
        "lower": lower[j, d],
        "upper": upper[j, d],
        "lfsr": lfsr[j, d],
        "direction": effects.directions(effect[j, d], record.high_is_sensitive),
        "together_with": collinear_names(record, features)[j],
        "carriers": np.nan if record.carriers is None else record.carriers[features[j], d].astype(float),
    }
    sizes = np.abs(effect[j, d]) / standard_effect(record)[features[j], d]
    return pd.DataFrame(columns).iloc[np.lexsort([-sizes, np.nan_to_num(lfsr[j, d])])]


def collinear_with(record: Record, feature: Any) -> list[str]:
    """The names of the features that are nearly identical to this one."""
    leader, labels = record.twins.leader, record.scaling.features
    position = labels.get_loc(feature)
    others = np.flatnonzero(leader == leader[position])
    return sorted(map(str, labels[others[others != position]])) if len(others) > 1 else []


def collinear_names(record: Record, features: np.ndarray) -> np.ndarray:
    """The column `together_with` for these positions: `collinear_with` as one text."""
    leader = record.twins.leader
    names = np.full(len(features), "", object)
    for place in np.flatnonzero(np.bincount(leader)[leader[features]] > 1):
        names[place] = "; ".join(collinear_with(record, record.scaling.features[features[place]]))
    return names


def few_twins(record: Record, features: pd.Series) -> pd.Index:
    """Each of `features` once and in order, but only the first few of those that are twins."""
    names = pd.Index(features.unique())
    leaders = pd.Series(record.twins.leader[record.scaling.features.get_indexer(names)])
    return names[leaders.groupby(leaders).cumcount().to_numpy() < _TWINS_LISTED]


def stands_out(record: Record, table: pd.DataFrame) -> np.ndarray:
    """For rows of the biomarker table: a posterior's calls, or a MAP's effects that chance would not give.

    A penalty tuned for prediction keeps many faint effects. One stands out if, as shrunk, it has more
    standard errors than the largest of so many effects would have on noise.
    """
    if not record.is_map:
        return table["called"].to_numpy()
    units = standard_effect(record)
    feature = record.scaling.features.get_indexer(pd.Index(table["feature"]))
    drug = record.scaling.drugs.get_indexer(pd.Index(table["drug"]))
    cluster = pd.Index([OVERALL, *record.clusters]).get_indexer(pd.Index(table["cluster"]))
    lines = record.responses.count().to_numpy()[drug] * np.append(1.0, pool(record.lines.shares)[0])[cluster]
    sizes = table["effect"].abs().to_numpy() / units[feature, drug] * np.sqrt(lines)
    return table["called"].to_numpy() & (sizes > chance_size(units.size))

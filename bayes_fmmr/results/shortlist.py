"""The effects that a printout or a report leads with."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_fmmr.results.effects import OVERALL, standard_effect
from bayes_fmmr.results.record import Record, evenly, pool
from bayes_fmmr.statistics.chance import chance_size

_TWINS_LISTED = 3
# A called effect has the other sign in 2.5% of the draws at most. It fails this screen once in a million.
_SCREENED_DRAWS = 64
_LEAST_AGREEMENT = 0.82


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


def collinear_names(record: Record, features: np.ndarray) -> np.ndarray:
    """For each of these positions, the names of the features that are nearly identical to it, as one text."""
    leader, labels = record.twins.leader, record.scaling.features
    names = np.full(len(features), "", object)
    for place in np.flatnonzero(np.bincount(leader)[leader[features]] > 1):
        others = np.flatnonzero(leader == leader[features[place]])
        names[place] = "; ".join(sorted(map(str, labels[others[others != features[place]]])))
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

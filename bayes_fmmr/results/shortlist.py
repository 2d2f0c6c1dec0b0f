"""The effects that a printout or a report leads with."""

import numpy as np
import pandas as pd

from bayes_fmmr.results.effects import OVERALL, standard_effect
from bayes_fmmr.results.record import Record, pool
from bayes_fmmr.statistics.chance import chance_size

_TWINS_LISTED = 3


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

"""Credible sets: a few correlated features of which, very probably, at least one marks the response.

They are read off the draws, so they need no assumption about the number of markers, and hold for any prior.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_fmmr.results import effects
from bayes_fmmr.results.record import KeptFeatures, Record
from bayes_fmmr.results.tables import cached
from bayes_fmmr.results.values import leading_features

_COLUMNS = {"set": int, "feature": object, "drug": object, "probability": float, "direction": object}
_COLUMNS |= {"effect": float, "size": int, "set_probability": float}
CLEAR = 2.0  # standard errors: an effect above this is one that the data can see
PURITY = 0.5  # the least correlation within a set, as in Wang et al. (2020)
_LEAST_LEAD = 0.02  # the probability of being a marker from which a feature may begin a set


def is_clear(record: Record, features: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """For these features' overall effects `draws` (sample, feature, drug): whether each is far from zero."""
    return np.abs(draws) > CLEAR * effects.standard_error(record)[features]


def inclusion(record: Record, features: np.ndarray) -> np.ndarray:
    """(sample, feature, drug): the model's own indicators, or clear effects if its prior has none."""
    if record.marks is not None:
        return record.marked(features)
    return is_clear(record, features, effects.overall_draws(record, features))


def marker_probabilities(record: Record) -> pd.DataFrame:
    """Features x drugs: the probability of being a marker of that drug, in any cluster. NaN for a MAP.

    A shrinkage prior has no indicators, and gives that of an overall effect above two standard errors.
    """
    shares = effects.by_block(record, lambda block: inclusion(record, block).mean(axis=0), record.positions)
    return pd.DataFrame(shares * (np.nan if record.is_map else 1.0), record.features, record.drugs)


def may_share_a_set(record: Record, features: KeptFeatures) -> np.ndarray:
    """(feature, feature): whether the two correlate enough."""
    values = features.values[record.screened]
    values = values - values.mean(axis=0, dtype=float)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    return np.abs(values.T @ values) >= PURITY


@cached
def set_table(record: Record, *, coverage: float = 0.95) -> pd.DataFrame:
    """Sets of correlated features that each hold a marker of a drug with probability `coverage`.

    A row stands for one feature of one set, the strongest set first. `probability` is that this feature is a
    marker, and `effect` its overall effect if it is. A set can be sure where none of its features is. A MAP
    has no sets.
    """
    found = [] if record.is_map else sorted(_sets(record, coverage), key=lambda pair: -pair[0])
    if not found:
        return pd.DataFrame(columns=list(_COLUMNS)).astype(_COLUMNS)
    tables = [table.assign(set=number) for number, (_, table) in enumerate(found, 1)]
    return pd.concat(tables, ignore_index=True)[list(_COLUMNS)]


def _sets(record: Record, coverage: float) -> Iterator[tuple[float, pd.DataFrame]]:
    """Each set's strength, and its rows."""
    leading = leading_features(record)
    features = leading.positions
    included = inclusion(record, features) & effects.is_supported(record)[features]
    alike = may_share_a_set(record, leading)
    leaders = record.collinear.leader[features]
    for d, drug in enumerate(record.drugs):
        for members in find_sets(included[:, :, d], alike, leaders, coverage):
            own = included[:, members, d]
            together = own.astype(np.float32) @ (leaders[members, None] == leaders[members]) > 0
            draws = effects.overall_draws(record, features[members], joint=True)[..., d]
            effect = np.average(draws, axis=0, weights=together)
            columns = {
                "feature": record.features[features[members]],
                "drug": [drug] * len(members),
                "probability": own.mean(axis=0),
                "direction": effects.directions(effect, record.high_is_sensitive),
                "effect": effect,
                "size": len(members),
                "set_probability": own.any(axis=1).mean(),
            }
            sizes = effects.overall_draws(record, features[members]).mean(axis=0)
            sizes /= effects.standard_effect(record)[features[members]]
            yield np.abs(sizes[:, d]).sum(), pd.DataFrame(columns)


def find_sets(
    included: np.ndarray, alike: np.ndarray, leaders: np.ndarray, coverage: float
) -> Iterator[np.ndarray]:
    """Disjoint sets among `included` (sample, feature), each with a marker in `coverage` of the samples.

    From each likely feature in turn, a set takes in whichever `alike` feature covers most of what is left.
    Features with one of the `leaders` share their chance out, so the likeliest of them is credited with all.
    A set that needs two of them takes them all: which of hundreds the samples happen to favour is chance.
    """
    chances = included.mean(axis=0)
    free = np.ones(len(alike), bool)
    ranked = np.argsort(-chances, kind="stable")
    credit = np.bincount(leaders, chances)[leaders[ranked]] * ~pd.Index(leaders[ranked]).duplicated()
    for lead in ranked[np.maximum(chances[ranked], credit) >= _LEAST_LEAD]:
        members = [lead]
        covered = included[:, lead].copy()
        allowed = free & alike[lead]
        while free[lead] and covered.mean() < coverage:
            gains = included[~covered].sum(axis=0) * allowed
            if not gains.any():
                break
            members.append(gains.argmax())
            covered |= included[:, members[-1]]
            allowed &= alike[members[-1]]
        if free[lead] and covered.mean() >= coverage:
            taken = free & (np.bincount(leaders[members], minlength=leaders.max() + 1)[leaders] > 1)
            taken[members] = True
            free &= ~taken
            yield ranked[taken[ranked]]

"""Credible sets: a few correlated features of which, very probably, at least one marks the response.

They are read off the draws, so they need no assumption about the number of markers, and hold for any prior.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_fmmr.errors import InputError
from bayes_fmmr.results import effects
from bayes_fmmr.results.record import Record

COLUMNS = ["set", "feature", "drug", "probability", "direction", "effect", "size", "set_probability"]
CLEAR = 2.0  # standard errors: an effect above this is one that the data can see
PURITY = 0.5  # the least correlation within a set, as in Wang et al. (2020)
_CANDIDATES, _LEAST_LEAD = 300, 0.02


def is_clear(record: Record, features: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """For these features' overall effects `draws` (sample, feature, drug): whether each is far from zero."""
    errors = effects.standard_effect(record)[features] / np.sqrt(record.responses.count().to_numpy())
    return np.abs(draws) > CLEAR * errors


def inclusion(record: Record, features: np.ndarray) -> np.ndarray:
    """(sample, feature, drug): the model's own indicators, or clear effects if its prior has none."""
    if record.marks is not None:
        return record.marked(features)
    return is_clear(record, features, effects.effect_draws(record, features)[:, 0])


def marker_probabilities(record: Record) -> np.ndarray:
    """(feature, drug). NaN for a MAP."""
    shares = effects.by_block(record, lambda j: inclusion(record, j).mean(axis=0))
    return shares * (np.nan if record.is_map else 1.0)


def set_table(record: Record, coverage: float) -> pd.DataFrame:
    """A row for each feature of each set, the surest and smallest sets first. A MAP has none."""
    if record.kept is None and not record.is_map:
        raise InputError("This fit was saved without the features' values, which sets need. Fit it again.")
    found = []
    if record.kept is not None and not record.is_map:
        leading = effects.among_first(record, record.kept.positions, _CANDIDATES)
        features, values = record.kept.positions[leading], record.kept.values[record.screened][:, leading]
        draws, clear = effects.effect_draws(record, features)[:, 0], inclusion(record, features)
        clear &= ~(effects.rests_on_one_line(record) | effects.never_compared(record))[features]
        standard = values - values.mean(axis=0, dtype=float)
        standard /= np.maximum(np.linalg.norm(standard, axis=0), 1e-300)
        alike = np.abs(standard.T @ standard) >= PURITY
        strength = np.abs(draws.mean(axis=0)) / effects.standard_effect(record)[features]
        twins, joint = record.twins.leader[features], effects.effect_draws(record, features, joint=True)[:, 0]
        for d, drug in enumerate(record.scaling.drugs):
            for members in find_sets(clear[:, :, d], alike, twins, coverage):
                own = clear[:, members, d]
                marked = own.astype(np.float32) @ (twins[members, None] == twins[members]) > 0  # or a twin is
                effect = np.sum(joint[:, members, d] * marked, axis=0) / marked.sum(axis=0)
                columns = {
                    "feature": record.scaling.features[features[members]],
                    "drug": [drug] * len(members),
                    "probability": own.mean(axis=0),
                    "direction": np.where((effect > 0) == record.high_is_sensitive, "sensitive", "resistant"),
                    "effect": effect,
                    "size": len(members),
                    "set_probability": own.any(axis=1).mean(),
                }
                found.append((-strength[members, d].sum(), pd.DataFrame(columns)))
    tables = [table.assign(set=n) for n, (_, table) in enumerate(sorted(found, key=lambda pair: pair[0]), 1)]
    if not tables:
        kinds = dict.fromkeys(("probability", "effect", "set_probability"), float) | {"set": int, "size": int}
        return pd.DataFrame(columns=COLUMNS).astype(kinds)
    return pd.concat(tables, ignore_index=True)[COLUMNS]


def find_sets(
    clear: np.ndarray, alike: np.ndarray, twins: np.ndarray, coverage: float
) -> Iterator[np.ndarray]:
    """Disjoint sets of columns of `clear` (sample, feature), each with a mark in `coverage` of the samples.

    From each likely feature in turn, a set takes in whichever `alike` feature covers most of what is left.
    Features with one label in `twins` share their chance out, so the likeliest of them is credited with all.
    A set that needs two of them takes them all: which of hundreds the samples happen to favour is chance.
    """
    chances, free = clear.mean(axis=0), np.ones(len(alike), bool)
    ranked = np.argsort(-chances, kind="stable")
    credit = np.bincount(twins, chances)[twins[ranked]] * ~pd.Index(twins[ranked]).duplicated()
    for lead in ranked[np.maximum(chances[ranked], credit) >= _LEAST_LEAD]:
        members, covered, allowed = [lead], clear[:, lead].copy(), free & alike[lead]
        while free[lead] and covered.mean() < coverage:
            gains = clear[~covered].sum(axis=0) * allowed
            if not gains.any():
                break
            members.append(gains.argmax())
            covered |= clear[:, members[-1]]
            allowed &= alike[members[-1]]
        if free[lead] and covered.mean() >= coverage:
            taken = free & (np.bincount(twins[members], minlength=twins.max() + 1)[twins] > 1)
            taken[members] = True
            free &= ~taken
            yield ranked[taken[ranked]]

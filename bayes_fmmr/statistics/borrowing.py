"""The prior of a whole screen, in which groups of drugs lend each other strength.

A group's fit starts every feature of a source at one chance of being a marker. In a screen, most features
mark nothing. One that does has a first group, which may be any, and then marks each other group with a chance
that rises with what it does to the rest, and above all to that group's relatives.

Whether a feature marks anything rests on the mean of its Bayes factors. A mean stays valid however the drugs'
noise is correlated: a feature that follows general sensitivity by chance gains nothing by doing so in all.
"""

from typing import Any

import numpy as np
from scipy import sparse

_PRIOR_FEATURES = 20  # a share of markers starts as one in this many, which matters only among few features
_ROUNDS = 30
_TOLERANCE = 1e-5
_BLOCK = 200_000  # features times groups that are worked on at once


def marking_chances(factors: np.ndarray, similarity: Any) -> tuple[np.ndarray, np.ndarray]:
    """(feature,) the probability of marking any group, and (feature, group) that of marking each.

    `factors` (feature, group) are Bayes factors. `similarity` (group, group), which may be sparse, has in
    each column how alike the others' drugs are to that group's.
    """
    marks_any = _marks_any(factors.mean(axis=1, dtype=float))
    weights = _weights_of_relatives(similarity)
    chances = np.empty_like(factors)
    step = max(_BLOCK // factors.shape[1], 1)
    for start in range(0, len(factors), step):
        rows = slice(start, start + step)
        chances[rows] = marks_any[rows, None] * _given_a_marker(factors[rows].astype(float), weights)
    return marks_any, chances


def screen_chances(
    chances: np.ndarray, sources: np.ndarray, similarity: Any, least_odds: sparse.csr_array | None = None
) -> np.ndarray:
    """(feature, group): the probability of marking the group, from its `chances` in the group's own fit.

    Each of `sources` (feature,) has its own shares of markers. With one group, nothing changes.
    `least_odds` (feature, group) are the odds where those are longer than `chances` show.
    """
    found = np.empty_like(chances)
    for source in np.unique(sources):
        rows = np.flatnonzero(sources == source)
        factors = _odds(chances[rows])
        if least_odds is not None:
            least = least_odds[rows].tocoo()
            np.maximum.at(factors, (least.row, least.col), least.data)
        factors /= _odds(_share(chances[rows]))
        found[rows] = marking_chances(factors, similarity)[1]
    return found


def _odds(chances: np.ndarray) -> np.ndarray:
    return chances / (1 - chances)


def _share(chances: np.ndarray) -> np.ndarray:
    """Of markers among the features, which run along the first axis."""
    return (chances.sum(axis=0, dtype=float) + 1) / (len(chances) + _PRIOR_FEATURES)


def _marks_any(factors: np.ndarray) -> np.ndarray:
    """(feature,) with the share of such features estimated by EM."""
    chances = np.zeros(len(factors))
    for _ in range(10 * _ROUNDS):  # where factors are near one, EM is slow
        odds = _odds(_share(chances)) * factors
        chances = odds / (1 + odds)
    return chances


def _weights_of_relatives(similarity: Any) -> sparse.csc_array:
    """(group, group): the variance that each other group shares with the column's.

    Weights that sum to less than one stay so: a group without relatives borrows from none.
    """
    related = sparse.csc_array(similarity).maximum(0.0).power(2)
    related = sparse.csc_array(sparse.triu(related, 1) + sparse.tril(related, -1))
    return sparse.csc_array(related.multiply(1 / np.maximum(related.sum(axis=0), 1.0)))


def _given_a_marker(factors: np.ndarray, weights: sparse.csc_array) -> np.ndarray:
    """(feature, group) by mean-field updates.

    A group's prior chance is the mean of three: that of one group in the screen, the feature's rate over the
    other groups, and its rate over those weighted by the variance that they share with this one.
    """
    n_groups = factors.shape[1]
    chances = first = factors / factors.sum(axis=1, keepdims=True)
    for _ in range(_ROUNDS):
        in_others = (chances.sum(axis=1, keepdims=True) - chances) / max(n_groups - 1, 1)
        odds = _odds((1 / n_groups + in_others + chances @ weights) / 3) * factors
        previous, chances = chances, first + (1 - first) * odds / (1 + odds)
        if np.abs(chances - previous).max() < _TOLERANCE:
            break
    return chances

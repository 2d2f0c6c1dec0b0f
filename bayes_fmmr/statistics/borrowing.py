"""The prior of a whole screen, in which groups of drugs lend each other strength.

A group's fit starts every feature of a source at one chance of being a marker. In a screen, most features
mark nothing. One that does has a first group, which may be any, and then marks each other group with a chance
that rises with what it does to the rest, and above all to that group's relatives.

Whether a feature marks anything rests on the mean of its Bayes factors. A mean stays valid however the drugs'
noise is correlated: a feature that follows general sensitivity by chance gains nothing by doing so in all.
"""

import numpy as np

_PRIOR_FEATURES = 20  # a share of markers starts as one in this many, which matters only among few features
_ROUNDS = 30


def marking_chances(factors: np.ndarray, similarity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(feature,) the probability of marking any group, and (feature, group) that of marking each.

    `factors` (feature, group) are Bayes factors, and `similarity` (group, group) how alike their drugs are.
    """
    marks_any, related = _marks_any(factors.mean(axis=1)), np.maximum(similarity, 0.0) ** 2
    return marks_any, marks_any[:, None] * _given_a_marker(factors, related)


def screen_chances(chances: np.ndarray, sources: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    """(feature, group): the probability of marking the group, from its `chances` in the group's own fit.

    Each of `sources` (feature,) has its own shares of markers. With one group, nothing changes.
    """
    found = np.empty(chances.shape)
    for source in np.unique(sources):
        own = chances[sources == source]
        found[sources == source] = marking_chances(_odds(own) / _odds(_share(own)), similarity)[1]
    return found


def _odds(chances: np.ndarray) -> np.ndarray:
    return chances / (1 - chances)


def _share(chances: np.ndarray) -> np.ndarray:
    """Of markers among the features, which run along the first axis."""
    return (chances.sum(axis=0) + 1) / (len(chances) + _PRIOR_FEATURES)


def _marks_any(factors: np.ndarray) -> np.ndarray:
    """(feature,) with the share of such features estimated by EM."""
    chances = np.zeros(len(factors))
    for _ in range(10 * _ROUNDS):  # where factors are near one, EM is slow
        odds = _odds(_share(chances)) * factors
        chances = odds / (1 + odds)
    return chances


def _given_a_marker(factors: np.ndarray, related: np.ndarray) -> np.ndarray:
    """(feature, group) by mean-field updates.

    A group's prior chance is the mean of three: that of one group in the screen, the feature's rate over the
    other groups, and its rate over those weighted by the variance that they share with this one.
    """
    n_groups = len(related)
    others = 1 - np.eye(n_groups)
    related = others * related
    # Weights that sum to less than one stay so: a group without relatives borrows from none.
    weights = others / max(n_groups - 1, 1) + related / np.maximum(related.sum(axis=0), 1.0)
    chances = first = factors / factors.sum(axis=1, keepdims=True)
    for _ in range(_ROUNDS):
        odds = _odds((1 / n_groups + chances @ weights) / 3) * factors
        chances = first + (1 - first) * odds / (1 + odds)
    return chances

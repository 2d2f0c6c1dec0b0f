"""A model of the whole screen's markers, in which drugs lend each other strength.

Most features mark no drug. One that does has a first drug, which may be any, and then marks each other drug
with a chance that rises with what it does to the rest, and above all to that drug's relatives. Whether a
feature marks any drug rests on the mean of its Bayes factors, for each drug alone and with its relatives. A
mean stays valid however the drugs' noise is correlated: a feature that follows general sensitivity by chance
does not gain from doing so in every drug.
"""

import numpy as np
from scipy.special import ndtr

_SIZES = (2.0, 4.0, 8.0)  # of a true effect, in standard errors: from slight to plain
_LARGEST_Z = 20.0  # beyond any doubt, and short of overflow
_PRIOR_FEATURES = 20  # the share of features that mark a drug starts as one in this many
_ROUNDS = 30


def sign_probabilities(
    z: np.ndarray, kinds: np.ndarray, similarity: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """(2, feature, drug): that the effect is positive, and that it is negative.

    `z` is (feature, drug). Each of `kinds` has its own share of markers. `similarity` and `noise` are
    (drug, drug): how alike the mechanisms are, and the correlations of z for a feature without effect.
    """
    related = np.maximum(similarity, 0.0) ** 2  # the share of their variance that two drugs have in common
    spread = np.sqrt(np.sum(related * (noise @ related), axis=0))
    alone, together = bayes_factors(z), bayes_factors(z @ related / np.where(spread > 0, spread, 1.0))
    overall, marks_any = (alone + together).mean(axis=(0, 2)) / 2, np.zeros(len(z))
    for kind in np.unique(kinds):
        marks_any[kinds == kind] = _marks_any(overall[kinds == kind])
    return marks_any[:, None] * _given_a_marker(alone, related)


def bayes_factors(z: np.ndarray) -> np.ndarray:
    """(2, ...): for a positive and for a negative effect against none, under a mixture of half-normals."""
    z, total = np.clip(z.astype(float), -_LARGEST_Z, _LARGEST_Z), np.zeros((2, *z.shape))
    for size in _SIZES:
        shrunk = z * size / np.sqrt(1 + size**2)
        total += 2 * np.exp(shrunk**2 / 2) / np.sqrt(1 + size**2) * ndtr(np.array([shrunk, -shrunk]))
    return total / len(_SIZES)


def _marks_any(factors: np.ndarray) -> np.ndarray:
    """(feature,) with the share of such features estimated by EM."""
    share = 1 / _PRIOR_FEATURES
    for _ in range(_ROUNDS):
        probabilities = share * factors / (1 - share + share * factors)
        share = (probabilities.sum() + 1) / (len(factors) + _PRIOR_FEATURES)
    return probabilities


def _given_a_marker(factors: np.ndarray, related: np.ndarray) -> np.ndarray:
    """(2, feature, drug) by mean-field updates.

    A drug's prior chance is the mean of three: that of one drug in the screen, the feature's rate over the
    other drugs, and its rate over those weighted by the variance that they share with this one.
    """
    n_drugs = len(related)
    others = 1 - np.eye(n_drugs)
    related = others * related
    # Weights that sum to less than one stay so: a drug without relatives borrows from none.
    weights = others / max(n_drugs - 1, 1) + related / np.maximum(related.sum(axis=0), 1.0)
    probabilities = first = factors / factors.sum(axis=(0, 2), keepdims=True)
    for _ in range(_ROUNDS):
        prior = (0.5 / n_drugs + probabilities @ weights) / 3
        odds = prior * factors
        follows = odds / (np.maximum(1 - prior.sum(axis=0), 1e-12) + odds.sum(axis=0))
        probabilities = first + (1 - first.sum(axis=0)) * follows
    return probabilities

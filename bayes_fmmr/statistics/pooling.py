"""From the slopes within cancer types to partially pooled effects, and to the types that surely differ."""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from bayes_fmmr.statistics.chance import chance_size
from bayes_fmmr.statistics.regression import ratio
from bayes_fmmr.statistics.slopes import APART, Slopes

_SPREADS = np.geomspace(0.02, 50, 24)  # the SD between types, in units of its prior's scale


class Family(NamedTuple):
    """What the tests of one table share the error rate with.

    A feature whose own effect chance could give is one of all the features, and shares with them all. Else
    a drug without any marker would spend the whole rate on noise.
    """

    weight: float  # of the table's features
    whole_weight: float  # with one for each feature that was passed over
    chance: float  # the standard errors above which an effect is clear


class Pooled:
    """The types' effects are normal about a mean, with a flat prior on it and a half-Cauchy on their SD.

    Given the SD all is normal, so the posterior is a mixture over a grid of SDs. Results are (feature, type).
    """

    def __init__(self, slopes: Slopes) -> None:
        self.slopes, self.informed = slopes, slopes.information > 0
        observed = slopes.common[:, None] + ratio(slopes.score, slopes.information)
        precision = ratio(slopes.information**2, slopes.variance)
        # An effect that the data could not tell from nothing may still differ by that much.
        scale = APART * np.sqrt(slopes.common**2 + _common_variance(slopes))
        between = np.square(_SPREADS[:, None] * scale)[:, :, None]
        self._shrinkage = 1 / (1 + between * precision)  # (SD, feature, type)
        weights = precision * self._shrinkage
        self._mean_variance = ratio(1.0, weights.sum(axis=2, keepdims=True))
        mean = np.sum(weights * observed, axis=2, keepdims=True) * self._mean_variance
        misfit = np.sum(weights * (observed - mean) ** 2 - np.log(self._shrinkage), axis=2, keepdims=True)
        evidence = (np.log(np.where(self._mean_variance > 0, self._mean_variance, 1.0)) - misfit) / 2
        self._chances = softmax(evidence - np.log(_SPREADS + 1 / _SPREADS)[:, None, None], axis=0)
        self._means = observed + self._shrinkage * (mean - observed)
        self._own_variances = between * self._shrinkage
        self._variances = (
            self._own_variances + self._shrinkage**2 * self._mean_variance + slopes.overlap_variance[:, None]
        )

    @cached_property
    def effect(self) -> np.ndarray:
        return np.sum(self._chances * self._means, axis=0)

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Of the normal with the posterior's mean and variance."""
        variance = np.sum(self._chances * (self._variances + (self._means - self.effect) ** 2), axis=0)
        reach = ndtri((1 + level) / 2) * np.sqrt(variance)
        return self.effect - reach, self.effect + reach

    @cached_property
    def lfsr(self) -> np.ndarray:
        """The probability that the effect's sign is wrong."""
        distances = ratio(np.sign(self.effect) * self._means, np.sqrt(self._variances))
        return np.sum(self._chances * ndtr(-distances), axis=0)

    @cached_property
    def difference(self) -> np.ndarray:
        """The effect less the mean of the other types', each weighed by its information."""
        information = self.slopes.information
        others = _others(information)
        return (others > 0) * (self.effect - ratio(_others(information * self.effect), others))

    @cached_property
    def rank_statistic(self) -> np.ndarray:
        """A standard normal if the type's slope is that of the other types together."""
        slopes = self.slopes
        own, others = slopes.information, _others(slopes.information)
        contrast = slopes.rank_score * others - _others(slopes.rank_score) * own
        variance = slopes.rank_variance * others**2 + _others(slopes.rank_variance) * own**2
        return ratio(contrast, np.sqrt(variance))

    @property
    def p_value(self) -> np.ndarray:
        return 2 * ndtr(-np.abs(self.rank_statistic))

    def verdicts(self, family: Family, error_rate: float) -> tuple[np.ndarray, np.ndarray]:
        """Where the effect is surely stronger than in the other types, and where surely weaker.

        `error_rate` is the chance of any false mark of either kind in the family, each taken alone. The tests
        share it by Bonferroni's rule with unequal shares.
        """
        slopes, statistic = self.slopes, self.rank_statistic
        shares = slopes.information * _others(slopes.information)
        total = np.where(fitted_sizes(slopes) > family.chance, family.weight, family.whole_weight)[:, None]
        rates = error_rate * ratio(shares, total * shares.sum(axis=1, keepdims=True))
        weights = _test_weights(slopes)[:, None]
        same_way = statistic * slopes.fitted[:, None] > 0
        one_sided = np.where(statistic * self.difference > 0, self.p_value / 2, 1.0)
        # A type can also be stronger in the other direction, which gets half of the weight of no effect.
        stronger = one_sided < rates * np.where(same_way, weights - 0.5, 0.5)
        stronger &= (self.difference * self.effect > 0) & (self.lfsr <= error_rate / 2)
        against = ~same_way & (self.difference * (self.effect - self.difference) < 0)
        return stronger, against & ~stronger & (one_sided < rates * weights)

    def probability_of_no_lead(self, feature: int, leader: int) -> np.ndarray:
        """(type,) the probability that the leader's effect goes no further in its direction than each."""
        means, shrinkage, own = (e[:, feature] for e in (self._means, self._shrinkage, self._own_variances))
        gaps = np.sign(self.effect[feature, leader]) * (means[:, [leader]] - means)
        shared = (shrinkage[:, [leader]] - shrinkage) ** 2 * self._mean_variance[:, feature]
        return np.sum(self._chances[:, feature] * ndtr(-gaps / np.sqrt(own[:, [leader]] + own + shared)), 0)


def family_of(slopes: Collection[Slopes], n_features: int) -> Family:
    """Of one table: the slopes of each of its drugs, whose features were picked from so many."""
    weight = float(sum(_test_weights(each).sum() for each in slopes))
    passed_over = sum(max(n_features - len(each.fitted), 0) for each in slopes)
    return Family(weight, weight + passed_over, chance_size(n_features))


def _test_weights(slopes: Slopes) -> np.ndarray:
    """(feature,) its weight in Bonferroni's rule, which is larger where a difference could be seen.

    The effect in all lines says nothing of how the types scatter about it, so it may set the shares.
    """
    testable = np.count_nonzero(slopes.information, axis=1) > 1
    return testable * (1 + fitted_sizes(slopes) ** 2)


def fitted_sizes(slopes: Slopes) -> np.ndarray:
    """(feature,) the fit's effects, in standard errors."""
    return ratio(np.abs(slopes.fitted), np.sqrt(_common_variance(slopes)))


def _common_variance(slopes: Slopes) -> np.ndarray:
    return ratio(slopes.variance.sum(axis=1), slopes.information.sum(axis=1) ** 2) + slopes.overlap_variance


def _others(values: np.ndarray) -> np.ndarray:
    """For each type, the sum over the rest."""
    return values @ (1 - np.eye(values.shape[1]))

"""The share of a normal likelihood's evidence that holds, against shuffles of the residuals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayes_fmmr.statistics.tails import evidence_share

N, SHUFFLES = 400, 500_000
ONE_TYPE = np.zeros(N, int)
RANKS = (np.arange(N) + 0.5) / N


def standard(values):
    return (values - values.mean()) / values.std()


def on_carriers(residuals, carriers):
    """The z statistic of a 0/1 feature, and the share of its evidence."""
    design = standard(np.isin(np.arange(N), carriers))
    return design @ residuals / np.sqrt(N), evidence_share(design, residuals, ONE_TYPE)


@pytest.mark.parametrize("noise", [stats.expon(), stats.t(3), stats.lognorm(1)], ids=["skewed", "t", "long"])
def test_what_is_left_of_a_rare_features_evidence_is_its_p_value_among_shuffles(noise):
    residuals = standard(noise.ppf(RANKS))
    carriers = [399, 398, 300, 200]
    z, share = on_carriers(residuals, carriers)
    drawn = np.random.default_rng(0).integers(N, size=(SHUFFLES, len(carriers)))
    shuffles = drawn[(np.diff(np.sort(drawn), axis=1) > 0).all(axis=1)]
    p_value = np.mean(residuals[shuffles].sum(axis=1) >= residuals[carriers].sum())
    assert stats.norm.sf(z) < p_value / 100
    assert 1 < stats.norm.sf(z * np.sqrt(share)) / p_value < 4


def test_normal_noise_keeps_its_evidence():
    z, share = on_carriers(standard(stats.norm.ppf(RANKS)), np.arange(300, 400, 5))
    assert z > 5 and share > 0.97


def test_a_long_tail_counts_against_a_rare_feature_and_not_a_common_one():
    residuals = standard(stats.lognorm(1).ppf(RANKS))
    assert on_carriers(residuals, [398, 399])[1] < 0.3
    z, share = on_carriers(residuals, np.r_[0:340:2, 340:400])
    assert z > 5 and share > 0.9


def test_the_short_tail_loses_nothing():
    z, share = on_carriers(standard(stats.expon.ppf(RANKS)), np.arange(20))
    assert z < -4 and share == 1


def test_a_noisy_type_counts_against_the_features_that_vary_in_it():
    rng, types = np.random.default_rng(0), np.arange(N) % 4
    residuals = rng.normal(size=N) * np.where(types == 0, 2.0, 1.0)
    designs = [(rng.normal(size=N) + 0.5 * residuals) * (types == own) for own in (0, 1)]
    inside, outside = (evidence_share(design, residuals, types) for design in designs)
    assert inside == pytest.approx(residuals.var() / residuals[types == 0].var(), abs=0.08)
    assert outside == 1


@given(st.integers(0, 1000))
def test_the_order_of_the_lines_the_units_and_the_types_codes_change_nothing(seed):
    rng = np.random.default_rng(seed)
    residuals, types, order = rng.standard_t(3, 150), rng.integers(4, size=150), rng.permutation(150)
    design = standard(rng.exponential(size=150) + 0.3 * residuals)
    other = evidence_share(3 * design[order], 5 * residuals[order], 9 - types[order])
    assert other == pytest.approx(evidence_share(design, residuals, types))

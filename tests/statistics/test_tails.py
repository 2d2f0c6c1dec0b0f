"""Bayes factors against shuffles of the lines, beside enumeration and the normal likelihood."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from bayes_fmmr.statistics.tails import permutation_log_factors

SCALES = np.array([0.2, 0.6, 2.0])


def log_factors(values, residuals, scales=SCALES):
    """(scale,) for one feature, and residuals (effect, line)."""
    return permutation_log_factors(values[None], [np.atleast_2d(residuals)[None]], scales)[0, :, 0]


def normal_log_factors(values, residuals, scales=SCALES):
    values = values - values.mean()
    widening = 1 + scales[:, None] ** 2 * (values @ values)
    explained = (np.atleast_2d(residuals) @ values * scales[:, None]) ** 2 / widening
    return 0.5 * np.sum(explained - np.log(widening), axis=1)


@pytest.mark.parametrize("shift", [0, 2, 3])
def test_they_are_those_of_the_conditional_likelihood_by_enumeration(shift):
    carriers = 1.0 * (np.arange(40) < 3)
    residuals = np.random.default_rng(0).standard_t(3, 40) + shift * carriers
    sums = residuals[list(combinations(range(40), 3))].sum(axis=1)
    slopes = np.linspace(-10, 10, 401)
    likelihood = slopes * (residuals @ carriers) - logsumexp(np.outer(slopes, sums), axis=1, b=1 / len(sums))
    priors = stats.norm.pdf(slopes, scale=SCALES[:, None]) * (slopes[1] - slopes[0])
    assert log_factors(carriers, residuals) == pytest.approx(logsumexp(likelihood, axis=1, b=priors), abs=0.5)


def test_normal_noise_keeps_its_evidence():
    rng = np.random.default_rng(0)
    values = rng.normal(size=1000)
    residuals = rng.normal(size=(6, 1000)) + 0.08 * values
    residuals = np.linalg.solve(np.linalg.cholesky(np.cov(residuals)), residuals)
    expected = normal_log_factors(values, residuals)
    assert expected[0] > 5
    assert log_factors(values, residuals) == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("noise", [stats.expon(), stats.t(3), stats.lognorm(1)], ids=["skewed", "t", "long"])
def test_their_mean_over_shuffles_is_one_where_the_normals_is_huge(noise):
    residuals = stats.zscore(noise.ppf((np.arange(100) + 0.5) / 100))
    pairs = np.eye(100)[list(combinations(range(100), 2))].sum(axis=1)
    found = permutation_log_factors(pairs, [np.tile(residuals, (len(pairs), 1, 1))], SCALES)[0]
    means = np.exp(found).mean(axis=1)
    assert means[:2] == pytest.approx(1, abs=0.1)
    assert 0.5 < means[2] < 2  # Laplace's method is rough where two carriers are separated from the rest
    assert np.mean([np.exp(normal_log_factors(pair, residuals)[-1]) for pair in pairs]) > 3


def test_one_far_line_proves_no_more_than_the_number_of_lines():
    residuals = np.append(np.random.default_rng(0).normal(size=399), 20.0)
    carriers = 1.0 * (np.arange(400) >= 397)
    assert normal_log_factors(carriers, residuals).max() > 40
    assert log_factors(carriers, residuals).max() < np.log(400)


@given(st.integers(0, 1000))
def test_the_order_of_the_lines_and_the_units_change_nothing(seed):
    rng = np.random.default_rng(seed)
    residuals, order = rng.standard_t(3, (2, 150)), rng.permutation(150)
    values = rng.exponential(size=150) + 0.2 * residuals[0]
    other = log_factors(4 * values[order] + 1, residuals[:, order] / 4)
    assert other == pytest.approx(log_factors(values, residuals), abs=0.02)

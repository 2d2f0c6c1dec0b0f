"""A line's likelihood against SciPy's densities, and its derivatives against finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import logsumexp

from bayes_fmmr.inference.ep.likelihood import (
    Mixture,
    Responses,
    member_log_ratios,
    pattern_densities,
    probit_terms,
)
from bayes_fmmr.model.patterns import pattern_matrix

# Complete, with a gap, with one drug, with an upper limit, and with a gap and a lower limit.
VALUES = np.array(
    [[0.3, -1.2, 0.5], [-2.0, np.nan, 0.1], [np.nan, np.nan, -1.5], [-0.7, 0.4, 0.2], [-1.0, 0.6, np.nan]]
)
SIDES = np.array([[0, 0, 0], [0, 0, 0], [0, 0, 0], [0, 1, 0], [-1, 0, 0]])
MEAN = np.linspace(-0.5, 0.5, 15).reshape(5, 3)
NOISE = np.array([[1.0, 0.5, 0.2], [0.5, 1.5, 0.6], [0.2, 0.6, 0.8]])
PATTERNS = pattern_matrix(2, True, True)
EFFECTS, SPREADS = np.array([[-2.0, -1.0, 0.0], [0.3, -0.5, -1.5]]), np.array([0.3, 0.6])
GATES = np.array([0.3, 0.15])
CHANCES = stats.bernoulli(GATES).pmf(PATTERNS).prod(axis=1)
STEP = 1e-5


def mixture(mean=MEAN, noise=NOISE, sides=SIDES):
    responses = Responses.of(VALUES.T, sides.T)
    parts = pattern_densities(responses, mean, np.tile(noise, (5, 1, 1)), PATTERNS, EFFECTS, SPREADS)
    return Mixture(parts, np.tile(np.log(CHANCES)[:, None], 5))


def by_scipy(line, pattern):
    """The density of the measured drugs, integrated beyond the limit of a censored one."""
    tested = ~np.isnan(VALUES[line])
    depths = EFFECTS * (pattern * SPREADS)[:, None]
    covariance = (NOISE + depths.T @ depths)[np.ix_(tested, tested)]
    normal = stats.multivariate_normal((MEAN[line] + pattern @ EFFECTS)[tested], covariance)
    values, sides = VALUES[line, tested], SIDES[line, tested]
    if not sides.any():
        return normal.logpdf(values)
    return np.log(integrate.quad(lambda beyond: normal.pdf(values + beyond * sides), 0, 30)[0])


@pytest.fixture(scope="module")
def densities():
    return np.array([[by_scipy(line, pattern) for line in range(5)] for pattern in PATTERNS])


def test_the_density_with_gaps_limits_and_patterns_is_scipys(densities):
    assert_allclose(mixture().conditional, densities, atol=1e-7)
    assert_allclose(mixture().log_density, logsumexp(densities, axis=0, b=CHANCES[:, None]), atol=1e-7)


def test_two_limits_in_one_line_are_close_to_the_normal_integral():
    sides = np.zeros((5, 3), int)
    sides[0] = -1
    exact = stats.multivariate_normal(MEAN[0], NOISE, seed=0).logcdf(VALUES[0])
    assert mixture(sides=sides).conditional[0, 0] == pytest.approx(exact, abs=0.03)


def test_the_evidence_for_membership_sums_the_other_cluster_out(densities):
    for k, found in enumerate(member_log_ratios(mixture(), PATTERNS)):
        inside = PATTERNS[:, k] == 1
        members = CHANCES[inside] @ np.exp(densities[inside]) / GATES[k]
        others = CHANCES[~inside] @ np.exp(densities[~inside]) / (1 - GATES[k])
        assert_allclose(found, np.log(members / others), atol=1e-7)


def test_the_score_and_the_curvature_are_the_derivatives_in_the_mean():
    at = mixture()
    for d, step in enumerate(STEP * np.eye(3)):
        above, below = mixture(MEAN + step), mixture(MEAN - step)
        assert_allclose(at.score[:, d], (above.log_density - below.log_density) / (2 * STEP), atol=1e-6)
        assert_allclose(
            (at.precision - at.lost_information)[:, d], (below.score - above.score) / (2 * STEP), atol=1e-6
        )


def test_the_curvature_is_changed_only_to_keep_it_positive():
    between = mixture(MEAN + 1.0, 0.1 * NOISE)
    assert np.linalg.eigvalsh(between.precision - between.lost_information).min() < -0.1
    assert np.linalg.eigvalsh(between.curvature).min() > -1e-6
    wide = mixture(noise=5 * NOISE)
    assert_allclose(wide.curvature, wide.precision - wide.lost_information, atol=1e-9)


def test_the_gradient_in_the_noise_is_its_derivative():
    direction = np.array([[1.0, -0.4, 0.7], [-0.4, 0.5, 0.2], [0.7, 0.2, -0.8]])
    above, below = (mixture(noise=NOISE + sign * STEP * direction).log_density.sum() for sign in (1, -1))
    assert np.sum(mixture().covariance_score * direction) == pytest.approx((above - below) / (2 * STEP))


@given(st.floats(-4, 4), st.floats(0.01, 3), st.floats(-6, 6))
def test_a_gates_score_and_curvature_are_those_of_its_integral(mean, variance, log_ratio):
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    scores = mean + 1e-3 * np.array([[-1], [0], [1]]) + np.sqrt(variance) * nodes
    below, at, above = np.log((stats.norm.sf(scores) + stats.norm.cdf(scores) * np.exp(log_ratio)) @ weights)
    expected = (above - below) / 2e-3, (2 * at - above - below) / 1e-6
    assert_allclose(probit_terms(*np.array([mean, variance, log_ratio])), expected, atol=1e-5)

"""The excess of evidence that real noise gives by chance."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_fmmr.statistics.tails import excess_evidence

ONE_TYPE = np.zeros(400, int)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_normal_noise_has_next_to_none(rng):
    assert excess_evidence(rng.normal(size=(300, 400)), rng.normal(size=(2, 400)), ONE_TYPE).mean() < 0.3


def test_a_lone_carrier_has_what_the_farthest_line_would_give_it(rng):
    y = rng.normal(size=40)
    y[0] = 12.0
    r = np.corrcoef(np.eye(40)[0], y)[0, 1]
    normal = np.square(rng.normal(size=(2000, 4000))).max(axis=1).mean()
    found = excess_evidence(np.eye(40)[[7]], y[None], np.zeros(40, int))
    np.testing.assert_allclose(found, (-38 * np.log(1 - r**2) - normal) / 2, atol=0.15)


def test_a_long_tail_counts_against_rare_features_and_not_common_ones(rng):
    rare, common = 1.0 * (rng.random((2, 100, 400)) < np.array([0.01, 0.5])[:, None, None])
    y = rng.lognormal(size=(1, 400))
    assert (
        np.median(excess_evidence(rare, y, ONE_TYPE))
        > 3
        > 10 * np.median(excess_evidence(common, y, ONE_TYPE))
    )


def test_a_noisy_type_counts_against_the_features_that_vary_in_it(rng):
    types, X = np.arange(400) % 4, rng.normal(size=(2, 50, 400))
    y = rng.normal(size=(1, 400)) * np.where(types == 0, 2, 1)
    inside, outside = (excess_evidence(X[t] * (types == t), y, types).mean() for t in (0, 1))
    assert inside > 3 and outside < 0.1


def test_a_cap_is_no_long_tail(rng):
    X, y = 1.0 * (rng.random((100, 400)) < 0.02), rng.normal(size=(1, 400))
    censored, measured = (
        np.median(excess_evidence(X, np.minimum(y, -0.5), ONE_TYPE, sides))
        for sides in (1 * (y > -0.5), None)
    )
    assert censored < measured / 2


def test_a_feature_that_a_drugs_lines_all_lack_is_ruled_out_for_that_drug(rng):
    x, Y = 1.0 * (np.arange(400) < 30), rng.normal(size=(2, 400))
    Y[1, :30] = np.nan
    assert np.isinf(excess_evidence(x[None], Y, ONE_TYPE)[0]).tolist() == [[False, True]] * 2


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_the_order_of_the_lines_and_the_units_change_nothing(seed):
    rng = np.random.default_rng(seed)
    X, Y, types = rng.exponential(size=(5, 150)), rng.standard_t(3, (2, 150)), rng.integers(4, size=150)
    order = rng.permutation(150)
    other = excess_evidence(3 * X[:, order], 1 + 5 * Y[:, order], 9 - types[order])
    np.testing.assert_allclose(other, excess_evidence(X, Y, types), atol=1e-2)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayes_fmmr.statistics.censored import normal_scores, working_residuals


@given(st.floats(-4, 8), st.sampled_from([-1, 1]))
def test_a_limit_has_the_moments_of_a_truncated_normal(limit, side):
    (step,), (seen,) = working_residuals(np.array([side * limit]), np.array([side]))
    mean, variance = stats.truncnorm.stats(limit, np.inf)
    assert (step * seen, seen) == pytest.approx((side * mean, 1 - variance), rel=1e-6)


@given(st.integers(0, 2**32 - 1))
def test_ranks_are_kaplan_and_meier_s_with_one_line_more_beyond_all(seed):
    values, limits = np.random.default_rng(seed).normal(size=(2, 40))
    values, above = np.minimum(values, limits + 0.5), values > limits + 0.5
    curve = stats.ecdf(stats.CensoredData(values[~above], right=[*values[above], 99])).sf
    scores = normal_scores(values[:, None], 1 * above)[:, 0]
    np.testing.assert_allclose(stats.norm.sf(scores[~above]), curve.evaluate(values[~above]))
    assert np.all(scores[above] > stats.norm.isf(curve.evaluate(values[above])))

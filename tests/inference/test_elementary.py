import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayes_fmmr.inference.gibbs.elementary import quick_exp, quick_log, uniform_at


@given(st.floats(-600, 600))
def test_the_exponential_is_numpys(x):
    assert quick_exp(x) == pytest.approx(np.exp(x), rel=1e-12, abs=0)


@given(st.floats(1e-300, 1e300))
def test_the_logarithm_is_numpys(x):
    assert quick_log(x) == pytest.approx(np.log(x), rel=1e-12, abs=1e-15)


def test_the_exponential_stays_finite_and_positive():
    assert 0 < quick_exp(-np.inf) < quick_exp(np.inf) < 1e300


def test_uniforms_are_splitmix64s_and_independent_between_places_and_keys():
    assert uniform_at(np.uint64(0), 1) == (0xE220A8397B1DCDAF >> 11) / 2**53  # its first output from seed 0
    values = np.array([[uniform_at(np.uint64(key), place) for place in range(5000)] for key in (1, 2)])
    assert stats.kstest(values.ravel(), "uniform").pvalue > 0.01
    assert (
        stats.pearsonr(*values).pvalue > 0.01 and stats.pearsonr(values[0, 1:], values[0, :-1]).pvalue > 0.01
    )

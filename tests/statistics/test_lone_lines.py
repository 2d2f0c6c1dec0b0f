import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayes_fmmr.statistics.lone_lines import rests_on_one


@given(st.integers(0, 2**32 - 1), st.floats(0, 5))
def test_with_two_carriers_the_rule_is_least_squares_without_the_line(seed, effect):
    x = 1.0 * (np.arange(80) < 2)
    y = effect * x + np.random.default_rng(seed).normal(size=80)
    y[0] += 60  # no other line can matter as much
    term = stats.linregress(x, y).slope * x
    (strongest,), (alone,) = rests_on_one(term[:, None], y - term, 1.5, np.ones((80, 1)))
    z = stats.linregress(x[1:], y[1:]).slope * np.sqrt(79 * x[1:].var()) / 1.5
    assert strongest == 0
    assert alone == (z <= stats.norm.isf(0.025))


def test_a_weak_effect_of_many_lines_does_not_rest_on_one():
    terms = 0.1 * np.random.default_rng(0).normal(size=(200, 1))
    assert not rests_on_one(terms, np.zeros(200), 1.0, np.ones((200, 1)))[1].any()


def test_carriers_at_a_limit_support_the_one_that_was_measured():
    """The limits are mild, and only as limits do they say that the lines may be far out."""
    term, y = 3.0 * (np.arange(100) < 4), np.random.default_rng(0).normal(size=100)
    y[:4], sides = [8.0, 0.8, 0.8, 0.8], 1 * np.isin(np.arange(100), [1, 2, 3])
    ask = term[:, None], y - term, 1.0, np.ones((100, 1))
    assert rests_on_one(*ask)[1].all() and not rests_on_one(*ask, sides)[1].any()


def test_a_small_type_is_compared_with_the_other_lines():
    T, y = 1.0 * np.column_stack([np.arange(50) < 2, np.arange(50) >= 2]), np.zeros(50)
    y[:2] = 9.0, 7.0
    assert not rests_on_one(8 * T[:, :1], y - 8 * T[:, 0], 1.0, T)[1].any()

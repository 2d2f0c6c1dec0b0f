import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

import bayes_fmmr as bf
from bayes_fmmr.statistics.varying_slopes import between_lines, between_types, cochran_p_values


def p_values(X, Y, types):
    """Both tests, after a regression within types on the first three features."""
    design, fitted = np.column_stack([X[:, :3], types[:, None] == np.unique(types)]), np.zeros(Y.shape)
    sizes = np.zeros(X.shape[1])
    for d, y in enumerate(Y.T):
        slopes = np.linalg.lstsq(design[~np.isnan(y)], y[~np.isnan(y)])[0]
        fitted[:, d] = design @ slopes
        sizes[:3] += np.square(slopes[:3] * X[:, :3].std(axis=0) / np.nanstd(y))
    return between_lines(X, sizes, Y - fitted, types), between_types(X, sizes, Y - fitted, types, fitted)


@given(st.integers(0, 2**32 - 1))
def test_q_is_what_separate_slopes_gain_in_least_squares(seed):
    x, y = np.random.default_rng(seed).normal(size=(2, 40, 1))
    T = 1.0 * (np.arange(40)[:, None] % 4 == np.arange(4))
    one, several = (np.linalg.lstsq(np.hstack([T, slopes]), y)[1][0] for slopes in (x, T * x))
    assert cochran_p_values(x, y[:, 0], T)[0] == pytest.approx(chi2.sf(one - several, 3))


@given(st.integers(0, 2**32 - 1))
def test_units_and_the_order_of_lines_do_not_matter(seed):
    rng, types = np.random.default_rng(seed), np.arange(60) % 3
    X, order = rng.normal(size=(60, 5)), rng.permutation(60)
    Y = X[:, :1] * rng.normal(types, 1)[:, None] + rng.normal(size=(60, 2))
    changed = p_values(7 * X[order] + 1, Y[order] * [0.1, -30], types[order])
    assert changed == pytest.approx(p_values(X, Y, types), rel=1e-5)


def test_slopes_that_vary_are_seen_beside_those_that_do_not():
    rng, types = np.random.default_rng(0), np.arange(400) % 8
    X, noise = rng.normal(size=(400, 200)), rng.exponential(size=(400, 2))
    for test, signs in enumerate([rng.choice([-1, 1], 400), np.where(types < 4, -1, 1)]):
        assert p_values(X, noise + np.column_stack([X[:, 0], signs * X[:, 50]]), types)[test] < 0.001


def test_real_noise_seldom_gives_a_hint(data_dir):
    screen, rng = bf.datasets.load_gdsc([1047, 1373, 1013]), np.random.default_rng(0)
    types, Y = screen.tissues.factorize()[0], screen.Y.to_numpy()
    X = screen.X.filter(like="_mut")
    X, hints = X[X.sum().nlargest(60).index].to_numpy(), []
    for _ in range(100):
        dealt = X[rng.permutation(len(X))]
        hints.append(np.less(p_values(dealt, Y + dealt[:, :3], types), 0.05))
    assert np.sum(hints, axis=0).max() <= 9  # 5%, and two standard errors

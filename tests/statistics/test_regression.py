import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.statistics.marginal import Stratification, marginal_slopes, named_slope
from bayes_fmmr.statistics.regression import indicators
from bayes_fmmr.statistics.slopes import type_slopes

SEEDS = st.integers(0, 2**32 - 1)


def slope_and_statistic(x, y, T, sides, covariates=None):
    design = Stratification.of(len(x), None, None, covariates)._replace(types=T)
    test = named_slope(x, y, design, sides)
    return test.slope[0], test.statistic[0]


@given(SEEDS)
def test_in_one_type_it_is_least_squares_with_the_larger_of_two_errors(seed):
    rng = np.random.default_rng(seed)
    x, covariates = rng.exponential(size=50), rng.normal(size=(50, 2))
    y = x * rng.normal(size=50) * (seed % 2) + rng.normal(size=50)
    design = np.column_stack([x, covariates, np.ones(50)])
    solver = np.linalg.pinv(design)
    residuals, left = y - design @ solver @ y, 1 - np.diag(design @ solver)
    plain, sandwich = (
        solver[0] @ solver[0] * (residuals @ residuals) / 46,
        solver[0] ** 2 @ (residuals**2 / left),
    )
    slope = solver[0] @ y
    found = slope_and_statistic(x, y, np.ones((50, 1)), None, covariates)
    assert found == pytest.approx((slope, slope / np.sqrt(max(plain, sandwich))))


def test_with_a_cap_it_is_r_s_survreg():
    """survival 3.5.3: survreg(Surv(pmin(y, 0.3), y <= 0.3) ~ x + g, dist = "gaussian")."""
    i, T = np.arange(400), np.ones((400, 1))
    x = 1.0 * (i % 5 == 0)
    g = np.sin(1.7 * i) + x
    y = -1.2 * x + 0.8 * g + i % 2 + stats.norm.ppf((0.6180339887 * i + 0.5) % 1)
    y, sides = np.minimum(y, 0.3), 1 * (y > 0.3)
    assert slope_and_statistic(x, y, T, sides, g[:, None])[0] == pytest.approx(-1.43962, abs=0.005)
    slopes = type_slopes(x[:, None], y, T > 0, np.array([10.0]), sides, g[:, None])
    error = np.sqrt(slopes.variance[0] / slopes.information[0] ** 2 + slopes.overlap_variance)
    assert slopes.common[0] == pytest.approx(-1.43962, abs=0.005)
    assert error[0] == pytest.approx(0.19019, rel=0.05)  # R's has the doubt about the scale too


@given(SEEDS)
def test_covariates_that_repeat_the_types_or_each_other_change_nothing(seed):
    (x, y, g), T = np.random.default_rng(seed).normal(size=(3, 60)), indicators(np.arange(60) % 3)
    ask = x, np.minimum(y, 1), T, 1 * (y > 1)
    repeated = np.column_stack([g, 3 * g + 1, T, np.ones(60)])
    assert slope_and_statistic(*ask, repeated) == pytest.approx(
        slope_and_statistic(*ask, g[:, None]), abs=1e-6
    )
    assert np.isnan(slope_and_statistic(*ask, x[:, None])).all()


@pytest.mark.parametrize("size", [3, 60], ids=["patients", "batches"])
def test_what_a_group_shares_gives_no_false_associations(size):
    rng, groups = np.random.default_rng(0), np.arange(300) // size
    X = rng.normal(size=(300, 400))[groups] + 0.7 * rng.normal(size=(300, 400))
    y = 2 * rng.normal(size=300)[groups] + rng.normal(size=300) + X[:, 0]
    ignored, allowed = (
        marginal_slopes(X, y, Stratification.of(300, None, codes), None).p_value
        for codes in (None, groups[None])
    )
    assert np.mean(allowed[1:] < 0.05) < 0.08 < 0.15 < np.mean(ignored[1:] < 0.05)
    assert allowed[0] < 1e-3


def test_carriers_that_are_all_at_the_cap_are_surely_resistant():
    x = 1.0 * (np.arange(200) < 30)
    y = 10 * x + np.random.default_rng(0).normal(size=200)
    slope, statistic = slope_and_statistic(x, np.minimum(y, 0.5), np.ones((200, 1)), 1 * (y > 0.5))
    assert 2 < slope < 10 and statistic > 4


@pytest.mark.parametrize(("carriers_spread", "measured"), [(1, 0.6), (2, 1.0)])
def test_the_error_rate_holds_on_real_noise_with_a_cap_or_noisy_carriers(data_dir, carriers_spread, measured):
    screen, rng, passed = bf.datasets.load_gdsc([1047, 1373, 1003, 1377]), np.random.default_rng(0), []
    for _, column in screen.Y.items():
        y = column.dropna()
        T = indicators(screen.tissues[y.index].factorize()[0])
        noise = (y - y.groupby(screen.tissues).transform("mean")).to_numpy()
        cap = y.quantile(measured) if measured < 1 else np.inf
        for _ in range(50 if measured < 1 else 200):
            x = 1.0 * (rng.random(len(y)) < 0.1)
            null = y.to_numpy() + (carriers_spread - 1) * x * noise
            passed.append(abs(slope_and_statistic(x, np.minimum(null, cap), T, 1 * (null > cap))[1]) > 1.96)
    assert np.mean(passed) < 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(passed))

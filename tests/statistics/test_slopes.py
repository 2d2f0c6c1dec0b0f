"""Slopes within types, pooled: their estimates, and the error rate of their marks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

import bayes_fmmr as bf
from bayes_fmmr.statistics.pooling import Pooled, family_of
from bayes_fmmr.statistics.slopes import Slopes, type_slopes

SIZES = {"skin": 120, "lung": 120, "blood": 100, "colon": 80, "bone": 12, "testis": 3}
TISSUES = np.repeat(np.array(list(SIZES), object), list(SIZES.values()))
TYPES = TISSUES[:, None] == np.array(list(SIZES), object)
N = len(TISSUES)


def features(rng):
    """A mutation that is common in skin and absent from testis, a gene that is high in blood, and noise."""
    rates = TYPES @ [0.6, 0.2, 0.2, 0.2, 0.3, 0.0]
    X = pd.DataFrame(rng.normal(size=(N, 3)), columns=["gene", "idle", "other"])
    return X.assign(gene=X["gene"] + 2 * (TISSUES == "blood"), mutation=1.0 * (rng.random(N) < rates))


def test_pooling_equals_the_posterior_by_quadrature():
    observed, variances = np.array([-4.0, -1.0, -2.0, 0.5]), np.array([0.2, 0.3, 1.0, 2.0])
    information = 1 / variances[None]
    common = np.array([np.average(observed, weights=information[0])])
    score = (observed - common) * information
    pooled = Pooled(Slopes(common, common, np.zeros(1), information, score, information, score, information))
    scale, spreads = np.sqrt(common[0] ** 2 + 1 / information.sum()) / 2, np.linspace(0.005, 60, 3000)
    chances, means, signs = [], [], []
    for spread in spreads:
        prior = 1e5 + spread**2 * np.eye(4)
        gain = prior @ np.linalg.inv(prior + np.diag(variances))
        density = multivariate_normal(cov=prior + np.diag(variances)).pdf(observed)
        chances.append(density / (1 + (spread / scale) ** 2))
        means.append(gain @ observed)
        signs.append(norm.sf(0, means[-1], np.sqrt(np.diag(gain) * variances)))
    np.testing.assert_allclose(pooled.effect[0], np.average(means, 0, chances), atol=0.01)
    np.testing.assert_allclose(pooled.lfsr[0], np.average(signs, 0, chances), atol=0.003)


def test_marks_keep_their_error_rate_when_only_the_noise_and_the_features_differ_by_type():
    """Long, skewed tails, a spread for each type, and slopes that differ from line to line."""
    rng, marked = np.random.default_rng(1), 0
    for _ in range(300):
        X, effects = features(rng).to_numpy(), np.array([1.0, 0.0, 0.0, -3.0])
        noise = (rng.standard_t(3, N) - rng.exponential(size=N)) * (TYPES @ [0.5, 1, 2, 1, 2, 1])
        y = (X * 3 * (rng.random(X.shape) < 1 / 3)) @ effects + noise
        slopes = type_slopes(X, y, TYPES, effects)
        marked += np.any(Pooled(slopes).verdicts(family_of([slopes], 1), 0.05), axis=(1, 2))
    assert max(marked) <= 22  # 5% of the runs, and two standard errors


def test_a_faint_feature_picked_from_many_needs_more_evidence_than_a_clear_one():
    information, score = np.full((1, 2), 50.0), np.array([[16.0, -16.0]])  # the types are 3.2 errors apart

    def marked(effect, n_features):
        slopes = Slopes(*np.array([[effect], [effect], [0.0]]), information, *[score, information] * 2)
        return Pooled(slopes).verdicts(family_of([slopes], n_features), 0.05)[0][0, 0]

    assert marked(0.25, 1) and marked(1.0, 1000) and not marked(0.25, 1000)


def test_intervals_cover_the_types_own_effects():
    rng, covered = np.random.default_rng(2), []
    for _ in range(150):
        X, truth = features(rng).to_numpy(), rng.normal(-2.0, 0.7, len(SIZES))
        y = X[:, 0] + X[:, 3] * (TYPES @ truth + rng.normal(size=N)) + rng.standard_t(5, N)
        lower, upper = Pooled(type_slopes(X, y, TYPES, np.array([1.0, 0, 0, -2]))).interval(0.9)
        covered += list((lower[3] < truth) & (truth < upper[3]))
    assert 0.86 < np.mean(covered) < 0.95


def test_a_type_that_sits_at_the_cap_is_not_said_to_lack_the_effect():
    rng = np.random.default_rng(3)
    X = features(rng).to_numpy()[:, [0]]
    y = X[:, 0] + 4 * (TISSUES == "lung") + 0.7 * rng.normal(size=N)
    as_measured, as_censored = (
        type_slopes(X, np.minimum(y, 3), TYPES, np.ones(1), sides) for sides in (None, 1 * (y > 3))
    )
    assert Pooled(as_measured).verdicts(family_of([as_measured], 1), 0.05)[1][0, 1]
    assert not np.any(Pooled(as_censored).verdicts(family_of([as_censored], 1), 0.05))
    assert Pooled(as_censored).effect[0, 1] == pytest.approx(1, abs=0.15)


def marks(X, y, types, effects, cap):
    """(kind, feature, type) with the responses capped."""
    slopes = type_slopes(X, np.minimum(y, cap), types, effects, 1 * (y > cap))
    return np.array(Pooled(slopes).verdicts(family_of([slopes], 1), 0.05))


def test_a_cap_makes_no_marks_and_hides_no_large_difference():
    """Types differ in level and spread, and so in how much of them the cap hides."""
    rng, effects, false, found = np.random.default_rng(5), np.array([1.0, 0.0, 0.0, -2.0]), 0, 0
    for _ in range(100):
        X = features(rng).to_numpy()
        y = X @ effects + TYPES @ [0, 2, -1, 0, 1, 0] + rng.normal(size=N) * (TYPES @ [1, 2, 0.5, 1, 2, 1])
        false += marks(X, y, TYPES, effects, 0.0).any(axis=(1, 2))
        beside = marks(X, y - 2.5 * X[:, 3] * TYPES[:, 0], TYPES, effects, 0.0)
        found += beside[0, 3, 0] and not beside[:, :3].any()
    assert max(false) <= 9  # 5% of the runs, and two standard errors
    assert found >= 85


def test_marks_keep_their_error_rate_on_real_noise_under_a_cap(data_dir):
    screen, rng, false = bf.datasets.load_gdsc([1047, 1373, 1003, 1377]), np.random.default_rng(0), 0
    types, effects = pd.get_dummies(screen.tissues).to_numpy(), np.array([-1.0, 0.0, 0.0])
    for noise in [*screen.Y.to_numpy().T] * 25:
        X = screen.X[["KRAS_mut", "TP53_mut", "BRAF_mut"]].to_numpy()[rng.permutation(len(noise))]
        y = noise + X @ effects
        false += marks(X, y, types, effects, np.nanquantile(y, 0.6)).any(axis=(1, 2))
    assert max(false) <= 9


@given(st.integers(0, 2**32 - 1))
def test_a_floor_mirrors_a_cap_in_any_units(seed):
    rng, effects = np.random.default_rng(seed), np.array([1.0, 0.0, 0.2, -2.0])
    X, growth = features(rng).to_numpy(), rng.normal(size=(N, 1))
    y = X @ effects + growth[:, 0] + rng.normal(size=N)
    capped = type_slopes(X, np.minimum(y, 1), TYPES, effects, 1 * (y > 1), growth)
    floored = type_slopes(X, 7 - 3 * np.minimum(y, 1), TYPES, -3 * effects, -1 * (y > 1), 100 * growth + 5)
    np.testing.assert_allclose(Pooled(floored).effect, -3 * Pooled(capped).effect, atol=1e-5)

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.model.likelihood import evaluate
from bayes_fmmr.model.observed import new_evaluation, observe
from benchmarks.censoring import capped

COVARIANCE = np.array([[1.0, 0.7, 0.4], [0.7, 2.0, 0.9], [0.4, 0.9, 1.5]])


def one_line(y, sides, df=np.inf):
    observed = observe(np.c_[y], np.zeros(1, np.int64), np.ones((1, 1)), np.c_[sides])
    out = new_evaluation(observed)
    evaluate(observed, np.zeros((2, 3, 1)), COVARIANCE, np.ones(1), np.ones((1, 1)), df, out)
    return out


@given(limit=st.floats(-45, 45), side=st.sampled_from([-1, 1]), other=st.floats(-2, 2))
def test_one_censored_drug_is_exact(limit, side, other):
    out = one_line([other, np.nan, limit], [0, 0, side])
    mean, spread = 0.4 * other, np.sqrt(1.5 - 0.4**2)
    z = (limit - mean) / spread
    assert_allclose(out.log_density, stats.norm.logpdf(other) + stats.norm.logsf(side * z), atol=1e-6)
    beyond = stats.truncnorm(*((z, np.inf) if side > 0 else (-np.inf, z)), mean, spread)
    assert_allclose((COVARIANCE @ out.scores[0])[2], beyond.mean(), atol=1e-4)


@pytest.mark.parametrize("df", [np.inf, 4.0])
@pytest.mark.parametrize("sides", [[1, 1, 1], [1, -1, 1]])
def test_several_are_close_to_a_simulation(df, sides):
    limits, out = np.array([0.2, 0.8, -0.5]), one_line([0.2, 0.8, -0.5], sides, df)
    rng, size = np.random.default_rng(0), 400_000
    scales = np.ones(size) if df == np.inf else rng.chisquare(df, size) / df
    draws = rng.multivariate_normal(np.zeros(3), COVARIANCE, size) / np.sqrt(scales)[:, None]
    kept = np.all(sides * (draws - limits) > 0, axis=1)
    assert out.log_density[0] == pytest.approx(np.log(kept.mean()), abs=0.03)
    # What the E-step takes for the weighted first and second moments.
    weight, mean = 1.0 if df == np.inf else df / (df + out.distances[0, 0]), COVARIANCE @ out.scores[0, :, 0]
    second = weight * np.outer(mean, mean) + COVARIANCE - COVARIANCE @ out.precision[..., 0] @ COVARIANCE
    assert_allclose(weight * mean, scales[kept] @ draws[kept] / kept.sum(), atol=0.04)
    sizes = np.sqrt(np.outer(np.diag(second), np.diag(second)))
    simulated = draws[kept].T * scales[kept] @ draws[kept] / kept.sum()
    assert np.abs((second - simulated) / sizes).max() < 0.2  # the accuracy that the manual states


def test_one_drug_agrees_with_survreg():
    """survival 3.5.3: survreg(Surv(low, high, type = "interval2") ~ a + b, dist = "gaussian")."""
    i = np.arange(1.0, 121)
    X = pd.DataFrame({"a": np.sin(i), "b": np.cos(i**2)})
    y = 1 + X @ [1.0, -0.5] + 0.8 * stats.norm.ppf((i * 37 % 121) / 121)
    screen = bf.Screen(X, y.clip(-0.5, 0.8).to_frame("y"), censored=np.c_[1 * (y > 0.8) - 1 * (y < -0.5)])
    fit = bf.FMMR().fit_map(screen, penalty_strength=0)
    found = [
        *fit.intercepts()["y"],
        *fit.coefficients().values.ravel(),
        fit.noise_covariance().iat[0, 0] ** 0.5,
    ]
    assert_allclose(found, [1.133347256, 1.157641299, -0.541573256, 0.863506800], atol=1e-4)
    assert fit.criteria()["log_likelihood"] == pytest.approx(-85.392262721, abs=1e-5)
    assert fit.log_density(screen).sum() == pytest.approx(-85.392262721, abs=1e-5)
    drawn = bf.FMMR(prior="blend").sample(screen).idata["posterior"]["effects_in_units"].squeeze()
    errors = np.array([0.1925258, 0.1525633])
    assert np.all(np.abs(drawn.mean(["chain", "draw"]) - [1.157641299, -0.541573256]) < 0.4 * errors)
    assert_allclose(drawn.std(["chain", "draw"]), errors, rtol=0.15)


@pytest.mark.parametrize(("method", "p"), [("fit_map", 8), ("sample", 8), ("sample", 150)])
def test_capped_responses_give_the_true_effects(method, p):
    screen, data = capped(500, p, 2, seed=3)
    truth = data.coefficients[0]

    def ratio(screen):
        found = getattr(bf.FMMR(1), method)(screen).coefficients().values[0]
        return np.mean(found[truth != 0] / truth[truth != 0])

    assert ratio(screen) == pytest.approx(1, abs=0.1)
    assert ratio(bf.Screen(screen.X, screen.Y)) < 0.55

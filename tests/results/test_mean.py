"""Effects and levels that act only through a gate."""

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
QUICK = {"chains": 2, "draws": 100, "cores": 1}


@pytest.fixture(scope="module")
def X():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(400, 6))).add_prefix("g")


def responses(members, seed=1):
    noise = np.random.default_rng(seed).normal(0, 0.6, (len(members), 2))
    return pd.DataFrame(noise - 4.0 * np.asarray(members)[:, None], columns=["a", "b"])


@pytest.mark.parametrize("covariates", [(), ("g0",)])
def test_a_regressors_coefficients_are_the_slopes_of_its_predictions(X, covariates):
    Y = responses(X["g0"] + np.random.default_rng(2).normal(0, 0.5, 400) > 0.7)
    model = bf.FMMR(1, gated=True, covariates=covariates)
    regressor = bf.FMMRRegressor(model=model, method="posterior", options=QUICK).fit(X, Y)
    slopes = np.linalg.lstsq(X.assign(one=1.0), regressor.predict(X), rcond=None)[0]
    assert slopes[0].max() < -0.8
    np.testing.assert_allclose(regressor.coef_, slopes[:-1].T, atol=0.2)
    np.testing.assert_allclose(regressor.intercept_, slopes[-1], atol=0.05)
    if not covariates:
        effects = regressor.fit_.idata["posterior"]["effects_in_units"].mean(["chain", "draw", "cluster"])
        np.testing.assert_allclose(effects, slopes[:-1], atol=0.2)


def test_a_type_has_what_it_does_through_a_gate_and_not_what_its_marker_does(X):
    """Skin opens the gate itself. Lung only has more carriers of the mutation that opens it."""
    rng, tissues = np.random.default_rng(3), pd.Series(np.resize(["skin", "lung", "blood", "bone"], 400))
    mutant = rng.random(400) < np.where(tissues == "lung", 0.6, 0.1)
    members = rng.random(400) < np.where(mutant | (tissues == "skin"), 0.95, 0.05)
    screen = bf.Screen(X.assign(mutation=1.0 * mutant), responses(members), tissues=tissues)
    fit = bf.FMMR(1, gated=True).sample(screen, **QUICK)
    levels = fit.tissue_levels().query("drug == 'a'").set_index("tissue")["effect"]
    assert levels["skin"] - levels["blood"] == pytest.approx(-4 * 0.9 * (1 - mutant.mean()), abs=0.5)
    assert levels["lung"] - levels["blood"] == pytest.approx(0, abs=0.5)
    assert "One gated cluster of" in repr(fit)
    assert abs(len(fit.members(1)) - members.sum()) < 5

"""The plain regressions and ArviZ's table, beside a posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_fmmr as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")


@pytest.fixture(scope="module")
def screen():
    """The passenger goes with the driver, and `typical` only with skin, which is sensitive."""
    rng, tissues = np.random.default_rng(0), pd.Series(np.resize(["skin", "lung", "blood"], 300))
    X = pd.DataFrame(rng.normal(size=(300, 200))).add_prefix("g").rename(columns={"g0": "driver"})
    X["passenger"] = X["driver"] + rng.normal(size=300)
    X["typical"] = 2.0 * (tissues == "skin") + rng.normal(size=300)
    X["lone_mut"] = 1.0 * (np.arange(300) == 7)
    noise = rng.normal(size=(2, 300))
    Y = pd.DataFrame({"a": noise[0] - X["driver"] - 2.0 * (tissues == "skin"), "noise": noise[1]})
    Y.loc[::5, "a"] = np.nan
    return bf.Screen(X, Y, tissues=tissues)


@pytest.fixture(scope="module")
def fit(screen):
    return bf.FMMR(1).sample(screen, chains=2, draws=200, cores=1)


def test_slopes_are_those_of_least_squares_within_types(screen, fit):
    table = fit.associations().query("drug == 'a'").set_index("feature")
    y = screen.Y["a"].dropna()
    for feature in ("driver", "passenger", "typical", "g5"):
        design = np.column_stack([screen.X[feature], pd.get_dummies(screen.tissues)])[y.index].astype(float)
        assert table.loc[feature, "slope"] == pytest.approx(np.linalg.lstsq(design, y)[0][0], abs=1e-5)
    assert np.isnan(table.loc["lone_mut", "p_value"])
    tested = table.dropna(subset="p_value")
    np.testing.assert_allclose(tested["q_value"], stats.false_discovery_control(tested["p_value"]))


def test_a_passenger_is_put_down_to_its_driver_and_noise_has_uniform_p_values(fit):
    table = fit.associations()
    columns = ["feature", "drug", "called", "accounted_for_by"]
    assert table.query("q_value < 0.01")[columns].to_numpy().tolist() == [
        ["driver", "a", True, ""],
        ["passenger", "a", False, "driver"],
    ]
    assert stats.kstest(table.query("drug == 'noise'")["p_value"].dropna(), "uniform").pvalue > 0.01


def test_the_summary_has_the_reported_effects(fit, screen):
    row, call = fit.summary().loc["driver on a"], fit.biomarkers().iloc[0]
    assert row["mean"] == pytest.approx(call["effect"], abs=1e-4)
    assert row["r_hat"] < 1.1 and row["ess_bulk"] > 50
    assert "no clusters" in repr(fit)
    with pytest.raises(bf.InputError, match="MAP has no draws"):
        bf.FMMR(1).fit_map(screen.X.iloc[:, :3], screen.Y, penalty_strength=1.0, cores=1).summary()

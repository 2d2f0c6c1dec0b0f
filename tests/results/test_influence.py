import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf


@pytest.fixture(scope="module")
def outliers():
    """Four far outliers. One is the only carrier of "once", one carries "chance", and two carry "twice"."""
    rng, lines = np.random.default_rng(1), pd.Index([f"<{i}>" for i in range(150)])
    X = pd.DataFrame({"level": rng.normal(size=150), "once": 0.0, "chance": 0.0, "twice": 0.0}, lines)
    X.loc[lines[:1], "once"], X.loc[lines[1:3], "chance"], X.loc[lines[3:5], "twice"] = 1.0, 1.0, 1.0
    noise = 0.5 * rng.normal(size=150)
    noise[:5] = [-8, -8, 0, -8, -8]
    return X, (100 * (2 * X["level"] + noise)).to_frame("drug")


@pytest.mark.parametrize("prior", ["markers", "blend"])
def test_an_outlier_s_mutation_is_named_and_not_called(outliers, prior):
    fit = bf.FMMR(prior=prior).sample(*outliers, chains=2, draws=500)
    assert set(fit.biomarkers().query("called")["feature"]) == {"level", "twice"}
    table = fit.biomarkers(error_rate=0.5).set_index("feature")  # only a call that is withheld names its line
    assert table["rests_on"].to_dict() == {"once": "<0>", "chance": "<1>", "twice": "", "level": ""}


@pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
def test_with_clusters_no_error_rate_calls_a_lone_carrier(outliers):
    table = bf.FMMR(2).sample(*outliers, chains=2, draws=300).biomarkers(error_rate=0.9)
    assert not table.query("feature == 'once'")["called"].any()
    assert "<0>" in table.query("feature == 'once'")["rests_on"].tolist()
    assert table.query("feature == 'level' and cluster == 'overall'")["called"].all()


def test_the_rule_is_given_a_screen_s_limits():
    """One carrier is far out, and three are known only to lie above a mild limit."""
    X = pd.DataFrame({"rare": 1.0 * (np.arange(100) < 4)})
    Y = pd.DataFrame({"drug": np.r_[8.0, 0.5, 0.5, 0.5, np.random.default_rng(0).normal(size=96)]})
    sides = 1 * np.isin(np.arange(100), [1, 2, 3])[:, None]
    fits = (bf.FMMR().sample(bf.Screen(X, Y, censored=marks), chains=2) for marks in (None, sides))
    assert [fit.record.lone_lines[0, 0] == 0 for fit in fits] == [True, False]

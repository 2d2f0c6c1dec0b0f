import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.results.influence import rests_on_one


@given(st.integers(0, 2**32 - 1), st.integers(2, 6), st.floats(0, 3))
def test_the_rule_is_least_squares_without_the_line(seed, carriers, effect):
    rng = np.random.default_rng(seed)
    x = 1.0 * (np.arange(80) < carriers)
    y = effect * x + rng.normal(size=80)
    y[0] += 60  # no other line can matter as much
    term = stats.linregress(x, y).slope * x
    (strongest,), (alone,) = rests_on_one(term[:, None], y - term, noise=1.0)
    z = stats.linregress(x[1:], y[1:]).slope * np.sqrt(79 * x[1:].var())
    assert strongest == 0
    assert alone == (z <= 1.96)


def test_a_weak_effect_of_many_lines_does_not_rest_on_one():
    rng = np.random.default_rng(0)
    assert not rests_on_one(0.1 * rng.normal(size=(200, 1)), np.zeros(200), noise=1.0)[1].any()


@pytest.fixture(scope="module")
def outliers():
    """Four far outliers. One is the only carrier of "once", one carries "chance", and two carry "twice"."""
    rng, lines = np.random.default_rng(1), pd.Index([f"<{i}>" for i in range(150)])
    X = pd.DataFrame({"level": rng.normal(size=150), "once": 0.0, "chance": 0.0, "twice": 0.0}, lines)
    X.loc[lines[:1], "once"], X.loc[lines[1:3], "chance"], X.loc[lines[3:5], "twice"] = 1.0, 1.0, 1.0
    noise = 0.5 * rng.normal(size=150)
    noise[:5] = [-8, -8, 0, -8, -8]
    return X, (100 * (2 * X["level"] + noise)).to_frame("drug")


def test_an_outlier_s_mutation_is_named_and_not_called(outliers, tmp_path):
    fit = bf.FMMR().sample(*outliers, chains=2, draws=500)
    table = fit.biomarkers().query("cluster == 'overall'").set_index("feature")
    assert set(table.query("called").index) == {"level", "twice"}
    assert table["rests_on"].to_dict() == {"once": "<0>", "chance": "<1>", "twice": "", "level": ""}
    page = fit.report(tmp_path / "report.html").read_text()
    assert "once for drug (line &lt;0&gt;)" in page
    assert page.count("<td>no: one line</td>") == 2


@pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
def test_with_clusters_no_error_rate_calls_a_lone_carrier(outliers):
    table = bf.FMMR(2).sample(*outliers, chains=2, draws=300).biomarkers(error_rate=0.9)
    assert not table.query("feature == 'once'")["called"].any()
    assert "<0>" in table.query("feature == 'once'")["rests_on"].tolist()
    assert table.query("feature == 'level' and cluster == 'overall'")["called"].all()

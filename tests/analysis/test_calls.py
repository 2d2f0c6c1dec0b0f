"""The calls of a whole screen, from its posteriors."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf

PLANTED = {("rare", drug, "sensitive") for drug in "abc"} | {("common", "d", "resistant")}


@pytest.fixture(scope="module")
def screen():
    """Skewed noise that all drugs share, a tissue's effect, and rare features of which two are markers."""
    rng, n = np.random.default_rng(0), 300
    X = pd.DataFrame(1.0 * (rng.random((n, 120)) < 0.03)).add_prefix("gene_")
    X["rare"], X["common"] = 1.0 * (np.arange(n) < 7), 1.0 * (rng.random(n) < 0.4)
    X["bystander"] = np.where(rng.random(n) < 0.85, X["common"], 1 - X["common"])
    tissues = pd.Series(rng.choice(["lung", "skin", "blood"], n), name="tissue")
    noise = rng.normal(size=(n, 4)) * 0.6 - rng.exponential(0.4, (n, 1))
    noise[:, :3] += 0.5 * rng.normal(size=(n, 1))
    Y = pd.DataFrame(noise + np.outer(X["rare"], [-5, -4, -2, 0]), columns=list("abcd"))
    Y["d"] += 1.2 * X["common"] - (tissues == "blood")
    Y.loc[X.index[X["gene_0"] == 1][0], "d"] = -9.0
    return bf.Screen(X, Y, tissues=tissues)


def analyse(screen):
    return bf.analyze(screen, model=bf.FMMR(1), cores=1)


def calls(table):
    return set(table.query("confident")[["feature", "drug", "direction"]].itertuples(index=False, name=None))


@pytest.fixture(scope="module")
def result(screen):
    return analyse(screen)


def test_every_table_has_the_planted_calls_and_no_others(screen, result):
    for table in (result.markers(), result.biomarkers(), result.tables["biomarkers"]):
        assert calls(table) == PLANTED
    assert calls(result.biomarkers("lung")) <= PLANTED
    assert result.markers().set_index(["feature", "drug"]).at[("rare", "a"), "slope"] == pytest.approx(
        -5, abs=1
    )
    assert result.replicate(screen)["replicated"].tolist() == [True] * 4


def test_shuffled_features_give_no_calls(screen):
    result = analyse(replace(screen, X=screen.X.sample(frac=1, random_state=0).reset_index(drop=True)))
    assert not any(calls(result.tables[name]) for name in ("markers", "biomarkers", "cancer_type_biomarkers"))
    assert result.replicate(screen).attrs["account"][0] == "There is no call to test."


def test_a_call_and_its_interval_agree_in_every_table(result):
    for table in (result.markers(), result.biomarkers(), result.tables["biomarkers"]):
        sure = table.query("confident")
        assert len(sure) and (sure["lower"] * sure["upper"] > 0).all() and (sure["lfsr"] <= 0.025).all()


def test_a_screen_of_one_group_has_its_fits_calls_and_estimates(screen):
    result = bf.analyze(screen, model=bf.FMMR(1), groups=[list("abcd")], cores=1)
    own = result.fit("a").biomarkers().query("called and cluster == 'overall'").set_index(["feature", "drug"])
    whole = result.markers().query("confident").set_index(["feature", "drug"])
    assert set(own.index) == set(whole.index) == {call[:2] for call in PLANTED}
    columns = ["effect", "lower", "upper"]
    np.testing.assert_allclose(whole.loc[own.index, columns], own[columns], atol=0.02)


def test_cancer_types_are_reported_apart(result):
    levels = result.tissue_levels().query("called")
    assert ("blood", "d", "sensitive") in set(levels[["tissue", "drug", "direction"]].itertuples(index=False))
    assert "tissue" not in set(result.markers()["kind"])


def test_a_cap_makes_no_calls_of_a_markers_neighbours_and_leaves_its_slope():
    rng = np.random.default_rng(5)
    X = rng.normal(size=(400, 60))
    X[:, 1:16] = 0.7 * (X[:, :1] + X[:, 1:16])
    y = pd.DataFrame({"d": -2 * X[:, 0] + rng.normal(size=400)})
    capped = bf.Screen(pd.DataFrame(X).add_prefix("g"), y.clip(upper=-0.5), censored=1 * (y > -0.5))
    (call,) = analyse(capped).markers().query("confident").itertuples()
    assert call.feature == "g0" and [call.slope, call.effect] == pytest.approx([-2, -2], abs=0.3)


def test_by_default_noise_gives_no_marker_and_no_cluster(screen):
    rows = np.random.default_rng(1).permutation(len(screen.X))
    result = bf.analyze(replace(screen, X=screen.X.iloc[rows].reset_index(drop=True)), cores=1)
    assert result.settings["method"] == "posterior"
    assert not calls(result.markers()) and result.markers()["screen_lfsr"].notna().all()
    assert not any(result.fit(drug).specification.is_mixture for drug in "abcd")

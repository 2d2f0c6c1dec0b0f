import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_fmmr as bf
from bayes_fmmr.results.markers.credible_sets import find_sets
from benchmarks.gdsc import genome, shuffled


@given(seed=st.integers(0, 1000), coverage=st.floats(0.5, 0.99))
def test_sets_are_disjoint_pure_and_cover(seed, coverage):
    rng = np.random.default_rng(seed)
    clear, blocks = rng.random((200, 12)) < rng.random(12), rng.integers(4, size=12)
    clear[:, 0] = True
    sets = list(find_sets(clear, blocks == blocks[:, None], np.arange(12), coverage))
    assert [0] in [members.tolist() for members in sets]
    assert len(np.concatenate(sets)) == len(set(np.concatenate(sets)))
    for members in sets:
        assert clear[:, members].any(axis=1).mean() >= coverage
        assert len(set(blocks[members])) == 1


@pytest.fixture(scope="module")
def screen():
    """Three genes follow a hidden marker of sensitivity, and one marks resistance by itself."""
    rng = np.random.default_rng(0)
    X, hidden = pd.DataFrame(rng.normal(size=(400, 500))).add_prefix("g"), rng.normal(size=400)
    X[["g0", "g1", "g2"]] = hidden[:, None] + 0.1 * rng.normal(size=(400, 3))
    Y = pd.DataFrame({"marked": 0.5 * X["g7"] - 0.4 * hidden, "other": 0.0}) + rng.normal(size=(400, 2))
    return bf.Screen(X, Y)


def test_a_set_finds_a_marker_that_no_single_gene_is_sure_of(screen):
    fit = bf.FMMR().sample(screen)
    sets = fit.credible_sets()
    assert set(sets["drug"]) == {"marked"}
    shared, alone = (sets.query("direction == @direction") for direction in ("sensitive", "resistant"))
    assert alone[["feature", "size"]].values.tolist() == [["g7", 1]]
    assert shared["set"].nunique() == 1 and len(shared) > 1 and set(shared["feature"]) <= {"g0", "g1", "g2"}
    assert shared["probability"].max() < 0.95 <= shared["probability"].sum()
    np.testing.assert_allclose(fit.marker_probabilities().loc[sets["feature"], "marked"], sets["probability"])


def test_hundreds_of_identical_features_do_not_crowd_out_the_others(tmp_path):
    rng, n = np.random.default_rng(0), 700
    X = pd.DataFrame(rng.normal(size=(n, 1500))).add_prefix("g")
    X.iloc[:, :400] = X[["g0"] * 400].to_numpy()
    X["rare"], X["tissue"] = (np.arange(n) == 5) * 1.0, rng.choice(["skin", "lung"], n)
    Y = (X["g0"] - 0.4 * X["g900"] + 12 * X["rare"] + rng.normal(size=n)).to_frame("drug")
    fit = bf.FMMR().sample(X, Y)
    fit.save(tmp_path / "fit.nc", compact=True)
    for each in (fit, bf.load(tmp_path / "fit.nc")):
        many, alone = (set(rows["feature"]) for _, rows in each.credible_sets().groupby("set"))
        assert alone == {"g900"} and many == set(X.columns[:400])
    table = fit.biomarkers().query("cluster == 'overall'").set_index("feature")
    assert table.at["rare", "rests_on"] == "5" and not table.at["rare", "called"]
    np.testing.assert_allclose(table.loc[X.columns[:400], "effect"], 1, atol=0.15)
    assert set(fit.tissue_effects(features=["g900"])["tissue"]) == {"skin", "lung"}
    np.testing.assert_allclose(fit.credible_sets().query("size > 1")["effect"], 1, atol=0.15)
    assert fit.tissue_effects()["feature"].nunique() == 4
    assert "g900" in [label.get_text() for label in bf.plot.forest(fit).get_yticklabels()]


def test_noise_and_a_map_have_no_sets(screen):
    for fit in (bf.FMMR().sample(shuffled(screen, 0)), bf.FMMR().fit_map(screen)):
        assert fit.credible_sets().empty
        assert list(fit.credible_sets())[:5] == ["set", "feature", "drug", "probability", "direction"]


def test_the_real_genome_has_its_marker_and_none_when_shuffled(data_dir):
    screen = genome().select([1026])
    fit = bf.FMMR().sample(screen)
    assert fit.diagnostics().ok
    assert fit.credible_sets().iloc[0][["feature", "direction"]].tolist() == ["NQO1", "sensitive"]
    null = bf.FMMR().sample(shuffled(screen, 123))
    assert null.credible_sets().empty and not null.biomarkers()["called"].any()

"""Which cancer types make up a cluster."""

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf
from bayes_fmmr.data.screen import as_screen


def make_up(model, in_cluster, slope, level=0.0):
    """The confident rows, when a mutation that is common in skin acts only in the lines of a cluster."""
    rng, names = np.random.default_rng(7), np.resize(["skin", "lung", "bone", "blood"], 400)
    members = rng.random(400) < np.where(names == "skin", *in_cluster)
    X = pd.DataFrame({"gene": rng.normal(size=400), "tissue": names})
    X["mutation"] = 1.0 * (rng.random(400) < np.where(names == "skin", 0.7, 0.2))
    mean = 0.5 * X["gene"] + members * (level + slope * X["mutation"])
    screen = as_screen(X, pd.DataFrame({drug: mean + rng.normal(size=400) for drug in "ab"}))
    return bf.analyze(screen, model=model, groups=[["a", "b"]], cores=1).make_up().query("confident")


def test_a_type_is_enriched_when_its_weights_differ_and_not_when_its_features_do():
    model = bf.FMMR(2, overlap=False)
    assert make_up(model, (0.35, 0.35), -4.0).empty
    assert make_up(model, (0.9, 0.2), -4.0).iloc[0]["cancer_type"] == "skin"


@pytest.mark.parametrize(("slope", "n_confident"), [(-4.0, 4), (0.0, 0)])
def test_clusters_of_whole_types_count_only_if_their_effects_differ(slope, n_confident):
    table = make_up(bf.FMMR(2, overlap=False, clusters_by="tissue"), (1.0, 0.0), slope, level=3.0)
    assert len(table) == n_confident and table["p_value"].isna().all()
    assert sorted(table["cluster"].value_counts()) == [1, 3][:n_confident]


def test_nothing_is_said_of_a_type_whose_carriers_were_not_tested():
    rng, names = np.random.default_rng(0), np.resize(["skin", "lung", "liver"], 300)
    X = pd.DataFrame({"gene": rng.normal(size=300), "mutation": 1.0 * (rng.random(300) < 0.3)})
    Y = pd.DataFrame({drug: X["gene"] - 3 * X["mutation"] + rng.normal(size=300) for drug in "ab"})
    untested = (names == "liver") & (X["mutation"] == 1)
    screen = bf.Screen(X, Y.assign(b=Y["b"].mask(untested)), tissues=pd.Series(names))
    result = bf.analyze(screen, model=bf.FMMR(), method="posterior", groups=[["a", "b"]], cores=1)
    liver = result.biomarkers("liver").set_index(["feature", "drug"])
    assert liver.loc[("mutation", "a"), ["confident", "carriers"]].tolist() == [True, untested.sum()]
    assert ("mutation", "b") not in liver.index and liver.loc["gene", "carriers"].isna().all()
    lines = result.biomarkers(untested).set_index(["feature", "drug"])
    assert lines.loc[("mutation", "b"), "carriers"] == 0
    assert lines["confident"].groupby("drug").any().to_dict() == {"a": True, "b": False}

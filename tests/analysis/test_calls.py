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
    return bf.analyze(screen, model=bf.FMMR(1), method="posterior", cores=1)


def calls(table):
    return set(table.query("confident")[["feature", "drug", "direction"]].itertuples(index=False, name=None))


def test_every_table_has_the_planted_calls_and_no_others(screen):
    result = analyse(screen)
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

"""Each cancer type's own effect, as a fit and an analysis give it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf
from bayes_fmmr.statistics.slopes import type_slopes
from tests.statistics.test_slopes import SIZES, TISSUES, TYPES, N, features

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")


@pytest.fixture(scope="module")
def screen():
    rng = np.random.default_rng(0)
    X = features(rng)
    common = TYPES @ rng.normal(0, 2, len(SIZES)) + X["gene"]
    slopes = {"a": TYPES @ [-4, -1.5, -1.5, -1.5, -1.5, 0], "b": TYPES @ [2.5, 0, 2.5, 2.5, 2.5, 0]}
    Y = pd.DataFrame({d: common + slope * X["mutation"] + rng.normal(size=N) for d, slope in slopes.items()})
    return bf.Screen(X, Y.mask(rng.random(Y.shape) < 0.05), tissues=pd.Series(TISSUES, name="tissue"))


@pytest.fixture(scope="module")
def fit(screen):
    return bf.FMMR(1).fit_map(screen)


@pytest.mark.parametrize("method", ["map", "two clusters", "posterior"])
def test_a_marker_is_found_where_it_is_stronger_and_where_it_fails(screen, method):
    model = bf.FMMR(2 if method == "two clusters" else 1)
    fit = model.sample(screen, draws=100, tune=100) if method == "posterior" else model.fit_map(screen)
    table = fit.tissue_effects().set_index(["feature", "drug", "tissue"])
    skin, lung = table.loc["mutation", "a", "skin"], table.loc["mutation", "b", "lung"]
    assert skin["specific"] and skin["effect"] == pytest.approx(-4, abs=0.5)
    assert skin["difference"] == pytest.approx(-2.5, abs=0.6)
    assert {"lung", "blood", "colon"} <= set(skin["stronger_than"].split("; "))
    assert lung["weaker"] and lung["effect"] == pytest.approx(0, abs=0.6)
    assert not table.loc["gene", ["specific", "weaker"]].any(axis=None)
    assert ("mutation", "a", "testis") not in table.index


def test_the_analysis_gives_the_same_effects_with_one_cluster(screen, fit):
    result = bf.analyze(screen, model=bf.FMMR(1), groups=[["a", "b"]], cores=1)
    row = result.biomarkers("skin").set_index(["drug", "feature"]).loc["a", "mutation"]
    own = fit.tissue_effects().set_index(["feature", "drug", "tissue"]).loc["mutation", "a", "skin"]
    assert row["specific"] and row["effect"] == pytest.approx(own["effect"], abs=0.02)
    both = result.biomarkers(["lung", "blood"]).set_index(["drug", "feature"]).loc["a", "mutation"]
    assert both["effect"] == pytest.approx(-1.5, abs=0.4) and not both["specific"]


def test_slopes_agree_with_least_squares_within_each_type(screen):
    y = screen.Y["a"].to_numpy()
    slopes = type_slopes(
        screen.X[["gene"]].to_numpy(),
        y - screen.X["mutation"].to_numpy() * (TYPES @ [-4, -1.5, -1.5, -1.5, -1.5, 0]),
        TYPES,
        np.ones(1),
    )
    for t in range(4):
        lines = TYPES[:, t] & ~np.isnan(y)
        design = np.column_stack([np.ones(N), screen.X[["gene", "mutation"]]])[lines]
        solution, squares = np.linalg.lstsq(design, y[lines])[:2]
        error = np.sqrt(squares[0] / (lines.sum() - 3) * np.linalg.inv(design.T @ design)[1, 1])
        found = slopes.common[0] + slopes.score[0, t] / slopes.information[0, t]
        assert found == pytest.approx(solution[1], abs=error / 2)
        assert np.sqrt(slopes.variance[0, t]) / slopes.information[0, t] == pytest.approx(error, rel=0.25)


def test_collinear_features_each_have_the_whole_effect_and_an_indicator_of_a_type_has_no_row(screen):
    X = screen.X.assign(copy=2 * screen.X["mutation"], is_skin=1.0 * (TISSUES == "skin"))
    fit = bf.FMMR(1, adjust_tissues=False).fit_map(X, screen.Y)
    table = fit.tissue_effects(["mutation", "copy", "is_skin"])
    effects = table.pivot(index=["drug", "tissue"], columns="feature", values="effect")
    assert set(effects) == {"mutation", "copy"}
    np.testing.assert_allclose(effects["mutation"], 2 * effects["copy"], atol=1e-6)


def test_one_type_alone_has_its_effects_and_no_difference(fit):
    alone = bf.Fit(replace(fit.record, tissues=fit.record.tissues.where(TISSUES == "skin")))
    row = alone.tissue_effects("mutation").iloc[0]
    assert row["lower"] < -4 < row["upper"] and row["difference"] == 0 and not row["specific"]


@pytest.mark.parametrize(
    ("changes", "wanted", "message"),
    [
        ({"tissues": None}, None, "no tissues. Give them to read_screen"),
        ({"kept": None}, None, "Fit the screen again"),
        ({}, ["mutaton"], "Did you mean 'mutation'"),
        ({}, [], "features is empty"),
    ],
)
def test_what_is_missing_is_named(fit, changes, wanted, message):
    with pytest.raises(bf.InputError, match=message):
        bf.Fit(replace(fit.record, **changes)).tissue_effects(wanted)


def test_braf_marks_dabrafenib_more_strongly_in_skin(data_dir):
    table = bf.FMMR(1).fit_map(bf.datasets.load_gdsc([1373, 1371])).tissue_effects().query("specific")
    assert table.iloc[0][["feature", "tissue"]].tolist() == ["BRAF_mut", "skin"]
    assert {"large_intestine", "lung_NSCLC"} <= set(table.iloc[0]["stronger_than"].split("; "))


def test_a_mutation_that_only_goes_with_a_covariate_has_no_effect_in_any_type():
    rng = np.random.default_rng(4)
    X = features(rng).assign(growth=rng.normal(size=N))
    X["passenger"] = 1.0 * (X["growth"] + rng.normal(size=N) > 1)
    Y = (-X["growth"] - 1.5 * X["mutation"] + rng.normal(size=N)).to_frame("a")
    screen, model = bf.Screen(X, Y, tissues=pd.Series(TISSUES)), bf.FMMR(covariates=["growth"])
    table = model.fit_map(screen).tissue_effects(["passenger", "mutation"]).set_index("feature")
    assert table.loc["passenger", "effect"].abs().max() < 0.4
    assert table.loc["mutation", "effect"].between(-2, -1).all()
    study = bf.analyze(screen, model=model, method="posterior", groups=[["a"]], cores=1)._study
    slopes = pd.Series(study.slopes["a"].common, X.columns[study.fit_of("a")[1].features])
    assert abs(slopes["passenger"]) < 0.4


def test_the_error_rate_is_an_argument(fit):
    assert not fit.tissue_effects(error_rate=1e-30)[["specific", "weaker"]].any(axis=None)
    with pytest.raises(bf.InputError, match="error_rate"):
        fit.tissue_effects(error_rate=5)

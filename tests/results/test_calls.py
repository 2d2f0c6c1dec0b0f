"""Calls where it is easy to be sure and wrong."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import bayes_fmmr as bf
from benchmarks.calls import planted

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")


def genes(rng, n, p):
    return pd.DataFrame(rng.normal(size=(n, p)), [f"line {i}" for i in range(n)]).add_prefix("g")


def calls(fit):
    table = fit.biomarkers().query("called and cluster == 'overall'")
    return set(zip(table["feature"], table["drug"], strict=True))


@pytest.mark.parametrize("p", [40, 140])
def test_a_marker_is_called_for_its_own_drugs_and_not_their_neighbours(p):
    rng = np.random.default_rng(p)
    X, B = genes(rng, 300, p), np.zeros((p, 6))
    B[0, 0], B[1, 1], B[2, :3], B[3] = 0.5, -0.5, 0.5, 0.5
    Y = X @ B + 0.7 * (rng.normal(size=(300, 1)) + rng.normal(size=(300, 6)))
    fit, truth = bf.FMMR().sample(X, Y, rounds=1), {(f"g{j}", d) for j, d in np.argwhere(B)}
    assert calls(fit) == truth
    chances, sets = fit.marker_probabilities().to_numpy(), fit.credible_sets()
    assert chances[B != 0].min() > 0.95 and chances[:4][B[:4] == 0].mean() < 0.3
    assert set(zip(sets["feature"], sets["drug"], strict=True)) == truth


def test_a_drug_that_no_carrier_was_tested_with_has_no_call_and_no_set():
    rng = np.random.default_rng(1)
    X = genes(rng, 300, 8).assign(rare=1.0 * (np.arange(300) < 25))
    Y = pd.DataFrame(X.sum(axis=1).to_numpy()[:, None] + 0.3 * rng.normal(size=(300, 2)), X.index, ["a", "b"])
    Y.loc[X["rare"] == 1, "b"] = np.nan
    for fit in (bf.FMMR().sample(X, Y), bf.FMMR(prior="blend").sample(X, Y), bf.FMMR().fit_map(X, Y)):
        assert {call for call in calls(fit) if call[0] == "rare"} == {("rare", "a")}
        assert fit.credible_sets().query("feature == 'rare' and drug == 'b'").empty


def test_a_gene_that_is_on_in_the_two_most_sensitive_of_fifty_lines_is_no_sure_marker():
    rng = np.random.default_rng(2)
    X, y = genes(rng, 50, 2000), rng.normal(size=50)
    X.iloc[:2, 0], y[:2] = 9.0, -7.0  # as some gene is, by chance, among thousands that are on in a few lines
    fit = bf.FMMR().sample(X, pd.DataFrame({"d": y}, X.index), rounds=1)
    assert stats.linregress(X["g0"], y).pvalue < 1e-7
    assert not calls(fit) and fit.marker_probabilities().at["g0", "d"] < 0.5


def test_a_likely_marker_needs_less_evidence_and_the_others_as_much():
    rng = np.random.default_rng(3)
    X, noise = genes(rng, 300, 400), rng.normal(size=300)
    noise -= X.iloc[:, :3] @ np.linalg.lstsq(X.iloc[:, :3], noise)[0]
    Y = (noise + 0.24 * (X["g0"] + X["g1"])).to_frame("d")
    assert not calls(bf.FMMR().sample(X, Y))
    assert calls(bf.FMMR(likely_markers=["g0", "g2"]).sample(X, Y)) == {("g0", "d")}
    with pytest.raises(bf.InputError, match="likely_markers names 'g_0'"):
        bf.FMMR(likely_markers="g_0").sample(X, Y)


@pytest.fixture(scope="module")
def typed():
    """One mutation matters, and thirty only go with cancer types that differ."""
    rng, n = np.random.default_rng(4), 400
    codes = rng.integers(6, size=n)
    rates = np.where(np.arange(30) % 6 == codes[:, None], 0.7, 0.02)
    X = (
        pd.DataFrame(1.0 * (rng.random((n, 30)) < rates))
        .add_prefix("m")
        .assign(real=1.0 * (rng.random(n) < 0.3))
    )
    Y = pd.DataFrame({"d": np.array([-3, -1, 0, 0, 1, 3])[codes] - X["real"] + 0.5 * rng.normal(size=n)})
    return bf.Screen(X, Y, tissues=pd.Series(np.array(list("abcdef"))[codes], name="Lineage"))


@pytest.mark.parametrize("settings", [{}, {"covariates": ["tissue"]}, {"covariates": "Lineage"}])
def test_a_fit_adjusts_for_the_screens_tissues_and_says_so(typed, settings, tmp_path):
    bf.FMMR(**settings).sample(typed).save(tmp_path / "fit.nc")
    fit = bf.load(tmp_path / "fit.nc")
    assert calls(fit) == {("real", "d")} and "adjusted for the screen's 6 cancer types" in repr(fit)
    levels = fit.tissue_levels().set_index("tissue").sort_index()
    np.testing.assert_allclose(levels["effect"] - levels["effect"].mean(), [-3, -1, 0, 0, 1, 3], atol=0.3)
    assert levels.loc[["a", "f"], "called"].all() and levels["lines"].sum() == 400
    assert fit.coefficients().sizes["feature"] == 31


def test_without_the_adjustment_the_types_pass_for_markers_and_the_fit_says_what_it_risks(typed):
    fit = bf.FMMR(adjust_tissues=False).sample(typed)
    assert len(calls(fit)) > 5 and "does not adjust" in fit.diagnostics().notes[-1]
    with pytest.raises(bf.InputError, match="adjust_tissues=True"):
        fit.tissue_levels()
    unknown = bf.FMMR().fit_map(typed.X.to_numpy(), typed.Y.to_numpy())
    assert "has no tissues" in unknown.diagnostics().notes[-1]


def test_a_map_and_a_shrinkage_prior_adjust_too(typed):
    for fit in (bf.FMMR().fit_map(typed), bf.FMMR(prior="blend").sample(typed)):
        effects = fit.coefficients()[0, :, 0].to_pandas()
        assert effects["real"] == pytest.approx(-1, abs=0.2) and effects.drop("real").abs().max() < 0.25


def test_indicators_among_the_features_stand_for_the_types_and_are_no_markers(typed):
    X = typed.X.join(pd.get_dummies(typed.tissues, prefix="site", prefix_sep="=", dtype=float))
    fit = bf.FMMR().sample(replace(typed, X=X))
    assert calls(fit) == {("real", "d")} and set(fit.biomarkers()["feature"]) == set(typed.X.columns)
    by_hand = X.to_numpy() @ fit.coefficients()[0].to_numpy() + fit.intercepts().to_numpy()
    np.testing.assert_allclose(fit.predict(X.to_numpy()), by_hand, atol=1e-4)


def test_new_lines_take_their_types_level_or_else_wider_intervals(typed):
    fit = bf.FMMR().sample(typed)
    new = pd.DataFrame(0.0, ["x", "y"], typed.X.columns)
    known = fit.predict_interval(new.assign(tissue=["a", "f"]))
    assert known["mean"].tolist() == pytest.approx([-3, 3], abs=0.3)
    with pytest.warns(bf.InputWarning, match="tissue of 2 lines is missing"):
        unknown = fit.predict_interval(new)
    assert ((unknown["upper"] - unknown["lower"]) > 3 * (known["upper"] - known["lower"])).all()


@pytest.mark.parametrize("binary", [False, True])
def test_intervals_widen_for_a_marker_that_was_not_measured(binary):
    rng = np.random.default_rng(5)
    X = genes(rng, 900, 20)
    X["g0"] = 1.0 * (X["g0"] > 0) if binary else X["g0"]
    y = 4 * X["g0"] + rng.normal(size=900)
    fit, new = bf.FMMR().sample(X[:300], y[:300].to_frame("d")), X[300:].assign(g0=np.nan)
    with pytest.warns(bf.InputWarning, match="g0"):
        interval, density = fit.predict_interval(new), fit.log_density(new, y[300:].to_frame("d"))
    assert 0.86 < y[300:].between(interval["lower"].to_numpy(), interval["upper"].to_numpy()).mean() < 0.94
    assert density.mean() > -np.log(y.std() * np.sqrt(2 * np.pi * np.e)) - 0.1


@pytest.mark.parametrize(("shared", "condition"), [(False, "as measured"), (True, "capped")])
def test_effects_planted_on_real_noise_are_found_and_their_neighbours_are_not(data_dir, shared, condition):
    with warnings.catch_warnings(action="ignore"):
        screen, truth = planted(4, shared, condition, seed=50)
    made, truth = calls(bf.FMMR().sample(screen, rounds=1, chains=2)), {call[:2] for call in truth}
    assert made <= truth and len(made) >= len(truth) - 1


def r2_from_fifty_lines(X, y):
    """The posterior's and ridge regression's, on all the other lines."""
    rng = np.random.default_rng([50, *y.name.encode()])
    train, test = (y.index[rows] for rows in np.split(rng.permutation(len(y)), [50]))
    fit = bf.FMMR().sample(X.loc[train], y[train].to_frame(), seed=50, cores=1)
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(1e1, 1e6, 21))).fit(X.loc[train], y[train])
    guesses = {"posterior": fit.predict(X.loc[test])[y.name], "ridge": ridge.predict(X.loc[test])}
    total = np.square(y[test] - y[train].mean()).sum()
    return {name: 1 - np.square(y[test] - guess).sum() / total for name, guess in guesses.items()}


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")  # 50 lines span little of each gene's range
def test_fifty_skewed_lines_predict_about_as_well_as_ridge_regression(data_dir):
    files = ("gdsc-rna/expression.csv.gz", "ctrpv2/combination_viability.csv.gz")
    X, Y = (pd.read_csv(data_dir / name, index_col=0) for name in files)
    X, Y = pd.DataFrame(X.to_numpy(), *X.axes), Y[Y.index.isin(X.index)]
    drugs = ("birinapant", "PLX-4032", "erlotinib")
    scores = pd.DataFrame([r2_from_fifty_lines(X, Y[drug].dropna()) for drug in drugs])
    assert (scores["posterior"] - scores["ridge"]).min() > -0.15

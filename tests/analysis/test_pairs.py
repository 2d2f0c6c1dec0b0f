"""Predicted pairs, on screens whose responses without noise are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_fmmr as bf
from bayes_fmmr.data.arms import same_mechanism
from bayes_fmmr.data.line_sets import find_lines
from bayes_fmmr.results.pairs.measured import Measured
from bayes_fmmr.results.pairs.single_agents import SingleAgents, pair_table
from bayes_fmmr.results.values import fitted_draws
from bayes_fmmr.statistics.factors import shared_parts

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
N, QUICK = 300, {"chains": 2, "draws": 100, "tune": 100}
GROUPS = [["A"], ["A again"], ["B"], ["inert", "untreated"]]


@pytest.fixture(scope="module")
def truth():
    """A quarter of the lines respond to A, and a quarter to B. All arms share a hidden general level."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(1.0 * (rng.random((N, 12)) < 0.25)).add_prefix("m").rename(index="line{}".format)
    general, a, b = 0.3 * rng.standard_normal(N), -3 * X["m0"], -3 * X["m1"]
    clean = pd.DataFrame({"A": a, "A again": a, "B": b, "inert": 0.0, "untreated": 0.0}).add(
        general + 1, axis=0
    )
    noisy = clean + 0.5 * rng.standard_normal(clean.shape)
    return bf.Screen(X, noisy, tissues=np.resize(["lung", "skin"], N)), clean


@pytest.fixture(scope="module")
def fit(truth):
    return bf.FMMR(1).sample(truth[0], cores=1, **QUICK)


@pytest.fixture(scope="module")
def apart(truth):
    """Each drug, and even the repeat, in a fit of its own."""
    return bf.analyze(
        truth[0], model=bf.FMMR(1), method="posterior", groups=GROUPS, fit_arguments=QUICK, cores=1
    )


@pytest.fixture(params=["fit", "apart"])
def source(request):
    return request.getfixturevalue(request.param)


def test_two_mechanisms_gain_and_a_repeat_or_noise_does_not(source, truth):
    X, table = truth[0].X, source.pairs(drug="A", share=0.3).set_index("partner")
    either = X[["m0", "m1"]].max(axis=1).mean()
    assert table.index[table["confident"]].tolist() == ["B"]
    assert table.loc["B", "combined_lower"] < either + 0.05 and either < table.loc["B", "combined_upper"]
    assert table.loc["B", "lower"] < either - X[["m0", "m1"]].mean().max() < table.loc["B", "upper"]
    assert abs(table.loc["A again", "gain"]) < 0.02 and table.loc["A again", "alike"]
    assert "untreated" not in table.index


def test_a_drugs_partners_are_rows_of_the_whole_table(fit):
    whole, own = (
        table.set_index(table[["drug", "partner"]].apply(frozenset, axis=1))
        for table in (fit.pairs("skin"), fit.pairs("skin", drug="b"))
    )
    assert len(whole) == 6 and (whole["drug_alone"] >= whole["partner_alone"]).all()
    columns = ["alone", "combined", "gain", "lower", "upper"]
    np.testing.assert_allclose(own[columns], whole.loc[own.index, columns], atol=1e-5)


@pytest.mark.parametrize("untreated", ["untreated", 1.0])
def test_effects_add_from_the_untreated_level(source, truth, untreated):
    screen, clean = truth
    added = clean["A"] + clean["B"] - (clean["untreated"] if untreated == "untreated" else 1.0)
    by_line = source.predict_pair("A", "B", untreated=untreated)
    plain = screen.Y["A"] + screen.Y["B"] - screen.Y.get(untreated, untreated)
    assert (by_line["combined"] - added).std() < 0.6 * (plain - added).std()
    again = added + 0.5 * np.random.default_rng(1).standard_normal(N)
    assert 0.84 < again.between(by_line["lower"], by_line["upper"]).mean() < 0.96
    table = source.pairs(untreated=untreated, drug="A").set_index("partner")
    assert table.loc["B", "combined"] == pytest.approx(by_line["combined"].mean(), abs=0.01)
    assert table.loc["B", "combined_lower"] < added.mean() < table.loc["B", "combined_upper"]
    assert table.index[table["confident"]].tolist() == ["B"]


def test_drugs_whose_effects_correlate_add_unless_they_share_their_targets(fit, truth):
    clean, drugs = truth[1], fit.record.responses.columns
    added = fit.predict_pair("A", "A again", untreated="untreated")["combined"]
    assert added.mean() == pytest.approx((2 * clean["A"] - clean["untreated"]).mean(), abs=0.1)
    info = pd.DataFrame({"id": None, "name": None, "target": ["MEK", "MEK", None, None, None]}, drugs)
    better = bf.Fit(replace(fit.record, drug_info=info)).predict_pair("A", "A again", untreated="untreated")
    assert better["combined"].mean() == pytest.approx(clean["A"].mean(), abs=0.1)
    assert "not added" in better.attrs["account"][0]


@pytest.mark.parametrize(
    ("scale", "high_is_sensitive"),
    [
        (lambda v: 100 * v, False),
        (lambda v: v, False),
        (lambda v: 100 - 100 * v, True),
        (lambda v: 200 * v - 100, False),
        (lambda v: 100 - 75 * v, True),
    ],
    ids=["percent viability", "viability", "percent inhibition", "percent change", "percent dead"],
)
def test_surviving_shares_multiply(truth, scale, high_is_sensitive):
    """A + B is Bliss's, and A + C leaves half of what Bliss's rule expects."""
    X, rng = truth[0].X, np.random.default_rng(1)
    a, b, c = (0.6 - 0.4 * X[marker] for marker in ("m0", "m1", "m2"))
    alive = pd.DataFrame({"DMSO": 1.0, "A": a, "B": b, "C": c, "A + B": a * b, "A + C": a * c / 2})
    Y = scale(alive * np.exp(rng.normal(0, 0.05, alive.shape)))
    screen = bf.Screen(X, Y, high_is_sensitive=high_is_sensitive)
    fit = bf.FMMR(1).sample(screen.select(["DMSO", "A", "B", "C"]), cores=1, **QUICK)
    table = fit.measured_pairs(screen, "DMSO").set_index("combination")
    assert table["verdict"].to_dict() == {"A + C": "synergy", "A + B": ""}
    expected = pytest.approx(Y["A + B"].mean(), abs=0.01 * abs(scale(1) - scale(0)))
    assert table.loc["A + B", "predicted"] == expected
    assert fit.pairs(untreated="DMSO", drug="A").set_index("partner").loc["B", "combined"] == expected


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
@pytest.mark.parametrize(
    "scale",
    [lambda v: 2.5 * v - 1, lambda v: 1000 * v - 100, lambda v: 3 + np.log(v), lambda v: 1.2 + np.log(v)],
    ids=["fractional change", "positive percent change", "positive growth rate", "log volume"],
)
def test_a_scale_in_doubt_gives_only_the_verdicts_that_hold_on_either(truth, scale):
    X, rng = truth[0].X, np.random.default_rng(1)
    a, b, c = (0.6 - 0.2 * X[marker] for marker in ("m0", "m1", "m2"))
    alive = pd.DataFrame({"DMSO": 1.0, "A": a, "B": b, "C": c, "A + B": a * b, "A + C": a * (1 + c) / 1.2})
    screen = bf.Screen(X, scale(alive * np.exp(rng.normal(0, 0.05, alive.shape))))
    fit = bf.FMMR(1).sample(screen.select(["DMSO", "A", "B", "C"]), cores=1, **QUICK)
    table = fit.measured_pairs(screen, "DMSO").set_index("combination")
    assert table["verdict"].to_dict() == {"A + C": "antagonism", "A + B": ""}


def test_absorbances_multiply_and_get_no_verdict_that_rates_would_reverse(truth):
    X, rng = truth[0].X, np.random.default_rng(1)
    a, b, c = (0.6 - 0.4 * X[marker] for marker in ("m0", "m1", "m2"))
    alive = pd.DataFrame({"DMSO": 1.0, "A": a, "B": b, "C": c, "A + B": a * b, "A + C": a * c / 2})
    screen = bf.Screen(X, 1.6 * alive * np.exp(rng.normal(0, 0.05, alive.shape)))
    fit = bf.FMMR(1).sample(screen.select(["DMSO", "A", "B", "C"]), cores=1, **QUICK)
    predicted = fit.predict_pair("A", "B", untreated="DMSO")["combined"]
    assert predicted.mean() == pytest.approx(screen.Y["A + B"].mean(), abs=0.016)
    with pytest.warns(bf.InputWarning, match=r"A \+ C has no excess.*Take the logarithm"):
        assert fit.measured_pairs(screen, "DMSO")["verdict"].tolist() == ["", ""]


def test_lines_are_told_apart_by_their_markers(source, truth):
    X, serves = truth[0].X, source.predict_pair("A", "B")["serves"]
    known = np.array(["neither", "drug", "partner", "both"])[(X["m0"] + 2 * X["m1"]).astype(int)]
    assert np.mean(serves == known) > 0.9
    markers = source.pair_markers("A", "B").set_index("feature")["separation"]
    assert markers["m0"] > 1.5 and markers["m1"] < -1.5


def test_new_lines_are_predicted_from_their_features(source, truth):
    X = truth[0].X.head(4).assign(m0=[0, 1, 0, 1], m1=[0, 0, 1, 1])
    by_line = source.predict_pair("A", "B", X, "untreated")
    np.testing.assert_allclose(by_line["combined"], [1, -2, -2, -5], atol=0.35)
    assert by_line["serves"].tolist() == ["neither", "drug", "partner", "both"]


def test_the_direction_of_the_responses_changes_no_gain(fit, truth):
    screen = bf.Screen(truth[0].X, -truth[0].Y.set_axis(list(truth[0].Y), axis=1), high_is_sensitive=True)
    turned = SingleAgents.of(
        replace(fit._measured, responses=screen.Y, high_is_sensitive=True), -fitted_draws(fit.record), False
    )
    table, ours = (
        pair_table(turned, np.ones(N, bool), -1.0, None, 0.25, 0.0, 0.9, 0.05),
        fit.pairs(untreated=1.0),
    )
    np.testing.assert_allclose(table["gain"], ours["gain"], atol=1e-5)
    np.testing.assert_allclose(table["combined_lower"], -ours["combined_upper"], atol=1e-5)


def test_a_saved_fit_gives_the_same_pairs_and_keeps_its_predictions(fit, truth, tmp_path):
    fit.save(tmp_path / "fit.nc", compact=True)
    pd.testing.assert_frame_equal(bf.load(tmp_path / "fit.nc").pairs(), fit.pairs())
    np.testing.assert_allclose(fitted_draws(fit.record).mean(axis=0), fit.predict(truth[0].X), atol=0.08)


def test_few_lines_and_a_map_are_confident_of_nothing(fit, truth):
    X = truth[0].X
    few = fit.pairs([*X.index[X["m0"] > X["m1"]][:4], *X.index[X["m0"] < X["m1"]][:4]])
    assert few["gain"].max() > 0.3 and not few["confident"].any()
    table = bf.FMMR(1).fit_map(truth[0], cores=1).pairs()
    assert table["gain"].max() > 0.1 and table["lower"].isna().all() and not table["confident"].any()


def test_drugs_with_one_target_are_never_confident(fit):
    info = pd.DataFrame({"name": None, "target": ["MEK1, MEK2", "unknown", "mek2,mek1", "unknown", None]})
    named = bf.Fit(replace(fit.record, drug_info=info.set_axis(fit.record.responses.columns).assign(id=None)))
    row = named.pairs(drug="A").set_index("partner").loc["B"]
    assert row["alike"] and not row["confident"]
    assert not named.pairs(drug="inert")["alike"].any()


def test_two_doses_of_one_drug_are_one_mechanism():
    same = same_mechanism(pd.Index(["A [dose 1]", "A [dose 10]", "B [dose 1]"]), None)
    assert same.tolist() == [[True, True, False], [True, True, False], [False, False, True]]


def test_a_feature_of_zeros_and_ones_is_a_mask_even_among_numbered_lines():
    lines, carriers = pd.RangeIndex(5), pd.Series([0.0, 0.0, 1.0, 0.0, 1.0])
    for mask in (carriers, carriers[::-1], carriers.to_numpy(int)):
        assert np.flatnonzero(find_lines(mask, lines, {}, "screen")).tolist() == [2, 4]
    assert np.flatnonzero(find_lines([0, 1], lines, {}, "screen")).tolist() == [0, 1]


def test_the_untreated_arm_is_not_ranked_as_a_drug(source, truth):
    ranks = source.rank_drugs(truth[0].X[:1])
    assert sorted(ranks["drug"]) == ["A", "A again", "B", "inert"]


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.pairs("lungs"), "Did you mean 'lung'"),
        (lambda fit: fit.pairs(untreated="vehicle"), "untreated must be .* no drug 'vehicle'"),
        (lambda fit: fit.pairs(pd.Series([True, False])), "The mask is of 0, 1, and the screen has line0"),
        (lambda fit: fit.pairs(untreated=True), "untreated is the response without any drug"),
        (lambda fit: fit.pairs(least_gain=-1), "least_gain must be"),
        (lambda fit: fit.predict_pair("A", "untreated", untreated="untreated"), "Name two drugs"),
        (lambda fit: fit.measured_pairs(), "no measured combination"),
        (lambda fit: bf.Fit(replace(fit.record, fitted=None)).pairs(), "earlier version"),
    ],
)
def test_mistakes_are_named(fit, ask, words):
    with pytest.raises(bf.InputError, match=words):
        ask(fit)


def test_the_report_leads_with_the_confident_pair(fit, tmp_path):
    page = " ".join(fit.report(tmp_path / "report.html").read_text(encoding="utf-8").split())
    assert "The leading pair is" in page and "neither dose nor toxicity" in page
    assert "synergy" not in page.lower()


def test_shared_parts_are_those_of_the_true_factor_model():
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((2, 12))
    Y = rng.standard_normal((400, 2)) @ loadings + 0.7 * rng.standard_normal((400, 12))
    exact = Y @ np.linalg.solve(loadings.T @ loadings + 0.49 * np.eye(12), loadings.T @ loadings)
    seen, sides = np.where(rng.random(Y.shape) < 0.05, np.nan, Y), np.zeros(Y.shape, int)
    sides[:, 0] = seen[:, 0] > 0
    seen[:, 0] = np.minimum(seen[:, 0], 0)
    draws, noise = shared_parts(seen, np.zeros((1, *Y.shape)), sides, 100, rng)
    assert np.sqrt(np.mean((draws.mean(axis=0) - exact) ** 2)) < 0.2
    np.testing.assert_allclose(noise, 0.7, atol=0.12)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(3, 60), st.integers(2, 6), st.integers(0, 99))
def test_copies_of_one_drug_with_gaps_are_never_confident(n, q, seed):
    rng = np.random.default_rng(seed)
    Y = pd.DataFrame(rng.standard_normal((n, 1)) + rng.standard_normal((n, q))).add_prefix("copy")
    Y.iloc[2:] = Y.iloc[2:].mask(rng.random((n - 2, q)) < 0.2)
    singles = SingleAgents.of(
        Measured(Y, np.zeros((n, q), int), False, None, None), np.zeros((1, n, q)), False
    )
    table = pair_table(singles, np.ones(n, bool), None, None, 0.25, 0.05, 0.9, 0.05)
    assert len(table) == q * (q - 1) // 2 and not table["confident"].any()
    assert table["combined"].between(-1e-6, 1).all() and (table["lower"] <= table["upper"]).all()


@pytest.mark.slow
def test_a_screens_pages_lead_with_what_is_confident(truth, tmp_path):
    """The two lines of `rare` are the most sensitive to B, and `marked` has only carriers of B's marker."""
    screen = truth[0]
    tissues = pd.Series(
        np.where((screen.X["m1"] == 1) & (np.arange(N) % 2 == 0), "marked", "lung"), screen.X.index
    )
    tissues[screen.Y["B"].nsmallest(2).index] = "rare"
    screen = bf.Screen(screen.X, screen.Y.drop(columns="untreated"), tissues=tissues)
    settings = {"model": bf.FMMR(1), "method": "posterior", "fit_arguments": QUICK, "cores": 1}
    result = bf.analyze(screen, tmp_path, groups=[list(screen.Y)], **settings)
    pages = {file.stem.split("-")[0]: " ".join(file.read_text().split()) for file in tmp_path.rglob("*.html")}
    assert not result.alternatives("rare")[["confident", "specific"]].any(axis=None)
    assert "That takes five tested lines" in pages["rare"] and "<h3>Alternatives" not in pages["rare"]
    assert "resistant to 0 drugs and sensitive to 1<" in pages["marked"]
    assert "cannot run" in pages["index"] and "Combinations from overlaps" not in pages["index"]
    assert "The leading pair is" in pages["index"]
    pd.testing.assert_frame_equal(bf.load(tmp_path).pairs("lung"), result.pairs("lung"))


@pytest.mark.slow
def test_lines_in_two_gated_clusters_are_served_by_both_drugs():
    made = bf.datasets.simulate_gated(n=300, p=10, q=4, n_clusters=2, seed=0)
    fit = bf.FMMR(2, gated=True).sample(made.X, made.Y, cores=1, **QUICK)
    (a, b, like_a, _), members = made.Y.columns, np.asarray(made.memberships, int)
    known = np.array(["neither", "drug", "partner", "both"])[members @ [1, 2]]
    serves = fit.predict_pair(a, b, share=0.3)["serves"]
    assert np.mean(serves == known) > 0.85 and np.mean(serves[known == "both"] == "both") > 0.7
    assert fit.pairs(drug=a).set_index("partner")["confident"][[b, like_a]].tolist() == [True, False]
    leading = fit.pair_markers(a, b)["feature"].tolist()
    assert {"cluster 1", "cluster 2", *made.X.columns[made.gates.argmax(axis=1)]} <= set(leading)
    assert fit.predict_pair(a, b, made.X)["responds"].corr(pd.Series(members.max(axis=1), made.X.index)) > 0.6

"""Harmonising, probabilities, ranks and explanations, on a screen whose truth is known."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

import bayes_fmmr as bf
from bayes_fmmr.data.matching import match_labels
from bayes_fmmr.statistics import ridge

GENES = [f"Gene{j}" for j in range(30)]
pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning", "ignore::bayes_fmmr.InputWarning")


def simulated(n, seed):
    """Gene1 is nearly Gene0, and skin has more of Gene2. All drugs share the effect of Gene3."""
    rng = np.random.default_rng(seed)
    lines = pd.Index([f"s{seed}_{i}" for i in range(n)])
    tissues = pd.Series(np.resize(["lung", "skin", "blood"], n), lines, name="tissue")
    X = pd.DataFrame(rng.normal(size=(n, 30)), lines, GENES).assign(BRAF_mut=1.0 * (rng.random(n) < 0.3))
    X["Gene1"] = 0.9 * X["Gene0"] + 0.44 * X["Gene1"]
    X["Gene2"] += 3 * (tissues == "skin")
    means = pd.DataFrame({"a": 2 * X["Gene0"], "b": 5 - 3 * X["BRAF_mut"], "c": X["Gene2"]})
    means = means.add(X["Gene3"], axis=0)
    return bf.Screen(X + 0.0, means + 0.5 * rng.normal(size=(n, 3)), tissues=tissues), means


@pytest.fixture(scope="module")
def fit():
    return bf.FMMR().sample(simulated(300, 0)[0], draws=100, chains=2, cores=1)


@pytest.fixture(scope="module")
def new():
    return simulated(300, 1)[0]


def elsewhere(X):
    rng, X = np.random.default_rng(2), pd.DataFrame(X.to_numpy(), *X.axes)
    return X.assign(**(X[GENES] * rng.uniform(0.5, 3, 30) + rng.uniform(5, 9, 30))).rename(columns=str.upper)


def error(fit, X, Y):
    return np.square(fit.predict(X) - Y).mean()


def test_a_rescaled_platform_is_refused_and_restored(fit, new):
    with warnings.catch_warnings(action="error"):
        clean, samples = error(fit, new.X, new.Y), fit.harmonise(elsewhere(new.X), tissue=new.tissues)
        assert (error(fit, samples, new.Y) < clean + 0.1).all()
    assert "Matched 31 features despite their spelling" in samples.attrs["account"][1]
    other = elsewhere(new.X).set_axis(new.X.columns, axis=1)
    with pytest.raises(bf.InputError, match=r"another scale.*harmonise"):
        fit.predict(other)
    vouched = fit.harmonise(other, rescale=False)
    with pytest.warns(bf.InputWarning, match="extrapolations"):
        assert (error(fit, vouched, new.Y) > 20).all()


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X + 0.7,
        lambda X: X - 1,
        lambda X: 2 * X,
        lambda X: X / 2,
        lambda X: 2 ** (X[:1] + 5),
        lambda X: pd.concat([X[:-1], 100 * X[-1:]]),
    ],
)
def test_a_shifted_or_rescaled_cohort_is_refused(fit, new, change):
    with pytest.raises(bf.InputError, match="harmonise"):
        fit.predict_interval(change(new.X[GENES]).join(new.X["BRAF_mut"]))


def test_one_cancer_type_and_single_samples_are_predicted(fit, new):
    for name in ("skin", "lung", "blood"):
        lines = new.tissues == name
        assert (error(fit, new.X[lines], new.Y[lines]) < 0.4).all()
    singly = pd.concat([fit.predict(new.X[i : i + 1]) for i in range(20)])
    np.testing.assert_allclose(singly, fit.predict(new.X[:20]), atol=1e-4)


@settings(max_examples=10)
@given(st.floats(0.01, 100), st.floats(-50, 50), st.booleans())
def test_the_result_does_not_depend_on_units_order_or_layout(fit, new, scale, shift, turned):
    X = new.X[GENES][:40]
    other = (X * scale + shift).iloc[:, ::-1]
    found = fit.harmonise(other.T if turned else other, tissue=new.tissues)
    np.testing.assert_allclose(found, fit.harmonise(X, tissue=new.tissues), atol=1e-6)


def test_a_cohort_of_one_type_keeps_what_is_typical_of_it(fit, new):
    skin = new.tissues == "skin"
    X, Y = elsewhere(new.X)[skin], new.Y[skin]
    assert error(fit, fit.harmonise(X, tissue="Skin"), Y)["c"] < 0.4
    assert error(fit, fit.harmonise(X.assign(cancer_type="skin")), Y)["c"] < 0.4
    with pytest.raises(bf.InputError, match=r"0 samples of a cancer type.*Give tissue"):
        fit.harmonise(X)
    assert error(fit, fit.harmonise(X, tissue="mixed"), Y)["c"] > 3


def test_samples_of_no_known_type_are_moved_with_the_others(fit, new):
    """They are all of skin, so taking them for a mix would lower every sample's Gene2."""
    samples = fit.harmonise(elsewhere(new.X), tissue=new.tissues[new.tissues != "skin"])
    shifts = (samples["Gene2"] - new.X["Gene2"]).groupby(new.tissues).mean()
    assert shifts.abs().max() < 0.6  # of the 3 by which skin stands out


def test_the_intervals_of_small_cohorts_cover(fit, new):
    X, covered = elsewhere(new.X), []
    for start in range(0, 300, 10):
        samples = fit.harmonise(X[start : start + 10], tissue=new.tissues)
        table = fit.predict_interval(samples).pivot(index="line", columns="drug")
        truth = new.Y.loc[table.index]
        covered.append((table["lower"] < truth) & (truth < table["upper"]))
    # The standard error of 30 cohorts is 0.03. Taking their scale for exact would cover 0.6.
    assert pd.concat(covered).mean().between(0.81, 0.99).all()


def test_absent_features_are_inferred_and_widen_only_their_own_drugs_intervals(fit, new):
    with pytest.warns(bf.InputWarning, match="large effects: Gene0 for a, BRAF_mut for b"):
        samples = fit.harmonise(elsewhere(new.X).drop(columns=["GENE0", "BRAF_MUT"]), tissue=new.tissues)
    assert samples["Gene0"].corr(new.X["Gene0"]) > 0.85
    assert samples["BRAF_mut"].between(0.1, 0.5).all()
    with warnings.catch_warnings(action="error"):
        table = fit.predict_interval(samples).pivot(index="line", columns="drug").loc[new.Y.index]
    covered = ((table["lower"] < new.Y) & (table["upper"] > new.Y)).mean()
    assert covered.between(0.85, 0.95).all()
    # Given Gene1, Gene0 has an SD of 0.44 and not 1. The mutation makes two humps, 3 apart.
    widths = [
        2 * 1.645 * np.hypot(0.5, 2 * 0.44),
        3 + 0.5 * (norm.isf(0.05 / 0.3) + norm.isf(0.05 / 0.7)),
        1.645,
    ]
    np.testing.assert_allclose((table["upper"] - table["lower"]).mean(), widths, rtol=0.12)


def test_without_rescaling_one_sample_will_do(fit, new):
    found = fit.harmonise(new.X.iloc[0].drop("Gene9"), rescale=False)
    np.testing.assert_allclose(fit.predict(found), fit.predict(new.X[:1]), atol=0.1)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda X: X[:9], {}, "9 samples.*whole cohort"),
        (lambda X: X[GENES[10:]], {}, r"only \d+% of the model"),
        (lambda X: X.add_prefix("probe"), {}, "only 0% of the model.*probeGene0"),
        (lambda X: X, {"tissue": "skn"}, "no cancer type skn. Did you mean 'skin'"),
        (lambda X: X, {"tissue": ["skin"]}, "tissue must be"),
        (lambda X: X.assign(Gene4=-np.inf), {}, "Gene4"),
    ],
)
def test_what_cannot_be_harmonised_is_refused(fit, new, change, arguments, message):
    with pytest.raises(bf.InputError, match=message):
        fit.harmonise(change(new.X), **arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.drop(columns="Gene2"), r"under 75% of the model of 1 drug.*: c \("),
        (lambda X: X.assign(BRAF_mut=X["BRAF_mut"] + 1), "two values in the fit.*BRAF_mut"),
        (lambda X: 50 * np.exp(X[GENES]), "raw counts"),
    ],
)
def test_doubts_are_warned_of(fit, new, change, message):
    with pytest.warns(bf.InputWarning, match=message):
        fit.harmonise(change(new.X))


def test_genes_are_matched_by_symbol_or_ensembl_id_and_never_in_doubt():
    wanted = ["ENSG01.4", "ENSG02", "ENSG02_mut", "TP53 (7157)", "HLA-A", "C9orf72", "KRAS", "MYC"]
    given = [
        "ensg01.7",
        "ENSG02.1",
        "ENSG02.1_PAR_Y",
        "tp53",
        "HLA.A",
        "C9ORF72|203228",
        "kras",
        "Kras",
        "MYC_mut",
    ]
    assert match_labels(pd.Index(wanted), pd.Index(given)).tolist() == [0, 1, -1, 3, 4, 5, -1, -1]


@pytest.mark.parametrize("p", [8, 80])
def test_imputation_is_ridge_regression_by_leave_one_out(p):
    rng = np.random.default_rng(0)
    known, others = 3 + 2 * rng.normal(size=(60, p)), 3 + rng.normal(size=(5, p))
    wanted = known[:, :2] * [1.0, 0.1] + rng.normal(size=(60, 2))
    scaler, peer = StandardScaler().fit(known), RidgeCV(p * ridge._PENALTIES, alpha_per_target=True)
    peer.fit(scaler.transform(known), wanted)
    means, errors = ridge.impute(known, wanted, others)
    np.testing.assert_allclose(means, peer.predict(scaler.transform(others)))
    np.testing.assert_allclose(errors**2, -peer.best_score_)


def test_probabilities_are_those_of_the_true_model_on_either_side(fit):
    screen, means = simulated(60, 3)
    limits = {"b": 4.0, "a": -1.0}
    found = fit.predict_probability(screen.X, limits)
    assert found.columns.tolist() == ["b", "a"]
    assert np.abs(found - norm.cdf(pd.Series(limits) - means[["b", "a"]], scale=0.5)).mean(axis=None) < 0.02
    np.testing.assert_array_equal(fit.predict_probability(screen.X, [-1, 4, 0])[["b", "a"]], found)
    turned = bf.Fit(replace(fit.record, high_is_sensitive=True))
    np.testing.assert_allclose(turned.predict_probability(screen.X, 4)["b"], 1 - found["b"])
    for bad in ([1, 2], "low", np.nan, None):
        with pytest.raises(bf.InputError, match="threshold must be"):
            fit.predict_probability(screen.X, bad)


def test_ranks_tell_a_drugs_own_marker_from_general_sensitivity(fit, new):
    average = fit.record.kept.values.mean(axis=0)[np.argsort(fit.record.kept.positions)]
    X = pd.DataFrame([average] * 3, ["plain", "mutant", "frail"], new.X.columns).assign(tissue="lung")
    X = X.assign(BRAF_mut=[0.3, 1, 0.3], Gene3=[0, 0, -2.0])
    table = fit.rank_drugs(X)
    ranks = table.set_index(["line", "drug"])
    assert ranks.loc[("mutant", "b"), "rank"] == 1
    assert (ranks.loc[("mutant", "b"), ["probability", "relative_probability"]] > 0.99).all()
    assert (ranks.loc["frail", "probability"] > 0.99).all()
    assert (ranks.loc["frail", "general_percentile"] < 25).all()
    assert (ranks.loc[["plain", "frail"], "relative_upper"] > 0).all()
    intervals = fit.predict_interval(X).set_index(["line", "drug"])
    pd.testing.assert_frame_equal(ranks.loc[intervals.index, intervals.columns], intervals)
    turned = bf.Fit(replace(fit.record, high_is_sensitive=True)).rank_drugs(X).set_index(["line", "drug"])
    np.testing.assert_allclose(turned.loc[ranks.index, "percentile"], 100 - ranks["percentile"], atol=1e-6)


def test_with_features_that_say_nothing_no_drug_is_likely(new):
    screen = simulated(300, 0)[0]
    shuffled = screen.Y.sample(frac=1, random_state=0).to_numpy()
    fit = bf.FMMR().sample(screen.X.to_numpy(), shuffled, draws=100, chains=2, cores=1)
    ranks = fit.rank_drugs(new.X[:100].to_numpy())
    assert (ranks[["probability", "relative_probability"]] < 0.9).all(axis=None)


def test_the_parts_are_the_true_effects(fit, new):
    parts = fit.explain(new.X[:20], drugs="B", top=None).pivot(index="line", columns="feature")
    for feature, effect in {"BRAF_mut": -3, "Gene3": 1, "Gene7": 0}.items():
        distance = parts["value", feature] - parts["average", feature]
        np.testing.assert_allclose(parts["contribution", feature], effect * distance, atol=0.15)
    np.testing.assert_allclose(
        parts["contribution", "(baseline)"], fit.record.responses["b"].mean(), atol=0.05
    )


@pytest.mark.parametrize(
    "model",
    [
        bf.FMMR(1, covariates=["Gene5"]),
        bf.FMMR(2, weights_by="tissue"),
        bf.FMMR(2, clusters_by="tissue"),
        bf.FMMR.paper(2),
    ],
    ids=["covariate", "weights", "tied", "paper"],
)
def test_the_parts_add_up_to_the_prediction(model, new):
    fit = model.fit_map(simulated(90, 0)[0], penalty_strength=2.0, n_starts=1, cores=1)
    samples = fit.harmonise(new.X[:30].drop(columns="Gene0"))
    table = fit.explain(samples, top=3)
    sums = table.pivot_table("contribution", "line", "drug", "sum")
    np.testing.assert_allclose(sums.loc[samples.index], fit.predict(samples), atol=1e-6)
    assert set(table.loc[table["inferred"], "feature"]) == {"Gene0"}


@pytest.fixture(scope="module")
def gated():
    """The mutation all but decides who depends on a pathway, which takes 4 off both drugs."""
    rng, screen = np.random.default_rng(5), simulated(600, 4)[0]
    X = screen.X.iloc[:, -8:]
    chances = norm.cdf(-2 + 3.5 * X["BRAF_mut"] + 0.5 * X["Gene29"])
    noise = pd.DataFrame(0.5 * rng.normal(size=(600, 2)), X.index, ["a", "b"])
    Y = noise.sub(4.0 * (rng.random(600) < chances), axis=0)
    train = bf.Screen(X[:400], Y[:400], tissues=screen.tissues[:400])
    return bf.FMMR(1, gated=True).sample(train, draws=100, chains=2, cores=1), X[400:], chances[400:]


def test_a_gates_features_share_its_change_by_their_parts_of_its_score(gated):
    fit, X, chances = gated
    assert np.abs(fit.predict_probability(X, -2)["a"] - chances).mean() < 0.04
    parts = fit.explain(X, drugs="a", top=None).pivot(index="line", columns="feature").loc[X.index]
    np.testing.assert_allclose(parts["contribution"].sum(axis=1), fit.predict(X)["a"], atol=1e-4)
    assert parts["contribution"].drop(columns="(baseline)").abs().mean().idxmax() == "BRAF_mut"
    # The rule, draw by draw, for one line. The three cancer types come first.
    record, scaling, line = fit.record, fit.record.scaling, X.index[0]
    typed = np.append(scaling.types.levels == "skin", X.loc[line])
    x, expected = (typed - scaling.column_centre) / scaling.column_scale, []
    for draw in range(200):
        v = {name: record.pooled(name)[draw] for name in record.variables}
        scores = np.append(v["gate_covariate_effects"], v["gate_coefficients"]) * x
        change = norm.cdf(v["gate_intercepts"] + scores.sum()) - norm.cdf(v["gate_intercepts"])
        slopes = (
            v["shared_coefficients"][:, 0]
            + norm.cdf(v["gate_intercepts"] + scores.sum()) * v["coefficients"][0, :, 0]
        )
        expected.append((change * v["cluster_intercepts"][0, 0] * scores / scores.sum())[3:] + slopes * x[3:])
    found = parts["contribution"].loc[line, X.columns]
    np.testing.assert_allclose(found, np.mean(expected, axis=0) * scaling.drug_scale[0], atol=1e-4)


def test_an_absent_gate_is_averaged_over_and_not_taken_at_its_mean(gated):
    fit, X, _ = gated
    samples = fit.harmonise(X[:20].drop(columns="BRAF_mut"), rescale=False, min_covered=0.01)
    share, (wild, mutant) = (
        samples[["BRAF_mut"]].to_numpy(),
        (fit.predict(X[:20].assign(BRAF_mut=v)) for v in (0, 1)),
    )
    means = fit.predict(samples)
    np.testing.assert_allclose(means, wild + share * (mutant - wild), atol=0.08)
    np.testing.assert_allclose(fit.predict(samples[::-1])[::-1], means, atol=1e-5)
    sums = fit.explain(samples).pivot_table("contribution", "line", "drug", "sum")
    np.testing.assert_allclose(sums.loc[samples.index], means, atol=1e-4)


def test_a_sample_that_would_flatten_the_others_is_named(fit, new):
    X = elsewhere(new.X[:40])
    assert "flattens" not in str(fit.harmonise(X[:10], tissue="mixed").attrs["account"])
    X.loc["Total"] = X.sum()
    with pytest.warns(bf.InputWarning, match="sample Total varies more than all the others"):
        fit.harmonise(X, tissue="mixed")

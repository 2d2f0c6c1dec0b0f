"""Screens that are known to break mixture and sparse-regression packages, for the MAP and the posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import bayes_fmmr as bf
from bayes_fmmr.baselines import recovery
from bayes_fmmr.datasets import simulate, simulate_gated, simulate_planted

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning"),
    pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning"),
]
KEY = ["cluster", "feature", "drug"]


@pytest.fixture(params=["map", "posterior"])
def fit(request):
    def run(X, Y, model=None, seed=0):
        model = model or bf.FMMR(2)
        if request.param == "map":
            return model.fit_map(X, Y, seed=seed)
        return model.sample(X, Y, seed=seed, chains=2, draws=150, tune=100)

    return run


@pytest.fixture
def data():
    return simulate_planted(n=160, p=8, q=2, n_clusters=2, n_biomarkers=3, seed=2)


def assert_finite(result, X, Y):
    tables = [result.coefficients(), result.memberships(), result.predict(X), result.log_density(X, Y)]
    assert all(np.isfinite(np.asarray(table)).all() for table in tables)
    assert np.linalg.eigvalsh(result.noise_covariance())[0] > 0
    np.testing.assert_allclose(result.patterns().sum(axis=1), 1)


def assert_recovers(result, data, least=0.8):
    assert recovery(data.memberships, result.memberships()).f1 > least


def says(result, words):
    return any(words in message for message in result.diagnostics().messages)


def calls(result):
    return set(result.biomarkers().query("called")[[*KEY, "direction"]].itertuples(index=False))


def test_few_lines_and_two_far_outliers(fit):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(20, 2))
        Y = X[:, :1] + 0.3 * rng.normal(size=(20, 1))
        Y[:2, 0] = 1000, -400
        assert_finite(fit(X, Y, seed=seed), X, Y)


def test_two_clear_groups_give_one_partition(fit):
    rng = np.random.default_rng(1)
    group, X = np.arange(70) < 40, rng.normal(size=(70, 2))
    Y = np.where(group, 8 + X[:, 0], -8 - X[:, 1])[:, None] + 0.3 * rng.normal(size=(70, 2))
    for seed in range(8):
        first = fit(X, Y, bf.FMMR(2, overlap=False), seed).memberships()["1"] > 0.5
        np.testing.assert_array_equal(first, group)


def test_a_drug_missing_throughout_one_cluster(fit):
    data = simulate_planted(n=160, p=8, q=3, n_clusters=2, n_biomarkers=3, overlap=False, seed=2)
    Y = data.Y.copy()
    Y.loc[data.memberships[:, 0], "drug_3"] = np.nan
    result = fit(data.X, Y, bf.FMMR(2, overlap=False))
    assert_finite(result, data.X, Y)
    assert_recovers(result, data)


def test_a_line_without_responses_keeps_its_row_and_changes_nothing(fit, data):
    Y = data.Y.copy()
    Y.iloc[0] = np.nan
    result, without = fit(data.X, Y), fit(data.X.iloc[1:], Y.iloc[1:])
    np.testing.assert_allclose(result.patterns().iloc[0], result.pattern_weights(), atol=1e-5)
    np.testing.assert_allclose(result.coefficients(), without.coefficients(), atol=1e-8)
    assert result.log_density(data.X, Y).iloc[0] == pytest.approx(0, abs=1e-9)


def test_two_drugs_never_measured_together(fit, data):
    Y = data.Y.copy()
    Y.iloc[:80, 0] = Y.iloc[80:, 1] = np.nan
    result = fit(data.X, Y)
    assert_finite(result, data.X, Y)
    assert says(result, "No line was screened with both")


def test_a_quarter_of_a_drug_at_a_cap(fit, data):
    Y = data.Y.clip(upper=data.Y.quantile(0.75) + np.array([0, np.inf]), axis=1)
    result = fit(data.X, Y)
    assert_finite(result, data.X, Y)
    assert np.diag(result.noise_covariance()).min() > 0.2  # the truth is one


def test_two_identical_drugs_get_the_same_effects(fit, data):
    Y = data.Y.assign(again=data.Y["drug_1"])
    result = fit(data.X, Y)
    assert_finite(result, data.X, Y)
    assert_recovers(result, data)
    effects = result.coefficients()
    np.testing.assert_allclose(effects.sel(drug="again"), effects.sel(drug="drug_1"), atol=0.05)


def test_twelve_drugs(fit):
    data = simulate_planted(n=160, p=8, q=12, n_clusters=2, n_biomarkers=3, missing=0.1, seed=2)
    assert_recovers(fit(data.X, data.Y), data, 0.95)


def test_a_constant_feature_has_no_effect(fit, data):
    table = fit(data.X.assign(same=3.0), data.Y).biomarkers().query("feature == 'same'")
    assert (table["effect"] == 0).all()
    assert not table["called"].any()


def test_a_feature_absent_from_the_training_lines_does_not_move_predictions(fit, data):
    result = fit(data.X.assign(rare=0.0), data.Y)
    pd.testing.assert_frame_equal(*(result.predict(data.X.assign(rare=value)) for value in (0.0, 1.0)))


def test_two_identical_features_are_called_together(fit, data):
    k, j = np.argwhere(data.coefficients.any(axis=2))[0]
    name = data.X.columns[j]
    result = fit(data.X.assign(copy=data.X[name]), data.Y)
    cluster = str(1 + recovery(data.memberships, result.memberships()).match[k])
    table = result.biomarkers().set_index(KEY).sort_index().loc[cluster]
    for feature, twin in ((name, "copy"), ("copy", name)):
        assert table.loc[feature, "called"].all()
        assert (table.loc[feature, "together_with"] == twin).all()
        np.testing.assert_allclose(table.loc[feature, "effect"], data.coefficients[k, j], atol=0.35)


def test_missing_feature_values_are_filled_aloud(fit, data):
    X = data.X.copy()
    X.iloc[:3, 1] = np.nan
    with pytest.warns(bf.InputWarning, match="gene_2"):
        result = fit(X, data.Y)
    assert_recovers(result, data)


def test_what_cannot_be_fitted_is_refused(fit, data):
    X = data.X.copy()
    X.iloc[4, 2] = np.inf
    with pytest.raises(bf.InputError, match=r"line_005.*gene_3|gene_3.*line_005"):
        fit(X, data.Y)
    with pytest.raises(bf.InputError, match="common"):
        fit(data.X, data.Y.rename(index=lambda line: f"other {line}"))
    with pytest.raises(bf.InputError, match="cannot support n_clusters=4"):
        fit(data.X[:10], data.Y[:10], bf.FMMR(4))


def test_stored_memberships_and_objective_are_the_best_start_s():
    data, model = simulate(n=150, seed=7), bf.FMMR.paper(3)
    result = model.fit_map(data.X, data.Y, penalty_strength=4.0)
    B, weights = result.coefficients().to_numpy(), result.pattern_weights().to_numpy()
    residuals = data.Y.to_numpy() - np.einsum("sk,knq->snq", model.patterns, data.X.to_numpy() @ B)
    joint = weights[:, None] * multivariate_normal(cov=result.noise_covariance()).pdf(residuals)
    np.testing.assert_allclose(result.patterns(), (joint / joint.sum(axis=0)).T, atol=1e-9)
    penalty = 4.0 * weights @ model.patterns @ np.abs(B).sum(axis=(1, 2))
    assert result.optimisation.objective == pytest.approx(np.log(joint.sum(axis=0)).sum() - penalty, abs=1e-7)
    assert result.optimisation.objective >= result.optimisation.start_objectives.max() - 1e-6


def test_stored_likelihoods_equal_recomputed_ones(fit, data):
    result = fit(data.X, data.Y)
    stored = np.exp(result.idata["log_likelihood"]["Y"]).mean(["chain", "draw"])
    np.testing.assert_allclose(np.log(stored), result.log_density(data.X, data.Y), atol=1e-6)


def test_the_order_of_rows_and_columns_changes_nothing(fit, data):
    X, Y = data.X.sample(frac=1, random_state=0).iloc[:, ::-1], data.Y.iloc[::-1, ::-1]
    first, second = fit(data.X, data.Y), fit(X, Y)
    tables = [each.biomarkers().set_index(KEY).sort_index() for each in (first, second)]
    pd.testing.assert_frame_equal(*tables, atol=1e-5)
    pd.testing.assert_frame_equal(first.memberships(), second.memberships().sort_index(), atol=1e-5)
    pd.testing.assert_frame_equal(first.predict(X), first.predict(data.X).loc[X.index])


def test_a_missing_feature_at_prediction_is_named(fit, data):
    with pytest.raises(bf.InputError, match="gene_4"):
        fit(data.X, data.Y).predict(data.X.drop(columns="gene_4"))


def test_units_do_not_change_the_calls(fit, data):
    usual = calls(fit(data.X, data.Y))
    assert usual
    assert calls(fit(data.X, data.Y + 30)) == usual
    assert calls(fit(data.X, data.Y * 100)) == usual
    assert calls(fit(data.X * 1000 - 7, data.Y)) == usual


GATED = simulate_gated(120, 5, 2, 1, seed=1)
AWKWARD = {
    "a dozen lines": (GATED.X[:12], GATED.Y[:12]),
    "one feature": (GATED.X[["gene_3"]], GATED.Y),
    "a constant feature and a copy": (GATED.X.assign(same=3.0, copy=GATED.X["gene_3"]), GATED.Y),
    "two identical drugs": (GATED.X, GATED.Y.assign(again=GATED.Y["drug_1"])),
    "drugs never measured together": (GATED.X, GATED.Y.mask(np.arange(120)[:, None] % 2 == [0, 1])),
    "a drug on five lines": (GATED.X, GATED.Y.assign(drug_2=GATED.Y["drug_2"][:5])),
    "a drug without noise": (GATED.X, GATED.Y.assign(drug_2=2 * GATED.X["gene_1"])),
    "a far outlier": (GATED.X, GATED.Y.mask(GATED.Y.max() == GATED.Y, 1e4)),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_quick_engine_stays_finite_with_and_without_a_gate(name):
    X, Y = AWKWARD[name]
    for model in (bf.FMMR(), bf.FMMR(1, gated=True)):
        assert_finite(model.sample(X, Y, chains=2, draws=50), X, Y)

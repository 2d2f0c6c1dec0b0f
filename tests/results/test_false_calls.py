"""Screens in which lines or features are not as independent, or noise not as normal, as they look."""

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning", "ignore::bayes_fmmr.InputWarning")
N = 240
LINES = pd.Index([f"S{i}" for i in range(N)], name="cell_line")


def features(values):
    return pd.DataFrame(1.0 * values, LINES[: len(values)]).add_prefix("g")


def called(fit):
    table = fit.biomarkers().query("called and cluster == 'overall'")
    return set(table["feature"])


def three_samples_each(seed):
    """Patients differ in their features and their responses, and one has nothing to do with the other."""
    rng, patients = np.random.default_rng(seed), np.arange(N) // 3
    X = features(rng.normal(size=(N // 3, 200))[patients] + 0.4 * rng.normal(size=(N, 200)))
    Y = pd.DataFrame(
        rng.normal(size=(N // 3, 2))[patients] + 0.3 * rng.normal(size=(N, 2)), LINES, ["a", "b"]
    )
    return X, Y, [f"P{patient}" for patient in patients]


@pytest.mark.parametrize("named", [True, False])
def test_the_samples_of_one_patient_are_no_new_evidence(named):
    X, Y, patients = three_samples_each(int(named))
    Y["a"] += X["g0"]
    screen = bf.read_screen(Y, X.assign(patient=patients) if named else X)
    assert called(bf.FMMR().sample(screen)) == {"g0"}


def test_held_out_scores_leave_a_patients_samples_out_together():
    X, Y, patients = three_samples_each(2)
    Y["a"] += 1.5 * X["g0"]
    screen = bf.read_screen(Y, X.assign(patient=patients))
    explained = 1 - (Y["a"] - 1.5 * X["g0"]).var() / Y["a"].var()
    validation = bf.cross_validate(bf.FMMR(1), screen, folds=3)
    assert (validation.folds.groupby(pd.Series(patients, LINES)).nunique() == 1).all()
    for r2 in (validation.r2["model"], bf.FMMR(1).sample(screen).performance()["r2"]):
        assert r2["a"] == pytest.approx(explained, abs=0.08)
        assert r2["b"] < 0.05


def test_genes_that_only_go_with_the_batch_of_screening_are_not_called():
    rng, late = np.random.default_rng(3), np.arange(N) % 2
    X = features(rng.normal(size=(N, 100)) + 2.0 * np.outer(late, np.arange(100) >= 97))
    rows = pd.DataFrame({"drug": "a", "ln_ic50": 2 * late + 0.6 * X["g0"] + rng.normal(size=N)}).reset_index()
    assert called(bf.FMMR().sample(bf.read_screen(rows, X))) > {"g0"}
    assert called(bf.FMMR().sample(bf.read_screen(rows.assign(batch=np.take(["x", "y"], late)), X))) == {"g0"}


@pytest.mark.parametrize("measure", ["IC50", "AUC", "0/1"])
def test_far_responders_make_no_markers_of_the_rare_mutations_that_they_happen_to_have(measure):
    false = []
    for seed in range(2):
        rng = np.random.default_rng(seed)
        X = features(rng.random((N, 400)) < 0.015).assign(true=1.0 * (np.arange(N) < 8))
        responds = 1.0 * (np.arange(N) < 14)
        y = {
            "IC50": rng.normal(size=N) - 12 * responds,
            "AUC": 0.98 - rng.exponential(0.01, N) - responds * rng.uniform(0.3, 0.7, N),
            "0/1": 1 - responds,
        }[measure]
        found = called(bf.FMMR().sample(X, pd.DataFrame({"a": y}, LINES)))
        assert "true" in found
        false += found - {"true"}
    assert len(false) <= 1, false


@pytest.mark.parametrize("error", [0.0, 0.01, 0.15])
def test_copies_of_a_column_add_no_evidence(error):
    rng = np.random.default_rng(4)
    X = features(rng.normal(size=(80, 200)))
    noise = rng.normal(size=80)
    noise -= X[["g0", "g1"]] @ np.linalg.lstsq(X[["g0", "g1"]], noise)[0]
    Y = (noise + 0.35 * X["g0"] + X["g1"]).to_frame("a")
    copies = pd.DataFrame({f"copy_{j}": (1 + j % 3) * X["g0"] for j in range(120)})
    copies += error * rng.normal(size=copies.shape)
    once, often = (bf.FMMR(1).sample(each, Y) for each in (X, X.join(copies)))
    assert called(once) == called(often) == {"g1"}
    np.testing.assert_allclose(often.predict(X.join(copies)), once.predict(X), atol=0.1)


def test_under_two_clusters_a_marker_among_few_features_is_called_for_its_own_drug():
    rng = np.random.default_rng(5)
    X = features(rng.normal(size=(N, 30)))
    Y = 0.7 * X.to_numpy()[:, :4] + 0.7 * (rng.normal(size=(N, 1)) + rng.normal(size=(N, 4)))
    Y += np.outer(rng.choice([-1.5, 1.5], N) * X["g29"], [1, -1, -1, 1])
    fit = bf.FMMR(2).sample(X, pd.DataFrame(Y, LINES), chains=2, draws=200, thin=2)
    table = fit.biomarkers().query("called and cluster == 'overall' and feature != 'g29'")
    assert set(zip(table["feature"], table["drug"], strict=True)) == {(f"g{d}", d) for d in range(4)}


def test_what_a_cancer_type_does_through_a_gate_is_the_types_and_no_markers():
    rng = np.random.default_rng(6)
    tissues = pd.Series(np.resize(["bone", "lung", "skin"], N), LINES, name="tissue")
    members = rng.random(N) < np.where(tissues == "bone", 0.85, 0.1)
    Y = pd.DataFrame(rng.normal(size=(N, 2)) - 4 * members[:, None], LINES, ["a", "b"])
    fit = bf.FMMR(1, gated=True).sample(bf.Screen(features(rng.normal(size=(N, 20))), Y, tissues=tissues))
    bone = fit.tissue_levels().query("tissue == 'bone'")
    np.testing.assert_allclose(bone["effect"], bone["measured"], atol=0.4)
    assert (fit.performance()["tissue"] > 0.8).all() and not called(fit)


def test_the_lone_carrier_of_a_line_between_two_clusters_gets_no_effect_beyond_the_responses():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 20))).add_prefix("g")
    y = -8.0 * (2 * X["g0"] + rng.normal(size=200) > 1) + rng.normal(size=200)
    between = X["g0"].nsmallest(6).index
    y[between] = -np.linspace(3.5, 6.0, 6)
    X = X.join(pd.DataFrame({f"lone{line}": 1.0 * (X.index == line) for line in between}))
    fit = bf.FMMR(1, gated=True).sample(X, y.to_frame("drug"))
    assert fit.biomarkers().query("feature.str.startswith('lone')")["effect"].abs().max() < 6


def test_a_few_far_carriers_prove_a_marker_of_many_related_drugs():
    rng = np.random.default_rng(7)
    X = features(rng.random((N, 300)) < 0.03).assign(fusion=1.0 * (np.arange(N) < 5))
    responds = np.arange(N) < 8  # three for a reason that no feature shows
    Y = rng.normal(size=(N, 1)) + rng.normal(size=(N, 7)) - np.outer(responds, [9, 7, 8, 2, 5, 0, 6])
    assert called(bf.FMMR(1).sample(X, pd.DataFrame(Y, LINES))) == {"fusion"}


def test_genes_that_vary_only_in_a_noisy_cancer_type_are_not_called():
    false = []
    for seed in range(4):
        rng, noisy = np.random.default_rng(seed), np.arange(N) % 6 == 0
        X = features(rng.normal(size=(N, 200)) * noisy[:, None]).assign(true=rng.normal(size=N))
        Y = (X["true"] + rng.normal(size=N) * np.where(noisy, 5.0, 1.0)).to_frame("a")
        found = called(bf.FMMR(1).sample(bf.Screen(X, Y, tissues=pd.Series(np.arange(N) % 6, LINES))))
        assert "true" in found
        false += found - {"true"}
    assert len(false) <= 1, false


def test_a_rounded_gene_with_little_spread_has_the_prior_of_any_gene():
    rng = np.random.default_rng(8)
    X = features(rng.normal(size=(N, 1000))).assign(flat=np.round(rng.normal(0, 0.022, N), 2))
    noise = rng.normal(size=N)
    noise -= X[["flat"]] @ np.linalg.lstsq(X[["flat"]], noise)[0]
    fit = bf.FMMR(1).sample(X, (X["g0"] + 8 * X["flat"] + noise).to_frame("a"))  # z is 2.7
    assert 10 < X["flat"].nunique() <= np.sqrt(N)
    assert fit.marker_probabilities().loc["flat", "a"] < 0.2


def test_huge_effects_on_many_drugs_leave_nothing_for_their_neighbours():
    data = bf.datasets.simulate_planted(300, 200, 14, 1, seed=3)
    fit = bf.FMMR(1).sample(data.X, data.Y)
    true = data.coefficients[0].any(axis=1)
    assert called(fit) == set(data.X.columns[true])
    assert np.sum(
        fit.coefficients().to_numpy().squeeze()[true] * data.coefficients[0, true]
    ) == pytest.approx(np.sum(data.coefficients**2), rel=0.02)

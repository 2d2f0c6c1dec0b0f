"""Which gated clusters `FMMR().sample` chooses."""

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf
from bayes_fmmr.baselines import recovery
from bayes_fmmr.datasets import simulate_gated

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
N = 400


def without_clusters(seed):
    """Three drugs with skewed noise: one with no more, one with a marker, and one with a sensitive tissue."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(N, 40))).add_prefix("gene_")
    X["mutation"] = 1.0 * (rng.random(N) < 0.25)
    tissues = pd.Series(rng.choice(["blood", "lung", "skin", "bone"], N), name="tissue")
    Y = pd.DataFrame(0.5 * rng.normal(size=(N, 3)) - rng.exponential(size=(N, 3)))
    Y.columns = ["skewed", "marked", "typed"]
    Y["marked"] -= X["gene_0"] + 2 * X["mutation"]
    Y["typed"] -= 3 * (tissues == "blood")
    return bf.Screen(X, Y, tissues=tissues)


@pytest.mark.parametrize("seed", range(3))
def test_skewed_noise_a_marker_of_all_lines_and_a_sensitive_tissue_are_no_clusters(seed):
    fit = bf.FMMR().sample(without_clusters(seed))
    assert not fit.specification.is_mixture
    assert "No cluster has a gate" in fit.record.run["reason"]


@pytest.mark.parametrize("seed", range(3))
def test_clusters_that_no_feature_predicts_get_no_gate_though_a_marker_acts_on_all_lines(seed):
    data = simulate_gated(seed=seed)
    X = data.X.sample(frac=1, random_state=seed).set_axis(data.X.index)
    fit = bf.FMMR().sample(X, data.Y.add(1.5 * X["gene_01"], axis=0))
    assert fit.specification.n_gates == 0 and fit.gates().empty


@pytest.mark.parametrize("n_clusters", [1, 3])
def test_every_planted_cluster_is_found_with_its_gate(n_clusters):
    data = simulate_gated(N, 60, 2 * n_clusters, n_clusters, missing=0.1, seed=n_clusters)
    fit = bf.FMMR().sample(data.X, data.Y)
    assert fit.specification.n_gates == n_clusters and fit.diagnostics().ok
    assert set(fit.gates().query("called")["feature"]) == set(data.X.columns[data.gates.any(axis=0)])
    assert recovery(data.memberships, fit.memberships()).f1 > 0.88


@pytest.fixture(scope="module")
def beside_nulls():
    screen, rng = without_clusters(3), np.random.default_rng(4)
    members = 1.5 * screen.X["gene_7"] - 1.2 + rng.normal(size=N) > 0
    Y = screen.Y.assign(gated=rng.normal(size=N) - 4 * members * rng.normal(1, 0.25, N))
    screen = bf.Screen(screen.X, Y, tissues=screen.tissues)
    return screen, bf.FMMR().sample(screen)


def test_a_true_cluster_beside_null_drugs_is_the_only_one_and_moves_only_its_drug(beside_nulls):
    fit = beside_nulls[1]
    assert fit.specification.n_gates == 1
    assert fit.gates().query("called")["feature"].tolist() == ["gene_7"]
    assert fit.cluster_effects().query("called")["drug"].tolist() == ["gated"]


def test_any_seed_gives_the_same_clusters(beside_nulls):
    screen, first = beside_nulls
    other = bf.FMMR().sample(screen, seed=99)
    pd.testing.assert_frame_equal(other.record.choice, first.record.choice)
    pd.testing.assert_frame_equal(other.memberships(), first.memberships(), atol=0.05)
    assert not other.memberships().equals(first.memberships())


def test_the_order_of_rows_and_columns_and_the_units_change_no_cluster(beside_nulls):
    screen, first = beside_nulls
    X = screen.X.iloc[::-1, ::-1].assign(gene_7=1000 * screen.X["gene_7"] - 5)
    other = bf.FMMR().sample(bf.Screen(X, 7 * screen.Y.iloc[::-1, ::-1] + 2, tissues=screen.tissues[::-1]))
    pd.testing.assert_frame_equal(other.memberships().sort_index(), first.memberships(), atol=1e-3)


def noisy_replicates(seed):
    """One dependency, which each of two drugs shows in its own draw of the members."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(2 * N, 20))).add_prefix("gene_")
    members = X[["gene_0"]].to_numpy() * 1.2 - 1 + rng.normal(size=(2 * N, 2)) > 0
    return X, pd.DataFrame(rng.normal(size=members.shape) - 3.5 * members, columns=["a", "b"])


def test_two_drugs_with_one_gate_are_one_cluster_though_their_members_differ():
    X, Y = noisy_replicates(0)
    alone = [bf.FMMR().sample(X, Y[[drug]], draws=50).memberships().iloc[:, 0] for drug in Y]
    assert 0.25 < np.corrcoef(alone)[0, 1] < 0.5
    assert bf.FMMR().sample(X, Y, draws=50).specification.n_gates == 1


def test_a_marker_of_one_regression_is_likely_under_gates_but_not_called_for_the_clusters_drug(tmp_path):
    X, Y = noisy_replicates(1)
    Y["b"] = np.random.default_rng(2).normal(size=len(X)) + 0.3 * X["gene_5"]
    bf.FMMR().sample(X, Y).save(tmp_path / "fit.nc")
    fit = bf.load(tmp_path / "fit.nc")
    called = fit.biomarkers().query("called and cluster == 'overall'")
    assert set(zip(called["feature"], called["drug"], strict=True)) == {("gene_0", "a"), ("gene_5", "b")}
    assert fit.gates().query("called")["feature"].tolist() == ["gene_0"]
    assert fit.idata["posterior"]["gate_marker_shares"].sel(source="likely").mean() > 0.3


@pytest.mark.parametrize("kind", ["two tight modes", "piled at zero"])
def test_responses_with_hardly_any_noise_in_a_cluster_are_predicted_as_well_as_without_gates(kind):
    rng = np.random.default_rng(2)
    X = pd.DataFrame(rng.normal(size=(700, 60))).add_prefix("gene_")
    latent = X["gene_0"] + 0.5 * X["gene_1"] + rng.normal(size=700)
    y = (latent > 0.5) + 0.01 * rng.normal(size=700) if "modes" in kind else (1.5 * latent).round().clip(0, 9)
    fits = [model.sample(X[:N], y[:N].to_frame("drug"), draws=100) for model in (bf.FMMR(), bf.FMMR(1))]
    gated, plain = (np.mean((fit.predict(X[N:])["drug"] - y[N:]) ** 2) for fit in fits)
    assert fits[0].specification.gated and gated < plain
    assert set(fits[0].biomarkers().query("called")["feature"]) == {"gene_0", "gene_1"}

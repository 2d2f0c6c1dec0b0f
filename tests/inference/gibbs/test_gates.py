"""Gated clusters against enumeration, the PyMC model and known truths."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import bayes_fmmr as bf
from bayes_fmmr.baselines import recovery
from bayes_fmmr.datasets import simulate_gated
from bayes_fmmr.inference.gibbs.gates import depth_gain
from benchmarks.gate_checks import calibrate, compare

quiet = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
GATES = {"gene_13", "gene_38"}


@pytest.fixture(scope="module")
def data():
    """Two gated clusters, and beside them a marker of all lines for the first drug."""
    data = simulate_gated(missing=0.1, seed=3)
    data.Y["drug_1"] += 0.5 * data.X["gene_01"]
    return data


@pytest.fixture(scope="module")
def fit(data):
    return bf.FMMR(2, gated=True).sample(data.X, data.Y)


@given(st.integers(0, 1000), st.floats(0.01, 1))
def test_a_members_gain_is_a_ratio_of_normal_densities(seed, variance):
    rng = np.random.default_rng(seed)
    (a, r), root = rng.normal(size=(2, 3)), rng.normal(size=(3, 3))
    noise = root @ root.T + np.eye(3)
    L = np.linalg.inv(noise)
    inside = stats.multivariate_normal(a, noise + variance * np.outer(a, a)).logpdf(r)
    gain = depth_gain(a @ L @ r, a @ L @ a, np.sqrt(variance))
    assert gain == pytest.approx(inside - stats.multivariate_normal(cov=noise).logpdf(r))


def brute_force(v, X, Y):
    """Each line's log density under one draw `v`, by a sum over the four patterns."""
    densities = []
    for x, y in zip(X.to_numpy(), Y.to_numpy(), strict=True):
        chances = stats.norm.cdf(v["gate_intercepts"] + v["gate_coefficients"] @ x)
        seen, terms = ~np.isnan(y), []
        for pattern in np.array(list(product([0, 1], repeat=2))):
            added = v["cluster_intercepts"] + x @ v["coefficients"]
            mean = v["intercept"] + x @ v["shared_coefficients"] + pattern @ added
            wide = v["cluster_intercepts"] * (pattern * v["depth_spread"])[:, None]
            covariance = v["noise_covariance"] + wide.T @ wide
            normal = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
            terms.append(stats.bernoulli(chances).logpmf(pattern).sum() + normal.logpdf(y[seen]))
        densities.append(logsumexp(terms))
    return densities


@quiet
@pytest.mark.usefixtures("uncompiled")
def test_the_likelihood_is_the_sum_over_every_pattern_in_the_fit_and_in_pymc():
    data = simulate_gated(40, 3, 3, 2, missing=0.2)
    model = bf.FMMR(2, gated=True, own_slopes=True, scale=False)
    Y = (data.Y - data.Y.mean()).dropna(how="all")
    X = data.X.loc[Y.index] - data.X.loc[Y.index].mean()
    fit = model.sample(X, Y, chains=1, draws=2, tune=20)
    draw = {name: values[0, 0] for name, values in fit.record.variables.items()}
    assert_allclose(fit.idata["log_likelihood"]["Y"][0, 0], brute_force(draw, X, Y), atol=1e-5)

    draw["coefficients"] = np.random.default_rng(0).normal(size=(2, 3, 3))
    graph = remove_value_transforms(model.build(X, Y))
    point = {rv.name: draw[rv.name] for rv in graph.free_RVs}
    assert_allclose(graph.compile_logp(graph["Y"], sum=False)(point)[0], brute_force(draw, X, Y), atol=1e-5)


def test_the_point_estimate_is_sparse_and_finds_the_gates_with_censoring_and_tissues():
    data, model = simulate_gated(150, 6, 2, 2, seed=1), bf.FMMR(2, gated=True)
    above = data.Y.gt(0.8) & (data.Y.columns == "drug_1")
    tissues = pd.Series(np.arange(150) % 3, data.X.index).astype(str)
    screen = bf.Screen(data.X, data.Y.mask(above, 0.8), tissues=tissues, censored=above.astype(int))
    fit = model.fit_map(screen)
    assert fit.method == "map" and fit.optimisation.converged
    assert set(fit.gates().query("effect != 0")["feature"]) == {"gene_2", "gene_5"}
    assert recovery(data.memberships, fit.memberships()).f1 > 0.85
    with pytest.raises(bf.InputError, match="penalty_strength"):
        model.fit_map(screen, penalty_strength=1.0)
    with pytest.raises(bf.InputError, match="no penalty"):
        model.build(screen, penalty=fit)


def test_members_gates_and_effects_are_recovered(data, fit):
    assert fit.diagnostics().ok
    assert recovery(data.memberships, fit.memberships()).f1 > 0.9
    gates = fit.gates().query("called")
    assert set(gates["feature"]) == GATES and gates["cluster"].nunique() == 2
    for name, k in (("gene_13", 0), ("gene_38", 1)):  # against a probit regression on the true members
        x, side = data.X[name], 2 * data.memberships[:, k] - 1
        known = minimize(
            lambda b, x=x, side=side: -stats.norm.logcdf(side * (b[0] + b[1] * x)).sum(), [0, 1]
        ).x[1]
        assert gates.set_index("feature").at[name, "effect"] == pytest.approx(known, rel=0.4)
    effects = fit.cluster_effects().query("called")
    assert_allclose(effects["effect"], [-3] * 4, atol=0.4)
    assert fit.patterns().columns.tolist() == ["none", "1", "2", "1+2"]


@quiet
@pytest.mark.parametrize("seed", range(4))
def test_a_mutation_that_all_but_decides_a_gate_is_not_taken_for_a_marker_of_all_lines(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(300, 6))).add_prefix("gene_").assign(mutation=np.arange(300) % 3 // 2)
    members = rng.random(300) < np.where(X["mutation"], 0.92, 0.03)
    Y = pd.DataFrame(0.5 * rng.normal(size=(300, 2)) - 4.0 * members[:, None]).add_prefix("drug_")
    fit = bf.FMMR(1, gated=True).sample(X, Y, draws=50, chains=1, seed=seed)
    assert np.mean((fit.memberships()["1"] > 0.5) == members) > 0.98


def test_a_gates_marker_is_called_for_its_own_drugs_with_its_whole_effect(fit):
    called = (
        fit.biomarkers().query("called and cluster == 'overall'").set_index(["feature", "drug"])["effect"]
    )
    through_gates = [
        ("gene_13", "drug_1"),
        ("gene_13", "drug_3"),
        ("gene_38", "drug_2"),
        ("gene_38", "drug_4"),
    ]
    assert set(called.index) == {("gene_01", "drug_1"), *through_gates}
    spread = np.hypot(1, 1.5)
    assert_allclose(called[through_gates], -3 * 1.5 * stats.norm.pdf(1.2 / spread) / spread, atol=0.2)
    assert set(map(tuple, fit.credible_sets()[["feature", "drug"]].to_numpy())) == set(called.index)


def test_new_lines_get_their_chances_and_intervals_that_hold(fit):
    new = simulate_gated(600, seed=4)
    new.Y["drug_1"] += 0.5 * new.X["gene_01"]
    new.X.index = new.Y.index = [f"new_{i}" for i in range(600)]
    chances = stats.norm.cdf(new.X.to_numpy() @ new.gates.T - 1.2)
    told = fit.predict_memberships(new.X, new.Y)
    order = recovery(new.memberships, told).match
    assert np.abs(fit.predict_memberships(new.X).to_numpy()[:, order] - chances).mean() < 0.06
    assert recovery(new.memberships, told).f1 > 0.9
    limits = fit.predict_interval(new.X)
    inside = (limits["lower"] < new.Y.to_numpy().ravel()) & (new.Y.to_numpy().ravel() < limits["upper"])
    assert 0.85 < inside.mean() < 0.95 and 0.82 < inside[limits["mean"].nsmallest(240).index].mean() < 0.97


@pytest.mark.parametrize("compact", [False, True])
def test_a_gated_fit_is_saved_whole(data, fit, tmp_path, compact):
    fit.save(tmp_path / "fit.nc", compact=compact)
    again = bf.load(tmp_path / "fit.nc")
    for table in ("gates", "cluster_effects", "biomarkers"):
        pd.testing.assert_frame_equal(getattr(again, table)(), getattr(fit, table)())
    assert_allclose(again.predict(data.X[:5]), fit.predict(data.X[:5]))


def test_the_report_tells_each_cluster(fit, tmp_path):
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "high gene_13 marks them" in page and re.search(r"of them [^.;]* too\.", page)


@quiet
def test_the_choice_takes_the_clusters_that_have_gates(data):
    choice = bf.select_k(
        bf.FMMR(gated=True), data.X, data.Y, ks=range(1, 4), method="posterior", policy="stepwise"
    )
    assert choice.best_k == 2 and choice.best.specification.gated


@quiet
def test_trying_gates_first_still_finds_the_papers_clusters():
    data = bf.datasets.simulate(seed=2)
    choice = bf.select_k(bf.FMMR(), data.X, data.Y, ks=(1, 2, 3), chains=2, draws=100, thin=2, tune=200)
    assert choice.best_k == 3 and not choice.best.specification.gated


@pytest.mark.parametrize(
    "settings", [{"overlap": False}, {"noise": "student"}, {"prior": "blend"}, {"n_clusters": 7}]
)
def test_settings_that_gates_cannot_have_are_named(settings):
    with pytest.raises(bf.InputError, match="gated=True needs"):
        bf.FMMR(gated=True, **settings)


@pytest.mark.slow
def test_simulation_based_calibration():
    p_values = calibrate(bf.FMMR(2, gated=True), replicates=60)
    assert min(p_values.values()) > 0.01 / len(p_values), p_values


@pytest.mark.slow
@quiet
def test_gibbs_and_nuts_agree():
    result = compare()
    assert max(result["largest_z"]) < 4 and max(result["rms_z"]) < 1.6

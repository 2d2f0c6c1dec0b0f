import numpy as np
import pymc as pm
import pytest

import bayes_fmmr as bf
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.inference.gibbs.starts import chain_starts

DATA = bf.datasets.simulate(n=100, p=4, n_clusters=1)


def test_sampling_goes_on_until_the_checks_pass():
    data, model = bf.datasets.simulate(n=150, p=4, n_clusters=2, seed=0), bf.FMMR(2, prior="blend")
    options = {"draws": 60, "tune": 0, "thin": 1}
    with pytest.warns(bf.FitWarning, match="The budget ended after 60 sweeps"):
        model.sample(data.X, data.Y, **options)
    fit = model.sample(data.X, data.Y, rounds=6, **options)
    assert fit.diagnostics().ok
    assert 1 < (rounds := fit.record.run["rounds"]) < 6
    assert (
        fit.record.run["ended"]
        == f"The chains passed their checks after {30 * (3**rounds - 1):,} sweeps each."
    )


def test_clusters_in_pure_noise_are_not_sampled_to_the_end_of_the_budget():
    rng = np.random.default_rng(0)
    with pytest.warns(bf.FitWarning, match="budget was not spent"):
        fit = bf.FMMR(3).sample(rng.normal(size=(500, 850)), rng.normal(size=(500, 3)))
    assert fit.record.run["rounds"] == 1 and not fit.record.run.get("unsettled")


def test_chains_of_one_cluster_start_apart():
    starts = chain_starts(bf.FMMR(), prepare(bf.FMMR(), DATA.X, DATA.Y)[2], np.random.default_rng(0), 4, 1)
    assert np.ptp([start.coefficients for start in starts], axis=0).max() > 0.05


@pytest.mark.parametrize(
    ("model", "engine", "n_gates"),
    [(bf.FMMR(), "ep", 1), (bf.FMMR(1), "ep", 0), (bf.FMMR(prior="blend"), "gibbs", 0)],
    ids=repr,
)
def test_only_a_model_that_names_no_clusters_and_allows_gates_chooses_them(model, engine, n_gates):
    data = bf.datasets.simulate_gated(300, 5, 2, 1)
    fit = model.sample(data.X, data.Y)
    assert (fit.record.run["engine"], fit.specification.n_gates) == (engine, n_gates)


def test_pymcs_names_for_the_seed_and_the_progress_bar_work():
    ours = bf.FMMR().sample(DATA.X, DATA.Y, seed=7)
    theirs = bf.FMMR().sample(DATA.X, DATA.Y, random_seed=7, progressbar=True)
    assert theirs.record.run["seed"] == 7
    np.testing.assert_array_equal(theirs.coefficients(), ours.coefficients())


@pytest.mark.usefixtures("uncompiled")
def test_a_deterministic_is_added_without_nuts():
    model = bf.FMMR(1)
    with model.build(DATA.X, DATA.Y) as graph:
        pm.Deterministic("contrast", graph["coefficients"][0, 0, 0] - graph["coefficients"][0, 0, 1])
    fit = model.sample(DATA.X, DATA.Y, pymc_model=graph)
    posterior = fit.idata["posterior"]
    effects = posterior["coefficients"].to_numpy()[:, :, 0, 0]
    assert fit.record.run["engine"] == "ep"
    np.testing.assert_allclose(posterior["contrast"], effects[..., 0] - effects[..., 1], atol=1e-6)

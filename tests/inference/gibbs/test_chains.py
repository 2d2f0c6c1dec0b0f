import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.baselines import oracle_memberships, recovery
from bayes_fmmr.datasets import simulate, simulate_planted
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.inference.gibbs.rounds import gibbs_rounds
from bayes_fmmr.inference.plan import Plan
from benchmarks.calibration import calibrate


@pytest.mark.parametrize(
    "settings",
    [
        {"noise": "student"},
        pytest.param(
            {"prior": "laplace", "prior_scales": "element", "covariates": ["gene_2"], "weights_by": "tissue"},
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.slow
def test_simulation_based_calibration(settings):
    p_values = calibrate(bf.FMMR(2, **settings), replicates=60)
    assert min(p_values.values()) > 0.01 / len(p_values), p_values


def test_one_cluster_and_much_data_give_least_squares():
    data = simulate_planted(n=800, p=3, q=2, n_clusters=1, n_biomarkers=3, seed=0)
    draws = (
        bf.FMMR(1, prior="blend").sample(data.X, data.Y, chains=2).biomarkers().query("cluster == 'overall'")
    )
    design = np.column_stack([np.ones(800), data.X])
    estimate, squares = np.linalg.lstsq(design, data.Y)[:2]
    error = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), squares / 796))[1:].ravel()
    draws = draws.sort_values(["feature", "drug"])
    assert np.all(np.abs(draws["effect"] - estimate[1:].ravel()) < 0.25 * error)
    np.testing.assert_allclose(draws["upper"] - draws["lower"], 2 * stats.norm.ppf(0.95) * error, rtol=0.1)


def test_the_paper_s_simulation_is_recovered_to_the_limit():
    data = simulate(seed=11)
    fit = bf.FMMR(3, prior="blend").sample(data.X, data.Y, chains=2)
    assert fit.diagnostics().ok
    limit = recovery(data.memberships, oracle_memberships(data)).f1
    assert recovery(data.memberships, fit.memberships()).f1 > limit - 0.02


@pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
@pytest.mark.parametrize("model", [bf.FMMR(1), bf.FMMR(2), bf.FMMR(2, prior="blend")], ids=repr)
def test_draws_depend_on_the_seed_and_not_on_the_cores(model):
    data = simulate(n=80, p=5, seed=0)
    one, two, other = (
        model.sample(data.X, data.Y, draws=20, tune=20, cores=cores, seed=seed).idata["posterior"]
        for cores, seed in ((1, 5), (2, 5), (2, 6))
    )
    xr.testing.assert_identical(one, two)
    assert not np.allclose(one["coefficients"], other["coefficients"])


def test_an_interruption_returns_the_draws_so_far():
    data, model = simulate(n=80, p=5, seed=0), bf.FMMR(2, prior="blend")
    arrays = prepare(model, data.X, data.Y)[2]
    plan = Plan.of(model, arrays, "gibbs", draws=1000, tune=20, chains=2, thin=1)

    def press_control_c(stage, share):
        if stage == "Sampling" and share > 0.4:
            raise KeyboardInterrupt

    cut, whole = (
        next(gibbs_rounds(model, arrays, plan, None, np.random.default_rng(0), 2, report))
        for report in (press_control_c, lambda stage, share: None)
    )
    kept = cut.variables["coefficients"]
    assert cut.interrupted
    assert 400 <= kept.shape[1] < 1000
    np.testing.assert_array_equal(kept, whole.variables["coefficients"][:, : kept.shape[1]])


def test_larger_problems_keep_fewer_draws():
    data, model = simulate_planted(n=60, p=14_000), bf.FMMR(3)
    arrays = prepare(model, data.X, data.Y)[2]
    plan = Plan.of(model, arrays, "gibbs", draws=None, tune=None, chains=4, thin=None)
    assert plan.thin > 1
    assert plan.peak_bytes < 1e9
    with pytest.raises(bf.InputError, match=r"GB of memory.*fewer draws"):
        model.sample(data.X, data.Y, draws=10_000_000)

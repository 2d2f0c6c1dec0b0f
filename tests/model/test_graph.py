import itertools

import arviz
import numpy as np
import pymc as pm
import pytest
from pytensor.compile.mode import get_default_mode
from scipy import stats
from scipy.special import logsumexp

import bayes_fmmr as bf
from bayes_fmmr.data.screen import as_screen
from bayes_fmmr.datasets.simulation import simulate, simulate_gated

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning"),
    pytest.mark.filterwarnings("ignore:The effect of Potentials"),  # the prior's draws are only test points
]


def screen(q=3, missing=0.0):
    simulation = simulate(n=24, p=4, q=q, missing=missing, seed=3)
    X = simulation.X.assign(age=np.linspace(20, 80, 24), tissue=list("abc") * 8)
    return as_screen(X, 5 + 3 * simulation.Y)


def prior_draws(graph, draws):
    with graph:
        tree = pm.sample_prior_predictive(draws, random_seed=1)
    return tree.to_datatree() if hasattr(tree, "to_datatree") else tree


def for_pymc(tree):
    return arviz.from_datatree(tree) if pm.__version__.startswith("5.") else tree


def pymc_log_likelihood(graph, tree):
    tree = for_pymc(tree)
    # Uncompiled graphs lack the rewrite that keeps logsumexp from underflowing on a far prior draw.
    options = {"compile_kwargs": {"mode": get_default_mode().including("local_log_sum_exp")}}
    result = pm.compute_log_likelihood(
        tree, model=graph, extend_inferencedata=False, progressbar=False, **options
    )
    assert result["Y"].dims == ("chain", "draw", "line")
    return result["Y"].values


def brute_force(model, data, draw):
    """Each line's log density, by a sum over patterns that shares no code with the package."""
    Y = data.Y.to_numpy()
    used = data.X[~np.isnan(Y).all(axis=1)]
    Z = (data.X - used.mean()) / used.std(ddof=0)
    centre, scale = np.nanmean(Y, axis=0), np.nanstd(Y, axis=0)
    features = Z[draw["feature"].values].to_numpy()
    common = draw["intercept"].values + np.zeros(Y.shape)
    if "shared_coefficients" in draw:
        common += features @ draw["shared_coefficients"].values
    if "covariate_effects" in draw:
        common += Z[draw["covariate"].values].to_numpy() @ draw["covariate_effects"].values
    added = features @ draw["coefficients"].values
    if "cluster_intercepts" in draw:
        added += draw["cluster_intercepts"].values[:, None]
    covariance = draw["noise_covariance"].values * np.outer(scale, scale)
    sizes = range(1, model.n_clusters + 1) if model.overlap else [1]
    subsets = [s for size in sizes for s in itertools.combinations(range(model.n_clusters), size)]
    result = np.zeros(len(Y))
    for i, y in enumerate(Y):
        seen, weights, terms = ~np.isnan(y), draw["pattern_weights"], []
        if model.weights_by:
            weights = weights * draw["group_tilts"].sel(group=f"tissue={'abc'[i % 3]}")
        for subset in subsets if seen.any() else ():
            mean = (centre + scale * (common[i] + added[list(subset), i].sum(axis=0)))[seen]
            shape = covariance[np.ix_(seen, seen)]
            noise = (
                stats.multivariate_t(mean, shape, df=2 + float(draw["extra_df"]))
                if model.noise == "student"
                else stats.multivariate_normal(mean, shape)
            )
            weight = weights.sel(pattern="+".join(str(k + 1) for k in subset)) / weights.sum()
            terms.append(np.log(float(weight)) + noise.logpdf(y[seen]))
        result[i] = logsumexp(terms) if terms else 0.0
    return result


@pytest.mark.parametrize(
    ("settings", "q", "missing"),
    [
        ({"prior": "blend"}, 3, 0.0),
        ({"prior": "laplace", "prior_scales": "element", "shared": False}, 3, 0.4),
        ({"noise": "student", "covariates": ["age"], "weights_by": "tissue"}, 3, 0.4),
        ({"n_clusters": 1}, 1, 0.0),
        ({"overlap": False}, 2, 0.2),
        ({"prior": "markers", "covariates": ["age"]}, 2, 0.2),
    ],
)
def test_log_density_is_a_sum_over_patterns(settings, q, missing):
    model, data = bf.FMMR(**{"n_clusters": 3, **settings}), screen(q, missing)
    graph = model.build(data)
    tree = prior_draws(graph, 2)
    tree["posterior"] = tree["prior"].to_dataset()
    draws = tree["posterior"].to_dataset()
    expected = [brute_force(model, data, draws.isel(chain=0, draw=draw)) for draw in range(2)]

    by_pymc = pymc_log_likelihood(graph, tree)
    np.testing.assert_allclose(by_pymc[0], expected, rtol=0, atol=1e-8)
    by_kernels = model.from_draws(tree, data).idata["log_likelihood"]["Y"]
    np.testing.assert_allclose(by_kernels[0], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("noise", ["normal", "student"])
def test_pymc_works_on_gibbs_draws(noise):
    model, data = bf.FMMR(2, noise=noise, prior="blend"), screen(missing=0.2)
    graph, fit = model.build(data), model.sample(data, draws=150, tune=100, chains=2)
    np.testing.assert_allclose(
        pymc_log_likelihood(graph, fit.idata), fit.idata["log_likelihood"]["Y"], rtol=0, atol=1e-8
    )
    predicted = pm.sample_posterior_predictive(for_pymc(fit.idata), graph, random_seed=0, progressbar=False)
    theirs, ours = predicted["posterior_predictive"]["Y"], fit.predict_draws(data.X, draws=3000)
    assert theirs.dims == ("chain", "draw", "line", "drug")
    for d in range(3):
        assert stats.ks_2samp(theirs[..., 5, d].values.ravel(), ours[:, 5, d]).pvalue > 0.001


@pytest.mark.parametrize("settings", [{"noise": "student"}, {"clusters_by": "tissue"}])
def test_pymc_and_the_kernels_agree_on_censored_and_tied_lines(settings):
    data = screen(missing=0.2)
    data = bf.Screen(data.X, data.Y.clip(2, 7), censored=1 * (data.Y > 7) - 1 * (data.Y < 2))
    model = bf.FMMR(2, **settings)
    fit = model.fit_map(data, penalty_strength=3.0)
    by_pymc = pymc_log_likelihood(model.build(data, penalty=fit), fit.idata)
    assert by_pymc.sum() == pytest.approx(fit.criteria()["log_likelihood"], abs=1e-6)


@pytest.mark.parametrize("scales", ["feature", "element"])
def test_the_laplace_prior_is_laplace(scales):
    prior = prior_draws(bf.FMMR(1, prior="laplace", prior_scales=scales).build(screen(2)), 300)["prior"]
    spread = (
        prior["effect_scales"][..., 1]
        if scales == "element"
        else prior["effect_covariance"][..., 1, 1] ** 0.5
    )
    standard = prior["coefficients"][..., 1] / (prior["global_scale"] * spread)
    assert stats.kstest(standard.values.ravel(), "laplace").pvalue > 0.001


def test_prior_predictive_has_a_value_for_every_line_and_drug():
    data = screen(missing=0.3)
    simulated = prior_draws(bf.FMMR(2).build(data), 50)["prior_predictive"]["Y"]
    assert list(simulated["drug"].values) == list(data.Y.columns)
    assert list(simulated["line"].values) == list(data.Y.index)
    assert np.isfinite(simulated).all()
    assert 0.5 < float(simulated[..., 0].std()) / data.Y.iloc[:, 0].std() < 10


@pytest.mark.parametrize("settings", [{"n_clusters": 1}, {"n_clusters": 1, "gated": True}])
def test_set_data_predicts_new_lines_as_the_fit_does(settings):
    data = simulate_gated(n=125, p=4, q=2, n_clusters=1, missing=0.1)
    X = (10 + 3 * data.X).assign(age=np.linspace(20, 80, 125))
    Y = data.Y.add(X["age"] / 20 + data.X["gene_1"], axis=0)
    model, new = bf.FMMR(**settings, covariates=["age"]), X[120:]
    fit = model.sample(X[:120], Y[:120], draws=200, chains=2, cores=1)
    with model.build(X[:120], Y[:120]):
        pm.set_data(
            {"features": new.drop(columns="age"), "covariates": new[["age"]]}, coords={"line": new.index}
        )
        options = {"predictions": True, "random_seed": 0, "progressbar": False}
        drawn = pm.sample_posterior_predictive(for_pymc(fit.idata), **options)["predictions"]["Y"]
    assert list(drawn["line"].values) == list(new.index)
    error = drawn.std(("chain", "draw")) / np.sqrt(400)
    assert (abs(drawn.mean(("chain", "draw")) - fit.predict(new).to_numpy()) < 4 * error).all()

import numpy as np
import pymc as pm
import pytest

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.inference.nuts import added_deterministics, adds_only_deterministics
from benchmarks.engines import MARKERS, agreement, compare

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")


@pytest.mark.slow
@pytest.mark.parametrize("case", [{"settings": {"noise": "student"}, "draws": 3000}, MARKERS])
def test_gibbs_and_nuts_agree(case):
    result = compare(**case)
    assert max(result["largest_z"]) < 4
    assert max(result["rms_z"]) < 1.6


def test_the_measure_of_agreement_keeps_its_level_among_correlated_quantities():
    rng = np.random.default_rng(0)

    def chains():
        return rng.normal(size=(24, 2, 400)) + 2 * rng.normal(size=(2, 400))

    alike = np.array([agreement(chains(), chains())["rms_z"] for _ in range(40)])
    np.testing.assert_allclose(np.mean(alike**2, axis=0), 1, atol=0.15)
    assert alike.max() < 1.6
    assert agreement(chains(), chains() + 0.2 * rng.choice([-1, 1], (24, 1, 1)))["rms_z"][0] > 1.6
    assert agreement(chains(), chains() * 1.1)["rms_z"][1] > 1.6


@pytest.mark.slow
@pytest.mark.both_pythons
def test_an_extended_model_comes_back_as_a_fit(tmp_path):
    data, model = simulate(n=60, p=2, q=1, n_clusters=1, seed=0), bf.FMMR(1, prior="laplace")
    with model.build(data.X, data.Y) as graph:
        pm.Normal("added", 3.0, 0.5)
    model.sample(data.X, data.Y, pymc_model=graph, chains=2, draws=300, tune=300).save(tmp_path / "fit.nc")
    fit = bf.load(tmp_path / "fit.nc")
    assert float(fit.idata["posterior"]["added"].mean()) == pytest.approx(3.0, abs=0.1)
    assert "diverging" in fit.idata["sample_stats"]
    np.testing.assert_allclose(fit.coefficients(), model.sample(data.X, data.Y).coefficients(), atol=0.04)


def test_a_foreign_model_is_refused():
    data = simulate(n=30, p=2)
    with pytest.raises(bf.InputError, match="must come from build"):
        bf.FMMR(2).sample(data.X, data.Y, pymc_model=pm.Model())
    with bf.FMMR(2).build(data.X, data.Y) as graph:
        pm.Normal("added")
    with pytest.raises(bf.InputError, match="engine='nuts'"):
        bf.FMMR(2).sample(data.X, data.Y, pymc_model=graph, engine="gibbs")


@pytest.mark.parametrize(
    ("extend", "expected"),
    [
        (lambda graph: None, True),
        (lambda graph: pm.Deterministic("twice", pm.Data("two", 2.0) * graph["intercept"]), True),
        (lambda graph: pm.Normal("added"), False),
        (lambda graph: pm.Normal("measured", graph["intercept"], observed=[0.0, 0.0]), False),
        (lambda graph: pm.Potential("pull", -graph["intercept"].sum()), False),
    ],
)
def test_only_deterministics_leave_the_posterior_as_it_is(extend, expected):
    data, model = simulate(n=30, p=2, q=2), bf.FMMR(1)
    arrays = prepare(model, data.X, data.Y)[2]
    with model.build(data.X, data.Y) as graph:
        extend(graph)
    assert adds_only_deterministics(graph, model, arrays) is expected
    assert not adds_only_deterministics(graph, model.replace(noise="student"), arrays)
    assert not adds_only_deterministics(pm.do(graph, {"intercept": np.zeros(2)}), model, arrays)


def test_added_deterministics_are_computed_from_another_engines_draws():
    data, model = simulate(n=40, p=2, q=2), bf.FMMR(1)
    variables = model.sample(data.X, data.Y, draws=10, chains=2, cores=1).record.variables
    with model.build(data.X, data.Y) as graph:
        pm.Deterministic("total", graph["coefficients"].sum(axis=(0, 1)), dims="drug")
        pm.Deterministic("noise", graph["noise_covariance"][0] ** 2)
    found = added_deterministics(graph, variables)
    assert list(found["drug"]) == list(data.Y.columns)
    np.testing.assert_allclose(found["total"], variables["coefficients"].sum(axis=(2, 3)), atol=1e-6)
    np.testing.assert_allclose(found["noise"], variables["noise_covariance"][:, :, 0] ** 2, rtol=1e-6)
    with pytest.raises(bf.InputError, match="no draws of coefficients"):
        added_deterministics(graph, {"noise_covariance": variables["noise_covariance"]})

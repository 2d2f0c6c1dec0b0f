import numpy as np
import pymc as pm
import pytest

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate
from benchmarks.engines import MARKERS, agreement, compare

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")


@pytest.mark.slow
@pytest.mark.parametrize("case", [{"settings": {"noise": "student"}, "draws": 500}, MARKERS])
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
    with pytest.raises(bf.InputError, match="engine='nuts'"):
        bf.FMMR(2).sample(data.X, data.Y, pymc_model=pm.Model(), engine="gibbs")

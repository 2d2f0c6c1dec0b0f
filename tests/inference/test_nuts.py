import numpy as np
import pymc as pm
import pytest

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate
from benchmarks.engines import compare

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"noise": "student"}, {"prior": "markers", "n_clusters": 1}])
def test_gibbs_and_nuts_agree(settings):
    result = compare(settings, draws=500)
    assert max(result["largest_z"]) < 4
    assert max(result["rms_z"]) < 1.6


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

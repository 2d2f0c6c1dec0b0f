"""ArviZ takes a DataTree from 1.0 on, as on Python 3.12, and an InferenceData before, as on 3.11."""

import arviz as az
import pytest
import xarray as xr

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate_planted

pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto|deprecated)", "ignore::bayes_fmmr.FitWarning")


def test_the_installed_arviz_takes_a_fit():
    data = simulate_planted(100, 4, 2, 1, n_biomarkers=2, missing=0.1)
    fit = bf.FMMR().sample(data.X, data.Y, draws=200)
    given = fit.to_arviz()
    loo = az.loo(given)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        fit.criteria()["loo"] / -2, abs=0.5
    )
    assert len(az.compare({"one": given, "same": given})) == 2
    assert len(az.summary(given, var_names=["noise_sd_in_units"])) == 2
    assert isinstance(fit.idata, xr.DataTree)

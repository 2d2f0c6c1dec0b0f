"""What ArviZ makes of a fit."""

import arviz_stats as az
import numpy as np
import pytest
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate_planted

pytestmark = pytest.mark.filterwarnings("ignore:.*(Pareto|deprecated)")


@pytest.fixture(scope="module")
def fit():
    data = simulate_planted(200, 4, 2, 1, n_biomarkers=2, missing=0.1)
    data.Y.iloc[0] = np.nan
    return bf.FMMR().sample(data.X * 5, data.Y * 100, draws=300)


def test_loo_and_compare_allow_a_line_without_responses(fit):
    assert az.loo(fit.idata).elpd == pytest.approx(fit.criteria()["loo"] / -2, abs=0.1)
    assert az.compare({"one": fit.idata, "same": fit.idata})["elpd_diff"].abs().max() == 0


def test_loo_pit_is_uniform_under_the_true_model(fit):
    values = az.loo_pit(fit.idata_of("drug_2"))["Y"].to_numpy()
    assert len(values) == fit.record.responses["drug_2"].count()
    assert stats.kstest(values, "uniform").pvalue > 0.05


def test_the_summary_has_the_users_units(fit):
    means = az.summary(fit.idata, ["effects_in_units", "noise_sd_in_units"], kind="stats", round_to="none")[
        "mean"
    ]
    np.testing.assert_allclose(means[:8], fit.coefficients().values.ravel(), rtol=1e-6)  # single precision
    np.testing.assert_allclose(means[8:], 100, rtol=0.15)

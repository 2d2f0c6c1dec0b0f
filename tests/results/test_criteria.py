from pathlib import Path

import numpy as np
import pytest

import bayes_fmmr as bf
from bayes_fmmr.results.checks.criteria import pointwise_loo, pointwise_waic, standard_error

LOG_LIKELIHOOD = np.loadtxt(Path(__file__).parent / "fixtures" / "log_likelihood.csv", delimiter=",")


def test_waic_equals_r_s():
    # loo 2.5.1: waic(as.matrix(read.csv("log_likelihood.csv", header = FALSE)))$estimates
    elpd, size = pointwise_waic(LOG_LIKELIHOOD)
    assert elpd.sum() == pytest.approx(-21.67118525342, abs=1e-9)
    assert size.sum() == pytest.approx(1.66609607018, abs=1e-9)
    assert standard_error(elpd) == pytest.approx(2.657996180874, abs=1e-9)


def test_loo_equals_r_s():
    # loo 2.5.1: loo(the same matrix, r_eff = rep(1, 12))
    elpd, pareto_k = pointwise_loo(LOG_LIKELIHOOD[None])
    assert elpd.sum() == pytest.approx(-21.97259316675, abs=1e-6)
    assert pareto_k.max() == pytest.approx(1.14045329602, abs=1e-6)


def test_one_unpenalised_cluster_has_the_criteria_of_least_squares():
    data = bf.datasets.simulate(n=100, p=4, q=1, n_clusters=1)
    squares = np.linalg.lstsq(np.column_stack([np.ones(100), data.X]), data.Y)[1][0]
    deviance = 100 * (np.log(2 * np.pi * squares / 100) + 1)
    criteria = bf.FMMR(1).fit_map(data.X, data.Y, penalty_strength=0.0).criteria()
    expected = [deviance + 2 * 6, deviance + np.log(100) * 6, deviance + np.log(100) * 6]
    np.testing.assert_allclose(criteria[["aic", "bic", "icl"]], expected, atol=1e-5)

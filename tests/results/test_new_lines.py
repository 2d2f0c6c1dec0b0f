import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf


@pytest.fixture(scope="module")
def tables():
    rng, level = np.random.default_rng(1), np.arange(150) % 3
    X = pd.DataFrame(8 + rng.normal(size=(150, 5))).add_prefix("g").assign(tissue=[f"t{i}" for i in level])
    return X, pd.DataFrame({"a": X["g0"] + 3.0 * (level - 1) + 0.5 * rng.normal(size=150)})


@pytest.mark.parametrize("change", [lambda x: 2**x, lambda x: x - 8, lambda x: x * [1000, 1, 1, 1, 1]])
def test_features_on_another_scale_are_refused(tables, change):
    X, Y = tables
    fit, genes = bf.FMMR().fit_map(X[:100], Y[:100]), X.columns[:5]
    with warnings.catch_warnings(action="error"):
        fit.predict(X[100:])
    with pytest.raises(bf.InputError, match="harmonise"):
        fit.predict(change(X[genes]).assign(tissue=X["tissue"]))


@pytest.mark.parametrize("method", ["fit_map", "sample"])
def test_an_unseen_tissue_gets_the_average_level_and_the_tissues_spread(tables, method):
    X, Y = tables
    fit = getattr(bf.FMMR(covariates=["tissue"]), method)(X, Y)
    with pytest.warns(bf.InputWarning, match="average of the known levels"):
        row = fit.predict_interval(X[:1].assign(tissue="bone", g0=8.0)).iloc[0]
    np.testing.assert_allclose(row[["lower", "mean", "upper"]].astype(float), [4.5, 8, 11.5], atol=0.4)


def test_a_cohort_with_a_third_from_another_platform_is_refused():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(5, 1, (160, 200))).add_prefix("g")
    fit = bf.FMMR(1).sample(X[:100], X["g0"][:100].rename("a") + rng.normal(size=100), cores=1)
    assert len(fit.predict(X[100:])) == 60
    with pytest.raises(bf.InputError, match=r"shifted in 20 of 60 samples.*harmonise"):
        fit.predict(X[100:] + (np.arange(60) < 20)[:, None])

import warnings

import pytest

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate_planted


@pytest.fixture(scope="package")
def data():
    return simulate_planted(n=200, p=10, q=3, n_clusters=2, n_biomarkers=3, missing=0.1, seed=4)


@pytest.fixture(scope="package")
def fits(data):
    model, X, Y = bf.FMMR(2), 2 * data.X + 1, 10 * data.Y - 4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.InputWarning)
        return {"map": model.fit_map(X, Y), "posterior": model.sample(X, Y, draws=300, thin=3)}, X, Y


@pytest.fixture(params=["map", "posterior"])
def fitted(request, fits):
    """A fit, and the features and responses that it saw, which are not in standard units."""
    return fits[0][request.param], *fits[1:]

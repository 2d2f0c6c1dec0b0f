import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler

from bayes_fmmr import InputError
from bayes_fmmr.data.scaling import Scaling


def test_scaling_equals_scikit_learns(X, Y):
    X = X.assign(flat=0.1)
    arrays = Scaling.learn(X, Y, centre=True, scale=True).apply(X.iloc[:, ::-1], Y.to_numpy())
    assert_allclose(arrays.features.T, StandardScaler().fit_transform(X), atol=1e-12)
    assert_allclose(arrays.responses.T, StandardScaler().fit_transform(Y), atol=1e-12)
    assert (arrays.design[0] == 1).all() and arrays.shape == (12, 4, 2)


def test_without_centre_and_scale_nothing_changes(X, Y):
    arrays = Scaling.learn(X, Y, centre=False, scale=False).apply(X, Y.to_numpy())
    assert_allclose(arrays.features.T, X)
    assert_allclose(arrays.responses.T, Y)


def test_effect_units_restore_the_users_slopes(X, Y):
    X, Y = X * [1, 50, 0.01] + 3, Y.fillna(0) * 100 + 30
    scaling = Scaling.learn(X, Y, centre=True, scale=True)
    arrays = scaling.apply(X, Y.to_numpy())
    scaled = np.linalg.lstsq(arrays.design.T, arrays.responses.T)[0][1:]
    assert_allclose(scaled * scaling.effect_units, np.linalg.lstsq(np.c_[np.ones(12), X], Y)[0][1:])


def test_covariates_come_first_and_groups_follow_their_indicators(X, Y):
    X = X.join(pd.get_dummies(pd.Series(["a", "b", None] * 4, X.index), dtype=float).add_prefix("tissue="))
    scaling = Scaling.learn(X, Y, centre=True, scale=True, covariates=["tissue"], weights_by="tissue")
    assert scaling.columns[:2].tolist() == ["tissue=a", "tissue=b"]
    assert scaling.features.tolist() == ["BRAF", "KRAS", "TP53"]
    assert scaling.apply(X, Y.to_numpy()).groups.tolist() == [0, 1, 2] * 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"covariates": ["braf"]}, "Did you mean 'BRAF'"),
        ({"covariates": ["BRAF", "KRAS", "TP53"]}, "at least one as a feature"),
        ({"weights_by": "BRAF"}, "column of numbers"),
    ],
)
def test_wrong_columns_are_named(X, Y, options, cause):
    with pytest.raises(InputError, match=cause):
        Scaling.learn(X, Y, centre=True, scale=True, **options)

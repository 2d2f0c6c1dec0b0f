import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import ElasticNetCV, LinearRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate, simulate_planted

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")


def test_scores_equal_scikit_learn_s():
    data, folds = simulate(n=90, p=5, q=2, n_clusters=1, seed=0), np.arange(90) % 3
    result = bf.cross_validate(bf.FMMR(1), data.X, data.Y, folds=folds, penalty_strength=0.0)
    net = make_pipeline(StandardScaler(), ElasticNetCV(l1_ratio=0.5, cv=5, alphas=30, eps=0.02))
    y = data.Y["drug_2"]
    means = [y[folds != fold].mean() for fold in folds]
    for name, peer in (("model", LinearRegression()), ("elastic_net", net)):
        predicted = cross_val_predict(peer, data.X, y, cv=PredefinedSplit(folds))
        expected = 1 - np.square(y - predicted).sum() / np.square(y - means).sum()
        assert result.r2.loc["drug_2", name] == pytest.approx(expected, abs=1e-5)
    assert (result.r2["mean"].abs() < 1e-12).all()


def test_a_mixture_beats_the_baselines_on_a_mixture():
    data = simulate_planted(n=240, p=8, n_clusters=2, n_biomarkers=3, missing=0.1, seed=0)
    density = bf.cross_validate(bf.FMMR(2), data.X, data.Y, folds=3).log_density.mean()
    assert density["model"] > density["elastic_net"] + 0.5 > density["mean"] + 0.5


def test_folds_follow_the_lines_and_not_their_order():
    data = simulate(n=40, p=2, q=1, n_clusters=1)
    folds = [bf.cross_validate(bf.FMMR(1), data.X[::way], data.Y[::way], folds=2).folds for way in (1, -1)]
    pd.testing.assert_series_equal(folds[0], folds[1].sort_index())


@pytest.mark.parametrize("folds", [1, [0, 1], np.zeros(40)])
def test_bad_folds_are_refused(folds):
    data = simulate(n=40, p=2)
    with pytest.raises(bf.InputError, match="folds"):
        bf.cross_validate(bf.FMMR(1), data.X, data.Y, folds=folds)

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import ElasticNetCV, LinearRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import bayes_fmmr as bf
from bayes_fmmr.data.screen import as_screen
from bayes_fmmr.datasets import simulate, simulate_planted
from bayes_fmmr.fitting.validation import MeanBaseline, hold_out

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")


def test_scores_equal_scikit_learn_s():
    data, folds = simulate(n=90, p=5, q=2, n_clusters=1, seed=0), np.arange(90) % 3
    result = bf.cross_validate(bf.FMMR(1), data.X, data.Y, method="map", folds=folds, penalty_strength=0.0)
    net = make_pipeline(StandardScaler(), ElasticNetCV(l1_ratio=0.5, cv=5, alphas=30, eps=0.02))
    net = TransformedTargetRegressor(net, transformer=StandardScaler())
    y = data.Y["drug_2"]
    means = [y[folds != fold].mean() for fold in folds]
    for name, peer in (("model", LinearRegression()), ("elastic_net", net)):
        predicted = cross_val_predict(peer, data.X, y, cv=PredefinedSplit(folds))
        expected = 1 - np.square(y - predicted).sum() / np.square(y - means).sum()
        assert result.r2.loc["drug_2", name] == pytest.approx(expected, abs=1e-5)
    assert (result.r2["mean"].abs() < 1e-12).all()


def test_a_mixture_beats_the_baselines_on_a_mixture():
    data = simulate_planted(n=240, p=8, n_clusters=2, n_biomarkers=3, missing=0.1, seed=0)
    density = bf.cross_validate(bf.FMMR(2), data.X, data.Y, method="map", folds=3).log_density.mean()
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


def test_standard_errors_agree_with_the_bootstrap_over_lines():
    data = simulate(n=200, p=5, q=2, n_clusters=1, missing=0.1, seed=1)
    result = bf.cross_validate(bf.FMMR(1), data.X, data.Y, method="map", folds=2, penalty_strength=0.0)
    means = np.array([data.Y[result.folds != fold].mean() for fold in result.folds])
    own, total = (np.nan_to_num(data.Y - each) ** 2 for each in (result.predictions, means))
    gains = (result.log_density["model"] - result.log_density["mean"]).to_numpy()
    draws, row = np.random.default_rng(0).integers(200, size=(2000, 200)), result.differences.loc["mean"]
    assert list(result.differences.index) == ["elastic_net", "mean", "kernel_ridge"]
    assert row["r2"] == pytest.approx(result.r2["model"].mean())
    assert row["r2_se"] == pytest.approx(np.mean(own[draws].sum(1) / total[draws].sum(1), 1).std(), rel=0.1)
    assert row["log_density_se"] == pytest.approx(np.nanmean(gains[draws], axis=1).std(), rel=0.1)


def test_folds_keep_their_tissues_and_censoring():
    data, seen = simulate(n=40, p=2, q=2, n_clusters=1), []
    tissues = pd.Series(np.resize(["lung", "skin", "blood"], 40), data.X.index, object, "tissue")
    screen = bf.Screen(data.X, data.Y.clip(upper=1.0), tissues=tissues, censored=1 * (data.Y > 1))

    class Watcher(MeanBaseline):
        def __init__(self, X, Y):
            seen.append(as_screen(X, Y))
            super().__init__(X, Y)

        def log_density(self, X, Y):
            seen.append(as_screen(X, Y))
            return super().log_density(X, Y)

    hold_out(Watcher, screen, np.arange(40) % 2, lambda *_: None)
    assert len(seen) == 4
    for part in seen:
        assert part.tissues.tolist() == tissues[part.Y.index].tolist()
        np.testing.assert_array_equal(part.censored, data.Y.loc[part.Y.index] > 1)


def test_the_posterior_is_scored_unless_the_model_is_the_papers():
    data, folds = simulate(n=40, p=2, q=1, n_clusters=1), np.arange(40) % 2
    for model, fit in ((bf.FMMR(), bf.FMMR().sample), (bf.FMMR.paper(1), bf.FMMR.paper(1).fit_map)):
        found = bf.cross_validate(model, data.X, data.Y, folds=folds).predictions[::2]
        np.testing.assert_allclose(found, fit(data.X[1::2], data.Y[1::2]).predict(data.X[::2]))

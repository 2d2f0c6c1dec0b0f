import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate, simulate_planted


def test_a_sound_fit_passes(fitted):
    assert fitted[0].diagnostics().ok, fitted[0].diagnostics()


def test_short_chains_warn(data):
    with pytest.warns(bf.FitWarning, match="effective sample size.*Raise draws"):
        assert not bf.FMMR(2).sample(data.X, data.Y, draws=10, tune=5).diagnostics().ok


def test_an_unfinished_em_warns():
    data = simulate(n=150)
    with pytest.warns(bf.FitWarning, match="stopped before it converged.*max_iterations"):
        bf.FMMR.paper(3, max_iterations=2).fit_map(data.X, data.Y, penalty_strength=1.0)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_chains_with_different_clusters_call_nothing_in_them():
    """Two chains that fitted different screens stand for two modes."""
    one, other = (simulate_planted(n=120, p=8, q=2, n_clusters=2, n_biomarkers=3, seed=s) for s in (0, 1))
    model = bf.FMMR(2, overlap=False)
    tree, foreign = (
        model.sample(each.X, each.Y, chains=2, draws=300, thin=3).idata.copy(deep=True)
        for each in (one, other)
    )
    for name, values in foreign["posterior"].data_vars.items():
        tree["posterior"][name].values[1] = values.values[1]
    with pytest.warns(bf.FitWarning, match="do not agree on clusters 1, 2"):
        fit = model.from_draws(tree, one.X, one.Y)
    assert fit.stability().max() < 0.5
    assert not fit.biomarkers().query("cluster != 'overall'")["called"].any()


@pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
def test_noise_gives_no_biomarker():
    rng = np.random.default_rng(0)
    fit = bf.FMMR(3).sample(rng.normal(size=(150, 60)), rng.normal(size=(150, 2)), draws=250)
    assert not fit.biomarkers()["called"].any()
    assert not fit.diagnostics().ok


@pytest.mark.parametrize("seed", [0, 1])
def test_nothing_is_called_in_a_cluster_that_was_not_given_the_drug(seed):
    rng, kind = np.random.default_rng(seed), np.arange(200) % 2
    X = pd.DataFrame(rng.normal(size=(200, 6))).add_prefix("g")
    means = np.where(kind, 2, -2) * X["g0"].to_numpy() + 3 * kind
    Y = pd.DataFrame(means[:, None] + 0.5 * rng.normal(size=(200, 2)), columns=["a", "b"])
    Y.loc[kind == 1, "b"] = np.nan
    with pytest.warns(bf.FitWarning, match="no responses, or almost none, to b in cluster"):
        fit = bf.FMMR(2, overlap=False).fit_map(X, Y)
    called = fit.biomarkers().query("called and feature == 'g0'")
    assert called.loc[called["cluster"] == fit.memberships()[kind == 1].mean().idxmax(), "drug"].tolist() == [
        "a"
    ]

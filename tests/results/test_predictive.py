"""Intervals and probabilities on new lines, where the noise is not the model's."""

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning", "ignore::bayes_fmmr.InputWarning")
FITTED, NEW = 800, 4000


def sample(X, Y, n=FITTED, **fields):
    return bf.FMMR(1).sample(bf.Screen(X[:n], Y[:n], **fields), chains=2, draws=100, cores=1)


def held(fit, X, Y, given=None):
    table = fit.predict_interval(X, given).pivot(index="line", columns="drug")
    return ((table["lower"] <= Y) & (table["upper"] >= Y)).loc[X.index]


@pytest.fixture(scope="module")
def X():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(FITTED + NEW, 4))).add_prefix("g")


@pytest.fixture(scope="module")
def uneven(X):
    """Lines that respond to `a` scatter four times as much as others. `b` and `c` share normal noise."""
    noise = np.random.default_rng(1).normal(size=(3, len(X)))
    spread = 0.5 + 1.5 / (1 + np.exp(-3 * (X["g0"] - 1)))
    Y = pd.DataFrame({"a": -2 * X["g0"] + spread * noise[0], "b": X["g1"] + noise[1]})
    Y["c"] = noise[1] + 0.3 * noise[2]
    return sample(X, Y), Y


def test_intervals_hold_for_likely_responders_and_for_the_resistant(X, uneven):
    fit, Y = uneven
    inside, gene = held(fit, X[FITTED:], Y[FITTED:]), X["g0"][FITTED:]
    for lines in (gene > gene.quantile(0.9), gene < gene.median()):
        assert inside[lines].mean().between(0.84, 0.95).all()


def test_stated_probabilities_come_true(X):
    """Only some of the lines that express the gene respond. One drug alone has too few of them to tell."""
    rng, gene = np.random.default_rng(5), X[["g0"]].to_numpy()
    responds = rng.random((len(X), 6)) < 0.6 / (1 + np.exp(-4 * (gene - 0.5)))
    Y = pd.DataFrame(0.5 * rng.normal(size=responds.shape) - 4 * responds).add_prefix("d")
    stated = sample(X, Y).predict_probability(X[FITTED:], -2.0).stack()
    errors = ((Y[FITTED:] < -2).stack() - stated).groupby(stated // 0.25).agg(["mean", "size"])
    assert errors.query("size >= 200")["mean"].abs().max() < 0.05


def test_a_measured_drug_narrows_its_relative_and_comes_back_unchanged(X, uneven):
    fit, Y = uneven
    new, given = X[FITTED : FITTED + 500], Y[["b"]][FITTED : FITTED + 500]
    draws = fit.predict_draws(new, given, draws=200)
    np.testing.assert_allclose(draws.sel(drug="b"), np.tile(given["b"], (200, 1)), atol=1e-5)
    assert draws.sel(drug="c").std("draw").mean() == pytest.approx(0.3, abs=0.04)
    assert 0.86 < held(fit, new, Y.loc[new.index], given)["c"].mean() < 0.94


def test_a_single_draw_has_the_whole_spread(X, uneven):
    draws = uneven[0].predict_draws(X[FITTED : FITTED + 300].assign(g1=0.0), draws=1)
    assert draws.sel(drug="b").std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("top", [1, 100])
def test_nothing_lies_outside_a_bounded_range(X, top):
    noise = np.random.default_rng(2).normal(size=len(X))
    Y = (top / (1 + np.exp(2 * X["g0"] - 3 + noise))).to_frame("area")
    fit, new = sample(X, Y, 400), X[FITTED : FITTED + 600]
    table = fit.predict_interval(new)
    assert table[["mean", "lower", "upper"]].stack().between(0, top).all()
    assert 0.86 < held(fit, new, Y.loc[new.index])["area"].mean() < 0.94
    assert (fit.predict_probability(new[:50], 1.001 * top) == 1).all(axis=None)
    np.testing.assert_allclose(
        fit.explain(new).groupby("line")["contribution"].sum(), table["mean"], rtol=1e-4
    )


def test_limits_do_not_narrow_the_intervals(X):
    Y = (X["g0"] + np.random.default_rng(3).normal(size=len(X))).to_frame("a")
    fit = sample(X, Y.clip(upper=0.3), 400, censored=1 * (Y[:400] > 0.3))
    assert 0.85 < held(fit, X[FITTED:], Y[FITTED:])["a"].mean() < 0.95


def test_intervals_hold_on_average_with_twenty_lines(X):
    Y = pd.DataFrame(np.random.default_rng(4).normal(size=(len(X), 12))).add_prefix("d").add(X["g0"], axis=0)
    new = X[FITTED : FITTED + 150]
    shares = [held(sample(X, Y[[drug]], 20), new, Y.loc[new.index, [drug]]).mean().item() for drug in Y]
    assert 0.85 < np.mean(shares) < 0.96

"""clusters_by: whole groups of lines share a pattern."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bayes_fmmr as bf
from bayes_fmmr.model.likelihood import evaluate
from bayes_fmmr.model.observed import new_evaluation, observe
from bayes_fmmr.model.patterns import pattern_matrix


def test_the_density_equals_an_enumeration_of_the_groups_patterns():
    rng, patterns, ties = np.random.default_rng(0), pattern_matrix(2, True), np.array([4, 0, 4, -1, 0, 4, -1])
    y, fitted, weights = rng.normal(size=(1, 7)), rng.normal(size=(3, 1, 7)), np.array([0.5, 0.3, 0.2])
    each = stats.norm.logpdf(y - fitted[0] - patterns @ fitted[1:, 0])
    unit, cases = [0, 1, 0, 2, 1, 0, 3], np.array(list(itertools.product(range(3), repeat=4)))
    terms = each[cases[:, unit], np.arange(7)]
    joint = np.log(weights[cases]).sum(axis=1) + terms.sum(axis=1)

    out = new_evaluation(observed := observe(y, np.zeros(7, np.int64), patterns, ties=ties))
    total = evaluate(observed, fitted, np.eye(1), weights, np.ones((1, 3)), np.inf, out)
    assert total == pytest.approx(logsumexp(joint))
    assert_allclose(out.log_density, logsumexp(joint) - logsumexp(joint[:, None] - terms, axis=0))
    chances = np.exp(joint - logsumexp(joint))
    assert_allclose(out.responsibilities, [chances @ (cases[:, unit] == s) for s in range(3)])


def by_tissue(p, seed=0):
    """Odd tissues answer to the first gene, and even ones to the second."""
    rng = np.random.default_rng(seed)
    X, code = pd.DataFrame(rng.normal(size=(300, p))).add_prefix("g"), np.arange(300) % 10
    Y = pd.DataFrame({"drug": np.where(code % 2, X["g0"], X["g1"]) + rng.normal(size=300)})
    return bf.Screen(X, Y, tissues=pd.Series([f"t{c}" for c in code], name="TISSUE_FACTOR"))


@pytest.mark.parametrize(("method", "p"), [("map", 6), ("posterior", 6), ("posterior", 120)])
def test_groups_are_found_chosen_saved_and_predicted(method, p, tmp_path):
    screen = by_tissue(p)
    choice = bf.select_k(bf.FMMR(), screen, ks=[1, 2], method=method, clusters_by=[None, "tissue"])
    choice.best.save(tmp_path / "fit.nc")
    fit = bf.load(tmp_path / "fit.nc")
    assert (fit.specification.n_clusters, fit.specification.clusters_by) == (2, "tissue")
    likeliest = fit.group_patterns().idxmax(axis=1)
    assert {frozenset(likeliest[0::2]), frozenset(likeliest[1::2])} == {frozenset("1"), frozenset("2")}

    new = pd.DataFrame(0.0, list("abc"), screen.X.columns).assign(g0=1.5, tissue=["t1", "t2", "bone"])
    with pytest.warns(bf.InputWarning, match=r"new to the fit \(c\)"):
        assert_allclose(fit.predict(new)["drug"], [1.5, 0.0, 0.75], atol=0.35)
    pd.testing.assert_frame_equal(fit.predict(screen.X[:9]), fit.predict(screen)[:9])


def test_a_text_column_serves_as_well_as_the_tissues():
    screen = by_tissue(6)
    X = pd.DataFrame(screen.X.to_numpy(), columns=screen.X.columns).assign(batch=screen.tissues)
    fit = bf.FMMR(2, clusters_by="batch").fit_map(X, screen.Y.to_numpy())
    assert fit.group_patterns().index.tolist() == [f"t{c}" for c in range(10)]
    assert (fit.memberships().round(9).groupby(screen.tissues).nunique() == 1).all(axis=None)
    assert np.all(np.diff(fit.optimisation.history) > -1e-8)


def test_mistakes_are_named():
    screen = by_tissue(6)
    with pytest.raises(bf.InputError, match="clusters_by names 'site'"):
        bf.FMMR(2, clusters_by="site").fit_map(screen)
    with pytest.raises(bf.InputError, match="one of the two"):
        bf.FMMR(2, clusters_by="tissue", weights_by="tissue")
    with pytest.raises(bf.InputError, match="clusters single lines"):
        bf.FMMR().fit_map(screen).group_patterns()

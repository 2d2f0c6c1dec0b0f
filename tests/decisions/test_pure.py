import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.linear_model import Ridge as Peer

from bayes_fmmr.statistics import likeness, panel
from bayes_fmmr.statistics.ridge import Ridge, narrowed

seeds = st.integers(0, 10_000)


@given(seeds, st.sampled_from([3, 40]))
def test_held_out_means_are_those_of_refitting(seed, p):
    rng = np.random.default_rng(seed)
    X, y, weights = rng.normal(size=(12, p)), rng.normal(size=12), rng.random(12) * (np.arange(12) > 1)
    refitted = [
        Peer(fit_intercept=False).fit(X, y, weights * (np.arange(12) != i)).predict(X[[i]])[0] for i in (0, 5)
    ]
    np.testing.assert_allclose(Ridge(narrowed(X), weights).held_out(y)[[0, 5]], refitted, atol=1e-3)


def test_score_statistics_allow_for_lines_that_are_noisier():
    rng, z = np.random.default_rng(0), []
    X, rare = rng.normal(size=(200, 50)) / 10, (np.arange(200) < 30) * 1.0
    ridge, candidates = Ridge(X, np.ones(200)), np.column_stack([rare * rng.normal(size=200), X.sum(axis=1)])
    for _ in range(1000):
        y = X @ rng.normal(size=50) + rng.normal(size=200) * (1 + 2 * rare)
        z.append(ridge.score_statistics(candidates, y))
    assert np.all((np.std(z, axis=0) > 0.7) & (np.std(z, axis=0) < 1.1))


@given(seeds)
def test_forward_selection_takes_the_best_next_feature(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(8, 30)) + rng.normal(size=30)
    y = rng.normal(size=8) @ X
    chosen, weights = panel.forward_selection(X, y, 3)
    for step, taken in enumerate(chosen):
        tried = [X[[*chosen[:step], j]].T for j in range(8)]
        assert taken == np.argmax([LinearRegression().fit(each, y).score(each, y) for each in tried])
    np.testing.assert_allclose(weights, LinearRegression().fit(X[chosen].T, y).coef_)


@given(st.lists(st.integers(0, 5), min_size=2, max_size=30), st.floats(0.05, 0.95))
def test_a_cut_never_parts_equal_scores(scores, share):
    scores = np.array(scores, float)
    cut = panel.cut_above(scores, share)
    misses = [abs(np.mean(scores > value) - share) for value in np.unique(scores)[:-1]]
    assert cut not in scores
    assert abs(np.mean(scores > cut) - share) == pytest.approx(min(misses, default=share))


def test_intervals_of_shares_and_of_their_difference_cover():
    np.testing.assert_allclose(panel.share_interval(7, 20, 0.9)[1:], stats.beta(7.5, 13.5).interval(0.9))
    rng = np.random.default_rng(0)
    found = np.array(
        [
            panel.difference_interval(panel.share_interval(a, 30, 0.9), panel.share_interval(b, 120, 0.9))
            for a, b in rng.binomial([30, 120], [0.5, 0.1], (2000, 2))
        ]
    )
    assert 0.87 < np.mean((found[:, 1] < 0.4) & (found[:, 2] > 0.4)) < 0.93


@given(seeds)
def test_similarity_is_a_partial_correlation(seed):
    rng = np.random.default_rng(seed)
    drugs, y = rng.normal(size=(40, 12)) + rng.normal(size=(40, 1)), rng.normal(size=40)
    drugs[rng.random(drugs.shape) < 0.1], y[:3] = np.nan, np.nan
    three = pd.DataFrame({"x": drugs[:, 0], "y": y, "general": np.nanmean(drugs[:, 1:], axis=1)}).dropna()
    inverse, (lines, plain, partial) = np.linalg.inv(three.cov()), likeness.correlations(drugs, y)
    expected = (
        len(three),
        three["x"].corr(three["y"]),
        -inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1]),
    )
    np.testing.assert_allclose([lines[0], plain[0], partial[0]], expected)


def test_the_odds_of_likeness_average_one_on_unrelated_drugs():
    rng = np.random.default_rng(0)
    drugs = rng.normal(size=(12, 20)) + rng.normal(size=(12, 1))
    odds = np.exp([likeness.log_odds_of_likeness(drugs, y) for y in rng.normal(size=(3000, 12))])
    assert odds.mean() == pytest.approx(1, abs=0.05)
    assert likeness.log_odds_of_likeness(drugs, drugs[:, 3]) > np.log(10)


def test_a_blend_finds_one_like_drug_among_many():
    rng = np.random.default_rng(0)
    drugs = rng.normal(size=(50, 250))
    y, truth = 3 + 2 * drugs[:, 7] + rng.normal(size=50), 2 * (np.arange(250) == 7)
    ours, ridge = (
        np.sum(np.square(w - truth)) for w in (likeness.blend(drugs, y), RidgeCV().fit(drugs, y).coef_)
    )
    assert ours < ridge / 4

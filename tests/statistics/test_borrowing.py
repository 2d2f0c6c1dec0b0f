"""The prior of a whole screen, and the rank test that feeds it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad

import bayes_fmmr as bf
from bayes_fmmr.analysis.likely_markers import likely_markers
from bayes_fmmr.analysis.mechanisms import find_mechanisms, response_similarity
from bayes_fmmr.data.account import Account
from bayes_fmmr.statistics.borrowing import marking_chances, screen_chances
from bayes_fmmr.statistics.draws import resampled
from bayes_fmmr.statistics.ranks import bayes_factors, rank_scores, rank_statistics
from benchmarks.gdsc import rows_within

FAMILY = np.repeat(np.arange(10), 4)
ALIKE = np.where(FAMILY[:, None] == FAMILY, 0.6, 0.0) + 0.4 * np.eye(40)


def sure(z):
    return marking_chances(bayes_factors(z), ALIKE)[1] >= 0.95


@pytest.mark.parametrize("z", [-3.0, 0.0, 4.5])
def test_the_bayes_factor_is_that_of_the_prior(z):
    def integrand(effect):
        return stats.norm.pdf(z - effect) * stats.norm.pdf(effect, scale=[2, 4, 8]).mean() / stats.norm.pdf(z)

    assert bayes_factors(np.array([z]))[0] == pytest.approx(quad(integrand, -30, 30)[0])


def test_a_weak_effect_is_believed_only_beside_relatives_that_have_it():
    z = np.zeros((300, 40))
    z[0, :4], z[0, 20], z[1, 3] = [7, 6, 5, 3.6], 3.6, 3.6
    assert np.argwhere(sure(z)).tolist() == [[0, 0], [0, 1], [0, 2], [0, 3]]


def test_noise_that_all_groups_share_makes_nothing_sure():
    rng = np.random.default_rng(0)
    own = rng.multivariate_normal(np.zeros(40), ALIKE, (40, 500))
    assert sum(sure(z).any() for z in 0.7 * rng.normal(size=(40, 500, 1)) + 0.51**0.5 * own) <= 2


def test_one_group_keeps_its_own_posterior_and_many_ask_more_of_a_lone_finding():
    own = np.full((200, 40), 0.005)
    own[:3, 0] = 0.999, 0.96, 0.3
    np.testing.assert_allclose(screen_chances(own[:, :1], np.zeros(200), np.eye(1)), own[:, :1], rtol=1e-3)
    plain, doubtful, _ = screen_chances(own, np.zeros(200), ALIKE)[:3, 0]
    assert plain > 0.95 > doubtful


@settings(max_examples=30, derandomize=True)
@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=50))
def test_draws_are_repeated_in_proportion_to_their_weights(weights):
    weights = np.array(weights)[:, None]
    counts = np.bincount(resampled(weights)[:, 0], minlength=len(weights))
    assert np.abs(counts - weights[:, 0] / weights.mean()).max() <= 1 + 1e-9


def test_the_rank_statistic_is_that_of_a_regression_on_normal_scores():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 200))
    y = np.exp(y + 0.2 * x)
    types = np.zeros(200, int)
    z = rank_statistics(x[:, None], rank_scores(y[:, None], types), types).item()
    p_value = stats.linregress(x, stats.norm.ppf(stats.rankdata(y) / 201)).pvalue
    assert z == pytest.approx(stats.norm.isf(p_value / 2), abs=0.01)


def test_an_outlier_and_a_cancer_type_are_no_evidence():
    rng, types, X = np.random.default_rng(0), np.arange(400) % 4, np.zeros((400, 3))
    X[:3, 0], X[100:106, 1], X[:, 2] = 1, 1, 3 * (types == 0) + rng.normal(size=400)
    y = rng.normal(size=400) + 2 * (types == 0) - 5 * X[:, 1]
    y[:3] = -40, 2 * (types[1] == 0), 0
    outlier, rare, confounded = rank_statistics(X, rank_scores(y[:, None], types), types)[:, 0]
    assert abs(outlier) < 2 and abs(confounded) < 2 and rare < -5


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
def test_real_responses_have_likely_markers_but_none_for_features_shuffled_within_tissues(data_dir):
    screen = bf.datasets.load_gdsc()
    alike = response_similarity(screen.Y, Account())
    families = find_mechanisms(alike, screen.Y, 12, Account())
    groups = {name: drugs for family in families.values() for name, drugs in family.items()}
    rows = rows_within(screen.tissues, np.random.default_rng(0))
    shuffled = replace(screen, X=screen.X.iloc[rows].set_axis(screen.X.index))
    assert {"BRAF_mut", "BCR-ABL_mut"} <= set().union(*likely_markers(screen, groups, alike).values())
    assert not any(likely_markers(shuffled, groups, alike).values())

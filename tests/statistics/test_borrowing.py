"""The prior of a whole screen."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from bayes_fmmr.statistics.borrowing import marking_chances, screen_chances
from bayes_fmmr.statistics.draws import resampled

FAMILY = np.repeat(np.arange(10), 4)
ALIKE = np.where(FAMILY[:, None] == FAMILY, 0.6, 0.0) + 0.4 * np.eye(40)


def sure(z):
    """Given z statistics, whose means under a marker have an SD of 2, 4 or 8."""
    factors = stats.norm.pdf(z[..., None], scale=np.hypot(1, [2, 4, 8])).mean(axis=-1) / stats.norm.pdf(z)
    return marking_chances(factors, ALIKE)[1] >= 0.95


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


def test_among_thousands_of_groups_a_finding_needs_longer_odds_than_draws_can_show():
    own = np.full((1000, 5000), 0.001, np.float32)
    own[:3, 0] = 0.999
    least = sparse.csr_array(([1e12, 10.0], ([0, 1], [0, 0])), shape=own.shape)
    strong, weak, unknown = screen_chances(own, np.zeros(1000), sparse.eye(5000), least)[:3, 0]
    assert strong > 0.99 and weak == unknown < 0.95


@settings(max_examples=30, derandomize=True)
@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=50))
def test_draws_are_repeated_in_proportion_to_their_weights(weights):
    weights = np.array(weights)[:, None]
    counts = np.bincount(resampled(weights)[:, 0], minlength=len(weights))
    assert np.abs(counts - weights[:, 0] / weights.mean()).max() <= 1 + 1e-9

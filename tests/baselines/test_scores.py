from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.metrics import f1_score, precision_score, recall_score

from bayes_fmmr import InputError
from bayes_fmmr.baselines import oracle_memberships, recovery
from bayes_fmmr.datasets.simulation import simulate


@given(st.integers(0, 1000), st.integers(3, 4))
def test_scores_equal_scikit_learns_under_the_best_pairing(seed, n_found):
    rng = np.random.default_rng(seed)
    truth, found = rng.random((30, 3)) < 0.4, rng.random((30, n_found))
    result, claimed = recovery(truth, found), found > 0.5
    best = max(
        f1_score(truth, claimed[:, order], average="macro") for order in permutations(range(n_found), 3)
    )
    assert result.f1 == pytest.approx(best)
    assert result.recall == pytest.approx(recall_score(truth, claimed[:, result.match], average="macro"))
    assert result.precision == pytest.approx(
        precision_score(truth, claimed[:, result.match], average="macro")
    )


def test_a_cluster_that_was_not_found_scores_zero():
    result = recovery(np.eye(3), np.eye(3)[:, [2, 0]])
    assert result.f1 == pytest.approx(2 / 3)
    assert result.match.tolist() == [1, -1, 0]


def test_tables_of_different_lines_are_refused():
    with pytest.raises(InputError, match="same lines"):
        recovery(np.eye(3), np.eye(4))


def test_the_limit_is_bayes_rule_under_the_true_parameters():
    screen = simulate(30, 4, 3, 2, missing=0.3, seed=1)
    found = oracle_memberships(screen)
    for x, y, row in zip(screen.X.to_numpy(), screen.Y.to_numpy(), found, strict=True):
        seen, means = ~np.isnan(y), screen.memberships @ (x @ screen.coefficients)
        # Trying every line's pattern in turn weighs each pattern by its share.
        weights = np.ones(30)
        if seen.any():
            weights = multivariate_normal(y[seen], screen.noise_covariance[np.ix_(seen, seen)]).pdf(
                means[:, seen]
            )
        assert_allclose(row, weights @ screen.memberships / weights.sum(), atol=1e-10)

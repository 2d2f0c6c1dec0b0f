import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

from bayes_fmmr import InputError
from bayes_fmmr.baselines import all_plaid, plaid, recovery
from bayes_fmmr.baselines.layers import membership_step
from bayes_fmmr.datasets.simulation import simulate

both = pytest.mark.parametrize("algorithm", [plaid, all_plaid])


def test_memberships_harden_step_by_step():
    assert_allclose([membership_step(s, 10) for s in range(1, 11)], [*np.arange(1, 9) / 16, 0.5, 0.5])


@both
def test_one_clear_layer_is_found_and_its_effects_are_the_lasso_of_its_members(algorithm):
    rng = np.random.default_rng(0)
    X, B, members = rng.normal(size=(200, 6)), 2 * rng.normal(size=(6, 4)), np.arange(200) < 120
    Y = members[:, None] * (X @ B) + 0.1 * rng.normal(size=(200, 4))
    found = algorithm(X, Y, 1, penalty_strength=5.0)
    assert recovery(members[:, None], found.memberships).f1 > 0.99
    kept = found.memberships["1"].to_numpy() == 1
    peer = Lasso(5.0 / kept.sum(), fit_intercept=False, tol=1e-12).fit(X[kept], Y[kept])
    assert_allclose(found.coefficients[0], peer.coef_.T, atol=2e-3)


@both
def test_the_objective_is_the_papers_q_over_the_measured_responses(algorithm):
    screen = simulate(100, 5, missing=0.1, seed=1)
    screen.Y.iloc[:, 0] = screen.Y.iloc[:, 0].fillna(0.0)
    found, X = algorithm(screen.X, screen.Y, penalty_strength=2.0), screen.X.to_numpy()
    P = found.memberships.to_numpy()
    residuals = screen.Y.to_numpy() - sum(P[:, [k]] * (X @ B) for k, B in enumerate(found.coefficients))
    assert found.objective == pytest.approx(
        np.nansum(residuals**2) / 2 + 2 * np.abs(found.coefficients).sum()
    )
    assert set(P.ravel()) == {0, 1}
    assert found.memberships.index.equals(screen.X.index)
    assert_array_equal(algorithm(screen.X, screen.Y, penalty_strength=2.0).memberships, P)


def test_joint_updates_fit_better_than_one_layer_at_a_time():
    screen = simulate(seed=2)
    assert all_plaid(screen.X, screen.Y).objective < plaid(screen.X, screen.Y).objective


@both
def test_a_huge_penalty_leaves_every_cluster_empty(algorithm):
    screen = simulate(60, 5)
    found = algorithm(screen.X, screen.Y, penalty_strength=1e6)
    assert not found.memberships.to_numpy().any()
    assert not found.coefficients.any()


@both
@pytest.mark.parametrize(
    ("name", "value"), [("n_clusters", 0), ("release", 1), ("penalty_strength", -1), ("n_steps", 0)]
)
def test_a_bad_argument_is_named(algorithm, name, value):
    screen = simulate(30, 3)
    with pytest.raises(InputError, match=name):
        algorithm(screen.X, screen.Y, **{name: value})

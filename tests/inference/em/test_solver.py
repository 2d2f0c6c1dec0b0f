import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_fmmr import FMMR
from bayes_fmmr.datasets.simulation import simulate_planted
from bayes_fmmr.inference.em.penalties import at_threshold, fixed_penalty
from bayes_fmmr.inference.em.solver import optimality_gap, solve


@pytest.mark.parametrize("kind", ["lasso", "elastic_net", "group"])
def test_the_active_set_gives_the_solution_of_all_features(problem_of, monkeypatch, kind):
    problem = problem_of(FMMR(1, penalty=kind), simulate_planted(100, 400, 2, 1, missing=0.1, seed=1))
    start, rules = problem.blank(), problem.rules._replace(min_step=1e-8, max_iterations=5000)
    penalty = at_threshold(problem, start, fixed_penalty(problem, 0.0), 1.5)._replace(anchor_lines=500.0)
    active = solve(problem, start, penalty, rules)
    monkeypatch.setattr("bayes_fmmr.inference.em.solver._ALL_ACTIVE", np.inf)
    full = solve(problem, start, penalty, rules)
    assert 5 <= np.count_nonzero(active.estimate.coefficients.any(axis=2)) < 100
    assert_allclose(active.estimate.coefficients, full.estimate.coefficients, atol=1e-6)
    assert optimality_gap(problem, active, penalty) < 1e-6
    assert np.diff(active.history).min() > -1e-9


def test_the_gap_is_the_excess_score_of_a_feature_left_out(problem_of):
    screen = simulate_planted(100, 30, 1, 1, seed=2)
    problem = problem_of(FMMR.paper(1), screen)
    penalty, X, y = fixed_penalty(problem, 3.0), screen.X.to_numpy(), screen.Y.to_numpy()[:, 0]
    empty = solve(problem, problem.blank(), penalty, problem.rules._replace(max_iterations=0))
    variance = np.mean(y**2)
    excess = (np.abs(y @ X) / variance - 3.0) / np.sqrt(np.sum(X**2, axis=0) / variance)
    assert optimality_gap(problem, empty, penalty) == pytest.approx(excess.max())


def test_the_start_is_left_unchanged(arbitrary):
    problem, start = arbitrary()
    before = start.copy()
    solve(problem, start, fixed_penalty(problem, 1.0), problem.rules)
    assert all(np.array_equal(a, b) for a, b in zip(start, before, strict=True))

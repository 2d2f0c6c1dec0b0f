import numpy as np
import pytest

from bayes_fmmr import FMMR
from bayes_fmmr.baselines import oracle_memberships, recovery
from bayes_fmmr.datasets.simulation import simulate, simulate_planted
from bayes_fmmr.inference.em.screening import find_clusters, light_penalty
from bayes_fmmr.inference.em.search import climb, improve_basis


def shortfall(screen, problem, solution):
    found = solution.responsibilities.T @ problem.spec.patterns
    return (
        recovery(screen.memberships, oracle_memberships(screen)).f1 - recovery(screen.memberships, found).f1
    )


@pytest.mark.parametrize("overlap", [True, False])
@pytest.mark.parametrize("basis", [[[1, 0, 0], [-1, 1, 0], [0, 0, 1]], [[1, 0, 0], [-1, 1, 0], [-1, 0, 1]]])
def test_basis_moves_leave_a_wrong_basis(problem_of, overlap, basis):
    screen = simulate(overlap=overlap, seed=5)
    problem = problem_of(FMMR.paper(), screen)
    start, penalty = problem.blank()._replace(covariance=screen.noise_covariance), light_penalty(problem)
    start.coefficients[1:, 1:] = np.tensordot(basis, screen.coefficients, axes=1)
    stuck = climb(problem, start, penalty)
    assert shortfall(screen, problem, stuck) > 0.1
    assert shortfall(screen, problem, improve_basis(problem, stuck, penalty)) < 0.02


def test_the_number_of_starts_is_kept_and_the_best_comes_first(problem_of):
    found = find_clusters(problem_of(FMMR.paper(), simulate(120, seed=1)), np.random.default_rng(0), 5, 1)
    objectives = [solution.objective for solution in found]
    assert len(found) == 5
    assert objectives == sorted(objectives, reverse=True)


def test_the_pool_finds_clusters_among_many_features(problem_of):
    screen = simulate_planted(p=2000, seed=11)
    problem = problem_of(FMMR.paper(), screen)
    best = find_clusters(problem, np.random.default_rng(0), None, 1)[0]
    assert shortfall(screen, problem, best) < 0.04
    assert best.estimate.coefficients[:, 1:].any(axis=(0, 2))[screen.coefficients.any(axis=(0, 2))].all()

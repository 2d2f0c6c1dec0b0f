import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

from bayes_fmmr.inference.em.m_step import NOISE_FLOOR, update_covariance, update_weights
from bayes_fmmr.inference.em.penalties import fixed_penalty
from bayes_fmmr.inference.em.solver import solve
from bayes_fmmr.inference.em.state import Estimate, Rules


def new_weights(counts, costs, **rules):
    even = np.full(len(counts), 1 / len(counts))
    estimate = Estimate(np.zeros((0, 1)), np.eye(1), even.copy(), even[None].copy(), np.inf)
    update_weights(estimate, np.array([counts], float), np.array(costs, float), Rules(**rules))
    return estimate.weights


@given(st.lists(st.tuples(st.floats(0.01, 500), st.floats(0, 2000)), min_size=2, max_size=7))
def test_exact_weights_solve_the_lagrange_condition(pairs):
    counts, costs = np.array(pairs).T
    root = brentq(
        lambda m: np.sum(counts / (m + costs)) - 1, 1e-9 - costs.min(), counts.sum() + 1, xtol=1e-13
    )
    assert_allclose(new_weights(counts, costs), counts / (root + costs), rtol=1e-7)


def test_a_huge_common_cost_does_not_matter():
    assert_allclose(new_weights([10, 30], [1e20, 1e20]), [0.25, 0.75])


def test_the_papers_weights_ignore_the_penalty():
    assert_allclose(new_weights([10, 30, 60], [5, 50, 0], exact_weights=False), [0.1, 0.3, 0.6])


def test_light_patterns_are_pruned():
    found = new_weights([0.9, 33, 66], [0, 0, 0], exact_weights=False, prune=0.01)
    assert_allclose(found, [0, 1 / 3, 2 / 3])


def plain_row(pull, curvature, rate, penalty, start):
    """The b that maximises pull'b - b'(curvature)b / 2 - rate * size(b)."""
    if rate == 0:
        return np.linalg.solve(curvature, pull)
    b = start.copy()
    if penalty.grouped:
        if np.linalg.norm(penalty.effect_factor.T @ pull) <= rate:
            return 0 * b
        whitener = np.linalg.inv(penalty.effect_factor)

        def loss(b):
            size = np.linalg.norm(whitener @ b)
            slope = curvature @ b - pull + rate * whitener.T @ whitener @ b / size
            return b @ curvature @ b / 2 - pull @ b + rate * size, slope

        return minimize(loss, np.linalg.solve(curvature, pull), jac=True, tol=1e-12).x
    for d in list(range(len(b))) * 4:
        own = pull[d] - curvature[d] @ b + curvature[d, d] * b[d]
        b[d] = np.sign(own) * max(abs(own) - rate, 0) / (curvature[d, d] + 2 * rate * penalty.ridge)
    return b


@pytest.mark.parametrize("missing", [0.0, 0.2])
@pytest.mark.parametrize(
    "settings",
    [
        {"penalty": "lasso"},
        {"penalty": "lasso", "update": "separate"},
        {"penalty": "lasso", "noise": "student"},
        {"penalty": "elastic_net"},
        {"penalty": "group"},
    ],
    ids=str,
)
def test_one_iteration_equals_its_numpy_twin(arbitrary, plain_e_step, settings, missing):
    problem, start = arbitrary(missing=missing, weight_update="paper", **settings)
    strength = 40.0
    penalty, layers = fixed_penalty(problem, strength), problem.data.observed.layers
    found = solve(problem, start, penalty, problem.rules._replace(max_iterations=1)).estimate

    twin, B = plain_e_step(problem, start), start.coefficients.copy()
    weights, residuals = twin.responsibilities.mean(axis=0), twin.residuals
    metric = np.linalg.inv(np.diag(np.diag(start.covariance)) if "update" in settings else start.covariance)
    for k, j in np.argwhere(problem.free):
        x = np.outer(problem.data.design[j], layers[:, k])
        residuals += x[..., None] * B[k, j]
        pull = metric @ np.einsum("is,isd->d", twin.weights * x, residuals)
        rate = strength * (weights @ layers[:, k]) * (j > 0)
        B[k, j] = plain_row(pull, np.sum(twin.weights * x**2) * metric, rate, penalty, B[k, j])
        residuals -= x[..., None] * B[k, j]
    scatter = np.einsum("is,isd,ise->de", twin.weights, residuals, residuals) + twin.unexplained

    assert_allclose(found.weights, weights, atol=1e-10)
    assert_allclose(found.coefficients, B, atol=1e-7)
    assert_allclose(found.covariance, scatter / problem.n_lines, atol=1e-7)
    assert 0 < np.count_nonzero(B[:, 1:]) < B[:, 1:].size


def new_covariance(problem, scatter, penalty, independent=False):
    covariance = np.eye(3)
    update_covariance(problem.data, covariance, scatter, penalty, independent)
    return covariance


def test_covariance_is_diagonal_for_independent_drugs_and_drawn_to_its_anchor(arbitrary):
    problem, estimate = arbitrary()
    penalty, scatter = fixed_penalty(problem, 0.0), 40 * estimate.covariance
    assert_allclose(new_covariance(problem, scatter, penalty, True), np.diag(np.diag(estimate.covariance)))
    anchored = penalty._replace(anchor_lines=120.0, anchor=2 * np.eye(3))
    assert_allclose(new_covariance(problem, scatter, anchored), 0.25 * estimate.covariance + 3 * np.eye(3))


def test_a_singular_covariance_is_raised_to_the_floor(arbitrary):
    problem, _ = arbitrary()
    covariance = new_covariance(problem, np.full((3, 3), 40.0), fixed_penalty(problem, 0.0))
    assert_allclose(np.linalg.eigvalsh(covariance), [NOISE_FLOOR, NOISE_FLOOR, 3], rtol=1e-6)

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_fmmr.inference.em.penalties import fixed_penalty
from bayes_fmmr.inference.em.solver import gradients, solve


def look(problem, estimate, penalty):
    return solve(problem, estimate, penalty, problem.rules._replace(max_iterations=0))


@pytest.mark.parametrize("noise", ["normal", "student"])
@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_expectations_equal_their_numpy_twin(arbitrary, plain_e_step, noise, missing):
    problem, estimate = arbitrary(missing=missing, noise=noise)
    found = look(problem, estimate, fixed_penalty(problem, 0.0)).statistics
    twin, layers = plain_e_step(problem, estimate), problem.data.observed.layers
    upper = np.triu_indices(layers.shape[1])
    assert_allclose(found.counts[0], twin.responsibilities.sum(axis=0), atol=1e-9)
    assert_allclose(found.scatter, twin.scatter, atol=1e-9)
    assert_allclose(
        found.joint[upper], np.einsum("is,sk,sm->kmi", twin.weights, layers, layers)[upper], atol=1e-9
    )
    assert_allclose(
        found.residuals, np.einsum("is,sk,isd->kdi", twin.weights, layers, twin.residuals), atol=1e-9
    )


@pytest.mark.parametrize("kind", ["lasso", "elastic_net", "group"])
def test_objective_is_equation_11(arbitrary, plain_e_step, kind):
    problem, estimate = arbitrary(missing=0.2, penalty=kind, ridge_ratio=0.3, intercept=False)
    strengths, B = np.array([1.0, 2.0, 5.0]), estimate.coefficients
    penalty = fixed_penalty(problem, strengths)
    sizes = {
        "lasso": np.abs(B).sum(axis=2),
        "elastic_net": np.sum(np.abs(B) + 0.3 * B**2, axis=2),
        "group": np.linalg.norm(B @ np.linalg.inv(penalty.effect_factor).T, axis=2),
    }[kind].sum(axis=1)
    shares = estimate.weights @ problem.data.observed.layers
    expected = plain_e_step(problem, estimate).log_density.sum() - np.sum(shares * strengths * sizes)
    assert look(problem, estimate, penalty).objective == pytest.approx(expected, abs=1e-8)


def test_held_out_lines_do_not_count(arbitrary, plain_e_step):
    problem, estimate = arbitrary(intercept=False)
    include = np.arange(problem.n_lines) % 3 > 0
    found, twin = (
        look(problem.on_lines(include), estimate, fixed_penalty(problem, 0.0)),
        plain_e_step(problem, estimate),
    )
    assert found.objective == pytest.approx(twin.log_density[include].sum(), abs=1e-8)
    assert not found.statistics.residuals[..., ~include].any()


@pytest.mark.parametrize("noise", ["normal", "student"])
def test_gradients_equal_finite_differences(arbitrary, plain_e_step, noise):
    problem, estimate = arbitrary(missing=0.2, noise=noise)
    step = 1e-6 * np.random.default_rng(1).normal(size=estimate.coefficients.shape)
    ahead, behind = (
        plain_e_step(problem, estimate._replace(coefficients=estimate.coefficients + each)).log_density.sum()
        for each in (step, -step)
    )
    slopes = gradients(problem, look(problem, estimate, fixed_penalty(problem, 0.0)))
    assert np.sum(slopes * step) == pytest.approx((ahead - behind) / 2, rel=1e-6)

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_fmmr import FMMR
from bayes_fmmr.baselines import recovery
from bayes_fmmr.datasets.simulation import simulate
from bayes_fmmr.inference.em.averaging import averaged, draw_coefficients
from bayes_fmmr.inference.em.screening import find_clusters, light_penalty
from bayes_fmmr.inference.em.solver import assess


def test_a_pass_of_draws_equals_its_numpy_twin(arbitrary, plain_e_step):
    problem, start = arbitrary(missing=0.2)
    rng, B, slabs = np.random.default_rng(0), start.coefficients.copy(), np.array([0.1, 0.2, 0.3])
    odds, metric = np.where(np.arange(5) == 0, np.inf, np.full((3, 5), -0.5)), np.linalg.inv(start.covariance)
    logistics, normals = rng.logistic(size=B.shape), rng.normal(size=B.shape)
    found, statistics = B.copy(), assess(problem, start, light_penalty(problem)).statistics
    draw_coefficients(problem.data.design, found, statistics, metric, odds, slabs, logistics, normals)

    twin = plain_e_step(problem, start)
    for k, j, d in np.ndindex(B.shape):
        x = np.outer(problem.data.design[j], problem.data.observed.layers[:, k])
        twin.residuals[..., d] += x * B[k, j, d]
        variance = 1 / (np.sum(twin.weights * x**2) * metric[d, d] + (j > 0) / slabs[d])
        mean = variance * np.sum(twin.weights * x * (twin.residuals @ metric[d]))
        bayes_factor = np.sqrt(variance / slabs[d]) * np.exp(mean**2 / (2 * variance))
        present = odds[k, j] + np.log(bayes_factor) > logistics[k, j, d]
        B[k, j, d] = present * (mean + np.sqrt(variance) * normals[k, j, d])
        twin.residuals[..., d] -= x * B[k, j, d]
    assert_allclose(found, B, atol=1e-9)
    assert 0 < np.count_nonzero(B) < B.size


def test_the_average_is_closer_to_the_truth_than_the_highest_maximum(problem_of):
    def error(screen, estimate):
        distances = np.square(screen.coefficients[:, None] - estimate.coefficients[1:, 1:]).sum(axis=(2, 3))
        return distances.min(axis=1).sum()

    errors, rng = [], np.random.default_rng(0)
    for screen in (simulate(150, seed=seed) for seed in range(6)):
        problem = problem_of(FMMR.paper(), screen)
        best = find_clusters(problem, rng, None, 1)[0].estimate
        errors.append([error(screen, best), error(screen, averaged(problem, best, rng))])
    highest, average = np.mean(errors, axis=0)
    assert average < 0.8 * highest


def test_it_copes_with_missing_responses_intercepts_and_heavy_tails():
    screen = simulate(200, 15, 3, 2, missing=0.1, seed=1)
    fit = FMMR(2, penalty="lasso", noise="student").fit_map(screen.X + 1, screen.Y - 3)
    assert recovery(screen.memberships, fit.memberships()).f1 > 0.85


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::bayes_fmmr.FitWarning")
def test_more_drugs_than_lines_still_give_a_finite_fit():
    screen = simulate(9, 2, 12, 2, seed=35)
    assert np.isfinite(FMMR.paper(2).fit_map(screen.X, screen.Y).coefficients()).all()

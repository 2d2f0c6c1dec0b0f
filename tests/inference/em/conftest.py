"""A small problem at an arbitrary point, and the E-step in plain NumPy and SciPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, multivariate_t

from bayes_fmmr import FMMR
from bayes_fmmr.datasets.simulation import simulate
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.inference.em.solver import Problem


@pytest.fixture(scope="session")
def problem_of():
    def build(model, screen):
        return Problem.of(model, prepare(model, screen.X, screen.Y)[2].screened())

    return build


@pytest.fixture(scope="session")
def arbitrary(problem_of):
    def build(seed=0, missing=0.0, n=40, **settings):
        screen = simulate(n, 4, 3, 2, missing=missing, seed=seed)
        problem, rng = problem_of(FMMR(2, **settings), screen), np.random.default_rng(seed)
        blank, root = problem.blank(), rng.normal(size=(3, 5))
        return problem, blank._replace(
            coefficients=0.3 * rng.normal(size=blank.coefficients.shape) * problem.free[..., None],
            covariance=root @ root.T / 10 + 0.1 * np.eye(3),
            weights=rng.dirichlet(np.full(len(blank.weights), 5)),
        )

    return build


@pytest.fixture(scope="session")
def plain_e_step():
    def e_step(problem, estimate):
        """Everything by (line, pattern); residuals have their missing entries filled in."""
        observed, Sigma, df = problem.data.observed, estimate.covariance, estimate.df
        means = np.einsum("sk,ji,kjd->isd", observed.layers, problem.data.design, estimate.coefficients)
        log_joint, precision = np.empty(means.shape[:2]), np.ones(means.shape[:2])
        residuals, unexplained = np.empty(means.shape), np.zeros(Sigma.shape)
        for i, seen in enumerate(observed.masks[observed.mask_of_line]):
            part, errors = Sigma[np.ix_(seen, seen)], (observed.responses[:, i] - means[i])[:, seen]
            noise = multivariate_normal(cov=part) if df == np.inf else multivariate_t(shape=part, df=df)
            log_joint[i] = np.log(estimate.weights) + noise.logpdf(errors)
            residuals[i] = errors @ np.linalg.solve(part, Sigma[seen])
            unexplained += Sigma - Sigma[:, seen] @ np.linalg.solve(part, Sigma[seen])
            if df != np.inf:
                distances = np.sum(errors * np.linalg.solve(part, errors.T).T, axis=1)
                precision[i] = (df + seen.sum()) / (df + distances)
        log_density = logsumexp(log_joint, axis=1)
        responsibilities = np.exp(log_joint - log_density[:, None])
        weights = responsibilities * precision
        return SimpleNamespace(
            log_density=log_density,
            responsibilities=responsibilities,
            weights=weights,
            residuals=residuals,
            unexplained=unexplained,
            scatter=np.einsum("is,isd,ise->de", weights, residuals, residuals) + unexplained,
        )

    return e_step

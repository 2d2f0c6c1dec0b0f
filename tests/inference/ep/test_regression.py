"""The quick engine's linear algebra against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_fmmr as bf
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.inference.ep.features import FeatureSpace
from bayes_fmmr.inference.ep.layer import Layer
from bayes_fmmr.inference.ep.likelihood import Mixture, pattern_densities
from bayes_fmmr.inference.ep.problem import Problem
from bayes_fmmr.inference.ep.regression import Kernel, Regression

N = 60
in_both_spaces = pytest.mark.parametrize("p", [10, 200], ids=["among features", "among lines"])


def random_root(p, rng):
    return (rng.normal(size=(p, N)) / np.sqrt(p)).astype(np.float32)


@in_both_spaces
def test_a_kernel_of_some_lines_is_that_part_of_the_matrix(p):
    rng = np.random.default_rng(p)
    root = random_root(p, rng)
    lines = rng.permutation(N)[:40]
    vectors = rng.normal(size=(3, 40))
    kernel = Kernel.of(root).take(lines)
    dense = (root.T @ root)[np.ix_(lines, lines)]
    assert_allclose(kernel.times(vectors), vectors @ dense, atol=1e-4)
    assert_allclose(kernel.eigenvalues, np.linalg.eigvalsh(dense), atol=1e-4)


@in_both_spaces
def test_a_regression_is_the_inverse_of_its_covariance(p):
    rng = np.random.default_rng(p)
    root = random_root(p, rng)
    weights = rng.uniform(0.01, 3, N)
    terms = np.vstack([np.ones(N), np.arange(N) % 3 == 0, rng.normal(size=N)])
    term_variances = np.array([100.0, 0.1, 25.0])
    vectors = rng.normal(size=(4, N))
    regression = Regression(Kernel.of(root), 0.7, weights, terms, term_variances)

    inverse = np.linalg.inv(np.diag(1 / weights) + 0.7 * root.T @ root + terms.T * term_variances @ terms)
    assert_allclose(regression.diagonal, np.diag(inverse), atol=1e-4)
    assert_allclose(regression.apply(vectors), vectors @ inverse, atol=1e-4)
    assert_allclose(regression.apply(vectors[:1]), vectors[:1] @ inverse, atol=1e-4)
    assert_allclose(
        regression.quadratic(vectors.astype(np.float32)), np.diag(vectors @ inverse @ vectors.T), rtol=1e-4
    )
    assert_allclose(regression.term_effects(vectors), vectors @ inverse @ terms.T * term_variances, atol=1e-4)


def settled_without_markers(p, missing):
    """A layer of three drugs at fixed covariances, and the prior covariance of its means (drug x line)."""
    data = bf.datasets.simulate(N, p, 3, 1, missing=missing, seed=1)
    model = bf.FMMR(1)
    arrays = prepare(model, data.X, data.Y)[2].screened()
    space = FeatureSpace.of(arrays, intercept=True)
    problem = Problem.of(model, arrays, space)
    noise = 0.5 * data.noise_covariance
    background = np.array([[0.5, -0.1, 0.2], [-0.1, 0.3, 0.0], [0.2, 0.0, 0.8]])
    layer = Layer(problem.lines, problem.prior, noise, background, np.zeros(3))
    no_cluster = np.zeros((1, 0)), np.zeros((0, 3)), np.zeros(0)
    for _ in range(12):
        parts = pattern_densities(problem.responses, layer.mean, noise + layer.covariance, *no_cluster)
        lines = Mixture(parts, np.zeros((1, len(problem.lines))))
        layer.update(lines.score, lines.curvature, lambda each: np.full(len(each.slab), -500.0), 1e9, 1.0)
    kernel = arrays.features.T * space.background @ arrays.features
    by_terms = space.terms.T * layer.term_variances @ space.terms
    return layer, arrays.responses, np.kron(background, kernel) + np.kron(noise, by_terms)


@in_both_spaces
def test_gaps_leave_the_posterior_mean_exact(p):
    layer, responses, prior = settled_without_markers(p, missing=0.25)
    y = responses.ravel()
    measured = ~np.isnan(y)
    covariance = prior + np.kron(layer.noise, np.eye(responses.shape[1]))
    exact = prior[:, measured] @ np.linalg.solve(covariance[np.ix_(measured, measured)], y[measured])
    found = layer.basis @ (layer.sites.responses - layer.sites.scores / layer.sites.weights)
    assert_allclose(found.ravel(), exact, atol=0.01)


@in_both_spaces
def test_a_cavity_is_the_posterior_without_its_line(p):
    layer, responses, prior = settled_without_markers(p, missing=0.0)
    covariance = prior + np.kron(layer.noise, np.eye(N))
    for line in (0, 17):
        own = np.arange(3 * N) % N == line
        gain = prior[np.ix_(own, ~own)] @ np.linalg.inv(covariance[np.ix_(~own, ~own)])
        assert_allclose(layer.mean[line], gain @ responses.ravel()[~own], atol=1e-3)
        assert_allclose(
            layer.covariance[line], prior[np.ix_(own, own)] - gain @ prior[np.ix_(~own, own)], atol=1e-3
        )

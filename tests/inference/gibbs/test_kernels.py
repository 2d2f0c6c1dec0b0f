"""Each kernel against a plain statement of what it should do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.inference.gibbs.lines import exchange_weight, flip_cluster_sign
from bayes_fmmr.inference.gibbs.scales import log_scale_prior
from bayes_fmmr.inference.gibbs.starts import chain_starts, make_chains
from bayes_fmmr.inference.gibbs.state import layer_means
from bayes_fmmr.inference.gibbs.variates import draw_category, draw_normal, normal_above, seed_kernels


@pytest.fixture(autouse=True)
def seeded():
    seed_kernels(0)


@pytest.fixture
def chain():
    data, model = simulate(n=90, p=6, missing=0.2, seed=1), bf.FMMR(2, prior="blend")
    arrays, rng = prepare(model, data.X, data.Y)[2].screened(), np.random.default_rng(0)
    return make_chains(model, arrays, chain_starts(model, arrays, rng, 1, 1), rng)[0]


def test_the_layers_means_equal_the_product(chain):
    B, design = chain.state.coefficients, chain.fixed.design
    assert_allclose(layer_means(design, B, 80), B.transpose(0, 2, 1) @ design[:, :80], atol=1e-5)


@pytest.mark.parametrize("m", [0, 1])
def test_a_flip_keeps_each_level_with_its_weight(chain, m):
    state, layers = chain.state, chain.observed.layers
    state.weights[...] = 0.6, 0.3, 0.1
    state.fitted[...] = state.coefficients[:, 0, :, None]
    before = layers @ state.coefficients[:, 0]
    flip_cluster_sign(chain.fixed.flips, state, m)
    order = np.argsort(-state.weights)
    assert order.tolist() != [0, 1, 2]
    assert_allclose((layers @ state.coefficients[:, 0])[order], before, atol=1e-12)
    assert_allclose(state.fitted[..., 0], state.coefficients[:, 0])


def test_exchanges_of_weight_sample_its_posterior():
    # Each line fits one pattern only, so the posterior is Dirichlet.
    responsibilities = np.eye(3)[:, [0, 0, 0, 1, 2, 2]].copy()
    concentration, weights, draws = np.array([2, 2, 0.5]), np.full(3, 1 / 3), []
    for _ in range(30_000):
        exchange_weight(weights, concentration, responsibilities)
        draws.append(weights.copy())
    posterior = stats.dirichlet(concentration + responsibilities.sum(axis=1))
    assert_allclose(np.mean(draws, axis=0), posterior.mean(), atol=0.01)
    assert_allclose(np.var(draws, axis=0), posterior.var(), rtol=0.08)


@pytest.mark.parametrize("heavy", [0.0, 0.2, 1.0])
def test_the_prior_of_a_scale(heavy):
    for scale in (0.01, 0.3, 1.5):
        parts = [stats.halfcauchy.pdf(scale, scale=0.3), stats.rayleigh.pdf(scale, scale=0.3)]
        density = np.dot([heavy, 1 - heavy], parts)
        assert log_scale_prior(scale, 0.3, heavy) == pytest.approx(np.log(scale * density))
    total, _ = integrate.quad(lambda t: np.exp(log_scale_prior(np.exp(t), 0.3, heavy)), -30, 30, points=[0])
    assert total == pytest.approx(1)


def test_categories_are_drawn_by_their_probabilities():
    probabilities = np.array([0.1, 0.6, 0.3])
    counts = np.bincount([draw_category(probabilities) for _ in range(5000)])
    assert stats.chisquare(counts, 5000 * probabilities).pvalue > 0.001


@pytest.mark.parametrize("least", [-1.0, 0.3, 8.0])
def test_a_truncated_normal(least):
    draws = [normal_above(least) for _ in range(3000)]
    assert stats.kstest(draws, stats.truncnorm(least, np.inf).cdf).pvalue > 0.001


def test_a_normal_is_drawn_from_its_information_form():
    information, draws = np.array([[2.0, 1.2], [1.2, 1.0]]), np.tile([1.0, -2.0], (20_000, 1))
    assert all(draw_normal(information, row) for row in draws)
    assert_allclose(draws.mean(axis=0), np.linalg.solve(information, [1.0, -2.0]), atol=0.05)
    assert_allclose(np.cov(draws.T), np.linalg.inv(information), rtol=0.04)

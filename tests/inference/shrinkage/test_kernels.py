"""Each kernel against a plain statement of what it should do."""

import numba
import numpy as np
import pytest
from scipy import integrate, stats

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.inference.gibbs.lines import draw_patterns
from bayes_fmmr.inference.gibbs.parts import draw_normal
from bayes_fmmr.inference.shrinkage.chains import make_chains
from bayes_fmmr.inference.shrinkage.shears import shear
from bayes_fmmr.inference.shrinkage.state import log_scale_prior
from bayes_fmmr.inference.starts import chain_starts


@pytest.fixture(autouse=True)
def seeded():
    numba.njit(lambda: np.random.seed(0))()


@pytest.fixture(params=["feature", "element"])
def chain(request):
    data, model = (
        simulate(n=90, p=6, missing=0.2, seed=1),
        bf.FMMR(3, prior="blend", prior_scales=request.param),
    )
    arrays, rng = prepare(model, data.X, data.Y)[2].screened(), np.random.default_rng(0)
    (chain,) = make_chains(model, arrays, chain_starts(model, arrays, rng, 1, 1), rng)
    chain.run(1, 50)
    return chain


def layer_means(chain):
    return chain.state.coefficients.transpose(0, 2, 1) @ chain.fixed.design[:, : chain.fitted.shape[2]]


def test_the_running_means_equal_the_product(chain):
    np.testing.assert_allclose(chain.fitted, layer_means(chain), atol=1e-5)


def test_a_shear_is_undone_by_its_opposite(chain):
    before, arguments = [part.copy() for part in chain.state], (chain.fixed, chain.priors, chain.state)
    gain = shear(*arguments, chain.fitted, 1, 2, 1.0)
    assert not np.allclose(chain.state.coefficients, before[0])
    np.testing.assert_allclose(chain.fitted, layer_means(chain), atol=1e-5)
    assert shear(*arguments, chain.fitted, 1, 2, -1.0) == pytest.approx(-gain)
    for now, was in zip(chain.state, before, strict=True):
        np.testing.assert_allclose(now, was)


@pytest.mark.parametrize("heavy", [0.0, 0.2, 1.0])
def test_the_prior_of_a_scale(heavy):
    for scale in (0.01, 0.3, 1.5):
        density = heavy * stats.halfcauchy.pdf(scale, scale=0.3) + (1 - heavy) * stats.rayleigh.pdf(
            scale, scale=0.3
        )
        assert log_scale_prior(scale, 0.3, heavy) == pytest.approx(np.log(scale * density))
    assert integrate.quad(lambda t: np.exp(log_scale_prior(np.exp(t), 0.3, heavy)), -30, 30, points=[0])[
        0
    ] == pytest.approx(1)


def test_patterns_are_drawn_by_their_probabilities():
    probabilities = np.array([0.1, 0.6, 0.3])
    counts = np.bincount(draw_patterns(np.tile(probabilities[:, None], 5000), np.arange(5000)))
    assert stats.chisquare(counts, 5000 * probabilities).pvalue > 0.001


def test_a_normal_is_drawn_from_its_information_form():
    information, draws = np.array([[2.0, 1.2], [1.2, 1.0]]), np.tile([1.0, -2.0], (20_000, 1))
    assert all(draw_normal(information, row) for row in draws)
    np.testing.assert_allclose(draws.mean(axis=0), np.linalg.solve(information, [1.0, -2.0]), atol=0.05)
    np.testing.assert_allclose(np.cov(draws.T), np.linalg.inv(information), rtol=0.04)

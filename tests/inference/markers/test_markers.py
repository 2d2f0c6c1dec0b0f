"""The marker sampler's kernels against dense linear algebra, and the sampler against known truths."""

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bayes_fmmr as bf
from bayes_fmmr.arguments import prepare
from bayes_fmmr.datasets import simulate_planted
from bayes_fmmr.inference.gibbs.basis import pivot
from bayes_fmmr.inference.gibbs.latent import normal_above
from bayes_fmmr.inference.markers.chains import make_chains
from bayes_fmmr.inference.markers.effects import draw_background, integrate_background
from bayes_fmmr.inference.markers.selection import _log_odds
from bayes_fmmr.inference.markers.state import Regression
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.inference.rounds import leave_poor_modes, start_chains
from bayes_fmmr.inference.starts import scattered_starts
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES
from bayes_fmmr.model.patterns import pattern_matrix, pivot_table
from benchmarks.calibration import calibrate


@pytest.fixture(autouse=True)
def seeded():
    numba.njit(lambda: np.random.seed(0))()


@pytest.fixture
def integrated():
    """A chain, residuals (drug, line), their rotated regression, and their dense covariances."""
    data, model, rng = simulate_planted(22, 30, 2, 1), bf.FMMR(prior="markers"), np.random.default_rng(0)
    arrays = prepare(model, data.X, data.Y)[2]
    (chain,) = make_chains(model, arrays, scattered_starts(model, arrays, rng, 1), rng)
    state, residuals, ones = chain.state, arrays.responses, np.ones((2, 32), np.float32)
    whitener = np.linalg.inv(state.basis)
    white = np.pad(whitener @ residuals, [(0, 0), (0, 10)]).astype(np.float32)
    rotated = integrate_background(
        chain.fixed, state, Regression(chain.fixed.design, ones, ones, white, whitener)
    )
    effect = state.basis * state.ratios @ state.basis.T
    kernel = state.scalars[0] ** 2 * arrays.design.T * chain.prior.background @ arrays.design
    noise = np.kron(state.basis @ state.basis.T, np.eye(22))
    return chain, arrays, rotated, effect, np.kron(effect, kernel), noise


def test_a_markers_odds_equal_a_ratio_of_dense_normal_densities(integrated):
    chain, arrays, rotated, effect, background, noise = integrated
    for j in (1, 9, 17):
        own = np.kron(effect, np.outer(arrays.design[j], arrays.design[j])) * chain.prior.slab[j]
        none, *sized = (
            stats.multivariate_normal(cov=noise + background + size**2 * own).logpdf(arrays.responses.ravel())
            for size in (0, *MARKER_SIZES)
        )
        share = chain.state.shares[0, chain.prior.sources[j]]
        expected = logsumexp(sized, b=SIZE_SHARES) - none + np.log(share / (1 - share))
        assert _log_odds(rotated, chain.prior, chain.state, 1, j, np.empty((4, 4))) == pytest.approx(
            expected, abs=1e-3
        )


def test_the_background_and_its_effects_are_drawn_from_their_conditional(integrated):
    chain, arrays, _, _, background, noise = integrated
    state, size, gain = chain.state, 4000, background @ np.linalg.inv(background + noise)
    direct = [draw_background(chain.fixed, state) or state.background.ravel().copy() for _ in range(size)]
    variances = np.tile(state.scalars[0] ** 2 * state.ratios, (size, 1))
    effects = state.basis @ chain._background_effects(variances, np.tile(state.unexplained, (size, 1, 1)))
    covariance = background - gain @ background
    spread = np.sqrt(np.diag(covariance))
    for draws in (np.array(direct), (effects @ arrays.design).reshape(size, -1)):
        assert np.abs((draws.mean(axis=0) - gain @ arrays.responses.ravel()) / spread).max() < 4 / np.sqrt(
            size
        )
        assert np.abs((np.cov(draws.T) - covariance) / np.outer(spread, spread)).max() < 0.1


@pytest.mark.parametrize("least", [-1.0, 0.3, 8.0])
def test_a_truncated_normal(least):
    assert (
        stats.kstest([normal_above(least) for _ in range(3000)], stats.truncnorm(least, np.inf).cdf).pvalue
        > 0.001
    )


@pytest.mark.parametrize("m", [0, 1])
def test_a_pivot_keeps_each_level_with_its_weight(m):
    B, weights = np.array([0.3, 1.0, -2.0]).reshape(3, 1, 1), np.array([0.6, 0.3, 0.1])
    fitted, layers = B.copy(), np.c_[np.ones(3), pattern_matrix(2, True)]
    before = dict(zip(weights, layers @ B.ravel(), strict=True))
    concentration, prior = np.array([2, 2, 0.5]), stats.dirichlet([2, 2, 0.5])
    gain = pivot(pivot_table(2), m, concentration, B, weights, np.ones((1, 3)), fitted)
    assert dict(zip(weights, layers @ B.ravel(), strict=True)) == pytest.approx(before)
    assert gain == pytest.approx(prior.logpdf(weights) - prior.logpdf(list(before)))
    assert gain < 0
    assert_allclose(fitted, B)


@pytest.mark.parametrize(
    ("settings", "censor"), [({"n_clusters": 2, "clusters_by": "tissue"}, False), ({"n_clusters": 1}, True)]
)
def test_simulation_based_calibration(settings, censor):
    p_values = calibrate(bf.FMMR(prior="markers", **settings), replicates=60, censor=censor)
    assert min(p_values.values()) > 0.01 / len(p_values), p_values


def test_many_features_get_markers_and_clusters_are_recovered():
    data = simulate_planted(300, 400, 3, 2, n_biomarkers=3, seed=1)
    fit = bf.FMMR(2).sample(data.X, data.Y)
    assert "background_scale" in fit.idata["posterior"]
    assert fit.diagnostics().ok and not fit.diagnostics().notes
    assert set(fit.biomarkers().query("called")["feature"]) == set(
        data.X.columns[data.coefficients.any(axis=(0, 2))]
    )
    assert bf.baselines.recovery(data.memberships, fit.memberships()).f1 > 0.9


def test_genes_do_not_drown_a_mutation():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 1500))).assign(
        **{f"m{j}": rng.random(300) < 0.2 for j in range(10)}
    )
    shares = (
        bf.FMMR().sample(X, pd.Series(rng.normal(size=300), name="y")).idata["posterior"]["marker_shares"]
    )
    assert shares.sel(source="binary").mean() > 20 * shares.sel(source="continuous").mean()


def test_units_change_nothing():
    data = simulate_planted(100, 120, 2, 1, seed=2)
    units = np.geomspace(0.01, 100, 120)
    one, other = (
        bf.FMMR().sample(X, Y, draws=150, thin=2)
        for X, Y in ((data.X, data.Y), (data.X * units + 3, data.Y * 7))
    )
    assert_allclose(other.coefficients()[0] * units[:, None] / 7, one.coefficients()[0], atol=1e-4)


def test_a_chain_in_a_clearly_worse_mode_jumps_and_the_others_stay():
    data, model = simulate_planted(300, 120, 3, 2, n_biomarkers=3, seed=1), bf.FMMR(2)
    arrays = prepare(model, data.X, data.Y)[2]
    plan = Plan.of(model, arrays, "gibbs", draws=None, tune=None, chains=3, thin=None)
    chains, _ = start_chains(model, arrays, plan, np.random.default_rng(0), 1)
    stuck = chains[2].state
    stuck.coefficients[1:], stuck.sizes[1:], stuck.rates[1:] = 0.0, 0.0, 0.0
    stuck.basis[...] = np.eye(3)
    leave_poor_modes(chains, 1)
    states = [chain.state.coefficients.tobytes() for chain in chains]
    assert states[0] != states[1] and states[2] in states[:2]

"""The marker sampler's kernels against dense linear algebra, and the sampler against known truths."""

from dataclasses import replace
from itertools import product

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bayes_fmmr as bf
from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.datasets import simulate_planted
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.inference.gibbs.lines import normal_above
from bayes_fmmr.inference.gibbs.pivots import pivot
from bayes_fmmr.inference.gibbs.rounds import leave_poor_modes
from bayes_fmmr.inference.markers.chains import make_chains, revisit, start_chains
from bayes_fmmr.inference.markers.linear_terms import draw_background, integrate_background
from bayes_fmmr.inference.markers.odds import log_odds, propose_marks, simple_log_odds, sum_up
from bayes_fmmr.inference.markers.selection import offer_sets
from bayes_fmmr.inference.markers.state import Regression
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.inference.starts import scattered_starts
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES
from bayes_fmmr.model.patterns import pattern_matrix, pivot_table
from bayes_fmmr.results.checks.criteria import effects_differ
from benchmarks.calibration import calibrate

SUBSETS = np.array(list(product([False, True], repeat=3))[1:])


@pytest.fixture(autouse=True)
def seeded():
    numba.njit(lambda: np.random.seed(0))()


@pytest.fixture
def integrated():
    """A chain, residuals (drug, line), their rotated regression, and their dense covariances."""
    data, model, rng = simulate_planted(22, 30, 3, 1), bf.FMMR(prior="markers"), np.random.default_rng(0)
    arrays = replace(prepare(model, data.X, data.Y)[2], discounts=np.linspace(1.0, 0.1, 31))
    (chain,) = make_chains(model, arrays, scattered_starts(model, arrays, rng, 1), rng)
    state, residuals, ones = chain.state, arrays.responses, np.ones((3, 32), np.float32)
    state.sharing[...] = 0.5, 0.2, 0.3
    whitener = np.linalg.inv(state.basis)
    white = np.pad(whitener @ residuals, [(0, 0), (0, 10)]).astype(np.float32)
    rotated = integrate_background(
        chain.fixed, state, Regression(chain.fixed.design, ones, ones, white, whitener)
    )
    effect = state.basis * state.ratios @ state.basis.T
    kernel = state.scalars[0] ** 2 * arrays.design.T * chain.prior.background @ arrays.design
    noise = np.kron(state.basis @ state.basis.T, np.eye(22))
    return chain, arrays, rotated, effect, np.kron(effect, kernel), noise


def dense_log_odds(integrated, j, marks, size):
    """The prior by enumeration of every set of marks, and the evidence from dense normal densities."""
    chain, arrays, _, effect, background, noise = integrated
    prior, state, x = chain.prior, chain.state, arrays.design[j]

    def chance(marks):
        count = int(sum(marks))
        of_breadth = state.sharing[count - 1] / {1: 3, 2: 3, 3: 1}[count]
        discount = prior.discounts[j]
        return state.shares[0, prior.sources[j]] * of_breadth * discount

    own = np.kron(effect * np.outer(marks, marks), np.outer(x, x)) * prior.slab[j] * MARKER_SIZES[size] ** 2
    none, marked = (
        stats.multivariate_normal(cov=noise + background + each).logpdf(arrays.responses.ravel())
        for each in (0, own)
    )
    return marked - none + np.log(SIZE_SHARES[size] * chance(marks) / (1 - sum(map(chance, SUBSETS))))


@pytest.mark.parametrize("j", [1, 9, 17])
def test_a_markers_odds_equal_a_ratio_of_dense_normal_densities(integrated, j):
    chain, _, rotated, effect, *_ = integrated
    sums, chances = np.empty((2, 3)), np.empty((4, 4))
    sum_up(rotated, 1, j, sums)
    given = chain.prior, chain.state, rotated.whitener, effect, 1, j, sums
    expected = np.array(
        [[dense_log_odds(integrated, j, marks, size) for size in range(4)] for marks in SUBSETS]
    )
    assert_allclose(
        [[log_odds(*given, marks, size) for size in range(4)] for marks in SUBSETS], expected, atol=1e-3
    )
    simple = expected[[3, 1, 0, 6]]  # each drug alone, and all
    assert simple_log_odds(*given, chances) == pytest.approx(logsumexp(simple), abs=1e-3)
    assert_allclose(chances, np.exp(simple - logsumexp(simple)), atol=1e-3)


def test_sets_are_proposed_as_often_as_their_stated_chances():
    rng, marks = np.random.default_rng(0), np.empty(4, bool)
    basis, sums = rng.normal(size=(4, 4)), np.array([rng.normal(0, 2, 4), np.ones(4)])
    chances = [propose_marks(basis, sums, np.array(m), False) for m in product([False, True], repeat=4)]
    drawn = [propose_marks(basis, sums, marks, True) and marks @ [8, 4, 2, 1] for _ in range(20_000)]
    assert sum(chances) == pytest.approx(1)
    assert stats.chisquare(np.bincount(drawn), 20_000 * np.array(chances)).pvalue > 0.001


def test_repeated_offers_visit_each_set_in_proportion_to_its_odds(integrated):
    chain, _, rotated, effect, *_ = integrated
    state, pairs = chain.state, SUBSETS[SUBSETS.sum(axis=1) == 2]
    state.shares[...], j = 0.9, np.flatnonzero(state.sizes[1] == 0)[1]
    odds = [sum(np.exp(dense_log_odds(integrated, j, marks, size)) for size in range(4)) for marks in pairs]
    seen = []
    for _ in range(20_000):
        offer_sets(chain.prior, state, rotated, effect, 1, j, 5)
        seen.append(state.coefficients[1, j] != 0)
    shares = [np.all(np.equal(seen, marks), axis=1).mean() for marks in pairs]
    assert_allclose(shares, np.divide(odds, 1 + sum(odds)), rtol=0.12)


def test_a_marker_that_the_survey_missed_is_visited_from_then_on():
    data, model, rng = simulate_planted(80, 200, 4, 1), bf.FMMR(), np.random.default_rng(0)
    arrays = prepare(model, data.X, data.Y)[2]
    (chain,) = make_chains(model, arrays, scattered_starts(model, arrays, rng, 1), rng)
    chain.state.rates[...] = 0.05
    chain.advance(200)
    revisit([chain], 200)
    rates, found = chain.state.rates[1], chain.state.sizes[1] > 0
    assert rates[found].max() == 8 and np.median(rates) < 1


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
    ("settings", "data"),
    [
        ({"n_clusters": 2, "clusters_by": "tissue"}, {}),
        pytest.param({}, {"censor": True}, marks=pytest.mark.slow),
        pytest.param({}, {"n": 80}, marks=pytest.mark.slow),
    ],
)
def test_simulation_based_calibration(settings, data):
    p_values = calibrate(bf.FMMR(prior="markers", **settings), replicates=60, **data)
    assert min(p_values.values()) > 0.01 / len(p_values), p_values


def test_many_features_get_markers_and_clusters_are_recovered():
    data = simulate_planted(300, 400, 3, 2, n_biomarkers=3, seed=1)
    fit = bf.FMMR(2).sample(data.X, data.Y)
    assert "background_scale" in fit.idata["posterior"]
    assert fit.diagnostics().ok and effects_differ(fit.record)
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


@pytest.mark.parametrize("engine", ["ep", "gibbs"])
def test_units_change_nothing(engine):
    data = simulate_planted(100, 120, 2, 1, seed=2)
    units = np.geomspace(0.01, 100, 120)
    one, other = (
        bf.FMMR(1).sample(X, Y, engine=engine, draws=150, thin=2)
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


def test_many_lines_need_only_the_axes_that_the_columns_span():
    data, model, rng = simulate_planted(300, 20, 2, 1), bf.FMMR(), np.random.default_rng(0)
    arrays = prepare(model, data.X, data.Y)[2]
    (chain,) = make_chains(model, arrays, scattered_starts(model, arrays, rng, 1), rng)
    vectors, values = chain.fixed.eigenvectors[:21, :300], chain.fixed.eigenvalues
    assert len(values) == 21
    kernel = arrays.design.T * chain.prior.background @ arrays.design
    assert_allclose(vectors.T * values @ vectors, kernel, atol=1e-4)


def test_a_refusal_for_memory_names_the_lines_if_they_are_the_cause():
    def remedy(n, p):
        arrays = Arrays(np.zeros((p + 1, n), np.int8), np.zeros((1, n)), np.zeros(n, int), 0, 0)
        return Plan.of(bf.FMMR(), arrays, "gibbs", draws=None, tune=None, chains=4, thin=None).remedy

    assert "6,000 lines" in remedy(6000, 6000)
    assert "draws" in remedy(200, 20_000)

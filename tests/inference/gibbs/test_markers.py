"""The marker sampler's kernels against dense linear algebra, and the sampler against known truths."""

from dataclasses import replace
from itertools import product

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
from bayes_fmmr.inference.gibbs.background import integrate_background, update_background
from bayes_fmmr.inference.gibbs.markers import move_markers
from bayes_fmmr.inference.gibbs.naming import background_effects, kept_parts, stacked
from bayes_fmmr.inference.gibbs.odds import add_marker, log_odds, new_marker, place_marker, simple_log_odds
from bayes_fmmr.inference.gibbs.regression import plain_regression
from bayes_fmmr.inference.gibbs.rounds import leave_poor_modes
from bayes_fmmr.inference.gibbs.starts import chain_starts, make_chains, scattered_start
from bayes_fmmr.inference.gibbs.state import BACKGROUND
from bayes_fmmr.inference.gibbs.variates import seed_kernels
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.model.marker_prior import MARKER_SIZES, SIZE_SHARES
from bayes_fmmr.results.checks.criteria import effects_differ
from benchmarks.calibration import calibrate

SUBSETS = np.array(list(product([False, True], repeat=3))[1:])


@pytest.fixture(autouse=True)
def seeded():
    seed_kernels(0)


def one_chain(arrays):
    model, rng = bf.FMMR(1), np.random.default_rng(0)
    return make_chains(model, arrays, [scattered_start(model, arrays, rng)], rng)[0]


@pytest.fixture
def integrated():
    """A chain without markers, its data, their rotated regression, and their dense covariances."""
    data = simulate_planted(22, 30, 3, 1)
    arrays = replace(prepare(bf.FMMR(1), data.X, data.Y)[2], discounts=np.linspace(1.0, 0.1, 31))
    chain = one_chain(arrays)
    state = chain.state
    state.coefficients[...] = state.scales[...] = 0.0
    state.sharing[...] = 0.5, 0.2, 0.3
    state.noise_factor[2, 0] = 0.4
    state.residuals[...] = arrays.responses
    rotated = integrate_background(chain.fixed, state, plain_regression(chain.fixed, state))
    root = np.linalg.solve(chain.prior.unmixing, state.effect_factor)
    kernel = state.scalars[BACKGROUND] ** 2 * arrays.design.T * chain.prior.background @ arrays.design
    noise = np.kron(state.noise_factor @ state.noise_factor.T, np.eye(22))
    return chain, arrays, rotated, root @ root.T, np.kron(root @ root.T, kernel), noise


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
    chain, _, rotated, *_ = integrated
    marker, chances = new_marker(3), np.empty(16)
    given = chain.prior, chain.state, rotated, marker
    place_marker(rotated, marker, 1, j)
    expected = np.empty((len(SUBSETS), 4))
    for subset, size in np.ndindex(expected.shape):
        marker.drugs[:], marker.place[2] = SUBSETS[subset], size
        expected[subset, size] = dense_log_odds(integrated, j, SUBSETS[subset], size)
        assert log_odds(*given) == pytest.approx(expected[subset, size], abs=1e-3)
    simple = expected[[3, 1, 0, 6]]  # each drug alone, and all
    assert simple_log_odds(*given, chances) == pytest.approx(logsumexp(simple), abs=1e-3)
    assert_allclose(chances, np.exp(simple - logsumexp(simple)).ravel(), atol=1e-3)


def test_a_marker_visits_each_set_of_drugs_in_proportion_to_its_odds(integrated):
    chain, _, rotated, *_ = integrated
    given = chain.prior, chain.state, rotated
    odds = [sum(np.exp(dense_log_odds(integrated, 2, drugs, size)) for size in range(4)) for drugs in SUBSETS]
    marker, other = new_marker(3), new_marker(3)
    marker.drugs[0] = True
    place_marker(rotated, marker, 1, 2)
    add_marker(*given, marker)
    visited = []
    for _ in range(20_000):
        move_markers(*given, np.array([[1, 2]]), 1, 2, marker, other)
        visited.append(chain.state.coefficients[1, 2] != 0)
    shares = [np.all(np.equal(visited, drugs), axis=1).mean() for drugs in SUBSETS]
    assert_allclose(shares, np.divide(odds, sum(odds)), rtol=0.12)


def test_a_marker_that_the_survey_missed_is_visited_from_then_on():
    data = simulate_planted(80, 200, 4, 1)
    chain = one_chain(prepare(bf.FMMR(1), data.X, data.Y)[2])
    chain.state.rates[...] = 0.05
    chain.advance(200)
    chain.adapt()
    rates = chain.state.rates[1, 1:]
    assert rates[data.coefficients[0].any(axis=1)].min() == 1 and np.median(rates) < 1


def test_the_background_and_its_effects_are_drawn_from_their_conditional(integrated):
    chain, arrays, rotated, _, background, noise = integrated
    state, size = chain.state, 4000
    scale, held = state.scalars[BACKGROUND], chain.fixed._replace(is_gate=True)  # which leaves Psi alone
    direct = []
    while len(direct) < size:
        update_background(held, state, rotated)
        if state.scalars[BACKGROUND] == scale:  # the draw is then one given this scale
            direct.append(state.background.ravel().copy())
        state.scalars[BACKGROUND] = scale
    effects = background_effects(chain.fixed, chain.prior, stacked([kept_parts(state)] * size), chain.rng)
    gain = background @ np.linalg.inv(background + noise)
    covariance = background - gain @ background
    spread = np.sqrt(np.diag(covariance))
    for draws in (np.array(direct), (effects.transpose(0, 2, 1) @ arrays.design).reshape(size, -1)):
        errors = (draws.mean(axis=0) - gain @ arrays.responses.ravel()) / spread
        assert np.abs(errors).max() < 4 / np.sqrt(size)
        assert np.abs((np.cov(draws.T) - covariance) / np.outer(spread, spread)).max() < 0.1


@pytest.mark.parametrize(
    ("settings", "data"),
    [
        ({"n_clusters": 2, "clusters_by": "tissue"}, {}),
        pytest.param({}, {"censor": True}, marks=pytest.mark.slow),
        pytest.param({}, {"n": 80}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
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
    rng = np.random.default_rng(0)
    chains = make_chains(model, arrays, chain_starts(model, arrays, rng, 3, 1), rng)
    for chain in chains:
        chain.survey()
    stuck = chains[2].state
    stuck.coefficients[1:], stuck.scales[1:], stuck.rates[1:] = 0.0, 0.0, 0.0
    stuck.noise_factor[...] = np.eye(3)
    leave_poor_modes(chains, 1)
    states = [chain.state.coefficients.tobytes() for chain in chains]
    assert states[0] != states[1] and states[2] in states[:2]


def test_many_lines_need_only_the_axes_that_the_columns_span():
    data = simulate_planted(300, 20, 2, 1)
    arrays = prepare(bf.FMMR(1), data.X, data.Y)[2]
    chain = one_chain(arrays)
    vectors, values = chain.fixed.eigenvectors[:, :300], chain.fixed.eigenvalues
    assert np.count_nonzero(vectors.any(axis=1)) == 21
    kernel = arrays.design.T * chain.prior.background @ arrays.design
    assert_allclose(vectors.T * values @ vectors, kernel, atol=1e-4)


def test_a_refusal_for_memory_names_the_lines_if_they_are_the_cause():
    def remedy(n, p):
        arrays = Arrays(np.zeros((p + 1, n), np.int8), np.zeros((1, n)), np.zeros(n, int), 0, 0)
        return Plan.of(bf.FMMR(), arrays, "gibbs", draws=None, tune=None, chains=4, thin=None).remedy

    assert "6,000 lines" in remedy(6000, 6000)
    assert "draws" in remedy(200, 20_000)


def test_opposite_slopes_among_few_features_pass_in_one_round():
    rng = np.random.default_rng(5)
    X = pd.DataFrame(rng.normal(size=(240, 30)))
    Y = 0.7 * X.to_numpy()[:, :4] + 0.7 * (rng.normal(size=(240, 1)) + rng.normal(size=(240, 4)))
    Y += np.outer(rng.choice([-1.5, 1.5], 240) * X[29], [1, -1, -1, 1])
    fit = bf.FMMR(2).sample(X, pd.DataFrame(Y))
    assert fit.diagnostics().ok and fit.record.run["rounds"] == 1


@pytest.mark.parametrize("p", [60, 400])
def test_chains_start_at_clusters_whose_slopes_cancel(p):
    rng, model = np.random.default_rng(7), bf.FMMR(2)
    X, side = rng.normal(size=(300, p)), rng.choice([-1, 1], 300)
    Y = 0.6 * X[:, :3] + rng.normal(size=(300, 3)) + np.outer(side * X[:, -1], [1.5, -1.5, 1.5])
    for start in chain_starts(model, prepare(model, X, Y)[2], rng, 2, 1):
        slopes = start.coefficients[1:, -1, 0]
        assert abs(slopes[0] - slopes[1]) > 1

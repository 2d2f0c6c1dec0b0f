"""Whole fits, held to other software and to the simulated truth."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import t as student
from sklearn.linear_model import ElasticNet, Lasso

from bayes_fmmr import FMMR, FitWarning, read_screen, select_k
from bayes_fmmr.baselines import oracle_memberships, recovery
from bayes_fmmr.datasets.simulation import simulate, simulate_planted

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning", "ignore::bayes_fmmr.InputWarning")
VARIANTS = sorted(
    {file.stem for file in Path(__file__).parents[3].glob("models/paper*.toml")} - {"paper-screen"}
)


def shortfall(screen, fit):
    limit = recovery(screen.memberships, oracle_memberships(screen)).f1
    return limit - recovery(screen.memberships, fit.memberships()).f1


def test_tone_data_give_the_values_of_mixtools(data_dir):
    # mixtools 2.0.0: regmixEM(tuned, stretchratio, arbvar = FALSE, epsilon = 1e-12)
    tone = pd.read_csv(data_dir / "reference" / "tone.csv")
    fit = FMMR(2, overlap=False).fit_map(tone[["stretchratio"]], tone[["tuned"]], penalty_strength=0.0)
    order = np.argsort(fit.pattern_weights().to_numpy())
    assert fit.criteria()["log_likelihood"] == pytest.approx(107.2567, abs=1e-3)
    assert np.sqrt(fit.noise_covariance().iloc[0, 0]) == pytest.approx(0.083568, abs=1e-5)
    assert_allclose(fit.pattern_weights().iloc[order], [0.32536, 0.67464], atol=1e-4)
    assert_allclose(fit.intercepts().iloc[order, 0], [-0.03901, 1.89233], atol=1e-4)
    assert_allclose(fit.coefficients()[order, 0, 0], [1.00837, 0.05590], atol=1e-4)
    assert fit.criteria()["n_parameters"] == 6


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 0.7])
@pytest.mark.parametrize(("p", "strength"), [(15, 10.0), (300, 35.0)])
def test_one_cluster_and_one_drug_give_scikit_learns_regression(p, strength, ridge, intercept):
    screen = simulate_planted(200, p, 1, 1, seed=4)
    X, y = screen.X, screen.Y.iloc[:, 0] + 2 * intercept
    form = {"penalty": "elastic_net", "ridge_ratio": ridge} if ridge else {}
    fit = FMMR.paper(1, intercept=intercept, tolerance=1e-9, **form).fit_map(X, y, penalty_strength=strength)
    # Equation 11 times variance / n is scikit-learn's objective.
    variance = fit.noise_covariance().iloc[0, 0]
    alpha, exact = (
        strength * variance / len(y),
        {"fit_intercept": intercept, "tol": 1e-14, "max_iter": 100_000},
    )
    peer = (
        ElasticNet(alpha * (1 + 2 * ridge), l1_ratio=1 / (1 + 2 * ridge), **exact)
        if ridge
        else Lasso(alpha, **exact)
    )
    peer.fit(X, y)
    assert 0 < np.count_nonzero(peer.coef_) < p
    assert_allclose(fit.coefficients()[0, :, 0], peer.coef_, atol=1e-7)
    assert_array_equal(fit.coefficients()[0, :, 0] != 0, peer.coef_ != 0)
    assert fit.intercepts().iloc[0, 0] == pytest.approx(peer.intercept_, abs=1e-7)
    assert variance == pytest.approx(np.mean((y - peer.predict(X)) ** 2))


def test_one_cluster_without_a_penalty_is_least_squares():
    screen = simulate(80, 5, 3, 1, seed=2)
    fit = FMMR(1).fit_map(screen.X, screen.Y, penalty_strength=0.0)
    expected = np.linalg.lstsq(screen.X.assign(one=1.0), screen.Y)[0]
    assert_allclose(fit.coefficients()[0], expected[:-1], atol=1e-5)


@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_of_the_paper_recovers_the_clusters(name):
    model = FMMR.from_toml(name)
    screen = simulate(overlap=model.overlap, seed=7)
    fit = model.fit_map(screen.X, screen.Y)
    assert fit.diagnostics().ok
    assert shortfall(screen, fit) < (0.08 if model.update == "independent" else 0.03)
    assert np.count_nonzero(fit.noise_covariance()) == (3 if model.update == "independent" else 9)


@pytest.mark.parametrize("overlap", [True, False])
def test_the_default_fit_is_close_to_the_limit(overlap):
    screens = [simulate(overlap=overlap, seed=seed) for seed in range(8)]
    fits = [FMMR.paper().fit_map(screen.X, screen.Y) for screen in screens]
    assert np.median([shortfall(*pair) for pair in zip(screens, fits, strict=True)]) < 0.01
    assert max(fit.optimisation.gap for fit in fits) < 1e-3


def test_the_result_does_not_depend_on_the_cores():
    screen = simulate_planted(300, 400, 2, 2, seed=1)
    one, two = (FMMR(2).fit_map(screen.X, screen.Y, cores=cores) for cores in (1, 2))
    assert_array_equal(one.coefficients(), two.coefficients())


def test_a_start_is_followed_and_each_cluster_can_have_its_own_strength():
    screen = simulate(seed=3)
    fit = FMMR.paper().fit_map(screen.X, screen.Y, start=screen.memberships, penalty_strength=[0, 0, 40])
    third = recovery(screen.memberships, fit.memberships()).match[2]
    assert len(fit.optimisation.start_objectives) == 1
    assert fit.optimisation.penalty.strengths[1 + third] == 40
    assert np.flatnonzero((fit.coefficients() == 0).any(["feature", "drug"])).tolist() == [third]


def test_too_few_iterations_warn():
    screen = simulate(seed=3)
    with pytest.warns(FitWarning, match="before it converged"):
        FMMR.paper(max_iterations=1).fit_map(screen.X, screen.Y, penalty_strength=5.0)


def test_student_noise_learns_its_tails():
    screen = simulate(1500, 5, 1, 1, seed=1)
    y = screen.X @ screen.coefficients[0] + student(4).rvs((1500, 1), random_state=0)
    fit = FMMR(1, noise="student").fit_map(screen.X, y)
    assert 2 + fit.idata["posterior"]["extra_df"].item() == pytest.approx(4, abs=1)


@pytest.mark.parametrize("noise", ["normal", "student"])
@pytest.mark.parametrize("k", [1, 2])
def test_a_rare_huge_effect_is_kept(data_dir, k, noise):
    folder, drugs = data_dir / "gdsc-r5", ["Nilotinib", "Axitinib", "Bosutinib"]
    screen = read_screen(folder / "ln_ic50.csv", folder / "features.csv", drugs=drugs)
    effects = FMMR(k, noise=noise).fit_map(screen).line_effects(["BCR_ABL.MUT"])
    assert effects.sel(drug="Nilotinib").mean() < -2


@pytest.mark.parametrize("k", [1, 3])
def test_bic_finds_the_number_of_clusters(k):
    screen = simulate(n_clusters=k, seed=2)
    assert select_k(FMMR.paper(), screen.X, screen.Y, ks=range(1, 5), criterion="bic").best_k == k


@pytest.mark.slow
def test_planted_clusters_are_found_at_genome_scale():
    screen = simulate_planted(seed=100)
    assert shortfall(screen, FMMR.paper().fit_map(screen.X, screen.Y)) < 0.03

"""The quick engine against exact chains of the same model, and with work that several fits share."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate_gated, simulate_planted
from bayes_fmmr.fitting.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")


def by_both_engines(model, screen, thin, draws=(500, 1000)):
    quick = model.sample(screen, engine="ep", draws=draws[0], cores=1)
    exact = model.sample(screen, engine="gibbs", chains=2, draws=draws[1], thin=thin, tune=300, cores=1)
    return quick, exact


def assert_agree(quick, exact, name, which=slice(None)):
    """Means within half a posterior SD, and SDs within a quarter."""
    ours, theirs = (fit.record.variables[name][:, :, which] for fit in (quick, exact))
    sds = theirs.std(axis=(0, 1))
    assert_allclose(ours.mean(axis=(0, 1)) / sds, theirs.mean(axis=(0, 1)) / sds, atol=0.5, err_msg=name)
    assert_allclose(ours.std(axis=(0, 1)), sds, rtol=0.25, err_msg=name)


def test_one_regression_with_gaps_limits_and_tissues_agrees_with_gibbs():
    rng, n = np.random.default_rng(0), 200
    X = pd.DataFrame(rng.normal(size=(n, 120))).add_prefix("gene_")
    tissues = pd.Series(np.arange(n) % 4)
    effects = rng.normal(0, 0.05, (120, 1)) + rng.normal(0, 0.03, (120, 3))
    effects[:3] += [[0.6, 0.6, 0.6], [0.0, -0.5, 0.0], [0.25, 0.0, 0.0]]
    noise = 0.7 * (rng.normal(size=(n, 1)) + rng.normal(size=(n, 3)))
    Y = (X @ effects + noise).add(0.4 * tissues, axis=0).mask(rng.random((n, 3)) < 0.15)
    above = Y.gt(1.5) & (Y.columns == 1)
    screen = bf.Screen(X, Y.mask(above, 1.5), tissues=tissues.astype(str), censored=above.astype(int))
    quick, exact = by_both_engines(bf.FMMR(1), screen, thin=3)
    # On so few lines, taking the effects' covariance at its mode moves the doubtful markers.
    gaps = np.abs(quick.marker_probabilities() - exact.marker_probabilities()).to_numpy()
    assert gaps.max() < 0.2 and np.quantile(gaps, 0.95) < 0.05
    for name in ("coefficients", "covariate_effects", "noise_covariance"):
        assert_agree(quick, exact, name)


def test_a_gated_cluster_agrees_with_gibbs():
    data = simulate_gated(300, 10, 2, 1, missing=0.1, seed=2)
    data.Y["drug_1"] += 0.5 * data.X["gene_01"]
    # The SD of a seldom marker takes many draws to measure.
    quick, exact = by_both_engines(bf.FMMR(1, gated=True), bf.Screen(data.X, data.Y), 5, (2000, 2000))
    assert_allclose(quick.memberships(), exact.memberships(), atol=0.1)
    assert_allclose(quick.marker_probabilities(), exact.marker_probabilities(), atol=0.1)
    for name in ("cluster_intercepts", "depth_spread", "gate_coefficients", "noise_covariance"):
        assert_agree(quick, exact, name)
    assert_agree(quick, exact, "shared_coefficients", which=0)


def test_a_shared_design_gives_what_a_fit_alone_gives():
    data, model = simulate_gated(200, 20, 4, 2, seed=1), bf.FMMR()
    screen = bf.Screen(data.X, data.Y, tissues=pd.Series(np.arange(200) % 3, data.X.index).astype(str))
    design = Design.of(model, screen)
    for drugs in (["drug_1", "drug_3"], ["drug_2"]):
        group = screen.select(drugs)
        assert Design.of(model, group, design) is design
        shared, alone = model.sample(group, design=design), model.sample(group)
        pd.testing.assert_frame_equal(shared.biomarkers(), alone.biomarkers(), atol=1e-5)
        pd.testing.assert_frame_equal(shared.memberships(), alone.memberships(), atol=1e-5)


def test_a_design_of_other_features_or_settings_is_not_used():
    one, other = (simulate_planted(40, 5, 1, 1, seed=seed) for seed in (0, 1))
    screen = bf.Screen(one.X, one.Y)
    design = Design.of(bf.FMMR(), screen)
    assert Design.of(bf.FMMR(), bf.Screen(other.X, one.Y), design) is not design
    assert Design.of(bf.FMMR(covariates="gene_1"), screen, design) is not design


@pytest.mark.parametrize(
    "model", [bf.FMMR(2), bf.FMMR(1, prior="blend"), bf.FMMR(1, gated=True, own_slopes=True)], ids=repr
)
def test_a_model_that_it_cannot_fit_is_refused(model):
    data = simulate_planted(40, 5, 1, 1)
    with pytest.raises(bf.InputError, match="engine='gibbs'"):
        model.sample(data.X, data.Y, engine="ep")


def test_where_most_responses_are_limits_the_intervals_hold_the_truth():
    held = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(rng.normal(size=(400, 10))).add_prefix("g").assign(m=1.0 * (rng.random(400) < 0.15))
        Y = (0.7 * X["g0"] - 2 * X["m"] + rng.normal(size=400)).to_frame("a")
        cap = Y["a"].quantile(0.15)
        fit = bf.FMMR(1).sample(bf.Screen(X, Y.clip(upper=cap), censored=Y.gt(cap).astype(int)))
        table, truth = fit.biomarkers().set_index("feature").loc[["g0", "m"]], [0.7, -2.0]
        held += list((table["lower"] < truth) & (table["upper"] > truth))
    assert sum(held) >= 19


def test_a_background_that_the_lines_cannot_show_keeps_the_width_of_its_prior():
    """Among five features it has half a percent of its size. The prior's log SD is 1."""
    rng = np.random.default_rng(0)
    fit = bf.FMMR(1).sample(rng.normal(size=(60, 5)), rng.normal(size=(60, 1)))
    log_scales = np.log(fit.record.variables["background_scale"])
    assert 0.8 < log_scales.std() < 1.1

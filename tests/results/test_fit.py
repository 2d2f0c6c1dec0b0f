import re

import arviz_stats
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_fmmr as bf
from bayes_fmmr.baselines import recovery
from bayes_fmmr.datasets import simulate_planted
from bayes_fmmr.statistics.draws import summary


def test_effects_are_in_the_user_s_units(fitted, data):
    fit = fitted[0]
    match = recovery(data.memberships, fit.memberships()).match
    errors = fit.coefficients()[match] - 5 * data.coefficients
    assert np.sqrt(np.mean(errors**2)) < 5 / np.sqrt(100 * 0.75)  # least squares with known members
    np.testing.assert_allclose(fit.noise_covariance(), 100 * data.noise_covariance, rtol=0.3)


def test_planted_effects_are_called_with_their_direction(fitted, data):
    fit = fitted[0]
    table = fit.biomarkers().set_index(["cluster", "feature", "drug"])
    match = recovery(data.memberships, fit.memberships()).match
    for k, j, d in np.argwhere(data.coefficients):
        row = table.loc[str(match[k] + 1), data.X.columns[j], data.Y.columns[d]]
        assert row["called"]
        assert row["direction"] == ("resistant" if data.coefficients[k, j, d] > 0 else "sensitive")
    assert table[["lower", "upper", "lfsr"]].isna().all(axis=None) == (fit.method == "map")


def test_the_overall_effect_is_the_mean_of_the_lines_own(fitted):
    fit, X, Y = fitted
    overall = (
        fit.biomarkers().query("cluster == 'overall'").pivot(index="feature", columns="drug", values="effect")
    )
    own = fit.line_effects(X.columns).sel(line=Y.dropna(how="all").index)
    np.testing.assert_allclose(own.mean("line"), overall, atol=0.02)


def test_a_map_s_tables_rebuild_its_density_and_predictions(fits):
    fit, X, Y = fits[0]["map"], fits[1], fits[2].dropna()
    X, shared, patterns = X.loc[Y.index], fit.shared_coefficients().to_numpy(), fit.specification.patterns
    B = shared + np.tensordot(patterns, fit.coefficients().to_numpy() - shared, 1)
    means, weights = X.to_numpy() @ B + fit.intercepts().to_numpy()[:, None], fit.pattern_weights().to_numpy()
    covariance, residuals = fit.noise_covariance().to_numpy(), Y.to_numpy() - means
    density = weights @ stats.multivariate_normal(cov=covariance).pdf(residuals)
    np.testing.assert_allclose(fit.log_density(X, Y), np.log(density))
    np.testing.assert_allclose(fit.predict(X), np.tensordot(weights, means, 1))

    joint = weights[:, None] * stats.norm.pdf(residuals[..., 0], scale=np.sqrt(covariance[0, 0]))
    given_first = means + residuals[..., :1] * covariance[0] / covariance[0, 0]
    expected = np.einsum("sn,snq->nq", joint / joint.sum(axis=0), given_first)
    np.testing.assert_allclose(fit.predict(X, Y[["drug_1"]]), expected)


@pytest.mark.parametrize("noise", ["normal", "student"])
def test_intervals_cover_new_lines_and_narrow_with_a_measured_drug(noise):
    data = simulate_planted(n=900, p=6, q=2, n_clusters=2, n_biomarkers=3, seed=1)
    fit = bf.FMMR(2, noise=noise).sample(data.X[:300], data.Y[:300], draws=300, thin=2)
    X, Y, widths = data.X[300:], data.Y[300:], []
    for known in (None, Y[["drug_1"]]):
        table = fit.predict_interval(X, known).query("drug == 'drug_2'").set_index("line")
        assert 0.86 < Y["drug_2"].between(table["lower"], table["upper"]).mean() < 0.94
        widths.append((table["upper"] - table["lower"]).mean())
    assert widths[1] < 0.8 * widths[0]


def test_differences_single_out_the_planted_features(fits, data):
    table = fits[0]["posterior"].differences().groupby("feature")["probability"].min()
    np.testing.assert_array_equal(table > 0.95, data.coefficients.any(axis=(0, 2)))


def test_co_membership_matches_the_truth(fitted, data):
    together, truth = fitted[0].co_membership().to_numpy(), data.memberships @ data.memberships.T
    np.testing.assert_allclose(together, together.T)
    assert np.mean((together > 0.5) == truth) > 0.85


def test_arviz_accepts_the_draws(fits):
    tree = fits[0]["posterior"].idata
    assert arviz_stats.summary(tree, var_names=["noise_covariance"])["r_hat"].astype(float).max() < 1.05
    assert arviz_stats.loo(tree).n_data_points == 200


@given(st.integers(0, 1000), st.integers(2, 60), st.floats(0.05, 0.99))
def test_summaries_equal_numpy_s(seed, size, level):
    draws = np.random.default_rng(seed).normal(0.5, size=(size, 4))
    mean, lower, upper, lfsr = summary(draws, level)
    np.testing.assert_allclose(
        [lower, upper], np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0), atol=1e-6
    )
    np.testing.assert_allclose(lfsr, np.mean(draws * np.sign(mean) <= 0, axis=0), atol=1e-12)


def test_directions_follow_the_measure(data):
    tables = [
        bf.FMMR(1).fit_map(bf.Screen(data.X, sign * data.Y, high_is_sensitive=sign < 0)).biomarkers()
        for sign in (1, -1)
    ]
    first, second = (table.set_index(["cluster", "feature", "drug"]).sort_index() for table in tables)
    strong = first["effect"].abs() > 0.2
    assert strong.any()
    pd.testing.assert_series_equal(first["direction"][strong], second["direction"][strong])


def test_the_notebook_display_escapes_names(data):
    page = bf.FMMR(1).fit_map(data.X.add_prefix("<script>"), data.Y.add_prefix("<b>"))._repr_html_()
    assert "&lt;script&gt;gene" in page
    assert "<script>" not in page
    assert "<b>drug" not in page


def test_carriers_are_the_screened_lines_with_a_binary_feature(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"level": rng.random(60), "rare": 0.0, "batch": np.arange(60) % 2, "gappy": 0.0})
    X.loc[:1, "level"], X.loc[:3, "rare"], X.loc[10:29, "gappy"] = [0.0, 1.0], 1.0, 1.0
    X.loc[50, "gappy"] = np.nan
    Y = pd.DataFrame(rng.normal(size=(60, 2)) - 9 * X[["rare"]].to_numpy(), columns=["a", "b"])
    Y.loc[0, "a"] = np.nan
    with pytest.warns(bf.InputWarning):
        fit = bf.FMMR(covariates=["batch"]).fit_map(X, Y)
    table = fit.biomarkers().query("cluster == 'overall'").pivot(index="feature", columns="drug")["carriers"]
    assert table.loc[["rare", "gappy"]].to_numpy().tolist() == [[3, 4], [20, 20]]
    assert table.loc["level"].isna().all()
    assert re.search("rests on only [34] lines", fit.report(tmp_path / "report.html").read_text())

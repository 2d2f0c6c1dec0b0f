"""Each cancer type's own effect: its estimates, and the error rate of its marks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

import bayes_fmmr as bf
from bayes_fmmr.results.pooling import Pooled, family_of
from bayes_fmmr.results.slopes import Slopes, type_slopes

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
SIZES = {"skin": 120, "lung": 120, "blood": 100, "colon": 80, "bone": 12, "testis": 3}
TISSUES = np.repeat(np.array(list(SIZES), object), list(SIZES.values()))
TYPES = TISSUES[:, None] == np.array(list(SIZES), object)
N = len(TISSUES)


def features(rng):
    """A mutation that is common in skin and absent from testis, a gene that is high in blood, and noise."""
    rates = TYPES @ [0.6, 0.2, 0.2, 0.2, 0.3, 0.0]
    X = pd.DataFrame(rng.normal(size=(N, 3)), columns=["gene", "idle", "other"])
    return X.assign(gene=X["gene"] + 2 * (TISSUES == "blood"), mutation=1.0 * (rng.random(N) < rates))


@pytest.fixture(scope="module")
def screen():
    rng = np.random.default_rng(0)
    X = features(rng)
    common = TYPES @ rng.normal(0, 2, len(SIZES)) + X["gene"]
    slopes = {"a": TYPES @ [-4, -1.5, -1.5, -1.5, -1.5, 0], "b": TYPES @ [2.5, 0, 2.5, 2.5, 2.5, 0]}
    Y = pd.DataFrame({d: common + slope * X["mutation"] + rng.normal(size=N) for d, slope in slopes.items()})
    return bf.Screen(X, Y.mask(rng.random(Y.shape) < 0.05), tissues=pd.Series(TISSUES, name="tissue"))


@pytest.fixture(scope="module")
def fit(screen):
    return bf.FMMR(1).fit_map(screen)


@pytest.mark.parametrize("method", ["map", "two clusters", "posterior"])
def test_a_marker_is_found_where_it_is_stronger_and_where_it_fails(screen, method):
    model = bf.FMMR(2 if method == "two clusters" else 1)
    fit = model.sample(screen, draws=100, tune=100) if method == "posterior" else model.fit_map(screen)
    table = fit.tissue_effects().set_index(["feature", "drug", "tissue"])
    skin, lung = table.loc["mutation", "a", "skin"], table.loc["mutation", "b", "lung"]
    assert skin["specific"] and skin["effect"] == pytest.approx(-4, abs=0.5)
    assert skin["difference"] == pytest.approx(-2.5, abs=0.6)
    assert {"lung", "blood", "colon"} <= set(skin["stronger_than"].split("; "))
    assert lung["weaker"] and lung["effect"] == pytest.approx(0, abs=0.6)
    assert not table.loc["gene", ["specific", "weaker"]].any(axis=None)
    assert ("mutation", "a", "testis") not in table.index


def test_the_analysis_gives_the_same_effects_with_one_cluster(screen, fit):
    result = bf.analyze(screen, model=bf.FMMR(1), groups=[["a", "b"]], cores=1)
    row = result.biomarkers("skin").set_index(["drug", "feature"]).loc["a", "mutation"]
    own = fit.tissue_effects().set_index(["feature", "drug", "tissue"]).loc["mutation", "a", "skin"]
    assert row["specific"] and row["effect"] == pytest.approx(own["effect"], abs=0.02)
    both = result.biomarkers(["lung", "blood"]).set_index(["drug", "feature"]).loc["a", "mutation"]
    assert both["effect"] == pytest.approx(-1.5, abs=0.4) and not both["specific"]


def test_slopes_agree_with_least_squares_within_each_type(screen):
    y = screen.Y["a"].to_numpy()
    slopes = type_slopes(
        screen.X[["gene"]].to_numpy(),
        y - screen.X["mutation"].to_numpy() * (TYPES @ [-4, -1.5, -1.5, -1.5, -1.5, 0]),
        TYPES,
        np.ones(1),
    )
    for t in range(4):
        lines = TYPES[:, t] & ~np.isnan(y)
        design = np.column_stack([np.ones(N), screen.X[["gene", "mutation"]]])[lines]
        solution, squares = np.linalg.lstsq(design, y[lines])[:2]
        error = np.sqrt(squares[0] / (lines.sum() - 3) * np.linalg.inv(design.T @ design)[1, 1])
        found = slopes.common[0] + slopes.score[0, t] / slopes.information[0, t]
        assert found == pytest.approx(solution[1], abs=error / 2)
        assert np.sqrt(slopes.variance[0, t]) / slopes.information[0, t] == pytest.approx(error, rel=0.25)


def test_pooling_equals_the_posterior_by_quadrature():
    observed, variances = np.array([-4.0, -1.0, -2.0, 0.5]), np.array([0.2, 0.3, 1.0, 2.0])
    information = 1 / variances[None]
    common = np.array([np.average(observed, weights=information[0])])
    score = (observed - common) * information
    pooled = Pooled(Slopes(common, common, np.zeros(1), information, score, information, score, information))
    scale, spreads = np.sqrt(common[0] ** 2 + 1 / information.sum()) / 2, np.linspace(0.005, 60, 3000)
    chances, means, signs = [], [], []
    for spread in spreads:
        prior = 1e5 + spread**2 * np.eye(4)
        gain = prior @ np.linalg.inv(prior + np.diag(variances))
        density = multivariate_normal(cov=prior + np.diag(variances)).pdf(observed)
        chances.append(density / (1 + (spread / scale) ** 2))
        means.append(gain @ observed)
        signs.append(norm.sf(0, means[-1], np.sqrt(np.diag(gain) * variances)))
    np.testing.assert_allclose(pooled.effect[0], np.average(means, 0, chances), atol=0.01)
    np.testing.assert_allclose(pooled.lfsr[0], np.average(signs, 0, chances), atol=0.003)


def test_marks_keep_their_error_rate_when_only_the_noise_and_the_features_differ_by_type():
    """Long, skewed tails, a spread for each type, and slopes that differ from line to line."""
    rng, marked = np.random.default_rng(1), 0
    for _ in range(300):
        X, effects = features(rng).to_numpy(), np.array([1.0, 0.0, 0.0, -3.0])
        noise = (rng.standard_t(3, N) - rng.exponential(size=N)) * (TYPES @ [0.5, 1, 2, 1, 2, 1])
        y = (X * 3 * (rng.random(X.shape) < 1 / 3)) @ effects + noise
        slopes = type_slopes(X, y, TYPES, effects)
        marked += np.any(Pooled(slopes).verdicts(family_of([slopes], 1)), axis=(1, 2))
    assert max(marked) <= 22  # 5% of the runs, and two standard errors


def test_a_faint_feature_picked_from_many_needs_more_evidence_than_a_clear_one():
    information, score = np.full((1, 2), 50.0), np.array([[16.0, -16.0]])  # the types are 3.2 errors apart

    def marked(effect, n_features):
        slopes = Slopes(*np.array([[effect], [effect], [0.0]]), information, *[score, information] * 2)
        return Pooled(slopes).verdicts(family_of([slopes], n_features))[0][0, 0]

    assert marked(0.25, 1) and marked(1.0, 1000) and not marked(0.25, 1000)


def test_intervals_cover_the_types_own_effects():
    rng, covered = np.random.default_rng(2), []
    for _ in range(150):
        X, truth = features(rng).to_numpy(), rng.normal(-2.0, 0.7, len(SIZES))
        y = X[:, 0] + X[:, 3] * (TYPES @ truth + rng.normal(size=N)) + rng.standard_t(5, N)
        lower, upper = Pooled(type_slopes(X, y, TYPES, np.array([1.0, 0, 0, -2]))).interval(0.9)
        covered += list((lower[3] < truth) & (truth < upper[3]))
    assert 0.86 < np.mean(covered) < 0.95


def test_a_type_that_sits_at_the_cap_is_not_said_to_lack_the_effect():
    rng = np.random.default_rng(3)
    X = features(rng).to_numpy()[:, [0]]
    y = X[:, 0] + 4 * (TISSUES == "lung") + 0.7 * rng.normal(size=N)
    as_measured, as_censored = (
        type_slopes(X, np.minimum(y, 3), TYPES, np.ones(1), sides) for sides in (None, 1 * (y > 3))
    )
    assert Pooled(as_measured).verdicts(family_of([as_measured], 1))[1][0, 1]
    assert not np.any(Pooled(as_censored).verdicts(family_of([as_censored], 1)))
    assert Pooled(as_censored).effect[0, 1] == pytest.approx(1, abs=0.15)


def test_twins_each_have_the_whole_effect_and_an_indicator_of_a_type_has_no_row(screen):
    X = screen.X.assign(copy=2 * screen.X["mutation"], is_skin=1.0 * (TISSUES == "skin"))
    table = bf.FMMR(1).fit_map(X, screen.Y).tissue_effects(["mutation", "copy", "is_skin"])
    effects = table.pivot(index=["drug", "tissue"], columns="feature", values="effect")
    assert set(effects) == {"mutation", "copy"}
    np.testing.assert_allclose(effects["mutation"], 2 * effects["copy"], atol=1e-6)


def test_one_type_alone_has_its_effects_and_no_difference(fit):
    alone = bf.Fit(replace(fit.record, tissues=fit.record.tissues.where(TISSUES == "skin")))
    row = alone.tissue_effects("mutation").iloc[0]
    assert row["lower"] < -4 < row["upper"] and row["difference"] == 0 and not row["specific"]


@pytest.mark.parametrize(
    ("changes", "wanted", "message"),
    [
        ({"tissues": None}, None, "no tissues. Give them to read_screen"),
        ({"kept": None}, None, "Fit the screen again"),
        ({}, ["mutaton"], "Did you mean 'mutation'"),
        ({}, [], "features is empty"),
    ],
)
def test_what_is_missing_is_named(fit, changes, wanted, message):
    with pytest.raises(bf.InputError, match=message):
        bf.Fit(replace(fit.record, **changes)).tissue_effects(wanted)


def test_braf_marks_dabrafenib_more_strongly_in_skin(data_dir):
    table = bf.FMMR(1).fit_map(bf.datasets.load_gdsc([1373, 1371])).tissue_effects().query("specific")
    assert table.iloc[0][["feature", "tissue"]].tolist() == ["BRAF_mut", "skin"]
    assert {"large_intestine", "lung_NSCLC"} <= set(table.iloc[0]["stronger_than"].split("; "))

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from bayes_fmmr import FMMR, FMMRRegressor, InputError, Screen
from bayes_fmmr.datasets.simulation import simulate

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning", "ignore::bayes_fmmr.InputWarning")


@parametrize_with_checks([FMMRRegressor()])
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def screen():
    return simulate(200, 6, 2, 2, missing=0.1, seed=1)


def test_it_predicts_as_the_model_does(screen):
    predicted = FMMRRegressor(2, random_state=3).fit(screen.X, screen.Y).predict(screen.X)
    assert_allclose(predicted, FMMR(2).fit_map(screen.X, screen.Y, seed=3).predict(screen.X), atol=1e-6)


@pytest.mark.parametrize("model", [FMMR(1), FMMR(2), FMMR.paper(2), FMMR(2, covariates=["gene_3"])])
def test_coef_and_intercept_give_the_predictions(screen, model):
    X = 3 * screen.X + 1
    X["gene_2"] = 5.0
    regressor = FMMRRegressor(model=model).fit(X, screen.Y)
    assert_allclose(X @ regressor.coef_.T + regressor.intercept_, regressor.predict(X), atol=1e-9)


def test_the_score_skips_missing_responses(screen):
    regressor = FMMRRegressor(2).fit(screen.X, screen.Y)
    pairs = zip(screen.Y.to_numpy().T, regressor.predict(screen.X).T, strict=True)
    expected = np.mean([r2_score(y[~np.isnan(y)], guess[~np.isnan(y)]) for y, guess in pairs])
    assert regressor.score(screen.X, screen.Y) == pytest.approx(expected)


def test_pipelines_and_searches_work(screen):
    pipeline = make_pipeline(StandardScaler(), FMMRRegressor(2))
    first_fold = pipeline.fit(screen.X[100:], screen.Y[100:]).score(screen.X[:100], screen.Y[:100])
    assert cross_val_score(pipeline, screen.X, screen.Y, cv=2)[0] == pytest.approx(first_fold)
    grid = {"fmmrregressor__n_clusters": [1, 2], "fmmrregressor__penalty_strength": [1.0, 1e5]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(screen.X, screen.Y)
    assert search.best_params_["fmmrregressor__penalty_strength"] == 1.0


def test_rows_are_matched_by_position_and_may_repeat(screen):
    rows = np.random.default_rng(0).integers(200, size=200)
    X, Y = screen.X.iloc[rows], screen.Y.iloc[rows]
    labelled = FMMRRegressor(1).fit(X, Y.set_axis(Y.index[::-1]))
    assert_array_equal(labelled.coef_, FMMRRegressor(1).fit(X.to_numpy(), Y.to_numpy()).coef_)


def test_a_posterior_predicts_as_the_models_does(screen):
    options = {"draws": 100, "tune": 100, "chains": 2}
    regressor = FMMRRegressor(2, method="posterior", options=options, random_state=3).fit(screen.X, screen.Y)
    direct = FMMR(2).sample(screen.X, screen.Y, seed=3, **options)
    assert regressor.fit_.method == "posterior"
    assert_allclose(regressor.predict(screen.X), direct.predict(screen.X), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "paper"}, "must be an FMMR"),
        ({"method": "em"}, "method"),
        ({"method": "posterior", "penalty_strength": 1.0}, "no penalty"),
    ],
)
def test_bad_arguments_are_explained(screen, arguments, message):
    with pytest.raises(InputError, match=message):
        FMMRRegressor(**arguments).fit(screen.X, screen.Y)


@pytest.mark.parametrize("rows", [slice(None), np.arange(150)[::-1], np.arange(260) % 200])
def test_a_screens_responses_keep_their_direction_and_censoring(screen, rows):
    capped = Screen(screen.X, screen.Y.clip(upper=1.0), high_is_sensitive=True, censored=screen.Y > 1)
    X, Y = capped.X.iloc[rows], capped.Y.iloc[rows]
    for y, marks in ((Y, capped.censored), (Y["drug_1"], capped.censored[["drug_1"]])):
        record = make_pipeline(StandardScaler(), FMMRRegressor(1)).fit(X, y)[-1].fit_.record
        assert record.high_is_sensitive
        assert_array_equal(record.censored, marks.iloc[rows])

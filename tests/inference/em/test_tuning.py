import numpy as np
import pytest
from sklearn.linear_model import ElasticNetCV

from bayes_fmmr import FMMR
from bayes_fmmr.baselines import oracle_memberships, recovery
from bayes_fmmr.datasets.simulation import simulate, simulate_planted

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")


def test_componentwise_tuning_takes_each_clusters_best_score():
    screen = simulate(seed=1)
    curve = FMMR.from_toml("paper-mrce").fit_map(screen.X, screen.Y).optimisation.curve
    for k in (1, 2, 3):
        _, _, _, scores, _, chosen = curve[curve[:, 0] == k].T
        assert np.flatnonzero(chosen).tolist() == [scores.argmax()]


@pytest.mark.parametrize("tuning", ["heldout", "componentwise"])
def test_tuning_beats_no_penalty_on_sparse_effects(tuning):
    screen = simulate_planted(400, 40, 3, 2, seed=3)

    def error(**arguments):
        fit = FMMR.paper(2, tuning=tuning).fit_map(screen.X, screen.Y, **arguments)
        match = recovery(screen.memberships, fit.memberships()).match
        return np.sum((fit.coefficients().to_numpy()[match] - screen.coefficients) ** 2)

    assert error() < 0.6 * error(penalty_strength=0.0)


def test_the_adaptive_lasso_shrinks_large_effects_less():
    screen = simulate_planted(200, 30, 1, 1, seed=5)
    truth = screen.coefficients
    plain, adaptive = (
        FMMR.paper(1, adaptive=form)
        .fit_map(screen.X, screen.Y, penalty_strength=40.0)
        .coefficients()
        .to_numpy()
        for form in (False, True)
    )
    assert np.abs(adaptive - truth)[truth != 0].mean() < 0.5 * np.abs(plain - truth)[truth != 0].mean()


@pytest.mark.parametrize("k", [1, 2])
def test_pure_noise_among_many_features_is_not_interpolated(k):
    """On average, since with two clusters a single fit varies widely with its folds."""
    noise, predicted = [], []
    for rng in map(np.random.default_rng, range(4)):
        fit = FMMR(k).fit_map(rng.normal(size=(100, 500)), rng.normal(size=(100, 2)))
        noise.append(np.diag(fit.noise_covariance()).min())
        predicted.append(np.mean(fit.predict(rng.normal(size=(500, 500))).to_numpy() ** 2))
    assert np.mean(noise) > 0.3 and np.mean(predicted) < 0.1


def test_a_wide_fit_predicts_as_well_as_the_elastic_net():
    screen = simulate_planted(620, 600, 1, 1, seed=6)
    X, y = screen.X.to_numpy(), screen.Y.to_numpy()[:, 0]
    ours = FMMR(1).fit_map(X[:120], y[:120]).predict(X[120:]).to_numpy()[:, 0]
    peer = ElasticNetCV(alphas=20, eps=0.02).fit(X[:120], y[:120]).predict(X[120:])
    assert np.mean((ours - y[120:]) ** 2) < np.mean((peer - y[120:]) ** 2)


def test_among_many_features_few_besides_the_planted_ones_are_named():
    screen = simulate_planted(p=2000, seed=8)
    kept = (FMMR().fit_map(screen.X, screen.Y).coefficients() != 0).any(["cluster", "drug"]).to_numpy()
    planted = screen.coefficients.any(axis=(0, 2))
    assert kept[planted].all()
    assert kept[~planted].sum() <= 5


@pytest.mark.parametrize("model", [FMMR(1, covariates=["gene_0007"]), FMMR.paper(2)])
def test_shortlists_give_the_fit_of_all_features(model, monkeypatch):
    screen = simulate_planted(200, 3500, 2, model.n_clusters, seed=2)
    short = model.fit_map(screen.X, screen.Y)
    monkeypatch.setattr("bayes_fmmr.inference.em.screening._SHORTLIST", 3500)
    whole = model.fit_map(screen.X, screen.Y)
    assert short.optimisation.gap < 1e-3
    assert np.count_nonzero(short.coefficients()) >= 8
    assert np.allclose(short.coefficients(), whole.coefficients(), atol=1e-3)


@pytest.mark.parametrize("seed", [20, 21, 22])
def test_chance_features_do_not_shrink_the_noise(seed):
    screen = simulate_planted(200, 3000, 2, 1, seed=seed)
    noise = screen.Y - screen.X.to_numpy() @ screen.coefficients[0]
    estimate = FMMR(1).fit_map(screen.X, screen.Y).noise_covariance()
    assert np.trace(estimate) == pytest.approx(noise.var().sum(), rel=0.12)


@pytest.mark.parametrize("seed", [30, 31, 32])
def test_on_noise_the_search_ends_only_where_the_score_has_stopped_rising(seed):
    rng = np.random.default_rng(seed)
    fit = FMMR(3).fit_map(rng.normal(size=(200, 30)), rng.normal(size=(200, 3)))
    _, adaptive, _, scores, _, _ = fit.optimisation.curve.T
    for form in (0, 1):
        assert np.diff(scores[adaptive == form])[-1] < 1.0
    assert fit.biomarkers().query("called")["feature"].nunique() <= 5


def test_with_few_lines_the_default_model_recovers_overlapping_clusters():
    # Tuning around the highest maximum, which fits the noise best, leaves F1 0.1 below the limit.
    gaps = []
    for seed in range(300, 308):
        data = simulate(150, seed=seed)
        found = FMMR(3).fit_map(data.X, data.Y).memberships()
        limit = recovery(data.memberships, oracle_memberships(data)).f1
        gaps.append(limit - recovery(data.memberships, found).f1)
    assert np.median(gaps) < 0.08

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf
from bayes_fmmr.datasets import simulate, simulate_planted
from bayes_fmmr.selection.hints import hinted_kinds
from bayes_fmmr.selection.search import sample_while_settling
from benchmarks.gdsc import odd_noise, release_5, shuffled

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.FitWarning")
SHORT = {"chains": 2, "draws": 300, "tune": 200}


@pytest.mark.parametrize("n_clusters", [1, 2])
@pytest.mark.parametrize(
    ("method", "criterion", "arguments"), [("map", "bic", {}), ("posterior", "waic", SHORT)]
)
def test_the_true_k_is_chosen(n_clusters, method, criterion, arguments):
    data = simulate(n=300, p=5, n_clusters=n_clusters, seed=3)
    choice = bf.select_k(
        bf.FMMR(), data.X, data.Y, ks=range(1, 4), method=method, policy="every", **arguments
    )
    assert (choice.best_k, choice.criterion) == (n_clusters, criterion)
    assert choice.table.index[choice.table["chosen"]].tolist() == [n_clusters]
    assert choice.best.memberships().shape == (300, n_clusters)


def test_many_features_turn_it_to_cross_validation(tmp_path):
    data = simulate_planted(n=200, p=150, q=3, n_clusters=2, n_biomarkers=3, seed=0)
    choice = bf.select_k(bf.FMMR(), data.X, data.Y, ks=[1, 2], method="map", folds=3)
    assert (choice.best_k, choice.criterion) == (2, "cv")
    assert "outnumber" in choice.reason
    choice.best.save(tmp_path / "fit.nc")
    assert bf.load(tmp_path / "fit.nc").record.choice.equals(choice.table)


def test_high_pareto_k_turns_it_to_cross_validation():
    data, model = simulate(n=40, p=15, n_clusters=1, seed=0), bf.FMMR(prior="blend")
    arguments = {"ks": [1, 2], "policy": "every", "folds": 3, **SHORT}
    choice = bf.select_k(model, data.X, data.Y, **arguments)
    assert choice.criterion == "cv"
    assert "Pareto k" in choice.reason
    with pytest.warns(bf.FitWarning, match="Pareto k.*criterion='cv'"):
        bf.select_k(model, data.X, data.Y, criterion="waic", **arguments)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"ks": []}, "ks is empty"),
        ({"ks": [0, 1]}, "at least 1"),
        ({"ks": [1, 9]}, "above the limit"),
        ({"method": "mcmc"}, "method must be"),
        ({"criterion": "bic"}, "criterion must be"),
        ({"policy": "quick"}, "policy must be"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    data = simulate(n=60, p=3)
    with pytest.raises(bf.InputError, match=words):
        bf.select_k(bf.FMMR(), data.X, data.Y, **arguments)


@pytest.mark.parametrize("shape", ["skewed", "t", "two-humped"])
@pytest.mark.parametrize(
    ("method", "criterion", "arguments"), [("map", "bic", {}), ("posterior", "waic", SHORT)]
)
def test_the_shape_of_the_noise_is_no_cluster(shape, method, criterion, arguments):
    choice = bf.select_k(
        bf.FMMR(), odd_noise(shape, 50), ks=[1, 2], method=method, policy="every", **arguments
    )
    if method == "posterior" or shape == "two-humped":  # under long tails, BIC's choice goes with the starts
        assert choice.table[criterion].idxmin() == 2  # which the named criterion would choose
    assert choice.best_k == 1
    assert "shape of the noise" in choice.reason
    assert "differ only in level" in choice.fits[2].diagnostics().notes[0]


@pytest.mark.parametrize("method", ["map", "posterior"])
def test_real_responses_with_shuffled_features_have_one_cluster(data_dir, method):
    assert bf.select_k(bf.FMMR(), shuffled(release_5("egfr")[0], 50), ks=[1, 2], method=method).best_k == 1


def test_clusters_among_many_features_are_chosen_and_sampled_until_they_pass():
    data = simulate_planted(n=200, p=120, q=3, n_clusters=2, n_biomarkers=3, seed=1)
    choice = bf.select_k(bf.FMMR(), data.X, data.Y, ks=[1, 2], method="posterior")
    assert choice.best_k == 2
    assert choice.best.diagnostics().ok
    assert choice.best.record.run["chains"] == 4


@pytest.mark.parametrize(("fitted", "draws", "rounds"), [(2, 300, [1]), (2, 30, [1, 2]), (5, 20, [1])])
def test_a_second_round_is_spent_only_on_chains_that_nearly_agree(fitted, draws, rounds):
    data, spent = simulate(n=300, p=5, n_clusters=2, seed=3), []

    def sample(rounds):
        spent.append(rounds)
        return bf.FMMR(fitted, prior="blend").sample(
            data.X, data.Y, draws=draws, thin=2, tune=200, rounds=rounds
        )

    sample_while_settling(sample)
    assert spent == rounds


@pytest.mark.parametrize("shape", ["skewed", "t", "two-humped"])
def test_without_a_hint_no_clusters_are_fitted(shape):
    choice = bf.select_k(bf.FMMR(), odd_noise(shape, 50), policy="stepwise")
    assert [*choice.fits] == [1] and "no hint" in choice.best.record.run["reason"]


@pytest.mark.parametrize("slopes_differ", [False, True])
def test_limits_neither_give_a_hint_nor_hide_one(slopes_differ):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(500, 10))).add_prefix("g")
    slopes = 2 + slopes_differ * rng.choice([-1.5, 1.5], (500, 1))
    truth = slopes * X[["g0"]].to_numpy() + rng.normal(size=(500, 1)) + 0.5 * rng.normal(size=(500, 3))
    screen = bf.Screen(X, pd.DataFrame(np.minimum(truth, 0)).add_prefix("d"), censored=1 * (truth > 0))
    one = bf.FMMR(1).sample(screen, cores=1)
    assert hinted_kinds(one.record, screen, [None]) == [None] * slopes_differ


def test_a_response_that_flattens_at_its_bounds_gives_no_hint():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(600, 10))).add_prefix("g")
    X["mutation"] = 1.0 * (rng.random(600) < 0.2)
    score = (X["g0"] + 3 * X["mutation"] - 3 + rng.normal(size=600)).to_frame("drug")
    screen = bf.Screen(X, 1 / (1 + np.exp(score)))
    assert not hinted_kinds(bf.FMMR(1).sample(screen, cores=1).record, screen, [None])


def test_the_papers_clusters_give_a_hint_between_bounds_too():
    data = simulate(seed=0)
    screen = bf.Screen(data.X, 1 / (1 + np.exp(data.Y / 4)))
    assert screen.bounds == (0, 1)
    assert hinted_kinds(bf.FMMR(1).sample(screen, cores=1).record, screen, [None])


@pytest.mark.parametrize("highest", [1, 4])
def test_grades_are_no_clusters_and_keep_their_markers(highest):
    rng = np.random.default_rng(4)
    X = pd.DataFrame(rng.normal(size=(1250, 8))).add_prefix("g")
    X["mutation"] = 1.0 * (rng.random(1250) < 0.3)
    y = (X["g0"] - 2 * X["mutation"] + rng.normal(size=1250) + 0.5).round().clip(0, highest)
    with pytest.warns(bf.InputWarning, match="only a few different values"):
        choice = bf.select_k(bf.FMMR(), X[:250], y[:250], cores=1)
    assert [*choice.fits] == [1] and not choice.best.specification.is_mixture
    assert set(choice.best.biomarkers().query("called")["feature"]) == {"g0", "mutation"}
    errors = y[250:] - choice.best.predict(X[250:]).iloc[:, 0]
    assert np.mean(errors**2) < 0.7 * y[250:].var()


def test_steps_reach_the_papers_clusters_and_stop_after_them():
    data = simulate(seed=0)
    choice = bf.select_k(bf.FMMR(), data.X, data.Y, ks=range(1, 6), method="map", policy="stepwise")
    assert choice.best_k == 3 and [*choice.fits] == [1, 2, 3, 4]


def test_a_fault_in_a_trial_is_raised():
    data = simulate(n=60, p=3)
    with pytest.raises(bf.InputError, match="clusters_by names 'organ'"):
        bf.select_k(bf.FMMR(), data.X, data.Y, policy="cautious", clusters_by="organ")

"""The evidence for each feature and drug, and the model that pools it over the screen."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import halfnorm, norm

import bayes_fmmr as bf
from bayes_fmmr.analysis.borrowing import bayes_factors, sign_probabilities
from bayes_fmmr.analysis.calls import MOST_DOUBT
from bayes_fmmr.analysis.evidence import (
    BINARY,
    CONTINUOUS,
    TISSUE,
    feature_kinds,
    own_shares,
    tissue_codes,
    weigh,
)
from bayes_fmmr.analysis.mechanisms import response_similarity
from bayes_fmmr.data.account import Account

FAMILY = np.repeat(np.arange(10), 4)
ALIKE = np.where(FAMILY[:, None] == FAMILY, 0.6, 0.0) + 0.4 * np.eye(40)


def evidence_of(X, kinds, tissues, y):
    return weigh(X, kinds, tissues, y, np.zeros(0, int), np.zeros((len(X), 0)))


def called(z, similarity=ALIKE, noise=ALIKE):
    return sign_probabilities(z, np.zeros(len(z)), similarity, noise).max(axis=0) >= 1 - MOST_DOUBT


@pytest.mark.parametrize("z", [-3.0, 0.0, 4.5])
def test_the_bayes_factor_is_that_of_the_prior(z):
    def integrand(effect):
        return norm.pdf(z - effect) * halfnorm.pdf(effect, scale=[2, 4, 8]).mean() / norm.pdf(z)

    assert bayes_factors(np.array([z]))[0, 0] == pytest.approx(quad(integrand, 0, 30)[0])


def test_a_weak_effect_is_called_only_beside_relatives_with_the_same_sign():
    z = np.zeros((300, 40))
    z[0, :4], z[0, 20] = [7, 6, 5, 3.4], 3.4
    z[1, :4] = [7, 6, 5, -3.4]
    z[2, 3] = 3.4
    assert np.argwhere(called(z)).tolist() == [[0, 0], [0, 1], [0, 2], [0, 3], [1, 0], [1, 1], [1, 2]]


def test_noise_that_all_drugs_share_makes_no_calls():
    rng = np.random.default_rng(0)
    noise = 0.7 * rng.normal(size=(40, 500, 1)) + 0.51**0.5 * rng.multivariate_normal(
        np.zeros(40), ALIKE, (40, 500)
    )
    assert sum(called(z, noise=0.49 + 0.51 * ALIKE).any() for z in noise) <= 2


def test_one_drug_needs_no_others():
    assert called(np.array([[8.0], [1.0], [-400.0]]), np.eye(1), np.eye(1)).ravel().tolist() == [
        True,
        False,
        True,
    ]


def test_an_outlier_a_lone_carrier_and_a_tissue_are_no_evidence():
    rng, tissues = np.random.default_rng(0), np.arange(400) % 4
    X = np.zeros((400, 5))
    X[:3, 0], X[0, 1], X[100:106, 2], X[:, 3] = 1, 1, 1, tissues == 0
    X[:, 4] = 3 * X[:, 3] + rng.normal(size=400)
    y = rng.normal(size=400) + 2 * X[:, 3] - 5 * X[:, 2]
    y[:3] = -40, 0, 0
    assert feature_kinds(X, tissues).tolist() == [BINARY, BINARY, BINARY, TISSUE, CONTINUOUS]
    outlier, lone, rare, tissue, confounded = evidence_of(X, feature_kinds(X, tissues), tissues, y).z
    assert abs(outlier) < 2 and lone == 0 and abs(confounded) < 2
    assert rare < -5 and tissue > 5


def test_features_with_cancelling_effects_own_only_the_lines_that_tell_them_apart():
    X = np.zeros((400, 3))
    X[:30, 0], X[:29, 1], X[100:130, 2] = 1, 1, 1
    one_type = np.zeros(400, int)
    assert own_shares(X, np.array([-5.0, 5.0, 5.0]), one_type) == pytest.approx(
        [0.037, 0.037, 0.99], abs=0.01
    )
    assert own_shares(X, np.array([-5.0, 0.0, 0.0]), one_type)[0] == 1


@pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
def test_real_responses_give_no_calls_for_features_shuffled_within_tissues(data_dir):
    screen = bf.datasets.load_gdsc()
    Y, X, tissues = (
        screen.Y,
        screen.X.filter(regex="_mut|cna").to_numpy(),
        tissue_codes(screen.tissues, 988),
    )
    similarity = response_similarity(Y, Account()).loc[Y.columns, Y.columns].to_numpy()
    shuffled = np.empty_like(X)
    shuffled[np.argsort(tissues)] = X[np.lexsort([np.random.default_rng(0).random(988), tissues])]

    def calls(features):
        kinds = feature_kinds(features, tissues)
        z, _, scores = zip(*(evidence_of(features, kinds, tissues, y) for y in Y.to_numpy().T), strict=True)
        return called(np.transpose(z), similarity, np.inner(scores, scores)).sum()

    assert calls(X) >= 50 and calls(shuffled) <= 2

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from bayes_fmmr import InputError
from bayes_fmmr.datasets.simulation import simulate, simulate_planted


def test_features_and_noise_have_the_papers_covariances():
    truth = simulate(n=20_000, p=4)
    X = truth.X.to_numpy()
    signal = sum(truth.memberships[:, [k]] * (X @ B) for k, B in enumerate(truth.coefficients))
    assert_allclose(np.cov(X.T), toeplitz(0.5 ** np.arange(4)), atol=0.04)  # four standard errors
    assert_allclose(np.cov((truth.Y - signal).T), truth.noise_covariance, atol=0.04)
    assert_allclose(truth.noise_covariance, toeplitz([1, 0.75, 0.75**2]))


def test_shares_of_lines_in_one_two_and_three_clusters():
    memberships = simulate(n=450).memberships
    assert np.bincount(memberships.sum(axis=1)).tolist() == [0, 315, 99, 36]
    assert len(np.unique(memberships, axis=0)) == 7
    assert simulate(overlap=False).memberships.sum(axis=0).tolist() == [150, 150, 150]


def test_sparsity_and_missing_share():
    truth = simulate(n=2_000, p=1_000, missing=0.2)
    assert (truth.coefficients != 0).mean() == pytest.approx(0.45, abs=0.025)
    assert truth.Y.isna().to_numpy().mean() == pytest.approx(0.2, abs=0.02)


def test_the_seed_decides_and_one_of_everything_works():
    assert simulate(seed=3).Y.equals(simulate(seed=3).Y)
    assert not simulate(seed=3).Y.equals(simulate(seed=4).Y)
    assert simulate(5, 1, 1, 1).memberships.all()


def test_planted_clusters_have_biomarkers_of_their_own():
    B = simulate_planted(n=20, p=40, n_biomarkers=4).coefficients
    assert B.any(axis=2).sum(axis=1).tolist() == [4, 4, 4]
    assert B.any(axis=2).sum(axis=0).max() == 1
    assert ((np.abs(B[B != 0]) >= 0.5) & (np.abs(B[B != 0]) <= 1.5)).all()


@pytest.mark.parametrize(
    ("options", "cause"), [({"n": 0}, "n must"), ({"missing": 1}, "share"), ({"p": 9}, "Raise p")]
)
def test_impossible_sizes_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate_planted(**options)

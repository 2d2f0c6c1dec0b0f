import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.preprocessing import StandardScaler

import bayes_fmmr as bf
from bayes_fmmr.fitting.peers import ElasticNetBaseline, KernelRidgeBaseline, MeanBaseline


@pytest.mark.parametrize("peer", [ElasticNetBaseline, KernelRidgeBaseline])
def test_among_many_features_the_noise_is_as_large_as_on_new_lines(peer):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1150, 200)))
    Y = pd.DataFrame(X.to_numpy() @ rng.normal(0, 0.2, (200, 2)) + rng.normal(size=(1150, 2)))
    fitted = peer(X[:150], Y[:150])
    seen, new = (np.var(Y[lines] - fitted.predict(X[lines]), axis=0) for lines in np.s_[:150, 150:])
    assert (seen < 0.5 * new).all()
    np.testing.assert_allclose(np.diag(fitted.covariance), new, rtol=0.3)


@pytest.mark.parametrize("peer", [MeanBaseline, ElasticNetBaseline, KernelRidgeBaseline])
def test_the_drugs_units_do_not_matter(peer):
    data, units = bf.datasets.simulate(n=80, p=5, n_clusters=1), np.array([1e4, 1e-4, 1.0])
    plain, scaled = peer(data.X, data.Y), peer(data.X, data.Y * units)
    np.testing.assert_allclose(scaled.predict(data.X) / units, plain.predict(data.X), atol=1e-8)
    np.testing.assert_allclose(scaled.log_density(data.X, data.Y * units), plain.log_density(data.X, data.Y))


def test_kernel_ridge_takes_the_radial_kernel_for_a_curve_and_equals_scikit_learn_s():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(3, 2, (70, 2)))
    y = np.cos(X[0]) + 0.1 * rng.normal(size=70)
    fitted, centred = KernelRidgeBaseline(X[:50], y[:50].to_frame()), y[:50] - y[:50].mean()
    kernel = rbf_kernel(StandardScaler().fit(X[:50]).transform(X), gamma=0.25)[:, :50] + 100
    peer = KernelRidge(alpha=fitted.ridges[0], kernel="precomputed")
    expected = y[:50].mean() + peer.fit(kernel[:50], centred).predict(kernel[50:])
    np.testing.assert_allclose(fitted.predict(X[50:])[:, 0], expected, atol=1e-6)
    left_out = centred - cross_val_predict(peer, kernel[:50], centred, cv=LeaveOneOut())
    assert fitted.covariance[0, 0] == pytest.approx(left_out.var(), rel=1e-5)


def test_a_censored_response_is_scored_by_the_density_integrated_beyond_its_limit():
    data, sides = bf.datasets.simulate(40, 2, 2, 1), np.zeros((40, 2), int)
    sides[0, 1], sides[1, 1] = 1, -1
    screen = bf.Screen(data.X, data.Y, censored=sides)
    fitted = MeanBaseline(screen.X, screen.Y)
    joint, Y = multivariate_normal(fitted.means, fitted.covariance), data.Y.to_numpy()
    expected = [
        quad(lambda y: joint.pdf([Y[0, 0], y]), Y[0, 1], 50)[0],
        quad(lambda y: joint.pdf([Y[1, 0], y]), -50, Y[1, 1])[0],
        joint.pdf(Y[2]),
    ]
    np.testing.assert_allclose(fitted.log_density(screen.X[:3], screen.Y[:3]), np.log(expected), rtol=1e-6)

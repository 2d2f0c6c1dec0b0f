import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, multivariate_t, norm

from bayes_fmmr.model.likelihood import evaluate
from bayes_fmmr.model.observed import new_evaluation, observe
from bayes_fmmr.model.patterns import pattern_matrix


def evaluated(Y, groups, patterns, *parameters):
    observed = observe(Y, groups, patterns)
    evaluate(observed, *parameters, out := new_evaluation(observed))
    return out


@given(
    seed=st.integers(0, 1000),
    k=st.integers(1, 3),
    q=st.integers(1, 4),
    overlap=st.booleans(),
    missing=st.sampled_from([0.0, 0.4]),
    df=st.sampled_from([np.inf, 3.5]),
)
def test_the_density_equals_a_scipy_sum_over_patterns(seed, k, q, overlap, missing, df):
    rng, patterns, n = np.random.default_rng(seed), pattern_matrix(k, overlap), 12
    Y = np.where(rng.random((q, n)) < missing, np.nan, 2 * rng.normal(size=(q, n)))
    fitted, root, groups = (
        rng.normal(size=(k + 1, q, n)),
        rng.normal(size=(q, q + 3)),
        rng.integers(3, size=n),
    )
    shares, covariance = rng.dirichlet(np.ones(len(patterns)), 4), root @ root.T / q
    weights, tilts = shares[0], shares[1:]
    found = evaluated(Y, groups, patterns, fitted, covariance, weights, tilts, df)
    for i in range(n):
        seen, prior = ~np.isnan(Y[:, i]), weights * tilts[groups[i]]
        log_joint = np.log(prior / prior.sum())
        if seen.any():
            part = covariance[np.ix_(seen, seen)]
            noise = multivariate_normal(cov=part) if df == np.inf else multivariate_t(shape=part, df=df)
            log_joint += noise.logpdf((Y[:, i] - fitted[0, :, i] - patterns @ fitted[1:, :, i])[:, seen])
        assert_allclose(found.log_density[i], logsumexp(log_joint), atol=1e-9)
        assert_allclose(found.responsibilities[:, i], softmax(log_joint), atol=1e-10)


def test_a_far_outlier_and_a_pattern_of_no_weight_stay_finite():
    fitted = np.array([0.0, 0.0, 1e4]).reshape(3, 1, 1)
    parameters = (fitted, np.eye(1), np.array([1.0, 0.0]), np.full((1, 2), 0.5), np.inf)
    found = evaluated(np.array([[1e4]]), np.zeros(1, np.int64), pattern_matrix(2, False), *parameters)
    assert_allclose(found.log_density, norm.logpdf(1e4))
    assert found.responsibilities[:, 0].tolist() == [1, 0]

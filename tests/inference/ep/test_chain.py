"""The chain over a shortlist's markers against an enumeration of every set of marks and sizes."""

from itertools import product
from math import comb

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import gammaln, softmax

from bayes_fmmr.inference.ep.chain import Draws, State, Target, run_chain

RARITY, KNOWN_SCALE, DRAWS = 3.0, 1e9, 20_000


def target_of(p, q):
    """Correlated features and noise. The first feature marks the first drug, and the last one every drug."""
    rng = np.random.default_rng(q)
    X = rng.normal(size=(40, p)) + rng.normal(size=(40, 1))
    Y = rng.normal(size=(40, q)) + 0.15 * X[:, -1:]
    Y[:, 0] += 0.25 * X[:, 0]
    precision = np.linalg.inv(0.7 * np.eye(q) + 0.3)
    return Target(
        gram=np.kron(X.T @ X, precision).reshape(p, q, p, q),
        score=X.T @ Y @ precision,
        freedom=KNOWN_SCALE,
        noise=np.full(p, KNOWN_SCALE),
        inverses=np.zeros((p, q, q)),
        covariance=0.5 * np.eye(q) + 0.5,
        variances=np.outer(np.linspace(1, 2, p), [0.02, 0.3]),
        size_shares=np.array([0.7, 0.3]),
        discounts=np.where(np.arange(p) == 1, 0.5, 1.0),
        sources=np.zeros(p, np.int64),
        rarity=np.array([RARITY]),
        breadth_of=np.maximum(np.arange(q + 1) - 1, 0),
        subset_chances=np.array([0.0, *(1 / comb(q, count) for count in range(1, q + 1))]),
        steps=np.full(p, 4),
        partners=np.full((p, p), 1 / p),
    )


def enumerated(target):
    """The posterior probability (feature, drug) of each mark, and the mean and SD of each effect."""
    p, q = target.score.shape
    gram, score = target.gram.reshape(p * q, -1), target.score.ravel()
    sets = list(product([0, 1], repeat=q))
    options = [(sets[0], 0), *product(sets[1:], range(2))]
    shares = np.linspace(0.0005, 0.9995, 1000)
    share_density = stats.beta(1, RARITY).pdf(shares)
    chances = np.outer(shares, target.discounts)
    log_weights, moments = [], []
    for case in product(options, repeat=p):
        marks, sizes = (np.array(each) for each in zip(*case, strict=True))
        counts = marks.sum(axis=1)
        marked = counts > 0
        breadths = np.bincount(counts[marked] - 1, minlength=q)
        log_prior = np.log(share_density @ np.where(marked, chances, 1 - chances).prod(axis=1))
        log_prior += gammaln(1 + breadths).sum() - gammaln(q + marked.sum())  # their chances are Dirichlet
        log_prior += np.log(target.subset_chances[counts[marked]] * target.size_shares[sizes[marked]]).sum()
        blocks = [
            target.variances[j, sizes[j]] * target.covariance * np.outer(marks[j], marks[j]) for j in range(p)
        ]
        widening = np.eye(p * q) + block_diag(*blocks) @ gram
        covariance = np.linalg.solve(widening, block_diag(*blocks))
        mean = covariance @ score
        log_weights.append(log_prior + 0.5 * (score @ mean - np.linalg.slogdet(widening)[1]))
        moments.append([marks.ravel(), mean, mean**2 + np.diag(covariance)])
    inclusion, mean, square = np.tensordot(softmax(log_weights), moments, 1).reshape(3, p, q)
    return inclusion, mean, np.sqrt(square - mean**2)


@pytest.mark.parametrize(("p", "q"), [(4, 1), (2, 3)])
def test_marks_and_effects_have_the_enumerated_posterior(p, q):
    target = target_of(p, q)
    state = State(np.zeros((p, q)), np.zeros(p, np.int64), np.array([0.2]), np.full(q, 1 / q))
    draws = Draws(np.empty((DRAWS, p, q)), np.empty((DRAWS, 1)), np.empty((DRAWS, q)))
    run_chain(target, state, draws, 3, 0)
    inclusion, mean, sd = enumerated(target)
    assert np.any((inclusion > 0.2) & (inclusion < 0.8))
    assert_allclose((draws.effects != 0).mean(axis=0), inclusion, atol=0.02)
    assert_allclose(draws.effects.mean(axis=0), mean, atol=0.005)
    assert_allclose(draws.effects.std(axis=0), sd, atol=0.005)

"""How much better than under normal noise a feature fits a drug by chance.

Responses have long tails, and spread more in some cancer types than in others. A feature that a few lines
dominate then needs only to fall on the right lines. Shuffling the lines within types shows by how much, for
each feature and drug, and takes no notice of which line really has which response.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri
from scipy.stats import rankdata

_FEWEST_LINES = 10  # smaller types are shuffled together, or an outlier in one could never move
_BATCHES = 5  # the best fits of so many batches of shuffles are averaged
# Few lines make a batch cheap, and need a long one: a chance fit of two or three of them is already decisive.
_BATCH_PAIRS, _BATCH_LIMITS = 10**7, (100, 4000)
_BLOCK_CELLS = 2_000_000  # fits at a time, to bound the memory


def excess_evidence(
    features: np.ndarray, responses: np.ndarray, types: np.ndarray, censored: np.ndarray | None = None
) -> np.ndarray:
    """(feature, 2, drug): the log likelihood ratio of the best shuffles, less what normal noise would give.

    The first row is for a marker of that drug alone, which is judged given the other drugs, and the second
    for a shared one. `features` is (feature, line), `responses` and `censored` are (drug, line), and `types`
    is (line,) codes. It is infinite for a feature that is the same in all of a drug's lines.
    """
    excess, residuals, tests = np.zeros((len(features), 2, len(responses))), np.zeros(responses.shape), []
    sizes = np.einsum("ji,ji->i", features, features).astype(np.float32)
    for d, values in enumerate(responses):
        # In an order of their own, the lines get the same shuffles however the table was sorted.
        lines = np.lexsort([sizes, values.astype(np.float32)])[: np.count_nonzero(~np.isnan(values))]
        strata = _strata(types[lines])
        filled = values[lines] if censored is None else _uncensored(values[lines], censored[d, lines])
        residuals[d, lines] = _within(filled, strata)
        tests.append((lines, strata))
    own = _given_the_others(residuals)
    for d, (lines, strata) in enumerate(tests):
        noises = [own[d, lines], residuals[d, lines]][: len(responses)]
        shuffled = _shuffled(np.array(noises), strata)
        step = _BLOCK_CELLS // (2 * _BATCHES * shuffled.shape[2])
        for start in range(0, len(features), step):
            block = features[start : start + step].astype(np.float32)[:, lines]
            varies = (block != block[:, :1]).any(axis=1)[:, None]
            excess[start : start + step, :, d] = np.where(varies, _excess(block, shuffled, strata), np.inf)
    return excess


def _strata(types: np.ndarray) -> np.ndarray:
    """(stratum, line) zeros and ones."""
    codes = pd.factorize(types)[0]
    codes, names = pd.factorize(np.where(np.bincount(codes)[codes] < _FEWEST_LINES, -1, codes))
    return (np.arange(len(names))[:, None] == codes).astype(np.float32)


def _uncensored(values: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Censored values where a normal would put them. A pile at a cap would make the other tail seem long."""
    if not sides.any() or np.count_nonzero(sides == 0) < 2:
        return values
    scores = ndtri(rankdata(values) / (len(values) + 1))
    design = np.column_stack([np.ones(len(scores)), scores])
    expected = design @ np.linalg.lstsq(design[sides == 0], values[sides == 0])[0]
    return np.where(sides * (expected - values) > 0, expected, values)


def _within(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """(..., line) less each stratum's mean."""
    return values - (values @ strata.T / strata.sum(axis=1)) @ strata


def _unit(values: np.ndarray) -> np.ndarray:
    """(..., line) at length one, unless it is zero."""
    return values / np.maximum(np.linalg.norm(values, axis=-1, keepdims=True), 1e-30)


def _given_the_others(residuals: np.ndarray) -> np.ndarray:
    """(drug, line): each drug's residuals from a regression on the others', up to a factor."""
    standard = _unit(residuals)
    return np.linalg.solve(standard @ standard.T + 1e-3 * np.eye(len(standard)), standard)  # drugs may repeat


def _shuffled(noises: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """(noise, batch, shuffle, line), each of length one."""
    n, codes = strata.shape[1], np.arange(len(strata)) @ strata
    keys = np.random.default_rng(0).random(
        (_BATCHES, np.clip(_BATCH_PAIRS // max(n * n, 1), *_BATCH_LIMITS), n)
    )
    orders = np.argsort(codes + keys)[..., np.argsort(np.argsort(codes, kind="stable"))]
    return _unit(_within(noises, strata)).astype(np.float32)[:, orders]


def _excess(features: np.ndarray, shuffled: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """(feature, noise)"""
    *shape, n = shuffled.shape
    fits = _unit(_within(features, strata)) @ shuffled.reshape(int(np.prod(shape)), n).T
    best = np.abs(fits, out=fits).reshape(len(features), *shape).max(axis=3).astype(float)
    reached = -max(n - len(strata) - 1, 0) * np.log(np.maximum(1 - best**2, 1e-12)).mean(axis=2)
    return np.maximum(reached - _best_under_normal(shape[2]), 0.0) / 2


@cache
def _best_under_normal(count: int) -> float:
    """The mean of the largest of so many squared normals."""
    return float(chdtri(1, 1 - ((np.arange(200) + 0.5) / 200) ** (1 / count)).mean())

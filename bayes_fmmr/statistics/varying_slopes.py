"""Score tests of one regression's residuals for slopes that vary, which cost far less than a mixture.

They use normal scores within each type, so noise of any shape and spread passes if the features play no part
in it. X is (line, feature), `sizes` (feature,) holds the squared effects of standardised features,
`residuals` is (line, drug) with NaN where untested, and `types` (line,) holds codes.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri
from scipy.stats import rankdata

from bayes_fmmr.statistics.regression import centred, indicators, varies

_LEADING = 10  # features: a slope that varies seldom averages zero, so these are tested more closely
_BLOCK = 512  # features at a time, which spares copies of a genome
_LEVELS = 8  # bands of the fitted response, within which lines are taken to spread alike


def between_lines(X: np.ndarray, sizes: np.ndarray, residuals: np.ndarray, types: np.ndarray) -> float:
    """The p-value that lines spread no more where features are far out. They would if slopes differed."""
    used = ~np.isnan(residuals).all(axis=1)
    T = indicators(types[used])
    tested = ~np.isnan(residuals[used])
    white = _whitened(centred(np.nan_to_num(residuals[used]), T))
    spread = _scores_within(np.sum(tested * white**2, axis=1) / tested.sum(axis=1), T)

    def p_values(far: np.ndarray) -> np.ndarray:
        far = centred(far, T)
        return ndtr(-(spread @ far) / (np.linalg.norm(far, axis=0) + 1e-9))

    each = np.ones(X.shape[1])
    together = np.zeros((len(T), 1))
    for columns, block in _blocks(X, used):
        far = np.square(block - block.mean(axis=0))
        far /= far.mean(axis=0) + 1e-100
        each[columns] = p_values(far)
        together += far @ sizes[columns, None]
    return _least(p_values(together), each, sizes)


def between_types(
    X: np.ndarray, sizes: np.ndarray, residuals: np.ndarray, types: np.ndarray, fitted: np.ndarray
) -> float:
    """The p-value that all types have the same slopes, on each feature and on `fitted` (line, drug)."""
    each = np.ones((X.shape[1], residuals.shape[1]))
    together = np.ones(residuals.shape[1])
    for d, residual in enumerate(residuals.T):
        T = indicators(types[used := ~np.isnan(residual)])
        scores = _scores_within(residual[used], T)
        together[d] = cochran_p_values(fitted[used, d, None], scores, T)[0]
        for columns, block in _blocks(X, used):
            each[columns, d] = cochran_p_values(block, scores, T)
    return _least(together, each, sizes)


def within_levels(residuals: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """(line, drug) normal scores among the lines of like `fitted` (line, drug), which all spread alike."""
    scores = np.full(residuals.shape, np.nan)
    for d, residual in enumerate(residuals.T):
        used = ~np.isnan(residual)
        levels = (rankdata(fitted[used, d]) - 1) * _LEVELS // used.sum()
        scores[used, d] = _scores_within(residual[used], indicators(levels.astype(int)))
    return scores


def cochran_p_values(X: np.ndarray, y: np.ndarray, T: np.ndarray) -> np.ndarray:
    """(feature,) of Cochran's Q for the slopes within types T (line, type). y (line,) has unit variance."""
    within = centred(X, T)
    score = (T.T * y) @ within
    information = T.T @ within**2
    informed = varies(X, T)
    score = score * informed
    information = np.where(informed, information, 1e-100)
    q = np.sum(score**2 / information, axis=0) - score.sum(axis=0) ** 2 / information.sum(axis=0)
    return chdtrc(np.maximum(informed.sum(axis=0) - 1, 1), np.maximum(q, 0.0))


def _least(together: np.ndarray, each: np.ndarray, sizes: np.ndarray) -> float:
    """Bonferroni's rule, with equal shares for the features together, the leading ones, and all of them."""
    families = together, each[np.argsort(-sizes, kind="stable")[:_LEADING]], each
    return min(1.0, len(families) * min(float(p.min() * p.size) for p in families))


def _blocks(X: np.ndarray, lines: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    for start in range(0, X.shape[1], _BLOCK):
        yield (columns := slice(start, start + _BLOCK)), X[:, columns][lines]


def _whitened(values: np.ndarray) -> np.ndarray:
    """(line, drug) with uncorrelated columns, each as near its own as can be."""
    left, lengths, right = np.linalg.svd(values / (values.std(axis=0) + 1e-100), full_matrices=False)
    return (left * (lengths > 1e-8)) @ right


def _scores_within(values: np.ndarray, T: np.ndarray) -> np.ndarray:
    """(line,) with a mean of zero and a variance of one within each type."""
    scores = np.zeros(len(values))
    for lines in T.T > 0:
        if np.ptp(own := ndtri(rankdata(values[lines]) / (lines.sum() + 1))):
            scores[lines] = (own - own.mean()) / own.std(ddof=1)
    return scores

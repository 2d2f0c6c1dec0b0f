"""A compound beside the drugs of another screen: which are like it, and which blend of them is most like."""

import numpy as np
from scipy.special import logsumexp, softmax

from bayes_fmmr.statistics.regression import ratio

_RATIOS = np.geomspace(0.1, 1000, 9)  # of the variance that the blend explains to the rest; equally likely
_FOLDS = 10
_MANY_DRUGS = 10  # the mean of fewer says more of their own mechanisms than of a line's general sensitivity


def log_odds_of_likeness(drugs: np.ndarray, responses: np.ndarray) -> float:
    """The Bayes factor for some one of `drugs` (line, drug) going with the `responses` (line,), against none.

    Under Zellner's prior, a like drug is expected to explain a quarter as much variance as it leaves.
    """
    n, g = len(responses), len(responses) / 4
    each = -(n - 1) / 2 * np.log1p(-_squared_correlations(drugs, responses) * g / (1 + g)) - np.log1p(g) / 2
    return float(logsumexp(each) - np.log(len(each)))


def blend(drugs: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """(drug,) the weights of a ridge regression of `responses` (line,) on `drugs` (line, drug).

    Half of the prior variance goes to all drugs by their squared correlations, and half to the one drug that
    is likeliest to be the same as the compound.
    """
    drugs = drugs - drugs.mean(axis=0)
    y = responses - responses.mean()
    n = len(responses)
    squares = np.einsum("id,id->d", drugs, drugs)
    r2 = _squared_correlations(drugs, y)
    if not r2.any():
        return np.zeros(len(r2))
    variances = r2 / r2.sum() + softmax(-n / 2 * np.log1p(-r2))
    spreads = np.sqrt(variances * n / (variances @ squares))
    axes, values, right = np.linalg.svd(drugs * spreads, full_matrices=False)
    rotated = y @ axes
    totals = 1 + _RATIOS[:, None] * values**2
    unexplained = y @ y - (1 - 1 / totals) @ rotated**2
    chances = softmax(-0.5 * np.log(totals).sum(axis=1) - (n - 1) / 2 * np.log(unexplained))
    return spreads * (chances @ (_RATIOS[:, None] * values / totals) * rotated @ right)


def held_out_blends(drugs: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """(line, drug): for each line, a blend that was found without it."""
    folds = np.argsort(np.argsort(responses, kind="stable")) % _FOLDS
    blends = np.empty(drugs.shape)
    for fold in np.unique(folds):
        blends[folds == fold] = blend(drugs[folds != fold], responses[folds != fold])
    return blends


def correlations(drugs: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(drug,) each: the lines that have both, the correlation, and that beyond general sensitivity.

    `drugs` (line, drug) are standard scores and `responses` (line,) any; both have NaN for gaps. A line's
    general sensitivity is its mean over the other drugs. Among few drugs it is left in.
    """
    tested = ~np.isnan(drugs)
    both = tested & ~np.isnan(responses)[:, None]
    drugs = np.nan_to_num(drugs)
    general = ratio(drugs.sum(axis=1, keepdims=True) - drugs, tested.sum(axis=1, keepdims=True) - tested)
    x, y, g = (
        both * (values - ratio((both * values).sum(axis=0), both.sum(axis=0)))
        for values in (drugs, np.nan_to_num(responses)[:, None], general * (drugs.shape[1] >= _MANY_DRUGS))
    )

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("id,id->d", a, b)

    pairs = (x, y), tuple(values - g * ratio(dot(values, g), dot(g, g)) for values in (x, y))
    plain, partial = (ratio(dot(a, b), np.sqrt(dot(a, a) * dot(b, b))).clip(-1, 1) for a, b in pairs)
    return both.sum(axis=0), plain, partial


def _squared_correlations(drugs: np.ndarray, responses: np.ndarray) -> np.ndarray:
    drugs = drugs - drugs.mean(axis=0)
    y = responses - responses.mean()
    return np.minimum(ratio(np.square(y @ drugs), np.einsum("id,id->d", drugs, drugs) * (y @ y)), 1 - 1e-9)

"""Telling what several drugs' residuals share from each one's own noise, by a Bayesian factor model.

residual[line, drug] = scores[line] . loadings[:, drug] + noise. A factor that is not needed shrinks away.
"""

import numpy as np

from bayes_fmmr.statistics.censored import draw_beyond

_MOST_FACTORS = 60
_WARM_UP, _THIN = 100, 2
_NOISE_LINES, _NOISE_SHARE = 4, 0.5  # the prior on a drug's noise: so many lines, this share of its variance
_FACTOR_DRUGS, _FACTOR_SHARE = 1, 0.01  # the same for a factor's loadings


def shared_parts(
    responses: np.ndarray, fitted: np.ndarray, sides: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`count` draws (draw, line, drug) of the responses without their noise, and (drug,) the noise's SD.

    `responses` (line, drug) has NaN for gaps, and `sides` marks its limits. `fitted` holds draws of their
    means, which the sweeps take in turn. Two drugs cannot show more than one factor, and so on: further ones
    could each copy a drug's noise.
    """
    (n, q) = responses.shape
    gaps = np.isnan(responses)
    limits = sides != 0
    residuals = np.where(gaps, 0.0, responses - fitted.mean(axis=0))
    tested = np.maximum(np.sum(~gaps, axis=0), 1)
    scale = np.sqrt(np.sum(residuals**2, axis=0) / tested).clip(1e-12)
    k = min(q // 2, n // 4, _MOST_FACTORS)
    scores = np.sqrt(n) * np.linalg.svd(residuals / scale, full_matrices=False)[0][:, :k]
    loadings = scores.T @ (residuals / scale) / n
    shared = scores @ loadings
    noise = np.full(q, _NOISE_SHARE)
    sizes = np.mean(loadings**2, axis=1) + 1e-6
    draws = np.empty((count, n, q), np.float32)
    noises = np.empty((count, q))
    for sweep in range(-_WARM_UP, _THIN * count):
        means = fitted[sweep // _THIN % len(fitted)]
        sd = np.broadcast_to(np.sqrt(noise), (n, q))
        values = (responses - means) / scale
        values[gaps] = shared[gaps] + sd[gaps] * rng.standard_normal(np.count_nonzero(gaps))
        values[limits] = draw_beyond(values[limits], sides[limits], shared[limits], sd[limits], rng)
        weighted = loadings / noise
        root = np.linalg.inv(np.linalg.cholesky(np.eye(k) + weighted @ loadings.T))
        scores = (values @ weighted.T @ root.T + rng.standard_normal((n, k))) @ root
        scaled = scores * np.sqrt(sizes)  # in its eigenvectors, every drug's regression is diagonal
        lengths, turn = np.linalg.eigh(scaled.T @ scaled)
        precision = 1 + lengths[:, None] / noise
        turned = turn.T @ (scaled.T @ values) / noise / precision
        loadings = (
            np.sqrt(sizes)[:, None] * turn @ (turned + rng.standard_normal((k, q)) / np.sqrt(precision))
        )
        shared = scores @ loadings
        squares = np.sum((values - shared) ** 2, axis=0, where=~gaps)
        noise = (squares + _NOISE_LINES * _NOISE_SHARE) / rng.chisquare(tested + _NOISE_LINES)
        sizes = (np.sum(loadings**2, axis=1) + _FACTOR_DRUGS * _FACTOR_SHARE) / rng.chisquare(
            q + _FACTOR_DRUGS, k
        )
        if sweep >= 0 and not sweep % _THIN:
            draws[sweep // _THIN], noises[sweep // _THIN] = means + scale * shared, noise
    return draws, scale * np.sqrt(noises.mean(axis=0))

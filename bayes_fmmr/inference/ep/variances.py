"""Steps toward the posterior mode of the covariances, and the posterior of the groupings' scales.

A covariance moves as A exp(S) A', for a root A and a symmetric S. It then stays positive, and its mode is
that of the logarithm, which for a variance is near the posterior mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax

from bayes_fmmr.model import marker_prior as markers
from bayes_fmmr.model.marker_prior import MarkerPrior
from bayes_fmmr.model.priors import EFFECT_LOG_SD, LKJ_SHAPE, NOISE_LOG_SD

SCALES = markers.TYPE_MEDIAN * np.exp(markers.TYPE_LOG_SD * np.linspace(-3.5, 5.0, 69))
_LONGEST_STEP = 1.2  # in the logarithm of a variance
_GRID = np.linspace(-5.0, 5.0, 101)  # in SDs


@dataclass(frozen=True)
class Step:
    """Fisher scoring's step in S, for the noise and for the background, and the posterior about the mode."""

    change: np.ndarray  # (2, q, q)
    errors: np.ndarray  # (2, q, q) the posterior's SDs off the diagonals
    root: np.ndarray  # (2 q, 2 q) of the covariance of the two diagonals
    scale_gradient: float  # the likelihood's, in the mean of the background's diagonal
    scale_precision: float  # the prior's
    size: float = 0.0  # the root mean square of the variances' changes, in the likelihood's standard errors

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(2, draw, q, q) by Laplace's approximation, with the skew of the background's scale put back."""
        q = self.change.shape[1]
        upper = np.triu(rng.standard_normal((2, count, q, q)), 1) * self.errors[:, None]
        diagonals = self.root @ rng.standard_normal((2 * q, count))
        scales = diagonals[q:].mean(axis=0)
        diagonals[q:] += self._skewed(scales) - scales
        return upper + upper.swapaxes(2, 3) + diagonals.reshape(2, q, count, 1).swapaxes(1, 2) * np.eye(q)

    def _skewed(self, scales: np.ndarray) -> np.ndarray:
        """The same quantiles under a likelihood that is normal in the variance, and not in its logarithm.

        Lines that hardly show a background still rule out a large one.
        """
        sd = np.linalg.norm(self.root[self.change.shape[1] :].mean(axis=0))
        information = max(sd**-2 - self.scale_precision, 0.0)
        grid = sd * _GRID
        growth = np.expm1(grid)
        log_density = self.scale_gradient * (growth - grid) - information * growth**2 / 2
        chances = softmax(log_density - self.scale_precision * grid**2 / 2)
        return np.interp(ndtr(scales / sd), chances.cumsum() - chances / 2, grid)


def half_exponential(change: np.ndarray, longest: float = np.inf) -> np.ndarray:
    """exp(change / 2), for one `change` or a stack of them, with its eigenvalues cut to `longest`."""
    values, vectors = np.linalg.eigh(change)
    return vectors * np.exp(0.5 * np.clip(values, -longest, longest))[..., None, :] @ vectors.mT


def moved(root: np.ndarray, change: np.ndarray) -> np.ndarray:
    """root exp(change) root', after a step of limited length."""
    half = root @ half_exponential(change, _LONGEST_STEP)
    return half @ half.T


def background_scale(
    prior: MarkerPrior, noise: np.ndarray, background: np.ndarray
) -> tuple[np.ndarray, float]:
    """The mean and SD of log tau, given the product tau² Psi or a stack of them."""
    excess = _effect_excess(prior, noise, background)
    variance = 1 / (excess.shape[-1] / EFFECT_LOG_SD**2 + 1 / markers.BACKGROUND_LOG_SD**2)
    mean = np.log(markers.BACKGROUND_MEDIAN) + variance * excess.sum(axis=-1) / EFFECT_LOG_SD**2
    return mean, np.sqrt(variance)


def covariance_step(
    prior: MarkerPrior, roots: np.ndarray, gradients: np.ndarray, information: np.ndarray, n_markers: float
) -> Step:
    """For the noise and the background, whose `roots` and the likelihood's `gradients` in S are (2, q, q).

    `information` (q, q, 2, 2) is the likelihood's, for each entry off the diagonal.
    """
    q = roots.shape[1]
    scale_gradient = np.trace(gradients[1])
    gradients = gradients + roots.transpose(0, 2, 1) @ _prior_gradients(prior, roots) @ roots
    pseudo_lines = q - 1 + 2 * LKJ_SHAPE  # the LKJ prior acts like so many lines without correlation
    on_shape = np.diag([pseudo_lines, pseudo_lines + n_markers])
    covariance = np.linalg.inv(information + on_shape)
    change = np.einsum("wvkl,lwv->kwv", covariance, 2 * gradients)
    errors = np.sqrt(np.einsum("wvkk->kwv", covariance))
    # On the diagonal that prior holds only the differences, and the log-normal priors hold the mean.
    mean = np.full((q, q), 1 / q)
    scale_precisions = [q / NOISE_LOG_SD**2, 1 / (markers.BACKGROUND_LOG_SD**2 + EFFECT_LOG_SD**2 / q)]
    precision = np.einsum("wwkl,wv->kwlv", information, np.eye(q)).reshape(2 * q, 2 * q) / 2
    precision += np.kron(on_shape, np.eye(q) - mean) / 2
    precision += np.kron(np.diag(scale_precisions), mean) / (4 * q)
    covariance = np.linalg.inv(precision)
    diagonal = (slice(None), np.arange(q), np.arange(q))
    change[diagonal] = (covariance @ gradients[diagonal].ravel()).reshape(2, q)
    distance = np.einsum("kw,wwkl,lw->", change[diagonal], information, change[diagonal]) / 2
    size = float(np.sqrt(distance / (2 * q)))
    return Step(change, errors, np.linalg.cholesky(covariance), scale_gradient, scale_precisions[1] / 4, size)


def marker_gradient(covariance: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """(drug, drug) the gradient in Psi of the log density of the markers' `effects` (marker, drug).

    Only their directions count, since each has a size of its own (Tyler 1987).
    """
    marked = effects != 0
    pairs = marked[:, :, None] & marked[:, None]
    precisions = np.linalg.inv(np.where(pairs, covariance, np.eye(len(covariance)))) * pairs
    pulls = np.einsum("jde,je->jd", precisions, effects)
    weights = marked.sum(axis=1) / np.sum(pulls * effects, axis=1)
    return 0.5 * (pulls.T * weights @ pulls - precisions.sum(axis=0))


def grouping_posterior(
    slab: np.ndarray, score: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chances of a grouping's SCALES, and two variances (level,) of normal priors that stand for them.

    The first gives each level its posterior mean, and draws corrected from the second have its variance.
    `score` and `information` (component, level) are each level's likelihood, given the other levels' priors.
    """
    variances = slab[:, None, None] * np.outer(SCALES, markers.TYPE_SIZES) ** 2  # (level, scale, size)
    widening = 1 + information[..., None, None] * variances
    each = 0.5 * np.sum(score[..., None, None] ** 2 * variances / widening - np.log(widening), axis=0)
    each += np.log(markers.TYPE_SHARES)
    log_prior = -0.5 * (np.log(SCALES / markers.TYPE_MEDIAN) / markers.TYPE_LOG_SD) ** 2
    chances = softmax(log_prior + np.logaddexp.reduce(each, axis=2).sum(axis=0))
    weights = softmax(each, axis=2) * chances[:, None]
    for_means = np.average(variances, axis=(1, 2), weights=weights / widening.mean(axis=0))
    given_size = variances / widening
    first, second = (np.sum(weights * given_size**power, axis=(2, 3)) for power in (1, 2))
    posterior = first + score**2 * (second - first**2)
    for_draws = posterior * (1 + information * for_means) ** 2 - information * for_means**2
    return chances, for_means, np.maximum(for_draws.mean(axis=0), for_means)


def _effect_excess(prior: MarkerPrior, noise: np.ndarray, background: np.ndarray) -> np.ndarray:
    """(..., drug) the log of each scale of the background, less its prior mean."""
    scales = np.linalg.diagonal(prior.unmixing @ background @ prior.unmixing.T)
    return 0.5 * np.log(scales / np.linalg.diagonal(noise)) - np.log(markers.BACKGROUND_MEDIAN)


def _prior_gradients(prior: MarkerPrior, roots: np.ndarray) -> np.ndarray:
    """(2, drug, drug) in Sigma and in tau² Psi, of the log prior density of their logarithms."""
    noise, background = roots @ roots.transpose(0, 2, 1)
    q, unmixed = len(noise), prior.unmixing @ background @ prior.unmixing.T
    spread = EFFECT_LOG_SD**2 * np.eye(q) + markers.BACKGROUND_LOG_SD**2
    on_effects = -np.linalg.solve(spread, _effect_excess(prior, noise, background))
    on_noise = -np.log(np.sqrt(np.diag(noise)) / prior.noise_median) / NOISE_LOG_SD**2 - on_effects

    def gradient(covariance: np.ndarray, on_log_scales: np.ndarray) -> np.ndarray:
        pseudo_lines = q - 1 + 2 * LKJ_SHAPE
        by_scales = np.diag((on_log_scales - pseudo_lines) / np.diag(covariance))
        return 0.5 * (pseudo_lines * np.linalg.inv(covariance) + by_scales)

    precision = np.linalg.inv(noise)
    by_noise = gradient(noise, on_noise) + 0.5 * precision * prior.noise_guard @ precision
    return np.array([by_noise, prior.unmixing.T @ gradient(unmixed, on_effects) @ prior.unmixing])

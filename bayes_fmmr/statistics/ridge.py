"""Ridge regression between lines: the dense background, integrated out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from bayes_fmmr.statistics.regression import ratio

FLAT = 10.0  # the prior SD, in noise SDs, of an effect that is meant to be free


def narrowed(columns: np.ndarray) -> np.ndarray:
    """(line, axis) with no more axes than lines, and the same products between lines as `columns`."""
    if columns.shape[1] <= len(columns):
        return columns.astype(float)
    products = (columns @ columns.T).astype(float)
    rounding = 1e-5 * np.trace(products) / len(products) + 1e-300
    return cholesky(products + rounding * np.eye(len(products)), lower=True)


@dataclass(frozen=True)
class Ridge:
    """Responses (line, ...) are `columns` (line, axis) times standard normal effects, plus noise.

    `weights` (line,) is the precision of the noise, and zero for a line whose response is not to be used.
    """

    columns: np.ndarray
    weights: np.ndarray

    @cached_property
    def _root(self) -> np.ndarray:
        """(line, axis): its products are the posterior covariance of the lines' means."""
        used = self.columns[self.weights > 0] * np.sqrt(self.weights[self.weights > 0, None])
        factor = cholesky(used.T @ used + np.eye(used.shape[1]), lower=True)
        return solve_triangular(factor, self.columns.T, lower=True, check_finite=False).T

    @cached_property
    def _variances(self) -> np.ndarray:
        return np.einsum("ia,ia->i", self._root, self._root)

    @property
    def leverages(self) -> np.ndarray:
        return self._variances * self.weights

    @property
    def held_out_variances(self) -> np.ndarray:
        """(line,) of each line's mean, given the other lines."""
        return self._variances / (1 - self.leverages)

    def fitted(self, responses: np.ndarray) -> np.ndarray:
        return self._root @ (self._root.T @ (responses.T * self.weights).T)

    def held_out(self, responses: np.ndarray) -> np.ndarray:
        """Each line's mean, given the responses of the others."""
        return ((self.fitted(responses).T - self.leverages * responses.T) / (1 - self.leverages)).T

    def scores(self, responses: np.ndarray) -> np.ndarray:
        """The inverse of the lines' whole covariance, times the responses."""
        return ((responses - self.fitted(responses)).T * self.weights).T

    def score_statistics(self, candidates: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """(candidate,) z for adding each of `candidates` (line, candidate) alone, with a free effect.

        The variance is the model's, scaled to the held-out errors. It is raised where the lines that weigh
        most have larger errors than the rest, as the few far responders of a real screen do.
        """
        used, scores, directions = self.weights > 0, self.scores(responses), self.scores(candidates)
        precisions = (self.weights * (1 - self.leverages))[used]
        errors = np.square(scores[used] / precisions)
        scale = np.mean(errors * precisions)
        excess = (errors - scale / precisions) @ np.square(directions[used])
        variances = scale * np.einsum("ij,ij->j", candidates, directions) + np.maximum(excess, 0.0)
        return ratio(scores @ candidates, np.sqrt(np.maximum(variances, 0.0)))

"""Ridge regression between lines: the dense background integrated out, and penalties by leave-one-out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from bayes_fmmr.statistics.regression import ratio

FLAT = 10.0  # the prior SD, in noise SDs, of an effect that is meant to be free
_PENALTIES = 10.0 ** np.array([-2, -1, -0.5, 0, 0.5, 1, 3])  # for each feature; the last leaves only the mean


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

    def held_out(self, responses: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
        """Each line's mean, given the responses of the others, or of all but its unit's. Those are codes."""
        fitted = self.fitted(responses)
        means = ((fitted.T - self.leverages * responses.T) / (1 - self.leverages)).T
        for unit in () if units is None else np.flatnonzero(np.bincount(units) > 1):
            lines = units == unit
            hat = self._root[lines] @ self._root[lines].T * self.weights[lines]
            means[lines] = np.linalg.solve(np.eye(len(hat)) - hat, fitted[lines] - hat @ responses[lines])
        return means

    def scores(self, responses: np.ndarray) -> np.ndarray:
        """The inverse of the lines' whole covariance, times the responses."""
        return ((responses - self.fitted(responses)).T * self.weights).T

    def score_statistics(self, candidates: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """(candidate,) z for adding each of `candidates` (line, candidate) alone, with a free effect.

        The variance is the model's, scaled to the held-out errors. It is raised where the lines that weigh
        most have larger errors than the rest, as the few far responders of a real screen do.
        """
        used = self.weights > 0
        scores = self.scores(responses)
        directions = self.scores(candidates)
        precisions = (self.weights * (1 - self.leverages))[used]
        errors = np.square(scores[used] / precisions)
        scale = np.mean(errors * precisions)
        excess = (errors - scale / precisions) @ np.square(directions[used])
        variances = scale * np.einsum("ij,ij->j", candidates, directions) + np.maximum(excess, 0.0)
        return ratio(scores @ candidates, np.sqrt(np.maximum(variances, 0.0)))


def tuned_ridge(
    axes: np.ndarray, squares: np.ndarray, targets: np.ndarray, penalties: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Kernel ridge regressions of `targets` (line, target), each with its best penalty by leave-one-out.

    The kernel has the eigenvectors `axes` (line, axis) and the eigenvalues `squares`. Gives the penalties,
    and (line, target) the left-out residuals and the dual coefficients.
    """
    along = axes.T @ targets

    def left_out(penalty: np.ndarray) -> np.ndarray:
        shares = squares[:, None] / (squares[:, None] + penalty)
        return (targets - axes @ (shares * along)) / (1 - axes**2 @ shares)

    best = penalties[np.argmin([np.square(left_out(penalty)).sum(axis=0) for penalty in penalties], axis=0)]
    return best, left_out(best), axes @ (along / (squares[:, None] + best))


def impute(known: np.ndarray, wanted: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ridge regressions of `wanted` (line, wanted) on `known` (line, known), each with its own penalty.

    Gives the predictions at `new` (new line, known), within the range seen, and their leave-one-out RMSE.
    """
    centre = known.mean(axis=0, dtype=float)
    factors = ratio(1.0, known.std(axis=0, dtype=float))
    known = (known - centre) * factors
    if known.shape[1] > len(known):  # several times quicker for a genome
        squares, axes = np.linalg.eigh(known @ known.T)
    else:
        axes, lengths, _ = np.linalg.svd(known, full_matrices=False)
        squares = lengths**2
    mean = wanted.mean(axis=0, dtype=float)
    axes = np.column_stack(
        [axes, np.full(len(axes), len(axes) ** -0.5)]
    )  # the intercept, which is not shrunk
    _, residuals, duals = tuned_ridge(axes, np.append(squares, 1e30), wanted - mean, _PENALTIES * len(centre))
    predicted = mean + np.linalg.multi_dot([(new - centre) * factors, known.T, duals])
    return predicted.clip(wanted.min(axis=0), wanted.max(axis=0)), np.sqrt(np.mean(residuals**2, axis=0))

"""Features that new lines lack, from those that they have."""

import numpy as np

_PENALTIES = 10.0 ** np.array(
    [-2, -1, -0.5, 0, 0.5, 1, 3]
)  # for each known feature; the last leaves only the mean


def impute(known: np.ndarray, wanted: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ridge regressions of `wanted` (line, wanted) on `known` (line, known), each with its own penalty.

    Gives the predictions at `new` (new line, known), within the range seen, and their leave-one-out RMSE.
    """
    centre, spread, mean = known.mean(axis=0), known.std(axis=0), wanted.mean(axis=0)
    factors = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
    known, new = (known - centre) * factors, (new - centre) * factors
    left, squares = _principal_axes(known)
    along, penalties = left.T @ (wanted - mean), _PENALTIES * known.shape[1]
    errors = []
    for penalty in penalties:
        shares = squares / (squares + penalty)
        leverages = 1 / len(known) + left**2 @ shares
        residuals = (wanted - mean - left * shares @ along) / (1 - leverages)[:, None]
        errors.append(np.mean(residuals**2, axis=0))
    weights = along / (squares[:, None] + penalties[np.argmin(errors, axis=0)])
    predicted = mean + np.linalg.multi_dot([new, known.T, left, weights])
    return predicted.clip(wanted.min(axis=0), wanted.max(axis=0)), np.sqrt(np.min(errors, axis=0))


def _principal_axes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors, and the squares of the singular values."""
    if values.shape[1] > len(values):  # several times quicker for a genome
        squares, left = np.linalg.eigh(values @ values.T)
        return left, np.maximum(squares, 0.0)
    left, singular, _ = np.linalg.svd(values, full_matrices=False)
    return left, singular**2

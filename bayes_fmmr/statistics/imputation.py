"""Features that new lines lack, from those that they have."""

import numpy as np

_PENALTIES = 10.0 ** np.arange(-3, 3.1, 0.5)  # for each known feature; the last leaves only the mean


def impute(known: np.ndarray, wanted: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ridge regressions of `wanted` (line, wanted) on `known` (line, known), each with its own penalty.

    Gives the predictions at `new` (new line, known), within the range seen, and their leave-one-out RMSE.
    """
    centre, spread, mean = known.mean(axis=0), known.std(axis=0), wanted.mean(axis=0)
    factors = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
    left, singular, right = np.linalg.svd((known - centre) * factors, full_matrices=False)
    along, penalties = left.T @ (wanted - mean), _PENALTIES * known.shape[1]
    errors = []
    for penalty in penalties:
        shares = singular**2 / (singular**2 + penalty)
        leverages = 1 / len(known) + left**2 @ shares
        residuals = (wanted - mean - left * shares @ along) / (1 - leverages)[:, None]
        errors.append(np.mean(residuals**2, axis=0))
    weights = along * singular[:, None] / (singular[:, None] ** 2 + penalties[np.argmin(errors, axis=0)])
    predicted = mean + (new - centre) * factors @ right.T @ weights
    return predicted.clip(wanted.min(axis=0), wanted.max(axis=0)), np.sqrt(np.min(errors, axis=0))

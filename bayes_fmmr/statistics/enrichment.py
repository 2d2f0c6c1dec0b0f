"""Whether a cluster's weight is larger among the lines of one cancer type than among the rest."""

import numpy as np
from scipy.special import ndtr

# Even steps in the arcsine are even steps in standard errors.
_WEIGHTS = np.sin(np.linspace(0, np.pi / 2, 402)[1:-1]) ** 2


def enrichment_p_values(membership: np.ndarray, weight: float, types: np.ndarray) -> np.ndarray:
    """(type,) one-sided, by the likelihood ratio of two weights against one. `types` is (type, line).

    `membership` (line,) is the probability of belonging when every line's prior is `weight`. A line that
    stays at its prior is no evidence either way, so a type gains nothing by being easy to classify.
    """
    weight = float(np.clip(weight, 1e-9, 1 - 1e-9))
    inside = membership[:, None] / weight
    outside = (1 - membership[:, None]) / (1 - weight)
    curves = np.log(_WEIGHTS * inside + (1 - _WEIGHTS) * outside)  # (line, weight)
    own = types @ curves
    others = own.sum(axis=0) - own
    # Each type gives up its likeliest member, which keeps the test's level in types of a few lines.
    own -= types.any(axis=1)[:, None] * curves[np.where(types, membership, -1.0).argmax(axis=1)]
    gain = np.maximum(own.max(axis=1) + others.max(axis=1) - (own + others).max(axis=1), 0.0)
    return ndtr(np.sign(others.argmax(axis=1) - own.argmax(axis=1)) * np.sqrt(2 * gain))

"""What chance alone gives among many tests."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import false_discovery_control


def chance_size(n_effects: int) -> float:
    """The standard errors that the largest of this many effects seldom passes when all are noise."""
    return float(np.sqrt(2 * np.log(2 * n_effects + 2)))


def q_values(p_values: ArrayLike) -> np.ndarray:
    """Benjamini and Hochberg's adjustment, over the tests that could be made."""
    adjusted = np.array(p_values, dtype=float)
    if (made := ~np.isnan(adjusted)).any():
        adjusted[made] = false_discovery_control(np.clip(adjusted[made], 0.0, 1.0))
    return adjusted

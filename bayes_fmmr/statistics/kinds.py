"""What kind of values a feature takes."""

import numpy as np


def is_binary(values: np.ndarray) -> np.ndarray:
    """(...,) whether each column of `values` (line, ...) is 0/1, but for gaps that were filled with a mean."""
    inside = (values.min(axis=0) >= 0) & (values.max(axis=0) <= 1)
    return inside & (2 * np.count_nonzero((values == 0) | (values == 1), axis=0) > len(values))

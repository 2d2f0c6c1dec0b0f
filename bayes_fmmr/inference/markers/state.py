"""What the kernels read and write.

The drugs have a basis A in which both covariances are diagonal: Sigma = A A' and Psi = A diag(ratios) A'.
*Whitened* values are in that basis. The lines have one too, the eigenvectors of the background's covariance.
*Rotated* values are in that, where the background is merely more noise and can be integrated out. With far
more lines than columns, only the *axes* that the columns span are kept: along the rest there is only noise.
"""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.system.compiled import kernel, kernel_in_place

# Positions in `State.scalars`. The two between are as in the general sampler; each grouping has a scale.
BACKGROUND, LEVEL_SCALES = 0, 3


class Fixed(NamedTuple):
    design: np.ndarray  # (column, padded line), single precision like the next two
    rotated: np.ndarray  # (column, padded axis)
    eigenvectors: np.ndarray  # (padded axis, padded line)
    eigenvalues: np.ndarray  # (axis,)
    free: np.ndarray  # (layer, column) booleans
    first_feature: int
    neighbours: np.ndarray  # the columns that correlate with column j stand from offsets[j] to offsets[j + 1]
    offsets: np.ndarray
    pivots: np.ndarray  # (cluster, pattern); empty without overlap or intercepts


class State(NamedTuple):
    coefficients: np.ndarray  # (layer, column, drug): covariates and markers, whose marks are not zero
    variances: np.ndarray  # (covariate + 1,) of the prior on the intercept and the covariates, over Sigma
    sizes: np.ndarray  # (layer, column): zero, or one of MARKER_SIZES for a marker
    basis: np.ndarray  # (drug, drug)
    ratios: np.ndarray  # (drug,)
    shares: np.ndarray  # (2, source) of markers: in the common layer, and in the others
    sharing: np.ndarray  # (breadth,) the chances that a marker marks one drug, some, or all
    weights: np.ndarray  # (pattern,)
    tilts: np.ndarray  # (group + 1, pattern)
    scalars: np.ndarray
    background: np.ndarray  # (drug, line) its part of each line's mean
    unexplained: np.ndarray  # (drug, padded axis): background plus noise, whitened and rotated
    off_axes: np.ndarray  # (drug, drug): a square root of the whitened noise's scatter along the other axes
    rates: np.ndarray  # (layer, column): how often a sweep offers a feature to become a marker
    promise: np.ndarray  # (layer, column): the sum over its visits of the chance of being a marker


class Regression(NamedTuple):
    """One weighted regression for each whitened drug. The lines are either plain or rotated."""

    design: np.ndarray  # (column, padded line)
    members: np.ndarray  # (layer, padded line) zeros and ones
    weights: np.ndarray  # (drug, padded line)
    residuals: np.ndarray  # (drug, padded line)
    whitener: np.ndarray  # (drug, drug) the inverse of the basis


@kernel
def find_markers(sizes: np.ndarray, start: int, end: int) -> np.ndarray:
    """(marker, 2): the layer and column of each in the layers `start` to `end`, in a random order."""
    count = 0
    for k in range(start, end):
        for j in range(sizes.shape[1]):
            count += sizes[k, j] > 0.0
    found, count = np.empty((count, 2), np.int64), 0
    for k in range(start, end):
        for j in range(sizes.shape[1]):
            if sizes[k, j] > 0.0:
                place = int(np.random.random() * (count + 1))
                found[count, 0], found[count, 1] = found[place, 0], found[place, 1]
                found[place, 0], found[place, 1] = k, j
                count += 1
    return found


@kernel_in_place
def shift(regression: Regression, state: State, k: int, j: int, change: np.ndarray) -> None:
    """Add `change` (drug,) to the effects of column j in layer k, and keep the residuals current."""
    design, members, _, residuals, whitener = regression
    for d in range(len(change)):
        total = 0.0
        for e in range(len(change)):
            total += whitener[d, e] * change[e]
        step = np.float32(total)
        for i in range(design.shape[1]):
            residuals[d, i] -= step * members[k, i] * design[j, i]
        state.coefficients[k, j, d] += change[d]


@kernel_in_place
def count_marks(effects: np.ndarray) -> int:
    count = 0
    for d in range(len(effects)):
        count += effects[d] != 0.0
    return count


@kernel_in_place
def whitened(whitener: np.ndarray, coefficients: np.ndarray, k: int, j: int, d: int) -> float:
    total = 0.0
    for e in range(len(whitener)):
        total += whitener[d, e] * coefficients[k, j, e]
    return total

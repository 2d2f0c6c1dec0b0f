"""The arrays and small kernels that both samplers are built from.

Lines are padded to a multiple of `LANES` in single-precision arrays, with weight zero, so that loops over
them vectorise without a remainder.
"""

from typing import NamedTuple

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model.linalg import cholesky
from bayes_fmmr.model.observed import Observed, observe
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.compiled import kernel

LANES = 32
SLAB, DF, POOLING = range(3)  # positions in a state's `scalars`


class Latent(NamedTuple):
    """Drawn afresh in each sweep. Given these, the model is a weighted linear regression."""

    members: np.ndarray  # (layer, line) zeros and ones
    precisions: np.ndarray  # (line,) the mixing variable of Student noise; ones for normal noise
    residuals: np.ndarray  # (drug, line), with the missing responses imputed


def padded(values: np.ndarray) -> np.ndarray:
    """(row, line) in single precision, with zeros up to a multiple of `LANES` lines."""
    result = np.zeros((len(values), -(-values.shape[1] // LANES) * LANES), np.float32)
    result[:, : values.shape[1]] = values
    return result


def chain_observed(spec: Specification, arrays: Arrays) -> tuple[Observed, Observed]:
    """The responses as given, and a chain's own copy, in which it draws the censored ones."""
    responses, groups, patterns = arrays.responses, arrays.groups, spec.patterns
    given = observe(responses, groups, patterns, arrays.censored, arrays.ties)
    return given, observe(responses, groups, patterns, None, arrays.ties)


@kernel
def accept(log_ratio: float) -> bool:
    """Metropolis's rule. NaN is refused."""
    return log_ratio >= 0.0 or np.random.random() < np.exp(log_ratio)


@kernel
def draw_normal(information: np.ndarray, vector: np.ndarray) -> bool:
    """Replace `vector` by a draw from N(information^-1 vector, information^-1). False if that is singular."""
    factor, size = cholesky(information), len(vector)
    if not factor[size - 1, size - 1] > 0.0:
        return False
    for a in range(size):
        rest = vector[a]
        for c in range(a):
            rest -= factor[a, c] * vector[c]
        vector[a] = rest / factor[a, a]
    for a in range(size):
        vector[a] += np.random.standard_normal()
    for a in range(size - 1, -1, -1):
        solved = vector[a] / factor[a, a]
        vector[a] = solved
        for c in range(a):
            vector[c] -= factor[a, c] * solved
    return True

"""Factorisations for the kernels. On matrices this small, plain loops beat the cost of calling LAPACK."""

import numpy as np

from bayes_fmmr.system.compiled import kernel


@kernel
def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor. It holds NaN, and does not raise, if `matrix` is not positive definite."""
    size = len(matrix)
    factor = np.zeros((size, size))
    for a in range(size):
        for b in range(a + 1):
            rest = matrix[a, b]
            for c in range(b):
                rest -= factor[a, c] * factor[b, c]
            factor[a, b] = np.sqrt(rest) if a == b else rest / factor[b, b]
    return factor


@kernel
def invert_lower(factor: np.ndarray) -> np.ndarray:
    size = len(factor)
    inverse = np.zeros((size, size))
    for a in range(size):
        inverse[a, a] = 1.0 / factor[a, a]
        for b in range(a):
            total = 0.0
            for c in range(b, a):
                total += factor[a, c] * inverse[c, b]
            inverse[a, b] = -total / factor[a, a]
    return inverse


@kernel
def transpose(matrix: np.ndarray) -> np.ndarray:
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for a in range(matrix.shape[0]):
        for b in range(matrix.shape[1]):
            result[b, a] = matrix[a, b]
    return result


@kernel
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    result = np.zeros((left.shape[0], right.shape[1]))
    for a in range(left.shape[0]):
        for c in range(left.shape[1]):
            entry = left[a, c]
            for b in range(right.shape[1]):
                result[a, b] += entry * right[c, b]
    return result


@kernel
def sandwich(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """outer @ inner @ outer.T"""
    return product(product(outer, inner), transpose(outer))


@kernel
def invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    whitener = invert_lower(cholesky(matrix))
    log_determinant = 0.0
    for a in range(len(matrix)):
        log_determinant -= 2.0 * np.log(whitener[a, a])
    return product(transpose(whitener), whitener), log_determinant


@kernel
def eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors (in columns) of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return values, transpose(vectors.T)


@kernel
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """target[...] = source, which numba takes seconds to compile."""
    flat_target, flat_source = target.reshape(target.size), source.reshape(source.size)
    for i in range(len(flat_target)):
        flat_target[i] = flat_source[i]

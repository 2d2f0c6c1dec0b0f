"""Linear algebra for the kernels. The loops allocate nothing, and on small matrices beat calling LAPACK."""

import numpy as np

from bayes_fmmr.system.compiled import kernel, kernel_in_place, kernel_inline


@kernel_inline
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """In the precision of `left`, and over its length."""
    total = left.dtype.type(0)
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel_inline
def add_scaled(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """target += factor * source"""
    rounded = source.dtype.type(factor)
    for i in range(len(target)):
        target[i] += rounded * source[i]


@kernel_inline
def add_product(target: np.ndarray, factor: float, left: np.ndarray, right: np.ndarray) -> None:
    """target += factor * left * right"""
    rounded = left.dtype.type(factor)
    for i in range(len(target)):
        target[i] += rounded * left[i] * right[i]


@kernel_inline
def multiply(target: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """target[:] = left * right"""
    for i in range(len(target)):
        target[i] = left[i] * right[i]


@kernel_in_place
def add_outer(target: np.ndarray, factor: float, values: np.ndarray) -> None:
    """target += factor * np.outer(values, values)"""
    for d in range(len(values)):
        add_scaled(target[d], factor * values[d], values)


@kernel
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """target[...] = source, which numba takes seconds to compile."""
    flat_target = target.reshape(target.size)
    flat_source = source.reshape(source.size)
    for i in range(len(flat_target)):
        flat_target[i] = flat_source[i]


@kernel_in_place
def normalise(shares: np.ndarray) -> float:
    """Divide them by their sum, and return that."""
    total = 0.0
    for s in range(len(shares)):
        total += shares[s]
    for s in range(len(shares)):
        shares[s] /= total
    return total


@kernel
def sum_log1p(factor: float, values: np.ndarray) -> float:
    """The sum of log(1 + factor * values), by way of products, which spare most logarithms."""
    total = 0.0
    product = 1.0
    for i in range(len(values)):
        product *= 1.0 + factor * values[i]
        if not 1e-100 < product < 1e100:
            total += np.log(product)
            product = 1.0
    return total + np.log(product)


@kernel
def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor. It holds NaN, and does not raise, if `matrix` is not positive definite."""
    factor = np.zeros(matrix.shape)
    for a in range(len(matrix)):  # np.tril takes two seconds to compile
        for b in range(a + 1):
            factor[a, b] = matrix[a, b]
    factorise(factor)
    return factor


@kernel_in_place
def factorise(matrix: np.ndarray) -> None:
    """Replace the lower triangle by its Cholesky factor."""
    for a in range(len(matrix)):
        for b in range(a + 1):
            rest = matrix[a, b]
            for c in range(b):
                rest -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = np.sqrt(rest) if a == b else rest / matrix[b, b]


@kernel_in_place
def solve_lower(factor: np.ndarray, vector: np.ndarray) -> None:
    """Replace `vector` by factor^-1 vector."""
    for a in range(len(vector)):
        vector[a] = (vector[a] - dot(vector[:a], factor[a])) / factor[a, a]


@kernel
def invert_lower(factor: np.ndarray) -> np.ndarray:
    inverse = np.zeros(factor.shape)
    for a in range(len(factor)):
        inverse[a, a] = 1.0 / factor[a, a]
        for b in range(a):
            for c in range(b + 1):
                inverse[a, c] -= factor[a, b] * inverse[a, a] * inverse[b, c]
    return inverse


@kernel
def invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    whitener = invert_lower(cholesky(matrix))
    log_determinant = 0.0
    for a in range(len(matrix)):
        log_determinant -= 2.0 * np.log(whitener[a, a])
    return whitener.T @ whitener, log_determinant


@kernel
def sandwich(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    return outer @ inner @ outer.T

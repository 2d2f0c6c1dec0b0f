"""One weighted regression whose background and covariates are integrated out.

Its responses have the covariance V = diag(1 / weights) + variance K + T' diag(term variances) T, for the
kernel K and the terms T. All that is asked of it follows from R, the inverse of V. Vectors are rows.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, cholesky, eigvalsh, lapack, solve_triangular

_FEW_FEATURES = 0.55  # for each line; below this, the features' space takes fewer operations than the lines'


class Inverse(ABC):
    """The inverse of diag(1 / weights) + variance K."""

    diagonal: np.ndarray

    @abstractmethod
    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """(vector, line) times the inverse."""

    @abstractmethod
    def quadratic(self, vectors: np.ndarray) -> np.ndarray:
        """(vector,) the quadratic form of each."""


class Kernel(ABC):
    """The covariance between lines of a background of variance one, in single precision."""

    @staticmethod
    def of(root: np.ndarray) -> "Kernel":
        """The kernel root' root, from `root` (feature, line)."""
        few_features = len(root) < _FEW_FEATURES * root.shape[1]
        return _Factored(root) if few_features else _Dense(root.T @ root)

    @property
    @abstractmethod
    def eigenvalues(self) -> np.ndarray:
        """(line,)"""

    @abstractmethod
    def take(self, lines: np.ndarray) -> "Kernel":
        """The kernel of these lines."""

    @abstractmethod
    def times(self, vectors: np.ndarray) -> np.ndarray:
        """(vector, line) times the kernel."""

    @abstractmethod
    def inverse(self, variance: float, weights: np.ndarray) -> Inverse:
        """The inverse of diag(1 / weights) + variance K."""


@dataclass(frozen=True)
class _Dense(Kernel):
    matrix: np.ndarray

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return np.maximum(eigvalsh(self.matrix, check_finite=False, driver="evd"), 0.0).astype(float)

    def take(self, lines: np.ndarray) -> Kernel:
        return _Dense(self.matrix[lines].take(lines, axis=1))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return vectors.astype(np.float32) @ self.matrix

    def inverse(self, variance: float, weights: np.ndarray) -> Inverse:
        return _AmongLines(self.matrix, variance, weights)


@dataclass(frozen=True)
class _Factored(Kernel):
    root: np.ndarray  # (feature, line)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        n = self.root.shape[1]
        values = np.maximum(eigvalsh(self.root @ self.root.T, check_finite=False, driver="evd"), 0.0)
        return np.append(np.zeros(n), values)[-n:]

    def take(self, lines: np.ndarray) -> Kernel:
        return _Factored(self.root.take(lines, axis=1))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return vectors.astype(np.float32) @ self.root.T @ self.root

    def inverse(self, variance: float, weights: np.ndarray) -> Inverse:
        return _AmongFeatures(self.root, variance, weights)


class _AmongLines(Inverse):
    """As H'H, where H is triangular (Rasmussen and Williams 2006, section 3.4.3)."""

    def __init__(self, kernel: np.ndarray, variance: float, weights: np.ndarray) -> None:
        roots = np.sqrt(weights).astype(np.float32)
        balanced = kernel * (np.float32(variance) * roots)
        balanced *= roots[:, None]
        balanced[np.diag_indices_from(balanced)] += 1
        factor = cholesky(balanced.T, lower=True, overwrite_a=True, check_finite=False)
        self.half = lapack.strtri(factor, lower=True, overwrite_c=True)[0]
        self.half *= roots
        self.diagonal = np.einsum("ij,ij->j", self.half, self.half).astype(float)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        if len(vectors) == 1:  # several times quicker than the general routine
            halfway = blas.strmv(self.half, vectors[0], lower=True)
            return blas.strmv(self.half, halfway, lower=True, trans=True)[None]
        halfway = blas.strmm(1.0, self.half, vectors.T, lower=True)
        return blas.strmm(1.0, self.half, halfway, lower=True, trans_a=True, overwrite_b=True).T

    def quadratic(self, vectors: np.ndarray) -> np.ndarray:
        halfway = blas.strmm(1.0, self.half, vectors.T, lower=True)
        return np.einsum("ij,ij->j", halfway, halfway)


class _AmongFeatures(Inverse):
    """As diag(weights) - H'H, by Woodbury's identity."""

    def __init__(self, root: np.ndarray, variance: float, weights: np.ndarray) -> None:
        self.weights = weights.astype(np.float32)
        scaled = root * np.sqrt(np.float32(variance) * self.weights)
        gram = scaled @ scaled.T
        gram[np.diag_indices_from(gram)] += 1
        factor = cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
        self.half = blas.strsm(1.0, factor, scaled.T, side=1, lower=True, trans_a=True, overwrite_b=True).T
        self.half *= np.sqrt(self.weights)
        self.diagonal = weights - np.einsum("ji,ji->i", self.half, self.half)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        vectors = vectors.astype(np.float32, copy=False)
        return vectors * self.weights - vectors @ self.half.T @ self.half

    def quadratic(self, vectors: np.ndarray) -> np.ndarray:
        halfway = vectors @ self.half.T
        weighted = np.einsum("ji,ji,i->j", vectors, vectors, self.weights)
        return weighted - np.einsum("jk,jk->j", halfway, halfway)


class Regression:
    """The terms are few and nearly flat, so they join the background's inverse in double precision."""

    def __init__(
        self,
        kernel: Kernel,
        variance: float,
        weights: np.ndarray,
        terms: np.ndarray,
        term_variances: np.ndarray,
    ) -> None:
        self.variance = variance
        self.weights = weights
        self.background = kernel.inverse(variance, weights)
        solved = self.background.apply(terms).astype(float)
        factor = cholesky(solved @ terms.T + np.diag(1 / term_variances), lower=True, check_finite=False)
        # The terms' posterior covariance is root' root, and R is the background's inverse less part' part.
        self.term_root = solve_triangular(factor, np.eye(len(terms)), lower=True, check_finite=False)
        self.term_part = self.term_root @ solved
        self.diagonal = np.maximum(
            self.background.diagonal - np.square(self.term_part).sum(axis=0), 1e-6 * weights
        )

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """(vector, line) times R."""
        return self.background.apply(vectors) - vectors @ self.term_part.T @ self.term_part

    def quadratic(self, vectors: np.ndarray) -> np.ndarray:
        """(vector,) x'Rx for each of many vectors in single precision."""
        by_terms = vectors @ self.term_part.T.astype(np.float32)
        return self.background.quadratic(vectors) - np.square(by_terms).sum(axis=1)

    def term_effects(self, responses: np.ndarray) -> np.ndarray:
        """(vector, term) the posterior means, given each of `responses` (vector, line)."""
        return responses @ self.term_part.T @ self.term_root

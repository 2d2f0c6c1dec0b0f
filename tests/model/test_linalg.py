import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bayes_fmmr.model import linalg


@given(st.integers(1, 8), st.integers(0, 1000))
def test_the_kernels_equal_numpy(size, seed):
    root = np.random.default_rng(seed).normal(size=(size, size + 3))
    matrix, wide = root @ root.T, root.T.copy()
    factor, (inverse, log_determinant) = linalg.cholesky(matrix), linalg.invert(matrix)
    assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-10)
    assert_allclose(linalg.invert_lower(factor), np.linalg.inv(factor), atol=1e-10)
    assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-9)
    assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1], atol=1e-10)
    assert_allclose(linalg.sandwich(wide, matrix), wide @ matrix @ root, atol=1e-10)
    vector = root[:, 0].copy()
    linalg.solve_lower(factor, vector)
    assert_allclose(factor @ vector, root[:, 0], atol=1e-10)
    assert_allclose(linalg.sum_log1p(1e40, matrix.ravel() ** 2), np.log1p(1e40 * matrix**2).sum())


def test_an_indefinite_matrix_gives_nan():
    assert np.isnan(linalg.cholesky(np.array([[1.0, 2.0], [2.0, 1.0]]))).any()


def test_assign_copies_in_place():
    target, source = np.zeros((2, 3)), np.arange(6.0).reshape(2, 3)
    linalg.assign(target, source)
    assert_array_equal(target, source)

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvarray_backends.portable.eigh import (
    asymmetry,
    column_signs,
    symmetric_eigh,
    symmetric_eigvalsh,
)


@pytest.mark.parametrize("size", [1, 2, 3, 7, 20, 70])
@pytest.mark.parametrize("share", [None, 0.1])
def test_eigenpairs_match_lapack_with_the_rule_for_signs(backend, size, share):
    A = np.random.default_rng(size).normal(size=(19, size, size))
    A += A.mT
    largest = share and max(1, int(share * size))
    expected_values, expected = (x[..., -(largest or size) :] for x in np.linalg.eigh(A))
    expected *= np.sign(np.take_along_axis(expected, np.abs(expected).argmax(1)[:, None], 1))
    values, vectors = symmetric_eigh(backend.array(A), largest)
    assert_allclose(backend.host(values), expected_values, atol=backend.tolerance(1e-12))
    assert_allclose(backend.host(vectors), expected, atol=backend.tolerance(1e-11))
    alone = backend.host(symmetric_eigvalsh(backend.array(A)))
    assert_allclose(alone, np.linalg.eigvalsh(A), atol=backend.tolerance(1e-12))


def test_the_first_of_tied_entries_decides_the_sign(backend):
    near = 1 + 4 * np.finfo(backend.float).eps
    vectors = backend.array([[[-1, 1, -1, 0], [near, -near, 1.01, 0]]])
    assert backend.host(column_signs(vectors)).tolist() == [[[-1, 1, 1, 1]]]


@pytest.mark.parametrize("tied", [False, True])
def test_a_few_eigenpairs_of_a_large_matrix(backend, tied):
    A = np.random.default_rng(0).normal(size=(400, 400))
    A = np.eye(400) + 1 / 400 if tied else (A + A.T) / 40
    values, vectors = (backend.host(x)[0] for x in symmetric_eigh(backend.array(A[None]), 5))
    assert_allclose(values, np.linalg.eigvalsh(A)[-5:], atol=backend.tolerance(1e-12))
    assert_allclose(A @ vectors, vectors * values, atol=backend.tolerance(1e-12))
    assert_allclose(vectors.T @ vectors, np.eye(5), atol=backend.tolerance(1e-12))


def test_asymmetry_measures_each_matrix(backend):
    A = [[[1, 2], [2, -5]], [[0, 3], [-1, 0]], [[1, np.nan], [0, 1]], [[np.inf, 0], [0, 1]]]
    largest, gaps = map(backend.host, asymmetry(backend.array(A)))
    assert (largest[:2].tolist(), gaps[:2].tolist()) == ([5, 3], [0, 2])
    assert not np.isfinite(largest[2:]).any()


@pytest.mark.parametrize(("count", "size"), [(8, 100), (1, 260)])
def test_larger_float32_matrices_keep_the_digits_of_their_small_eigenvalues(count, size):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
    A = ((axes * np.logspace(0, -5, size)) @ axes.mT).astype(np.float32)
    expected = np.linalg.eigvalsh(A.astype(np.float64))
    assert_allclose(symmetric_eigh(A)[0], expected, rtol=np.finfo(np.float32).eps)

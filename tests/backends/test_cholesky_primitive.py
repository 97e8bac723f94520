import numpy as np
import pytest

from mvarray_backends.portable.cholesky import cholesky_with_inverse


@pytest.mark.parametrize("size", [5, 71])
def test_factors_and_inverses_of_badly_scaled_matrices(backend, size):
    roots = np.random.default_rng(0).normal(size=(2, 3, size, 4 * size)) * (5 / size) ** 0.5
    unit, scales = roots @ roots.swapaxes(2, 3), np.logspace(-8, 8, size)
    found = cholesky_with_inverse(backend.array(unit * np.outer(scales, scales)))
    lower, inverse, fine = map(backend.host, found)
    expected = np.linalg.cholesky(unit)
    assert fine.all()
    np.testing.assert_allclose(lower / scales[:, None], expected, atol=backend.tolerance())
    np.testing.assert_allclose(inverse * scales, np.linalg.inv(expected), atol=backend.tolerance())
    assert not np.triu(inverse, 1).any()


@pytest.mark.parametrize(
    "bad",
    [
        [[1, 2], [2, 1]],
        [[1, 1], [1, 1]],
        [[0, 0], [0, 0]],
        [[2, 1], [1, np.nan]],
        [[np.inf, 1], [1, 2]],
        [[2, np.nan], [np.nan, 2]],
    ],
)
def test_a_bad_matrix_is_reported_and_harms_no_other(backend, bad):
    A = np.stack([np.eye(2) + 1] * 5)
    A[3] = bad
    lower, inverse, fine = map(backend.host, cholesky_with_inverse(backend.array(A)))
    assert fine.tolist() == [True, True, True, False, True]
    np.testing.assert_allclose(lower[fine], np.linalg.cholesky(A[fine]), rtol=backend.tolerance())
    assert lower[3].tolist() == inverse[3].tolist() == np.eye(2).tolist()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_rounded_square_root_does_not_make_a_singular_matrix_definite(dtype):
    A = np.arange(1, 101, dtype=dtype)[:, None, None] * np.ones((2, 2), dtype)
    assert not cholesky_with_inverse(A)[2].any()
    # The least floor that a mixture adds to the variances.
    assert cholesky_with_inverse(A + 5 * np.finfo(dtype).eps * A * np.eye(2, dtype=dtype))[2].all()

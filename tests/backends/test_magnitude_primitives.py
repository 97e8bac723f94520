import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvarray_backends.cpu import loader, magnitude
from mvarray_backends.portable.magnitude import inverse_row_norms, largest_magnitude


def test_many_rows_get_the_factors_that_a_few_would():
    X = np.random.default_rng(0).standard_normal((1, 2**14, 256), np.float32).astype(np.float16)
    X[0, 7] = 0
    factors, lengths = inverse_row_norms(X), np.linalg.norm(X.astype(float), axis=2)
    assert_allclose(factors * lengths, lengths > 0, rtol=256 * np.finfo(np.float32).eps)
    assert_array_equal(factors[:, :50], inverse_row_norms(X[:, :50]))


@pytest.mark.parametrize("with_kernel", [False, True])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64, np.int8])
@pytest.mark.parametrize("shape", [(1, 1001, 7), (3, 50, 41), (301, 3, 1)])
def test_the_largest_magnitude_is_found_in_any_place(monkeypatch, with_kernel, dtype, shape):
    small = {"_CACHED_BYTES": 500, "_TASK_BYTES": 2000}
    for name, value in {**small, "_LEAST_COMPILED_SIZE": 0 if with_kernel else 2**30}.items():
        monkeypatch.setattr(magnitude, name, value)
    loader.load("magnitude")
    rng = np.random.default_rng(0)
    for value in (-128, 127) if dtype == np.int8 else (-128, 127, -np.inf, np.nan, -np.nan):
        for place in (0, -1, *rng.integers(np.prod(shape), size=3)):
            X = rng.uniform(-100, 100, shape).astype(dtype)
            X.flat[place] = value
            for given in (X, np.asfortranarray(X), X.mT, X[:, ::-2]):
                expected = np.abs(given.astype(float)).max(axis=(1, 2))
                assert_array_equal(largest_magnitude(given), expected)

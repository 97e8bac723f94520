import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from mvarray_backends.portable.magnitude import inverse_row_norms


def test_many_rows_get_the_factors_that_a_few_would():
    X = np.random.default_rng(0).standard_normal((1, 2**14, 256), np.float32).astype(np.float16)
    X[0, 7] = 0
    factors, lengths = inverse_row_norms(X), np.linalg.norm(X.astype(float), axis=2)
    assert_allclose(factors * lengths, lengths > 0, rtol=256 * np.finfo(np.float32).eps)
    assert_array_equal(factors[:, :50], inverse_row_norms(X[:, :50]))

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvarray_backends import settings
from mvarray_backends.portable.moments import column_extents, shifted_moments


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", [(1, 3000, 70), (40, 30, 3)])
@pytest.mark.parametrize("memory", [0.2, 256])
def test_averages_match_their_definitions(backend, weighted, shape, memory):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape).astype(np.float32)
    weights = rng.integers(0, 3, shape[:2]) if weighted else np.ones(shape[:2])
    shares = (weights / weights.sum(axis=1, keepdims=True))[..., None]
    origin, scale = X[:, 0], np.full(X[:, 0].shape, 0.5, np.float32)
    z = (X - origin[:, None].astype(np.float64)) / 2
    given = backend.array(X), backend.array(shares[..., 0]) if weighted else None

    with settings.using(working_memory=memory):
        low, middle, high = map(backend.host, column_extents(*given))
        assert_array_equal(low, np.where(shares > 0, X, np.inf).min(axis=1))
        assert_array_equal(high, np.where(shares > 0, X, -np.inf).max(axis=1))
        assert_allclose(middle, (X * shares).sum(axis=1), atol=1e-5)
        for precise, diagonal in [(False, False), (True, False), (True, True)]:
            first, second = shifted_moments(
                *given, *map(backend.array, (origin, scale)), precise=precise, diagonal=diagonal
            )
            expected = (z * z * shares).sum(axis=1) if diagonal else (z * shares).mT @ z
            atol = backend.tolerance(1e-13, 1e-5) if precise else 1e-5
            assert_allclose(backend.host(first), (z * shares).sum(axis=1), atol=atol)
            assert_allclose(backend.host(second), expected, atol=atol)

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvarray_backends import settings
from mvarray_backends.cpu import moments as cpu_moments
from mvarray_backends.portable.moments import (
    centered_moments,
    column_extents,
    column_origins,
    covariances,
    scaled_covariances,
    shifted_moments,
)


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
        point, largest = map(backend.host, column_origins(*given))
        assert_allclose(point, (X * shares).sum(axis=1), atol=1e-5)
        assert_array_equal(largest, np.where(shares > 0, np.abs(X), 0).max(axis=1))
        for precise, diagonal in [(False, False), (True, False), (True, True)]:
            first, second = shifted_moments(
                *given, *map(backend.array, (origin, scale)), precise=precise, diagonal=diagonal
            )
            expected = (z * z * shares).sum(axis=1) if diagonal else (z * shares).mT @ z
            atol = backend.tolerance(1e-13, 1e-5) if precise else 1e-5
            assert_allclose(backend.host(first), (z * shares).sum(axis=1), atol=atol)
            assert_allclose(backend.host(second), expected, atol=atol)


def about_first_row(X, shares, **how):
    origin = X[:, 0].astype(np.promote_types(X.dtype, np.float32))
    with settings.using(always_compile=True):
        return centered_moments(X, shares, origin, np.ones_like(origin), **how)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize(
    "shape", [(1, 2100, 1), (2, 1100, 5), (50, 9, 17), (1, 300, 49), (1, 263, 331), (1, 2, 730)]
)
def test_the_kernels_cut_the_work_without_changing_a_bit(monkeypatch, dtype, shape):
    for name, value in {
        "_LEAST_TASK": 2**17,
        "_LONGEST_TASK": 2**18,
        "_CHUNK_BYTES": 2**12,
    }.items():
        monkeypatch.setattr(cpu_moments, name, value)
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=shape).astype(dtype), rng.integers(0, 3, shape[:2])
    weights[:, 0] = 1
    for shares in (None, weights / weights.sum(axis=1, keepdims=True)):
        counts = np.ones_like(weights) if shares is None else weights
        rows = [np.repeat(x, count, axis=0) for x, count in zip(X, counts, strict=True)]
        expected = np.array([np.atleast_2d(np.cov(x.T, ddof=0)) for x in rows])
        with settings.using(always_compile=True, n_threads=3):
            point, largest = column_origins(X, shares)
        assert_allclose(point, [x.mean(0, float) for x in rows], atol=1e-5)
        assert_array_equal(largest, [np.abs(x).max(0) for x in rows])
        for precise in (False, True):
            # Each sum has at most 256 terms in the narrow type, of squares below 64.
            atol = 16 * 64 * np.finfo(np.float64 if precise else np.result_type(X, "f")).eps
            with settings.using(n_threads=3):
                means, spread = about_first_row(X, shares, precise=precise, diagonal=False)
                variances = about_first_row(X, shares, precise=precise, diagonal=True)[1]
            assert_allclose(means + X[:, 0], [x.mean(0, float) for x in rows], rtol=0, atol=atol)
            assert_allclose(spread, expected, rtol=0, atol=atol)
            assert_allclose(variances, np.linalg.diagonal(expected), rtol=0, atol=atol)
            assert_array_equal(spread, spread.mT)
            with settings.using(n_threads=1):
                last = np.asfortranarray(X[-1:]), None if shares is None else shares[-1:]
                alone = about_first_row(*last, precise=precise, diagonal=False)[1]
            assert_array_equal(alone, spread[-1:])


@pytest.mark.parametrize("narrow", [False, True])
def test_scaled_matrices_match_their_definitions(backend, narrow):
    rng = np.random.default_rng(0)
    S, unit = rng.integers(-9, 9, (2, 70, 70)) / 4, 2.0 ** rng.integers(-3, 3, (2, 70))
    spread, factor, multiplier = map(backend.array, (S, unit, np.array([1.5, 3.0])))
    scaled = S * unit[:, :, None] * unit[:, None, :]
    for found, expected in [
        (covariances(spread, multiplier, factor, narrow=narrow), scaled * [[[1.5]], [[3]]]),
        (scaled_covariances(spread, factor, narrow=narrow, correlations=False), scaled),
        (
            scaled_covariances(spread, factor, narrow=narrow, correlations=True),
            np.where(np.eye(70), 1, scaled.clip(-1, 1)),
        ),
    ]:
        assert backend.host(found).dtype == ("f" if narrow else backend.host(spread).dtype)
        assert_array_equal(backend.host(found), expected)

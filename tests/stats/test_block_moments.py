import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvarray.data._rows.block import Block
from mvarray.data._sources import as_rows
from mvarray.stats._moments import block_moments, merge_moments, moments


@pytest.mark.parametrize("diagonal", [False, True])
def test_moments_match_numpy(backend, diagonal):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(2, 50, 3)) + 5, rng.integers(0, 4, (2, 50))
    found = moments(as_rows(backend.array(X), backend.array(weights)), diagonal=diagonal)
    for i in range(2):
        repeated = np.repeat(X[i], weights[i], axis=0)
        expected = repeated.var(axis=0, ddof=1) if diagonal else np.cov(repeated.T)
        assert_allclose(backend.host(found.mean)[i], repeated.mean(axis=0), rtol=1e-6)
        assert_allclose(backend.host(found.covariance(1))[i], expected, atol=backend.tolerance())


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("size", [1e-15, 1, 1e15])
def test_merged_blocks_equal_the_whole_far_from_the_origin(backend, diagonal, size):
    rng = np.random.default_rng(0)
    X = ((rng.normal(size=(90, 3)) + 1e6) * size).astype(np.float32)
    weights = np.ones(90, np.float32)
    weights[:20] = weights[50:60] = 0  # whole blocks with no weight, first and in the middle
    X[:20] = 1e38
    blocks = [
        Block(backend.array(X[None, i : i + 10]), backend.array(weights[None, i : i + 10]))
        for i in range(0, 90, 10)
    ]
    parts = [block_moments(block, diagonal=diagonal) for block in blocks]
    merged = functools.reduce(merge_moments, parts)
    kept = X[weights > 0].astype(np.float64)
    expected = kept.var(axis=0) if diagonal else np.cov(kept.T, ddof=0)
    assert backend.host(merged.weight)[0] == 60
    assert_allclose(backend.host(merged.mean)[0], kept.mean(axis=0), rtol=2e-7)
    assert_allclose(backend.host(merged.covariance())[0], expected, atol=2e-6 * size**2)


def test_a_constant_column_has_exactly_no_variance(backend):
    found = moments(as_rows(backend.array(np.full((37, 2), 0.1))))
    assert not backend.host(found.spread).any()

"""Rows in standard units, from every kind of source."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import mvarray
from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._sources import as_rows
from mvarray.stats._standard import Standard
from mvarray_backends.arrays import to_host
from mvarray_backends.sparse.values import dense


def table(*shape, gaps=0.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(*shape, 4)) * [1, 1e-25, 1e25, 0] + [1e5, 0, 0, 0.1]
    return np.where(rng.random(X.shape) < gaps, np.nan, X)


def scale_of(X, weights):
    varying = np.repeat(X[..., :3].astype(float), weights, axis=-2)
    return np.concatenate([np.nanstd(varying, axis=-2), np.ones((*X.shape[:-2], 1))], axis=-1)


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("working_memory", [0.01, 256])
def test_float32_columns_of_any_size_and_place(backend, gaps, working_memory):
    X, weights = table(2, 200, gaps=gaps).astype(np.float32), np.arange(200) % 3
    with mvarray.config(working_memory=working_memory):
        rows = as_rows(backend.array(X), backend.array(weights), gaps=ALLOWED)
        standard = Standard.of(rows)
        found = standard.rows(rows)
        Z = to_host(found.collect(lambda block: block.values))
        assert_array_equal(found.largest, np.nanmax(np.abs(Z), axis=(1, 2)))
    origin, scale = (to_host(part)[:, None].astype(float) for part in standard)
    assert_allclose(scale[:, 0], scale_of(X, weights), rtol=1e-5)
    assert_allclose(Z, (X - origin) / scale, rtol=3e-7)
    assert_allclose(np.nanmean(np.repeat(Z, weights, axis=1), axis=1), 0, atol=0.01)
    assert (Z.dtype, found.has_gaps) == (np.float32, gaps > 0)


@pytest.mark.parametrize(
    "source", [lambda X: lambda: iter(np.array_split(X, 7)), lambda X: da.from_array(X, (150, -1))]
)
def test_streams_and_dask(source):
    X = table(400, gaps=0.2)
    X[:200, 1] = np.nan  # whole blocks lack a column
    with mvarray.config(working_memory=0.01):
        rows = as_rows(source(X), gaps=ALLOWED)
        found = Standard.of(rows).rows(rows)
        Z, some = np.asarray(found.collect(lambda block: block.values)), found.take(np.array([[9]]))
    assert_allclose(Z, (X - np.nanmean(X, axis=0)) / scale_of(X, 1), atol=1e-9)
    assert_array_equal(some.values[0, 0], Z[9])


def test_sparse_rows_are_only_scaled():
    X = sparse.random_array((50, 6), density=0.3, format="csr", rng=0)
    rows = as_rows(X, sparse=True)
    values = Standard.of(rows).rows(rows).whole().values
    assert values.matrix.nnz == X.nnz
    assert_allclose(dense(values)[0], X.toarray() / X.toarray().std(axis=0))


def test_a_large_array_is_not_copied():
    X = np.random.default_rng(0).normal(size=(50_000, 20))
    rows = as_rows(X)
    standard = Standard.of(rows)
    tracemalloc.start()
    try:
        with mvarray.config(working_memory=1):
            squares = standard.rows(rows).reduce(lambda block: (block.values**2).sum())
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
    assert squares == pytest.approx(X.size)


def test_a_column_that_is_never_observed_is_named():
    frame = pd.DataFrame({"a": [1.0, 2, 3], "b": [np.nan, np.nan, 5]})
    with pytest.raises(ValueError, match="Column 'b' of X is never observed"):
        Standard.of(as_rows(frame, [1, 1, 0], gaps=ALLOWED))


def test_a_far_row_of_little_weight_costs_the_scale_no_digits():
    X, weights = np.array([[1.0], [3], [np.nan], [1e12]]), [1, 1, 1, 1e-40]
    assert_allclose(Standard.of(as_rows(X, weights, gaps=ALLOWED)).scale, 1, rtol=1e-12)

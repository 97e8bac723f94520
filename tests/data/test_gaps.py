"""Rows with NaN, from every kind of source."""

import math
import tracemalloc
from functools import partial
from typing import get_args

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mvarray
from mvarray.data._checks.gaps import Missing, check_missing
from mvarray.data._rows.complete import where_complete
from mvarray.data._sources import as_rows
from mvarray.stats._moments import moments
from mvarray_backends.arrays import namespace, to_host

RAISE, DROP, _, ML = (check_missing(way, get_args(Missing)) for way in get_args(Missing))


def with_gaps(*shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape)
    X[rng.random(shape) < 0.15] = np.nan
    return X


def first_column(block):
    return block.values[:, :, 0]


SOURCES = {
    "array": lambda X: X,
    "masked": np.ma.masked_invalid,
    "sparse": sparse.csr_array,
    "stream": lambda X: lambda: iter(np.array_split(X, 7)),
    "dask": lambda X: da.from_array(X, chunks=(700, -1)),
}


@pytest.mark.parametrize("source", SOURCES)
def test_dropping_gives_the_complete_rows_and_their_places(source):
    X = with_gaps(3000, 4)
    X[:900, 1] = np.nan  # whole blocks go
    weights, complete = np.arange(3000.0) % 3, ~np.isnan(X).any(axis=1)
    with mvarray.config(working_memory=0.05):
        rows = as_rows(SOURCES[source](X), weights, gaps=DROP, sparse=True)
        found = moments(rows).mean[0]
        placed = rows.omitted.put_back(rows.collect(first_column), math.nan)
    assert not rows.has_gaps
    assert rows.omitted.n_given(rows.n_rows) == 3000
    assert len(rows.omitted.select(weights)) == rows.n_rows
    assert rows.largest[0] == np.abs(X[complete]).max()
    expected = np.average(X[complete], axis=0, weights=weights[complete])
    np.testing.assert_allclose(found, expected, atol=1e-13)
    np.testing.assert_array_equal(placed, np.where(complete, X[:, 0], np.nan))


@pytest.mark.parametrize("source", SOURCES)
def test_gaps_are_found_and_infinity_is_still_refused(source):
    X = with_gaps(1000, 3)
    rows = as_rows(SOURCES[source](X), gaps=ML, sparse=True)
    assert rows.has_gaps
    assert rows.largest[0] == np.nanmax(np.abs(X))
    assert not as_rows(SOURCES[source](np.nan_to_num(X)), gaps=ML, sparse=True).has_gaps
    if source != "masked":
        X[800, 2] = np.inf
        with pytest.raises(ValueError, match="infinity at row 800, column 2"):
            _ = as_rows(SOURCES[source](X), gaps=ML, sparse=True).largest


def test_an_iterator_is_read_once():
    X = with_gaps(100, 3)
    found = moments(as_rows(iter(np.array_split(X, 4)), gaps=DROP)).mean[0]
    np.testing.assert_allclose(found, X[~np.isnan(X).any(axis=1)].mean(axis=0), atol=1e-14)


@pytest.mark.parametrize("shape", [(30, 3), (2, 3, 30, 3)])
def test_each_problem_drops_its_own_rows(backend, shape):
    X = with_gaps(*shape).astype(np.float32)
    complete = ~np.isnan(X).any(axis=-1)
    rows = as_rows(backend.array(X), gaps=DROP)
    expected = np.mean(X, axis=-2, where=complete[..., None], dtype=np.float64)
    np.testing.assert_allclose(to_host(rows.restore(moments(rows).mean)), expected, atol=1e-6)
    placed = rows.omitted.put_back(rows.collect(first_column), -1.0)
    np.testing.assert_array_equal(to_host(placed), np.where(complete, X[..., 0], -1))

    def sums(block):
        return namespace(block.values).sum(block.values, axis=2)

    kept = as_rows(backend.array(X), gaps=DROP.in_place())
    found = to_host(kept.collect(partial(where_complete, sums, 7.0)))
    np.testing.assert_allclose(found, np.where(complete, X.sum(axis=-1), 7), atol=1e-6)


@pytest.mark.parametrize("source", SOURCES)
def test_dropping_every_row_is_refused(source):
    X = np.where(np.eye(3)[[0, 1, 1, 2]] > 0, np.nan, 1.0)
    with pytest.raises(ValueError, match=r"Every row of X has a missing.*Column 1 .* 2 of 4 rows"):
        _ = as_rows(SOURCES[source](X), gaps=DROP, sparse=True).n_rows


def test_the_refusal_names_the_choices_of_its_call():
    X = with_gaps(20, 3)
    with pytest.raises(ValueError, match=r'missing="drop".*missing="pairwise".*missing="ml"'):
        as_rows(X, gaps=RAISE)
    with pytest.raises(ValueError, match='missing="drop"'):
        as_rows(sparse.csr_array(X), gaps=RAISE, sparse=True)
    with pytest.raises(ValueError, match=r"replace the value\.$"):
        as_rows(X)


def test_dropping_does_not_copy_a_large_map(tmp_path):
    X = np.random.default_rng(0).normal(size=(40_000, 20))
    X[::10, 3] = np.nan
    np.save(tmp_path / "x.npy", X)
    complete, places = X[~np.isnan(X[:, 3])], np.array([[35_999, 0, 7, 7]])
    for source in (np.load(tmp_path / "x.npy", mmap_mode="r"), tmp_path / "x.npy"):
        as_rows(source, gaps=DROP)  # for the modules that load on first use
        tracemalloc.start()
        try:
            with mvarray.config(working_memory=1):
                rows = as_rows(source, gaps=DROP)
                sums = rows.reduce(lambda block: block.values.sum(axis=1))
                some = rows.take(places).values
            assert tracemalloc.get_traced_memory()[1] < X.nbytes / 3
        finally:
            tracemalloc.stop()
        np.testing.assert_allclose(sums[0], complete.sum(axis=0), atol=1e-9)
        np.testing.assert_array_equal(some, complete[places])


def test_masks_count_in_lists_and_streams():
    X = np.ma.masked_equal([[1, 2], [3, -99], [5, 6]], -99)
    for source in (list(X), lambda: [X[:2], X[2:]]):
        assert mvarray.mean(source, missing="pairwise").tolist() == [3, 4]
        with pytest.raises(ValueError, match=r"masked entry at \[1, 1\].*missing="):
            mvarray.mean(source)
    assert mvarray.mean([X, X], missing="drop").tolist() == [[3, 4]] * 2


def test_the_array_of_a_nullable_frame_has_gaps():
    X = pd.DataFrame({"a": [1, None, 5], "b": [2, 4, None]}, dtype="Int64").to_numpy()
    assert mvarray.mean(X, missing="pairwise").tolist() == [3, 3]
    with pytest.raises(ValueError, match=r"1 sample\(s\) with no gap"):
        mvarray.covariance(X, missing="drop")

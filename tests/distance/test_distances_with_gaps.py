import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial import distance as scipy
from sklearn.metrics.pairwise import nan_euclidean_distances

import mvarray
from tests.support.gaps import R_GAPS, airquality, blanked, is_complete, shared_distances
from tests.support.trees import normal

METRICS = ["euclidean", "sqeuclidean", "cityblock", "chebyshev", "minkowski", "cosine"]
METRICS += ["correlation", "hamming", "jaccard"]


def options_of(metric):
    return {"p": 2.5} if metric == "minkowski" else {}


def pairwise(backend, X, Y=None, metric="euclidean", missing="pairwise", **options):
    Y = None if Y is None else backend.array(Y)
    found = mvarray.pairwise_distances(backend.array(X), Y, metric, missing=missing, **options)
    return backend.host(found)


@cache
def table_and_distances(metric):
    X = normal(14, 7)
    X = blanked(np.round(X) if metric in ("hamming", "jaccard") else X, 0.35)
    X[3], X[4, :4], X[5, 4:] = np.nan, np.nan, np.nan
    return X, shared_distances(X, X, metric, **options_of(metric))


@pytest.mark.costly
@pytest.mark.parametrize("metric", METRICS)
def test_every_form_measures_the_shared_coordinates(backend, metric):
    X, expected = table_and_distances(metric)
    data, options = backend.array(X), {"missing": "pairwise", **options_of(metric)}
    close = {"rtol": backend.tolerance(1e-11), "atol": backend.tolerance(1e-15, 1e-7)}
    square = pairwise(backend, X, None, metric, **options)
    assert_allclose(square, expected, **close)
    assert_array_equal(square, square.T)
    assert np.isnan([square[3, 3], square[4, 5]]).all()
    condensed = backend.host(mvarray.pdist(data, metric, **options))
    assert_allclose(condensed, expected[np.triu_indices(14, 1)], **close)
    with mvarray.config(working_memory=0.04 if metric == "euclidean" else 256):
        bands = mvarray.distance_blocks(data, None, metric, block_rows=8, **options)
        assert_allclose(np.vstack([backend.host(x) for _, x in bands]), expected, **close)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev", "minkowski", "jaccard"])
def test_airquality_equals_r(metric):
    X = airquality().iloc[R_GAPS["rows"]]
    X = (X > [20, 150, 10, 62]).astype(float).where(X.notna()) if metric == "jaccard" else X
    found = mvarray.pdist(X, metric, missing="pairwise", p=3 if metric == "minkowski" else None)
    assert_allclose(found, R_GAPS[metric], atol=1e-9)


def test_scikit_learn_and_pandas_agree():
    X, Y = blanked(normal(30, 9), 0.3), blanked(normal(20, 9, seed=1), 0.3, seed=1)
    X[0] = np.nan
    for others in (None, Y):
        found = mvarray.pairwise_distances(X, others, missing="pairwise")
        assert_allclose(found, nan_euclidean_distances(X, others), rtol=1e-11)
    found = mvarray.pairwise_distances(X, metric="correlation", missing="pairwise")
    assert_allclose(found, 1 - pd.DataFrame(X.T).corr(), atol=1e-13)


@pytest.mark.parametrize(
    ("metric", "n_columns"),
    [("euclidean", 3), ("euclidean", 20), ("cityblock", 20), ("cosine", 20)],
)
@pytest.mark.costly
def test_float32_keeps_close_pairs_in_clusters_far_apart(backend, metric, n_columns):
    centers = 1e4 * normal(3, n_columns, seed=1) * [[1], [1], [0]]
    X = blanked(normal(18, n_columns) + np.repeat(centers, 6, axis=0), 0.2).astype(np.float32)
    X[1] = np.where(np.arange(n_columns) == 0, np.nan, X[0])
    found = pairwise(backend, X, None, metric)
    assert found.dtype == np.float32
    # Directions are rounded in the widest float, and these are only 1e-4 apart.
    rtol = backend.tolerance(1e-5, 1e-2) if metric == "cosine" else 1e-5
    assert_allclose(found, shared_distances(X, X, metric), rtol=rtol, atol=1e-15)
    assert_array_equal(found, found.T)
    assert found[0, 1] == np.nanmin(found) == np.nanmax(found.diagonal()) == 0


@pytest.mark.parametrize("unit", [1e-30, pytest.param(1e30, marks=pytest.mark.exhaustive)])
@pytest.mark.costly
def test_any_units(backend, unit):
    X = blanked(normal(8, 6) * unit, 0.3).astype(np.float32)
    for metric in ("euclidean", "correlation"):
        expected = shared_distances(X, X, metric)
        atol = 1e-6 * (metric == "correlation")
        assert_allclose(pairwise(backend, X, None, metric), expected, rtol=1e-5, atol=atol)


@pytest.mark.costly
def test_seuclidean_uses_the_observed_variances_of_each_problem(backend):
    X = blanked(normal(2, 12, 5) * [1, 10, 100, 1, 1] + 50, 0.2)
    for problem, found in zip(X, pairwise(backend, X, None, "seuclidean"), strict=True):
        expected = nan_euclidean_distances((problem - 50) / np.nanstd(problem, axis=0, ddof=1))
        assert_allclose(found, expected, rtol=backend.tolerance())


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "seuclidean", "mahalanobis"])
@pytest.mark.costly
def test_dropped_rows_keep_their_places(backend, metric):
    X = blanked(normal(2, 16, 3), 0.1)
    condensed = backend.host(mvarray.pdist(backend.array(X), metric, missing="drop"))
    for b, found in enumerate(pairwise(backend, X, None, metric, "drop")):
        kept, expected = is_complete(X[b]), np.full((16, 16), np.nan)
        expected[np.ix_(kept, kept)] = scipy.squareform(scipy.pdist(X[b, kept], metric))
        assert_allclose(found, expected, rtol=backend.tolerance())
        assert_allclose(condensed[b], expected[np.triu_indices(16, 1)], rtol=backend.tolerance())


@pytest.mark.costly
def test_a_huge_value_in_a_dropped_row_leaves_the_others_alone(backend):
    X = np.r_[normal(6, 2), [[9.97e36, np.nan]]].astype(np.float32)
    found = pairwise(backend, X, missing="drop")[:6, :6]
    assert_allclose(found, scipy.cdist(X[:6], X[:6]), rtol=1e-5)


@pytest.mark.parametrize(
    ("missing", "shape", "k"),
    [("drop", (), 3), ("drop", (), 19), ("drop", (2,), 3), ("pairwise", (2,), 19)],
)
@pytest.mark.costly
def test_a_pair_with_no_distance_is_no_neighbor(backend, missing, shape, k):
    X = blanked(np.random.default_rng(0).integers(0, 5, (*shape, 20, 5)) + 1e4, 0.15)
    X[..., 2, :] = np.nan
    for Y in (None, X[..., ::-1, :]):
        with mvarray.config(working_memory=0.06 if k == 3 and not shape else 256):
            others = None if Y is None else backend.array(Y)
            found = mvarray.nearest_neighbors(backend.array(X), others, k, missing=missing)
        for b in np.ndindex(shape):
            left, right = X[b], (X if Y is None else Y)[b]
            gaps = left[:, None] - right
            counts = np.sum(~np.isnan(gaps), axis=2)
            is_measured = counts >= (5 if missing == "drop" else 1)
            is_measured &= ~np.eye(20, dtype=bool) | (Y is not None)
            squares = np.where(is_measured, 5 * np.nansum(gaps**2, axis=2) / counts.clip(1), np.nan)
            expected, order = np.sort(squares)[:, :k] ** 0.5, np.argsort(squares, kind="stable")
            distances, indices = (backend.host(x)[b] for x in found)
            assert_allclose(distances, expected, rtol=1e-6)
            assert_array_equal(indices, np.where(np.isnan(expected), -1, order[:, :k]))


@pytest.mark.parametrize(
    ("metric", "missing"),
    [(name, "pairwise") for name in (*METRICS[:7], "seuclidean")] + [("mahalanobis", "drop")],
)
def test_gradients_pass_the_gaps_by(metric, missing):
    X = blanked(normal(9, 6), 0.1 if missing == "drop" else 0.2)[:, : 2 if missing == "drop" else 6]
    X[2] = np.nan

    def total(rows):
        return mvarray.pdist(rows, metric, missing=missing, **options_of(metric)).nansum()

    tracked, step = torch.tensor(X, requires_grad=True), 1e-6 * normal(*X.shape, seed=2)
    mvarray.pairwise_distances(
        tracked, metric=metric, missing=missing, **options_of(metric)
    ).nansum().backward()
    assert (tracked.grad[np.isnan(X)] == 0).all()
    difference = total(torch.tensor(X + step)) - total(torch.tensor(X - step))
    assert_allclose((tracked.grad.numpy() * step).sum(), difference, rtol=1e-5)


def test_gaps_of_any_source(tmp_path):
    X = blanked(normal(12, 3), 0.2)
    pd.DataFrame(X).add_prefix("q").to_csv(tmp_path / "X.csv", index=False)
    sources = np.ma.masked_invalid(X), sparse.csr_array(X), tmp_path / "X.csv"
    for source in (*sources, lambda: iter([X[:5], X[5:]])):
        found = mvarray.pairwise_distances(source, missing="pairwise")
        assert_allclose(found, nan_euclidean_distances(X), rtol=1e-9)
    found = mvarray.pairwise_distances(sparse.csr_array(np.eye(3)), X, missing="pairwise")
    assert_allclose(found, nan_euclidean_distances(np.eye(3), X), rtol=1e-9)


@pytest.mark.parametrize("missing", ["drop", "pairwise"])
def test_gaps_stay_within_the_working_memory(missing):
    X = blanked(normal(500, 8) + np.repeat([[0.0], [1e6]], 250, axis=0), 0.05)
    mvarray.nearest_neighbors(X[:50], missing=missing)
    mvarray.pairwise_distances(X[:50], missing=missing)
    with mvarray.config(working_memory=1):
        for call, result_bytes in (
            (mvarray.nearest_neighbors, 0),
            (mvarray.pairwise_distances, 2e6),
        ):
            tracemalloc.start()
            call(X, missing=missing)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < result_bytes + 2**20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r'row 0, column 1.*missing="drop".*missing="pairwise"'),
        ({"metric": "mahalanobis"}, r'missing="drop" to use the complete rows\.$'),
        ({"metric": "mahalanobis", "missing": "pairwise"}, 'no meaning for metric="mahalanobis"'),
        ({"metric": "mahalanobis", "missing": "drop"}, "Every row of X has a missing value"),
        ({"metric": "seuclidean", "missing": "pairwise"}, "Column 1 of X is constant or never"),
        ({"missing": "ml"}, "missing must be one of"),
        ({"Y": [[0, np.inf]], "missing": "pairwise"}, "Y contains infinity"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        mvarray.pairwise_distances([[0, np.nan], [1, np.nan], [3, np.nan]], **options)

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import distance as scipy

import mvarray
from mvarray_backends.portable.triangles import row_start


def neighbors(backend, X, Y=None, **options):
    Y = None if Y is None else backend.array(Y)
    return map(backend.host, mvarray.nearest_neighbors(backend.array(X), Y, **options))


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "cityblock", "mahalanobis"])
@pytest.mark.parametrize(("k", "working_memory"), [(1, 256), (4, 0.06), (30, 0.06)])
def test_neighbors_equal_a_full_sort(backend, metric, k, working_memory):
    X, Y = np.random.default_rng(0).normal(size=(2, 50, 14))
    among = scipy.squareform(scipy.pdist(X, metric)) + np.diag(np.full(50, np.inf))
    for others, D in ((None, among), (Y, scipy.cdist(X, Y, metric))):
        with mvarray.config(working_memory=working_memory):
            distances, indices = neighbors(backend, X, others, k=k, metric=metric)
        assert_array_equal(indices, np.argsort(D, axis=1)[:, :k])
        assert_allclose(distances, np.sort(D, axis=1)[:, :k], rtol=backend.tolerance())


@pytest.mark.parametrize("k", [5, 20])
def test_the_lower_index_wins_a_tie_and_no_row_is_its_own_neighbor(backend, k):
    X = np.random.default_rng(0).integers(0, 3, (2, 40, 3)).astype(np.float32) + 10_000
    with mvarray.config(working_memory=0.01):
        distances, indices = neighbors(backend, X, k=k)
    assert distances.dtype == np.float32
    for problem, found in zip(X, indices, strict=True):
        D = scipy.cdist(problem, problem) + np.diag(np.full(40, np.inf))
        assert_array_equal(found, np.argsort(D, axis=1, kind="stable")[:, :k])


@pytest.mark.parametrize("working_memory", [256, 0.1])
def test_wide_rows_find_their_neighbors_in_mirrored_tiles(backend, working_memory):
    X = np.random.default_rng(0).integers(0, 2, (60, 70)).astype(np.float32)
    with mvarray.config(working_memory=working_memory):
        distances, indices = neighbors(backend, X, k=6, metric="hamming")
    D = scipy.cdist(X, X, "hamming") + np.diag(np.full(60, np.inf))
    assert_array_equal(indices, np.argsort(D, axis=1, kind="stable")[:, :6])
    assert_allclose(distances, np.sort(D, axis=1)[:, :6], rtol=np.finfo(np.float32).eps)


def test_a_long_list_is_merged_from_wide_tiles():
    X = np.random.default_rng(0).integers(0, 9, (12_000, 2)).astype(float)
    with mvarray.config(working_memory=2):
        indices = mvarray.nearest_neighbors(X[:9], X, k=513, metric="manhattan").indices
    D = scipy.cdist(X[:9], X, "cityblock")
    assert_array_equal(indices, np.argsort(D, axis=1, kind="stable")[:, :513])


def test_too_many_neighbors():
    with pytest.raises(ValueError, match="k is 3, but there are only 2 other rows"):
        mvarray.nearest_neighbors(np.eye(3), k=3)


@pytest.mark.parametrize("n", [1, 2, 7, 300])
def test_squareform_goes_both_ways(backend, n):
    vector = np.random.default_rng(0).random(n * (n - 1) // 2, np.float32)
    with mvarray.config(working_memory=1):
        square = mvarray.squareform(backend.array(vector))
        assert_array_equal(backend.host(square), scipy.squareform(vector), strict=True)
        assert_array_equal(backend.host(mvarray.squareform(square)), vector, strict=True)


def test_squareform_of_batches_and_integers(backend):
    vectors = np.arange(36).reshape(2, 3, 6)
    squares = mvarray.squareform(backend.array(vectors), force="tomatrix")
    assert backend.host(squares).dtype == backend.float
    assert_array_equal(backend.host(squares)[1, 2], scipy.squareform(vectors[1, 2]))
    assert_array_equal(backend.host(mvarray.squareform(squares)), vectors)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([1.0, 2.0], "length is 2"),
        ([[0, 1, 2], [1, 0, 3]], "force='tomatrix'"),
        ([[0, 1], [2, 0]], "not symmetric"),
        ([[1, 2], [2, 1]], "diagonal is not zero"),
    ],
)
def test_squareform_errors(backend, X, message):
    with pytest.raises(ValueError, match=message):
        mvarray.squareform(backend.array(X))


def test_squareform_without_checks_keeps_the_upper_triangle():
    assert_array_equal(mvarray.squareform([[5, 1], [2, 5]], checks=False), [1])


def test_condensed_places_pass_two_to_the_31(backend):
    starts = backend.host(row_start(backend.array([69_998, 69_999]), 70_000))
    assert starts.tolist() == [2_449_964_999, 2_449_965_000]

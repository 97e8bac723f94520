"""The scan gives what sorting all direct differences gives."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import mvarray
from mvarray_backends import settings
from mvarray_backends.cpu import kdtree_neighbors, scan
from mvarray_backends.portable.neighbors import Search, keep_nearest, none_yet
from tests.backends.test_kdtree import DATA, all_distances, assert_first, counts, nearest, normal

KINDS = {"euclidean": 7, "sqeuclidean": 100, "cosine": 17, "manhattan": 1, "chebyshev": 2}
both_types = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.fixture
def scans(monkeypatch):
    """A scan must serve, in as many tasks as it can."""
    monkeypatch.setattr(scan, "_LEAST_TASK_CYCLES", 1)
    with settings.using(always_compile=True, n_threads=3, served=(served := set())):
        yield
    assert {backend for name, backend in served if name == "keep_nearest"} == {"cpu"}


@both_types
@pytest.mark.parametrize("case", DATA)
def test_few_columns_give_the_bits_of_all_pairs(scans, case, dtype):
    Y = DATA[case][::6].astype(dtype)
    for kind, k in KINDS.items():
        for rows in (slice(40, 45), slice(64, 101)):
            distances = all_distances(Y[rows], Y, kind)
            np.fill_diagonal(distances[:, rows], np.inf)
            assert_first(nearest(Y[rows], Y, kind, k, own_index=rows.start), distances)


@both_types
@pytest.mark.parametrize("n_columns", [13, 128, 391])
def test_many_columns_give_ties_to_the_first(scans, n_columns, dtype):
    rows = counts(3, 30, n_columns).astype(dtype)
    X, Y = rows[:19] + 10_000, np.concatenate([rows[5:], rows[::-1], 2 * rows]) + 10_000
    for kind, k in KINDS.items():
        assert_first(nearest(X, Y, kind, min(k, len(Y))), all_distances(X, Y, kind))


def test_a_long_sum_keeps_its_digits(scans):
    X, Y = np.zeros((1, 128 * 128), np.float32), np.full((2, 128 * 128), 0.1, np.float32)
    values, _ = nearest(X, Y, "sqeuclidean", 2)
    # Two sums of 128 terms each, rather than one of 128².
    assert_allclose(values, cdist(X, Y, "sqeuclidean"), rtol=128 * np.finfo(np.float32).eps)


@pytest.mark.parametrize("n_first", [1, 4, 50])
def test_points_merge_into_the_nearest_so_far(scans, n_first):
    X, Y = DATA["grid"][None, :7] + 0.5, DATA["grid"][None, :200]
    found = keep_nearest(X, Y[:, :n_first], "euclidean", *none_yet(X, 9))
    found = keep_nearest(X, Y[:, n_first:], "euclidean", *found, first_index=n_first)
    assert_first([part[0] for part in found], all_distances(X[0], Y[0], "euclidean"))


@pytest.mark.parametrize("n_columns", [4, 300])
@pytest.mark.parametrize("share", [0.05, 0.9, 1])
def test_rows_with_no_direction_are_at_one(scans, share, n_columns):
    X, masked = counts(3, 70, n_columns) / 2, np.random.default_rng(1).random(70) < share
    distances = np.where(masked | masked[:, None], 1, all_distances(X, X, "cosine"))
    np.fill_diagonal(distances, np.inf)
    for k in (3, 69):
        found = nearest(X, X, "cosine", k, own_index=0, directionless=(masked[None],) * 2)
        assert_first(found, distances)


@pytest.mark.parametrize("n_problems", [1, 30])
def test_the_bits_depend_on_no_batch_layout_or_setting(scans, n_problems):
    X = normal(n_problems, 45, 9).astype(np.float32)
    with mvarray.config(working_memory=0.005):
        found = mvarray.nearest_neighbors(np.asfortranarray(X), k=3)
    for problem, rows in enumerate(X):
        distances = all_distances(rows, rows, "euclidean") + np.diag(np.full(45, np.inf, "f"))
        assert_first([part[problem] for part in found], distances)


@pytest.mark.parametrize("n_columns", [2, 13])
@pytest.mark.parametrize("kernels", ["tuned", "portable"])
def test_a_search_holds_its_results_once(kernels, n_columns):
    X, Y = normal(5000, n_columns), normal(40, n_columns)
    with mvarray.config(kernels=kernels, working_memory=1):
        mvarray.nearest_neighbors(X[:500], Y, k=40)  # imports and compiles
        tracemalloc.start()
        distances, indices = mvarray.nearest_neighbors(X, Y, k=40)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < distances.nbytes + indices.nbytes + 2**20
    assert_array_equal(indices[::50], np.argsort(cdist(X[::50], Y)))


def test_a_strided_batch_is_not_copied_whole(scans):
    X, Y = np.asfortranarray(normal(2, 4000, 50)), normal(2, 3, 50)
    with mvarray.config(working_memory=1):
        mvarray.nearest_neighbors(X[:, :9], Y)  # imports and compiles
        tracemalloc.start()
        distances, indices = mvarray.nearest_neighbors(X, Y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < distances.nbytes + indices.nbytes + 2**20
    assert_array_equal(indices[1, :, 0], cdist(X[1], Y[1]).argmin(axis=1))


def test_a_tree_is_chosen_only_where_it_inserts_less():
    def takes_tree(n_rows, Y, count):
        X = np.zeros((1, n_rows, 1))
        search = Search(X, Y[None], "euclidean", 2.0, 0, None, None, None)
        return kdtree_neighbors.pays(search, np.broadcast_to(X, (1, n_rows, count)))

    Y = normal(100_000, 1)
    assert not takes_tree(200, Y, 100)
    assert takes_tree(200, np.sort(Y, axis=0), 100)
    assert takes_tree(200, np.sort(Y, axis=0)[::-1], 100)
    assert takes_tree(100_000, Y, 1000)
    assert not takes_tree(100, Y, 1000)


def test_the_smallest_search_by_a_tree_reaches_its_kernel():
    X = normal(1, 320, 1)
    with settings.using(served=(served := set())):
        _, indices = keep_nearest(X, X, "euclidean", *none_yet(X, 1))
    assert served == {("keep_nearest", "cpu")}
    assert_array_equal(indices[0, :, 0], np.arange(320))

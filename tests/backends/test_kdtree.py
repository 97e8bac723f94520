"""The k-d tree gives what a search of all pairs gives, to the bit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

import mvarray
from mvarray.cluster._hierarchy.merges import Merges, linkage_matrix
from mvarray.cluster._hierarchy.spanning import spanning_tree
from mvarray_backends import settings
from mvarray_backends.cpu import kdtree, kdtree_neighbors, kdtree_partners
from mvarray_backends.portable.neighbors import keep_nearest, none_yet
from mvarray_backends.portable.partners import cheapest_partners

N = 601  # three levels of cells in either type, each with a short last run


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def counts(high, *shape):
    return np.random.default_rng(0).integers(high, size=shape).astype(float)


DATA = {
    "plain": normal(N, 3),
    "twelve columns": normal(N, 12),
    "far from the origin": normal(N, 2) + 1e6,
    "tight clusters": normal(N, 3) + 1e4 * counts(3, N, 1),
    "grid": counts(9, N, 3),
    "duplicates": counts(2, N, 2),
    "constant": np.full((N, 2), 7.0),
    "sorted on a line": np.arange(N, 0, -1.0)[:, None] * [1, 2],
    "one column dominating": normal(N, 4) * [1, 1e6, 1, 1e-6],
    "unlike lengths": normal(N, 1) * np.logspace(-25, 10, N)[:, None],
}


@pytest.fixture
def trees(monkeypatch):
    """A tree must serve, however little it saves. This lists the sizes of those built."""
    monkeypatch.setattr(kdtree_neighbors, "pays", lambda *_: True)
    monkeypatch.setattr(kdtree_partners, "_LEAST_SLOTS", 0)
    monkeypatch.setattr(kdtree_partners, "_LEAST_QUERIES", 0)
    monkeypatch.setattr(kdtree, "_CACHED_POINTS", 128)
    built, build = [], kdtree.build
    monkeypatch.setattr(kdtree, "build", lambda *a: built.append(len(a[1])) or build(*a))
    with settings.using(always_compile=True):
        yield built
    assert built


def all_distances(X, Y, kind):
    """From differences in the type of the data, column after column."""
    totals = np.zeros((len(X), len(Y)), X.dtype)
    for x, y in zip(X.T, Y.T, strict=True):
        gaps = np.abs(x[:, None] - y)
        if kind == "chebyshev":
            totals = np.maximum(totals, gaps)
        else:
            totals += gaps if kind == "manhattan" else gaps * gaps
    if kind == "cosine":
        return np.minimum(totals / 2, 2)
    return np.sqrt(totals) if kind == "euclidean" else totals


def assert_first(found, distances):
    values, indices = found
    expected = np.argsort(distances, kind="stable")[:, : indices.shape[1]]
    assert_array_equal(indices, expected)
    assert_array_equal(values, np.take_along_axis(distances, expected, axis=1))


def nearest(X, Y, kind, k, **options):
    found = keep_nearest(X[None], Y[None], kind, *none_yet(X[None], k), **options)
    return [part[0] for part in found]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("case", DATA)
def test_neighbours_are_those_of_all_pairs(trees, case, dtype):
    Y = DATA[case].astype(dtype)
    kinds = {"euclidean": 7, "sqeuclidean": N - 1, "cosine": 40, "manhattan": 1, "chebyshev": 2}
    for kind, k in kinds.items():
        distances = all_distances(Y[500:], Y, kind)
        distances[:, 500:][np.diag_indices(N - 500)] = np.inf
        assert_first(nearest(Y[500:], Y, kind, k, own_index=500), distances)


@pytest.mark.parametrize("n_first", [1, 32, 33, 512])
def test_points_merge_into_the_nearest_so_far(trees, monkeypatch, n_first):
    monkeypatch.setattr(kdtree_neighbors, "MOST_POINTS", 400)
    X, Y = DATA["grid"][None, :90] + 0.5, DATA["grid"][None]
    found = keep_nearest(X, Y[:, :n_first], "euclidean", *none_yet(X, 5))
    found = keep_nearest(X, Y[:, n_first:], "euclidean", *found, first_index=n_first)
    assert_first([part[0] for part in found], all_distances(X[0], Y[0], "euclidean"))


@pytest.mark.parametrize("share", [0.02, 0.9, 1])
def test_rows_with_no_direction_are_at_one(trees, share):
    X, masked = counts(3, 200, 4) / 2, np.random.default_rng(1).random(200) < share
    distances = np.where(masked | masked[:, None], 1, all_distances(X, X, "cosine"))
    np.fill_diagonal(distances, np.inf)
    for k in (3, 150):
        found = nearest(X, X, "cosine", k, own_index=0, directionless=(masked[None],) * 2)
        assert_first(found, distances)


def test_a_search_builds_one_tree_for_each_problem_on_any_threads(trees):
    X = normal(2, 3000, 3)
    with mvarray.config(working_memory=0.1, n_threads=3):
        distances, indices = mvarray.nearest_neighbors(X, k=4)
    assert trees == [3000, 3000]
    for problem, rows in enumerate(X):
        expected = cKDTree(rows).query(rows, 5)
        assert_allclose(distances[problem], expected[0][:, 1:], rtol=4 * np.finfo(float).eps)
        assert_array_equal(indices[problem], expected[1][:, 1:])
    with mvarray.config(n_threads=1):
        assert_array_equal(mvarray.nearest_neighbors(X, k=4).distances, distances)


@pytest.mark.parametrize("older_only", [False, True])
def test_partners_by_definition_while_the_centres_move(trees, older_only):
    rng, queries = np.random.default_rng(0), np.arange(N)[::-3]
    spreads, shares = rng.integers(2, size=N) / 2, 2.0 ** -rng.integers(4, size=N)
    keys, fine = np.where(np.arange(N) % 5, rng.permutation(N), -1), np.zeros((2, N + 9, 3))
    for origin in (0, 2.0**52):  # there, float64 cannot hold the sum of the two parts
        fine[0], fine[1] = rng.integers(9, size=(N + 9, 3)), rng.integers(2, size=(N + 9, 3)) / 4
        centers = fine.sum(axis=0)[:N]
        fine[0] += origin
        groups = (centers[:, 0] // 3).astype(int)
        table = cdist(centers, centers, "sqeuclidean") + spreads + spreads[:, None]
        table /= shares + shares[:, None]
        is_newer = older_only & ~np.tri(N, dtype=bool)
        table[(groups == groups[:, None]) | (keys < 0) | is_newer] = np.inf
        arrays = centers, fine, spreads, shares, groups, keys, queries
        costs, found = cheapest_partners(*arrays, older_only)
        assert_array_equal(costs, table[queries].min(axis=1))
        for row, key in zip(table[queries[costs < np.inf]], found[costs < np.inf], strict=True):
            assert key == keys[row == row.min()].min()
    assert trees == [N, N]


@pytest.mark.parametrize("case", DATA)
def test_linkages_are_those_of_all_pairs(trees, monkeypatch, case):
    monkeypatch.setattr(kdtree_partners, "_LEAST_QUERIES", 20)
    X = DATA[case][:280]
    jobs = [(X, "single"), (X.astype("f"), "single", "cosine")]
    jobs += [(X.astype("f"), "ward")] if case in ("tight clusters", "grid") else []
    with mvarray.config(working_memory=0.5):
        found = [mvarray.linkage(*job) for job in jobs]
        monkeypatch.setattr(kdtree, "MOST_COLUMNS", 0)
        for job, Z in zip(jobs, found, strict=True):
            assert_array_equal(Z, mvarray.linkage(*job))


def test_single_linkage_builds_one_tree(trees):
    Z, expected = mvarray.linkage(DATA["plain"]), hierarchy.linkage(DATA["plain"])
    assert_allclose(Z, expected, rtol=4 * np.finfo(float).eps)
    assert trees == [N]


@pytest.mark.parametrize("kernels", ["tuned", "portable"])
def test_a_cycle_of_edges_that_were_rounded_unevenly_loses_its_longest(kernels):
    costs = np.array([[0, 9, 9, 5], [9, 0, 1, 4], [9, 4, 0, 3], [5, 2, 4, 0]], float)

    def search(rows, components, ceilings):
        outside = np.where(components[rows, None] == components, np.inf, costs[rows])
        return outside.min(axis=1), outside.argmin(axis=1)

    with settings.using(kernels=kernels):
        merges = spanning_tree(4, search, zero_means_equal=False)
    assert np.transpose(merges).tolist() == [[1, 2, 1], [1, 3, 2], [0, 3, 5]]


@pytest.mark.parametrize("n", [1, 2, 3, 4, 9, 300])
@pytest.mark.parametrize("shape", ["random", "path", "star"])
def test_merges_in_any_order_are_numbered_as_one_by_one(n, shape):
    rng, higher = np.random.default_rng(n), np.arange(1, n)
    lower = {"random": rng.integers(higher), "path": higher - 1, "star": 0 * higher}[shape]
    for order in (higher - 1, higher[::-1] - 1, rng.permutation(n - 1)):
        merges, labels, expected = Merges(lower, higher, higher / 2).take(order), np.arange(n), []
        for new, (a, b, cost) in enumerate(zip(*merges, strict=True), start=n):
            members = np.isin(labels, pair := sorted(labels[[a, b]]))
            labels[members] = new
            expected.append([*pair, cost, members.sum()])
        assert linkage_matrix(merges).tolist() == expected
        with settings.using(kernels="portable"):
            assert linkage_matrix(merges).tolist() == expected

"""The primitives of distances and trees, each held to its portable version."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, squareform

from mvarray_backends import settings
from mvarray_backends.cpu.loader import load
from mvarray_backends.portable import agglomeration, distances, partners, selection, triangles
from mvarray_backends.portable.distance_search import search_distances


def both(backend, primitive, *arguments):
    """Pairs of each result on this backend and of the portable one on NumPy."""

    def run(convert):
        result = primitive(*(convert(x) if isinstance(x, np.ndarray) else x for x in arguments))
        return result if isinstance(result, tuple) else (result,)

    found = map(backend.host, run(backend.array))
    with settings.using(kernels="portable"):
        return list(zip(found, run(np.array), strict=True))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("kind", distances.COORDINATE_KINDS)
@pytest.mark.parametrize("power", [1.5, 4.0])
def test_coordinate_distances(backend, rng, kind, power):
    X, Y = (rng.integers(-3, 4, (2, n, 19)).astype(np.float32) for n in (7, 35))
    ((found, expected),) = both(backend, distances.coordinate_distances, X, Y, kind, power)
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("kind", [*distances.PRODUCT_KINDS, "manhattan"])
def test_a_distance_matrix_with_a_margin(backend, rng, kind):
    X = rng.normal(size=(2, 41, 15)).astype(np.float32) / 5
    ((found, expected),) = both(backend, distances.distance_matrix, X, None, kind, 2.0, 3)
    assert found.shape == (2, 44, 44)
    assert_allclose(found[:, :41, :41], expected[:, :41, :41], rtol=1e-5)


def test_triangles(backend, rng):
    tile, vectors = rng.random((2, 4, 9), np.float32), rng.random((2, 36), np.float32)
    assert_array_equal(*both(backend, triangles.upper_triangle, tile)[0])
    ((found, expected),) = both(backend, triangles.expand_condensed, vectors, 9, 2)
    assert_array_equal(found[:, :9, :9], expected[:, :9, :9])


@pytest.mark.parametrize("n", [2, 33, 270])
def test_expanded_distances_are_scaled_before_they_are_squared(rng, n):
    vector = rng.random(n * (n - 1) // 2) * 2.0**600
    expected = squareform(vector * 2.0**-600) ** 2
    for given in (vector, np.repeat(vector, 2)[::2]):
        found = triangles.expand_condensed(given[None], n, 3, True, 2.0**-600, True)
        assert_array_equal(found[0, :n, :n], expected)


@pytest.mark.parametrize("n_queries", [2, 70])
@pytest.mark.parametrize("is_square", [False, True])
def test_a_search_of_given_distances_finds_the_first_nearest(
    backend, rng, monkeypatch, n_queries, is_square
):
    monkeypatch.setattr("mvarray_backends.cpu.distance_search._TASK_PAIRS", 1000)
    vector, groups = rng.integers(30, size=4950).astype(np.float32), rng.integers(-1, 6, 100)
    rows = np.sort(rng.choice(np.flatnonzero(groups >= 0), n_queries, replace=False))
    square = squareform(vector)
    search = search_distances(backend.array(square if is_square else vector), 100)
    costs, found = search(rows, groups, np.full(6, np.inf))
    outside = np.where((groups[rows, None] == groups) | (groups < 0), np.inf, square[rows])
    assert_array_equal(costs, outside.min(axis=1))
    assert_array_equal(found, outside.argmin(axis=1))


@pytest.mark.parametrize("k", [3, 20])
def test_keep_smallest(backend, rng, k):
    block = rng.integers(9, size=(2, 5, 37)).astype(np.float32)
    values = np.sort(rng.integers(9, size=(2, 5, k))).astype(np.float32)
    indices = np.broadcast_to(np.arange(k), values.shape).copy()
    for pair in both(backend, selection.keep_smallest, block, 100, values, indices):
        assert_array_equal(*pair)


@pytest.fixture
def costs(rng):
    X = rng.integers(4, size=(50, 3))
    return cdist(X, X, "sqeuclidean").astype(np.float32)


@pytest.mark.parametrize("older_only", [False, True])
def test_least_costs(backend, rng, costs, older_only):
    keys = np.where(np.arange(45) % 4 == 3, np.inf, rng.permutation(45)).astype(np.float32)
    for pair in both(backend, agglomeration.least_costs, costs, np.arange(1, 45), keys, older_only):
        assert_array_equal(*pair)


@pytest.mark.parametrize("method", agglomeration.METHODS)
@pytest.mark.parametrize("working_memory", [256, 0.007])
def test_append_merged_has_the_same_bits_in_any_tiles(backend, rng, costs, method, working_memory):
    first, second = rng.permutation(40)[:14].reshape(2, 7)
    sizes = rng.integers(1, 9, 40)
    sizes = np.append(sizes, sizes[first] + sizes[second]).astype(np.float32)
    with settings.using(kernels="portable"):
        expected = agglomeration.append_merged(costs.copy(), first, second, sizes, method)
    with settings.using(working_memory=working_memory):
        arrays = map(backend.array, (costs, first, second, sizes))
        assert_array_equal(backend.host(agglomeration.append_merged(*arrays, method)), expected)


def test_kernels_reach_entries_beyond_two_to_the_31():
    n = 47_000
    try:
        costs = np.zeros((n, n), np.float32)  # only the pages that are touched take memory
    except MemoryError:
        pytest.skip("the system does not lend the address space")
    costs[n - 2, n - 1] = -1
    load("finishing").mirror(costs, n - 2, n, n - 2, n)
    found = agglomeration.least_costs(costs, np.array([n - 1]), np.arange(n, dtype="f"), False)
    assert [x.tolist() for x in found] == [[-1], [n - 2]]


@pytest.mark.parametrize("width", [50, 41])
def test_compact_costs_in_place(backend, costs, width):
    kept = np.flatnonzero(np.arange(50) % 5 != 3)
    with settings.using(working_memory=0.003):
        found = agglomeration.compact_costs(backend.array(costs), backend.array(kept), width)
    assert_array_equal(backend.host(found)[:40, :40], costs[np.ix_(kept, kept)])


@pytest.mark.parametrize(("n_queries", "working_memory"), [(2, 256), (50, 256), (50, 0.1)])
@pytest.mark.parametrize("older_only", [False, True])
def test_cheapest_partners_by_definition(backend, rng, n_queries, working_memory, older_only):
    high = (rng.integers(3, size=(70, 18)) + 5000 * rng.integers(2, size=(70, 1))).astype("f")
    low = rng.integers(2, size=(70, 18)).astype(np.float32) / 4
    spreads, shares = rng.integers(2, size=70) / 2, 2.0 ** -rng.integers(2, size=70)
    groups, keys = rng.integers(9, size=70), np.where(np.arange(70) % 5, rng.permutation(70), -1)
    queries, centers = np.arange(70 - n_queries, 70), high + low
    table = (cdist(centers, centers, "sqeuclidean") + spreads + spreads[:, None]) / (
        shares + shares[:, None]
    )
    table[(groups == groups[:, None]) | (keys < 0) | (older_only & ~np.tri(70, dtype=bool))] = (
        np.inf
    )
    arrays = map(backend.array, (centers, [high, low], spreads, shares, groups, keys, queries))
    with settings.using(working_memory=working_memory):
        costs, found = map(backend.host, partners.cheapest_partners(*arrays, older_only))
    assert_allclose(costs, table[queries].min(axis=1), rtol=1e-6)
    assert found.tolist() == [keys[row == row.min()].min() for row in table[queries]]


@pytest.mark.parametrize("kind", ["far clusters", "copies", "underflowing"])
def test_cheapest_partners_where_products_rule_out_few(backend, rng, kind):
    centers = rng.normal(size=(120, 5))
    if kind == "copies":
        centers = centers[rng.integers(3, size=120)]
    elif kind == "far clusters":
        centers += 1e4 * rng.integers(2, size=(120, 1))
    elif backend.has_float64:
        centers *= 1e-23
    else:
        pytest.skip("the costs themselves would underflow")
    high, keys = centers.astype(np.float32), rng.permutation(120)
    table = cdist(high, high, "sqeuclidean") + np.diag(np.full(120, np.inf))
    arrays = high, [high, 0 * high], np.zeros(120), np.full(120, 0.5), keys, keys, np.arange(120)
    costs, found = map(backend.host, partners.cheapest_partners(*map(backend.array, arrays), False))
    assert_allclose(costs, table.min(axis=1), rtol=backend.tolerance(1e-14, 1e-6))
    assert found.tolist() == [keys[row == row.min()].min() for row in table]

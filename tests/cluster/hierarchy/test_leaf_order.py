import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform

import mvarray
from mvarray_backends import memory, settings
from mvarray_backends.cpu import leaf_paths
from tests.support.trees import METHODS, chain, normal, tree

X = normal(11, 3)


def length(Z, D):
    order = hierarchy.leaves_list(Z.astype(float))
    return D[order[:-1], order[1:]].sum()


def least_length(Z, D):
    """Over all orders that the tree allows."""
    orders = [[[leaf]] for leaf in range(len(D))]
    for a, b in Z[:, :2].astype(int):
        joined = [left + right for left in orders[a] for right in orders[b]]
        orders.append(joined + [order[::-1] for order in joined])
    every = np.array(orders[-1])
    return D[every[:, :-1], every[:, 1:]].sum(axis=1).min()


def assert_only_turned(ordered, Z):
    assert_array_equal(np.sort(ordered[:, :2]), np.sort(Z[:, :2]))
    assert_array_equal(ordered[:, 2:], Z[:, 2:])
    assert_array_equal(ordered[-1], Z[-1])


def test_leaves_are_in_scipys_order(backend):
    trees = np.stack([hierarchy.linkage(X, method, optimal_ordering=True) for method in METHODS])
    found = backend.host(mvarray.leaves_list(backend.array(trees)))
    assert_array_equal(found, np.stack([hierarchy.leaves_list(Z) for Z in trees]), strict=True)


@pytest.mark.parametrize("n", [2, 3, 4, 7, 11])
@pytest.mark.parametrize("rows", [X, np.round(X)], ids=["distinct", "tied"])
def test_the_order_is_the_shortest_of_all(backend, rows, n):
    trees = backend.array([hierarchy.linkage(rows[:n], method) for method in METHODS])
    found = backend.host(mvarray.optimal_leaf_ordering(trees, backend.array(rows[:n]), "cityblock"))
    D = squareform(pdist(rows[:n], "cityblock"))
    for ordered, Z in zip(found, backend.host(trees), strict=True):
        assert_only_turned(ordered, Z)
        assert_allclose(length(ordered, D), least_length(Z, D), rtol=backend.tolerance(1e-12, 1e-6))


def test_linkage_orders_any_form_of_input(backend):
    D = squareform(pdist(X))
    least = least_length(hierarchy.linkage(X, "ward"), D)
    for given, metric in [(X * 1e25, "euclidean"), (pdist(X), "euclidean"), (D, "precomputed")]:
        found = length(tree(backend, given, "ward", metric, True), D)
        assert_allclose(found, least, rtol=backend.tolerance(1e-12, 1e-6))


def test_weights_and_dropped_rows():
    gappy, weights = np.insert(X, 4, np.nan, axis=0), np.arange(12) % 4
    options = {"sample_weight": weights, "missing": "drop"}
    Z, D = mvarray.linkage(gappy, "ward", **options), squareform(pdist(X))
    ordered = mvarray.linkage(gappy, "ward", optimal_ordering=True, **options)
    assert_only_turned(ordered, Z)
    assert_allclose(length(ordered, D), least_length(Z, D), rtol=1e-12)
    assert_array_equal(mvarray.optimal_leaf_ordering(Z, gappy, missing="drop"), ordered)


def test_rows_of_weight_zero_need_all_their_distances():
    rows = [[1, np.nan], [np.nan, 2], [0, 0], [3, 3]]
    with pytest.raises(ValueError, match="0 and 1"):
        mvarray.linkage(rows, optimal_ordering=True, sample_weight=[0, 1, 1, 1], missing="pairwise")


def test_a_deep_tree_of_a_line_is_sorted():
    line = np.arange(1500.0) * (-1) ** np.arange(1500)
    order = mvarray.leaves_list(mvarray.optimal_leaf_ordering(chain(1500), line[:, None]))
    assert_array_equal(order, np.argsort(-line))


@pytest.mark.parametrize("task_work", [2**12, 2**25])
def test_kernels_turn_the_same_merges_as_portable_code(monkeypatch, task_work):
    monkeypatch.setattr(leaf_paths, "_TASK_WORK", task_work)
    y = pdist(np.round(3 * normal(200, 3)), "cityblock")
    Z = hierarchy.linkage(y, "complete")
    with settings.using(kernels="portable"):
        expected = mvarray.optimal_leaf_ordering(Z, y)
    with settings.using(always_compile=True, n_threads=2):
        assert_array_equal(mvarray.optimal_leaf_ordering(Z, y), expected)
    D = squareform(y)
    assert length(expected, D) <= length(hierarchy.optimal_leaf_ordering(Z, y), D)


def test_the_dendrogram_keeps_the_order():
    Z = mvarray.linkage(X, "average", optimal_ordering=True)
    ax = mvarray.plot.dendrogram(Z, n_clusters=3, ax=Figure().subplots())
    drawn = [int(label.get_text()) for label in ax.get_xticklabels()]
    assert drawn == hierarchy.leaves_list(Z).tolist()
    assert drawn != hierarchy.leaves_list(hierarchy.linkage(X, "average")).tolist()


def test_a_size_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda like: 10**9)
    rows = normal(10_000, 1)
    with pytest.raises(MemoryError, match="optimal order of 10,000 leaves"):
        mvarray.linkage(rows, optimal_ordering=True)
    with pytest.raises(MemoryError, match="optimal order of 10,000 leaves"):
        mvarray.optimal_leaf_ordering(chain(10_000), rows)

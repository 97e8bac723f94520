"""Trees whose merges follow a graph, beside scikit-learn's and brute force."""

import warnings
from functools import partial

import numpy as np
import pytest
import sklearn.cluster
import torch
from numpy.testing import assert_allclose, assert_array_equal
from safetensors import safe_open
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.feature_extraction.image import grid_to_graph
from sklearn.metrics.pairwise import nan_euclidean_distances
from sklearn.neighbors import kneighbors_graph

import mvarray
from mvarray import AgglomerativeClustering
from tests.support.trees import METHODS, assert_same_tree, normal, tree

X = normal(36, 3)
GRID = grid_to_graph(6, 6)
FOUR = ["ward", "single", "average", "complete"]
COMPLETING = "Completing it to avoid stopping the tree early"


def usually(*values, among):
    return [x if x in values else pytest.param(x, marks=pytest.mark.exhaustive) for x in among]


def by_definition(D, method, graph, weights=None):
    """Each time, the least of Lance and Williams's costs among the linked pairs."""
    n, is_squared = len(D), method in ("ward", "centroid", "median")
    linked = sparse.coo_array(graph).toarray() != 0
    linked = (linked | linked.T) & ~np.eye(n, dtype=bool)
    w, nodes, counts, Z = np.ones(n) if weights is None else weights * 1.0, [*range(n)], [1] * n, []
    D = D**2 if is_squared else D.copy()
    if method == "ward":
        D *= 2 * np.outer(w, w) / np.add.outer(w, w)
    for merge in range(n - 1):
        a, b = divmod(np.where(linked, D, np.inf).argmin(), n)
        x, y, d, u, v = D[a], D[b], D[a, b], w[a], w[b]
        both = {
            "single": np.minimum(x, y),
            "complete": np.maximum(x, y),
            "average": (u * x + v * y) / (u + v),
            "weighted": (x + y) / 2,
            "ward": ((u + w) * x + (v + w) * y - w * d) / (u + v + w),
            "centroid": (u * x + v * y) / (u + v) - u * v * d / (u + v) ** 2,
            "median": (x + y) / 2 - d / 4,
        }[method]
        D[a] = D[:, a] = np.where(
            is_squared | (linked[a] & linked[b]), both, np.where(linked[a], x, y)
        )
        linked[a] = linked[:, a] = linked[a] | linked[b]
        linked[b] = linked[:, b] = linked[a, a] = False
        w[a], counts[a] = u + v, counts[a] + counts[b]
        Z.append([*sorted([nodes[a], nodes[b]]), np.sqrt(d) if is_squared else d, counts[a]])
        nodes[a] = n + merge
    return np.array(Z)


def assert_equals_scikit_learn(backend, data, **options):
    ours = AgglomerativeClustering(**options).fit(backend.array(data))
    with warnings.catch_warnings(action="ignore"):
        theirs = sklearn.cluster.AgglomerativeClustering(compute_distances=True, **options).fit(
            data
        )
    assert_array_equal(backend.host(ours.children_), theirs.children_)
    assert_array_equal(backend.host(ours.labels_), theirs.labels_)
    assert_allclose(backend.host(ours.distances_), theirs.distances_, rtol=backend.tolerance())
    for name in ("n_clusters_", "n_leaves_", "n_connected_components_"):
        assert getattr(ours, name) == getattr(theirs, name)
    assert hierarchy.is_valid_linkage(backend.host(ours.linkage_matrix_).astype(float))


@pytest.mark.parametrize("linkage", usually("ward", "single", "average", among=FOUR))
def test_equals_scikit_learn(backend, linkage):
    equals = partial(assert_equals_scikit_learn, backend, X, linkage=linkage, connectivity=GRID)
    equals(n_clusters=7)
    equals(n_clusters=7, compute_full_tree=False)
    equals(n_clusters=None, distance_threshold=1.7)


def test_thresholds_among_falling_heights_and_many_clusters():
    heights = mvarray.linkage(X, "ward", connectivity=GRID)[:, 2]
    falls = np.flatnonzero(np.diff(heights) < 0)
    assert len(falls)
    for threshold in (heights[falls] + heights[falls + 1]) / 2:
        options = {"n_clusters": None, "distance_threshold": threshold, "connectivity": GRID}
        theirs = sklearn.cluster.AgglomerativeClustering(**options).fit_predict(X)
        assert_array_equal(AgglomerativeClustering(**options).fit_predict(X), theirs)
    for count in (99, 100):
        options = {"n_clusters": count, "connectivity": grid_to_graph(11, 11)}
        theirs = sklearn.cluster.AgglomerativeClustering(**options).fit_predict(normal(121, 2))
        assert_array_equal(AgglomerativeClustering(**options).fit_predict(normal(121, 2)), theirs)


@pytest.mark.parametrize(
    ("linkage", "metric"),
    [
        ("ward", "l2"),
        ("complete", "precomputed"),
        pytest.param("single", "l1", marks=pytest.mark.exhaustive),
        pytest.param("average", "cosine", marks=pytest.mark.exhaustive),
    ],
)
def test_components_are_joined_as_in_scikit_learn(backend, linkage, metric):
    graph, data = kneighbors_graph(X, 1).toarray(), cdist(X, X) if metric == "precomputed" else X
    graph[5] = graph[:, 5] = 0
    with pytest.warns(UserWarning, match=COMPLETING):
        assert_equals_scikit_learn(
            backend, data, n_clusters=5, linkage=linkage, metric=metric, connectivity=graph
        )


def test_large_components_are_joined_at_their_closest_rows(backend):
    data, graph = normal(150, 3), sparse.block_diag([np.eye(n, k=1) for n in (66, 14, 70)])
    with pytest.warns(UserWarning, match=COMPLETING):
        assert_equals_scikit_learn(backend, data, linkage="single", connectivity=graph)


@pytest.mark.parametrize("method", usually("average", "ward", among=METHODS))
def test_weights_from_rows_and_from_distances(backend, method):
    weights = np.exp(normal(36, seed=1))
    expected = by_definition(cdist(X, X), method, GRID, weights)
    for data in (X, pdist(X)):
        Z = tree(backend, data, method, connectivity=GRID, sample_weight=backend.array(weights))
        assert_same_tree(Z, expected, backend)


@pytest.mark.parametrize("method", METHODS)
def test_all_edges_or_none_give_the_free_tree(method):
    expected = hierarchy.linkage(X, method)
    assert_allclose(mvarray.linkage(X, method, connectivity=np.ones((36, 36))), expected)
    with pytest.warns(UserWarning, match="is 36 > 1"):
        assert_allclose(mvarray.linkage(X, method, connectivity=np.eye(36)), expected)


@pytest.mark.parametrize(
    "metric",
    usually(
        "minkowski",
        among=["sqeuclidean", "correlation", "chebyshev", "minkowski", "seuclidean", "mahalanobis"],
    ),
)
def test_metrics_in_small_tiles(backend, metric):
    data, options = normal(36, 5), {"p": 3} if metric == "minkowski" else {}
    with mvarray.config(working_memory=0.005):
        Z = tree(backend, data, "average", metric, connectivity=GRID, **options)
    D = squareform(pdist(data, metric, **options))
    assert_same_tree(Z, by_definition(D, "average", GRID), backend)


@pytest.mark.parametrize("metric", usually("cosine", among=["hamming", "jaccard", "cosine"]))
def test_metrics_with_ties_and_a_zero_row(backend, metric):
    data = (normal(36, 9) > 0) * (np.arange(36) != 3)[:, None] * 1.0
    with np.errstate(invalid="ignore"):
        D = np.nan_to_num(cdist(data, data, metric), nan=1.0)
    heights = tree(backend, data, "single", metric, connectivity=GRID)[:, 2]
    assert_allclose(heights, by_definition(D, "single", GRID)[:, 2], atol=1e-6)


@pytest.mark.parametrize("metric", usually(among=["braycurtis", "canberra", "jensenshannon"]))
def test_metrics_of_amounts_on_components(backend, metric):
    data, graph = np.abs(normal(36, 5)), np.eye(36, k=1) * (np.arange(36) != 20)
    D = cdist(data, data, metric)
    with pytest.warns(UserWarning, match=COMPLETING):
        Z = tree(backend, data, "average", metric, connectivity=graph)
    graph[:20, 20:] = D[:20, 20:] == D[:20, 20:].min()
    assert_same_tree(Z, by_definition(D, "average", graph), backend)


@pytest.mark.parametrize("method", ["ward", "average"])
@pytest.mark.parametrize(
    ("shift", "unit"), [(1e4, 1e30), pytest.param(0, 1e-30, marks=pytest.mark.exhaustive)]
)
def test_float32_anywhere(backend, method, shift, unit):
    data = ((X + shift) * unit).astype(np.float32)
    expected = by_definition(cdist(data, data), method, GRID)
    assert_same_tree(tree(backend, data, method, connectivity=GRID), expected, backend)


@pytest.mark.parametrize("method", ["ward", "average", "centroid"])
def test_whole_weights_are_repeated_rows(method):
    weights = np.arange(36) % 3 + 1
    rows = np.repeat(np.arange(36), weights)
    graph = GRID.toarray()[np.ix_(rows, rows)]
    weighted = mvarray.linkage(X, method, connectivity=GRID, sample_weight=weights)
    repeated = mvarray.linkage(X[rows], method, connectivity=graph)
    assert_allclose(repeated[:, 2], np.append(np.zeros(36), weighted[:, 2]))


@pytest.mark.parametrize("linkage", usually("ward", among=["ward", "single"]))
def test_a_weightless_row_counts_for_nothing_and_joins_a_neighbour(backend, linkage):
    weights = np.where(np.isin(np.arange(36), [0, 1, 6, 20]), 0.0, 1.0)  # row 0 has no neighbour
    kept, edges = weights > 0, GRID.toarray() > 0
    model = AgglomerativeClustering(32, linkage=linkage, connectivity=GRID)
    labels = backend.host(model.fit(backend.array(X), sample_weight=weights).labels_)
    expected = by_definition(cdist(X[kept], X[kept]), linkage, edges[np.ix_(kept, kept)])
    assert_allclose(backend.host(model.distances_)[4:], expected[:, 2], rtol=backend.tolerance())
    edges[0] = True
    hosts = np.where(edges & kept, cdist(X, X), np.inf).argmin(axis=1)
    assert_array_equal(labels[~kept], labels[hosts[~kept]])


@pytest.mark.parametrize("linkage", usually("ward", among=["ward", "average"]))
def test_gaps_and_standard_units(backend, linkage):
    data = normal(36, 5) * [1, 10, 100, 1, 1]
    data[[7, 20, 28], [0, 1, 2]] = np.nan
    kept = ~np.isnan(data).any(axis=1)
    Z = tree(backend, data, linkage, connectivity=GRID, missing="pairwise")
    assert_same_tree(Z, by_definition(nan_euclidean_distances(data), linkage, GRID), backend)

    scaled = data[kept] / data[kept].std(axis=0)
    among = GRID.toarray()[np.ix_(kept, kept)]
    for given, graph in [
        (GRID, among),
        (partial(mvarray.nearest_neighbors, k=4), kneighbors_graph(scaled, 4)),
    ]:
        model = AgglomerativeClustering(
            3, linkage=linkage, connectivity=given, missing="drop", standardize=True
        ).fit(backend.array(data))
        expected = by_definition(cdist(scaled, scaled), linkage, graph)
        assert_same_tree(backend.host(model.linkage_matrix_), expected, backend)
        assert_array_equal(backend.host(model.labels_) >= 0, kept)


def test_a_function_is_called_once_for_each_edge(backend):
    calls = []

    def largest_gap(u, v):
        calls.append(1)
        return np.abs(backend.host(u - v)).max()

    Z = tree(backend, X, "average", largest_gap, connectivity=GRID)
    assert_same_tree(Z, by_definition(cdist(X, X, "chebyshev"), "average", GRID), backend)
    assert len(calls) == 2 * 6 * 5
    with pytest.raises(ValueError, match="returned -1"):
        tree(backend, X, "average", lambda u, v: -1, connectivity=GRID)


def test_only_linked_rows_need_a_distance():
    data = [[0, np.nan], [1, 1], [np.nan, 3]]
    Z = mvarray.linkage(data, connectivity=np.eye(3, k=1), missing="pairwise")
    assert_allclose(Z[:, 2], np.sqrt([2, 8]))
    with pytest.raises(ValueError, match="Rows 0 and 2 of X have no observed column"):
        mvarray.linkage(data, connectivity=np.ones((3, 3)), missing="pairwise")


def test_neighbours_and_dense_graphs_of_the_backend(backend):
    graph, data = kneighbors_graph(X, 4), backend.array(X)
    expected = by_definition(cdist(X, X), "average", graph)
    for given in (mvarray.nearest_neighbors(data, k=4), backend.array(graph.toarray() > 0)):
        assert_same_tree(tree(backend, X, "average", connectivity=given), expected, backend)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_forms_of_one_graph():
    graph = sparse.csr_array(sparse.triu(GRID))
    dense, expected = graph.toarray(), by_definition(cdist(X, X), "ward", GRID)
    with_zeros = sparse.csr_array(np.ones((36, 36)))
    with_zeros.data[:] = dense.ravel()
    ends = np.append(graph.tocoo().coords, [[0, 0], [35, 35]], axis=1)
    cancelling = sparse.coo_array((np.append(graph.data, [1, -1]), tuple(ends)))
    close = X.copy()
    close[35] = X[0] + 1e-3
    assert_array_equal(*(mvarray.linkage(close, connectivity=x) for x in (cancelling, dense)))
    for given in [
        *(graph.asformat(name) for name in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")),
        *(with_zeros, dense.T.tolist(), dense - dense.T, lambda rows: graph),
        *(torch.tensor(dense).to_sparse(), torch.tensor(dense).to_sparse_csr()),
    ]:
        assert_allclose(mvarray.linkage(X, "ward", connectivity=given), expected)


def test_each_problem_of_a_batch_is_as_alone(backend):
    data = normal(2, 1, 36, 3)
    shared = tree(backend, data, "ward", connectivity=GRID)
    found = mvarray.nearest_neighbors(backend.array(data), k=5)
    own = tree(backend, data, "complete", connectivity=found)
    for b, (rows,) in enumerate(data):
        D = cdist(rows, rows)
        assert_same_tree(shared[b, 0], by_definition(D, "ward", GRID), backend)
        assert_same_tree(
            own[b, 0], by_definition(D, "complete", kneighbors_graph(rows, 5)), backend
        )


@pytest.mark.parametrize("method", METHODS)
def test_one_row_and_equal_rows(method):
    assert mvarray.linkage([[1.0]], method, connectivity=[[0]]).shape == (0, 4)
    assert not mvarray.linkage(np.ones((36, 2)), method, connectivity=GRID)[:, 2].any()


def test_a_saved_model_keeps_its_graph(tmp_path):
    for graph in (GRID.toarray(), mvarray.nearest_neighbors(X, k=4)):
        model = AgglomerativeClustering(4, connectivity=graph).fit(X)
        mvarray.save(model, tmp_path / "model.safetensors")
        assert_array_equal(
            mvarray.load(tmp_path / "model.safetensors").fit(X).labels_, model.labels_
        )


def test_a_saved_model_keeps_its_sparse_graph(tmp_path):
    dense, path = np.triu(GRID.toarray()), tmp_path / "model.safetensors"
    for graph, kind in [
        (sparse.coo_matrix(dense), sparse.coo_matrix),
        (sparse.csc_array(dense > 0), sparse.csc_array),
        (sparse.lil_matrix(dense), sparse.csr_matrix),
        (torch.tensor(dense).half().to_sparse(), sparse.csr_array),
    ]:
        mvarray.save(AgglomerativeClustering(connectivity=graph), path)
        loaded = mvarray.load(path, like=torch.ones(1)).connectivity
        assert type(loaded) is kind
        assert_array_equal(loaded.toarray(), dense)
        with safe_open(path, "np") as file:
            assert file.metadata()["format_version"] == "2"


def test_too_many_components_are_refused():
    with pytest.raises(ValueError, match=r"4,097 connected components.*counts as sample_weight"):
        mvarray.linkage(np.arange(4097.0)[:, None], connectivity=sparse.eye_array(4097))


def test_entries_outside_the_graph_are_refused():
    for index in (-1, 36):
        graph = GRID.copy()
        graph.row[1] = index
        with pytest.raises(ValueError, match="outside its shape"):
            mvarray.linkage(X, connectivity=graph)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (np.ones((4, 4)), "Wrong shape"),
        (sparse.eye_array(36, 35), "Wrong shape"),
        (np.where(np.eye(36, k=2), np.nan, 1), "nan at row 0, column 2"),
        ((np.ones((36, 1)), np.full((36, 1), 36)), "must be rows of X"),
    ],
)
def test_errors(graph, message):
    with pytest.raises(ValueError, match=message):
        mvarray.linkage(X, connectivity=graph)


def test_an_optimal_order_keeps_the_merges():
    expected = by_definition(cdist(X, X), "ward", GRID)
    Z = mvarray.linkage(X, "ward", optimal_ordering=True, connectivity=GRID)
    assert_allclose(Z, mvarray.optimal_leaf_ordering(expected, X))
    assert_array_equal(np.sort(Z[:, :2]), expected[:, :2])

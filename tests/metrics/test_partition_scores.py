import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn import metrics as sklearn

import mvarray
from tests.support.datasets import blobs, iris

SCORES = ["silhouette_score", "calinski_harabasz_score", "davies_bouldin_score"]
FOUR, FOUR_LABELS = [[5, 3], [-1, 1], [1, -2], [-3, -2]], [0, 1, 1, 1]


def call(backend, name, X, labels, **options):
    return getattr(mvarray, name)(backend.array(X), backend.array(labels), **options)


def scatter_by_definition(X, labels):
    X = X.astype(float)
    means = np.array([X[labels == label].mean(axis=0) for label in labels])
    return np.cov((X - means).T, bias=True), np.cov(means.T, bias=True), np.cov(X.T, bias=True)


def test_scatter_and_criteria_of_the_four_points(backend):
    scatter = call(backend, "scatter_matrices", FOUR, FOUR_LABELS)
    assert_allclose(backend.host(scatter.within), [[2, 0], [0, 1.5]], atol=1e-6)
    assert_allclose(backend.host(scatter.between), [[6.75, 4.5], [4.5, 3]], rtol=1e-6)
    assert_allclose(backend.host(scatter.total), [[8.75, 4.5], [4.5, 4.5]], rtol=1e-6)
    found = vars(call(backend, "cluster_criteria", FOUR, FOUR_LABELS)).values()
    expected = [3.5, 3 / 19.125, 5.375, 22.125 / 19.125]
    assert_allclose([backend.host(x) for x in found], expected, rtol=1e-5)


@pytest.mark.parametrize("n_clusters", [1, 3, 7])
def test_criteria_follow_their_definitions(backend, n_clusters):
    X, classes = iris()
    labels = classes if n_clusters == 3 else np.arange(150) * n_clusters // 150
    W, B, T = scatter_by_definition(X, labels)
    with mvarray.config(working_memory=0.01):
        found = call(backend, "cluster_criteria", X, labels)
    solve, det = np.linalg.solve, np.linalg.det
    expected = [W.trace(), det(W) / det(T), solve(W, B).trace(), solve(T, W).trace()]
    found = [backend.host(x) for x in vars(found).values()]
    assert_allclose(found, expected, rtol=backend.tolerance(), atol=1e-12)


@settings(max_examples=6)
@given(n=st.integers(8, 60), p=st.integers(1, 16), k=st.integers(2, 7))
def test_scores_equal_scikit_learns(backend, n, p, k):
    X, labels = blobs(n, p, k, spread=1.0)
    labels = 5 * labels - 1
    for name in [*SCORES, "silhouette_samples"]:
        found = backend.host(call(backend, name, X, labels))
        assert_allclose(found, getattr(sklearn, name)(X, labels), backend.tolerance(1e-7), 1e-6)


@pytest.mark.parametrize("metric", ["cosine", "manhattan", "mahalanobis", "precomputed"])
def test_silhouettes_by_blocks_with_a_lone_row_and_a_zero_row(backend, metric):
    X, labels = blobs(50, 4, 3, spread=2.0)
    labels[7], X[11] = 9, 0
    X = squareform(pdist(X)) if metric == "precomputed" else X
    with mvarray.config(working_memory=0.01):
        found = backend.host(call(backend, "silhouette_samples", X, labels, metric=metric))
    assert_allclose(found, sklearn.silhouette_samples(X, labels, metric=metric), atol=1e-5)
    assert found[7] == 0


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_silhouettes_of_long_rows_whose_pairs_are_measured_once(backend, metric):
    X, labels = np.random.default_rng(0).normal(size=(30, 70)), np.arange(30) % 3
    X[4] = 0
    found = mvarray.silhouette_samples(backend.array(X), backend.array(labels), metric=metric)
    expected = sklearn.silhouette_samples(X, labels, metric=metric)
    assert_allclose(backend.host(found), expected, atol=backend.tolerance())


def stretched(u, v, *, by):
    return abs(u[0] - v[0]) * by + abs(u[1] - v[1])


@pytest.mark.parametrize(
    "options",
    [
        {"metric": stretched, "by": 3.0},
        {"metric": "minkowski", "p": 3, "w": [1.0, 5.0]},
        {"squared": True, "n_jobs": -1, "working_memory": 1},
    ],
)
def test_silhouettes_pass_keywords_to_the_metric(backend, options):
    X, labels = blobs(12, 2, 3, spread=2.0)
    expected = sklearn.silhouette_samples(X, labels, **options | {"n_jobs": None})
    for name, value in (("silhouette_samples", expected), ("silhouette_score", expected.mean())):
        found = backend.host(call(backend, name, X, labels, **options))
        assert_allclose(found, value, atol=backend.tolerance())
    with pytest.raises(TypeError, match="unexpected keyword argument 'by'"):
        call(backend, "silhouette_score", X, labels, by=3)


def test_a_sampled_silhouette(backend):
    X, labels = blobs(120, 3, 3, spread=2.0)
    rows = np.random.default_rng(1).choice(120, 40, replace=False)
    expected = sklearn.silhouette_score(X[rows], labels[rows])
    for data, metric in ((X, "euclidean"), (squareform(pdist(X)), "precomputed")):
        options = {"metric": metric, "sample_size": 40, "random_state": 1}
        found = call(backend, "silhouette_score", data, labels, **options)
        assert_allclose(backend.host(found), expected, rtol=1e-5)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("kernels", ["tuned", "portable"])
def test_silhouettes_of_sparse_distances(kind, kernels):
    X, labels = np.random.default_rng(0).integers(3, size=(60, 2)), np.arange(60) % 12
    D, batch = squareform(pdist(X)), np.stack([labels, X[:, 0]])
    expected = [sklearn.silhouette_samples(D, one, metric="precomputed") for one in batch]
    rows = np.random.default_rng(1).choice(60, 40, replace=False)
    with mvarray.config(working_memory=0.01, kernels=kernels):
        for matrix in (D, D * 1e307, D + 1e-15 * np.eye(60), D.astype(np.float32)):
            found = mvarray.silhouette_samples(kind(matrix), batch, metric="precomputed")
            assert found.dtype == matrix.dtype
            assert_allclose(found, expected, atol=60 * np.finfo(matrix.dtype).eps)
        options = {"metric": "precomputed", "sample_size": 40, "random_state": 1}
        found = mvarray.silhouette_score(kind(D), labels, **options)
    assert found == pytest.approx(sklearn.silhouette_score(X[rows], labels[rows]))


def test_sparse_distances_are_checked_and_stay_sparse():
    n = 200_000
    labels, matrix = np.arange(n) % 2, sparse.coo_array(([2.0, 2.0], ([4, 7], [7, 4])), (n, n))
    found = mvarray.silhouette_samples(matrix, labels, metric="precomputed")
    assert (np.flatnonzero(found).tolist(), found.sum()) == ([4, 7], 2)
    for values, places, message in [
        ([1], ([5], [11]), "not symmetric"),
        ([1], ([5], [5]), "contains non-zero"),
        ([-1, -1], ([5, 11], [11, 5]), "negative entries"),
        ([np.nan], ([5], [11]), "row 5, column 11"),
    ]:
        wrong = matrix + sparse.coo_array((values, places), (n, n))
        with pytest.raises(ValueError, match=message):
            mvarray.silhouette_score(wrong, labels, metric="precomputed")
    with pytest.raises(ValueError, match="must be a square matrix"):
        mvarray.silhouette_score(matrix.tocsr()[:, 1:], labels, metric="precomputed")


@pytest.mark.parametrize("n_clusters", [3, 500])
def test_the_silhouette_takes_bounded_memory(n_clusters):
    X, labels = blobs(1200, 4, n_clusters)
    with mvarray.config(working_memory=2):
        mvarray.silhouette_score(X, labels)
        tracemalloc.start()
        mvarray.silhouette_score(X, labels)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 2 * 2**20


@pytest.mark.parametrize(
    ("spread", "shift", "unit"), [(2, 1e4, 1), (1e4, 0, 1), (2, 0, 1e-30), (2, 0, 1e30)]
)
def test_float32_wherever_the_data_sit(backend, spread, shift, unit):
    X, labels = blobs(60, 3, 3, spread=spread)
    X = ((X + shift) * unit).astype(np.float32)
    exact = (X.astype(float) - X[0]) / unit
    for name in SCORES:
        found = backend.host(call(backend, name, X, labels))
        assert found.dtype == np.float32
        assert_allclose(found, getattr(sklearn, name)(exact, labels), rtol=2e-5)
    if unit == 1:
        found = vars(call(backend, "scatter_matrices", X, labels)).values()
        for ours, expected in zip(found, scatter_by_definition(exact, labels), strict=True):
            assert_allclose(backend.host(ours), expected, atol=1e-5 * expected.max())
    elif unit > 1:
        with pytest.raises(ValueError, match="scatter of X overflows"):
            call(backend, "scatter_matrices", X, labels)


def test_long_float32_sums(backend):
    X = (np.random.default_rng(0).normal(size=(300_000, 2)) + 1000).astype(np.float32)
    total = call(backend, "scatter_matrices", X, np.arange(len(X)) % 2).total
    assert_allclose(backend.host(total), np.cov(X.T.astype(float), bias=True), atol=1e-5)


def test_narrow_types(backend):
    X, labels = np.random.default_rng(0).uniform(0, 255, (30, 8)), np.arange(30) % 3
    for narrow in [X.astype(np.uint8), *([X.astype(np.float16)] if backend.has_float16 else [])]:
        for name in SCORES:
            expected = getattr(sklearn, name)(narrow.astype(float), labels)
            assert_allclose(backend.host(call(backend, name, narrow, labels)), expected, rtol=1e-4)


def test_constant_data_give_no_nan(backend):
    X, labels = np.full((20, 3), 7.1), np.arange(20) % 3
    assert [backend.host(call(backend, name, X, labels)) for name in SCORES] == [0, 1, 0]
    assert not backend.host(call(backend, "scatter_matrices", X, labels).total).any()
    with pytest.raises(ValueError, match="Column 0 of X is constant"):
        call(backend, "cluster_criteria", X, labels)
    with pytest.raises(ValueError, match="has rank 7"):
        call(backend, "cluster_criteria", blobs(10, 30, 1)[0], labels[:10])


def test_batches_of_data_and_of_labels(backend):
    X = np.random.default_rng(0).normal(size=(2, 1, 20, 3))
    labels = np.arange(20) % np.array([2, 3, 5])[:, None]
    for name in SCORES:
        expected = [[getattr(sklearn, name)(x[0], one) for one in labels] for x in X]
        assert_allclose(backend.host(call(backend, name, X, labels)), expected, rtol=1e-4)
    within = backend.host(call(backend, "scatter_matrices", X, labels).within)
    assert_allclose(within[1, 2], scatter_by_definition(X[1, 0], labels[2])[0], rtol=1e-4)


def test_adjusted_rand(backend):
    first, second = np.random.default_rng(0).integers(-1, 4, (2, 3, 50))
    second[:, :30] = first[:, :30]
    expected = [sklearn.adjusted_rand_score(*pair) for pair in zip(first, second, strict=True)]
    found = backend.host(call(backend, "adjusted_rand_score", first, second))
    assert_allclose(found, expected, rtol=1e-6)
    for a, b, score in [([0, 0], [1, 1], 1), ([0, 1], [1, 0], 1), ([0, 0, 0], [0, 1, 2], 0)]:
        assert backend.host(mvarray.adjusted_rand_score(a, backend.array(b))) == score


def test_adjusted_rand_counts_more_pairs_than_64_bits_can_multiply():
    rows = np.arange(200_000)
    first, second = rows % 2, (rows % 2) * (rows < 150_000)
    expected = sklearn.adjusted_rand_score(first, second)
    assert mvarray.adjusted_rand_score(first, second) == pytest.approx(expected)


@pytest.mark.parametrize(
    "names",
    [np.int8([127, -128, 0]), np.uint64([2**64 - 1, 0, 5]), [2**63 - 1, -(2**63), 0], [-4, 9, -7]],
)
def test_integer_labels_with_gaps_and_at_the_ends_of_their_type(names):
    first, second = np.random.default_rng(0).integers(3, size=(2, 300))
    found = mvarray.adjusted_rand_score(np.asarray(names)[first], second)
    assert found == pytest.approx(sklearn.adjusted_rand_score(first, second), abs=1e-15)


@pytest.mark.parametrize("values", [[0, 0, 1, 1, 0, 0, 5, 6], [0, 1, 1, 2, 0, 0, 5, 6]])
def test_davies_bouldin_does_not_compare_equal_means(backend, values):
    X, labels = np.float32(values)[:, None], np.array([0, 0, 0, 1, 1, 1, 2, 2])
    found = call(backend, "davies_bouldin_score", X, labels)
    assert float(found) == pytest.approx(sklearn.davies_bouldin_score(X.astype(float), labels))


def test_labels_of_any_kind():
    X, classes = iris()
    names = np.array(["b", "c", "a"])[classes]
    expected = mvarray.silhouette_samples(X, classes)
    for labels in (names, names.tolist(), pd.Series(names), pd.Categorical(names), classes / 2):
        assert_array_equal(mvarray.silhouette_samples(X, labels), expected)
        assert mvarray.adjusted_rand_score(labels, classes) == 1
    assert isinstance(mvarray.silhouette_score(X, names), float)


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0, 0, 0, 0], "Number of labels is 1"),
        ([0, 1, 2, 3], "Number of labels is 4"),
        ([0, 1, 1], r"shape \(3,\), but X needs \(4,\)"),
        ([0, 1, np.nan, 1], r"missing value at \[2\]"),
        (pd.Series(["a", None, "a", "b"], dtype="string"), r"missing value at \[1\]"),
        (torch.tensor(FOUR_LABELS), "labels is an array of torch.*numpy"),
    ],
)
def test_errors(name, labels, message):
    with pytest.raises(ValueError, match=message):
        getattr(mvarray, name)(FOUR, labels)

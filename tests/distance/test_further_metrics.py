"""Ratios, angles, truth values, weights of columns, and functions as metrics."""

from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial import distance as scipy
from sklearn import metrics as sklearn

import mvarray
from mvarray.distance._metrics import choose_metric
from mvarray.distance._neighbors import search
from mvarray.distance._points import as_points
from mvarray_backends.arrays import namespace, place
from mvarray_backends.portable import contingency

BOOLEAN = ["jaccard", "dice", "rogerstanimoto", "russellrao", "sokalsneath", "yule"]
RATIOS = ["braycurtis", "canberra", "jensenshannon", "haversine"]
WEIGHTED = ["euclidean", "sqeuclidean", "cityblock", "chebyshev", "minkowski", "cosine"]
WEIGHTED += ["correlation", "hamming", "braycurtis", "canberra", "dice", "russellrao", "yule"]


def sample(metric, n_rows, n_columns=14, seed=0):
    """Values that float32 holds, of which a fifth are 0."""
    rng = np.random.default_rng(seed)
    if metric == "haversine":
        return (rng.uniform(-1, 1, (n_rows, 2)) * [np.pi / 2, np.pi]).astype("f").astype(float)
    X = rng.normal(size=(n_rows, n_columns)).astype("f") * (rng.random((n_rows, n_columns)) > 0.2)
    X = np.round(X) if metric in (*BOOLEAN, "hamming") else X
    X[:, 0] = 1
    return (abs(X) if metric == "jensenshannon" else X).astype(float)


def peer(X, Y, metric, **options):
    if metric == "haversine":
        return sklearn.pairwise.haversine_distances(X, Y)
    X, Y = (rows != 0 if metric in BOOLEAN else rows for rows in (X, Y))
    return scipy.cdist(X, Y, metric, **options)


def among(X, metric, **options):
    return scipy.squareform(peer(X, X, metric, **options), checks=False)


def points(X, Y, metric, **options):
    return as_points(X, Y, choose_metric(metric, **options), keep_gradients=True)


def matrix(backend, X, Y, metric, **options):
    X, Y = (None if x is None else backend.array(x) for x in (X, Y))
    if "w" in options:
        options["w"] = backend.array(options["w"])
    left, right = points(X, Y, metric, **options)
    return backend.host(left.matrix(right)).reshape(*left.batch_shape, left.n_rows, -1)


@pytest.mark.costly
@pytest.mark.parametrize("metric", RATIOS + BOOLEAN[1:])
def test_every_form_equals_the_peers(backend, metric):
    X, Y, rtol = sample(metric, 21), sample(metric, 3, seed=1), backend.tolerance(1e-12, 1e-5)
    X[7] = X[2]
    rows, expected = backend.array(X), among(X, metric)
    square = backend.host(mvarray.pairwise_distances(rows, metric=metric))
    assert_allclose(square, scipy.squareform(expected), rtol=rtol)
    assert_array_equal(square, square.T)
    assert_allclose(backend.host(mvarray.pdist(rows, metric)), expected, rtol=rtol)
    batch, Y = np.stack([X, X[::-1]])[..., :9], Y[:, :9]
    expected = [peer(problem, Y, metric) for problem in batch]
    assert_allclose(matrix(backend, batch, Y, metric), expected, rtol=rtol)


@pytest.mark.parametrize("metric", [*RATIOS, "dice", "cityblock"])
def test_many_tiles(metric):
    X = sample(metric, 530, 3).astype(np.float32)
    expected = among(X.astype(float), metric)
    with mvarray.config(working_memory=4):
        assert_allclose(mvarray.pdist(X, metric), expected, rtol=2e-6, atol=1e-8)
        square = mvarray.pairwise_distances(X, metric=metric)
    assert_allclose(square, scipy.squareform(expected), rtol=2e-6, atol=1e-8)
    many, expected = np.tile(X, (5, 1)), square[-2:, :-2]
    thin = mvarray.pairwise_distances(X[-2:], many, metric)
    assert_allclose(thin[:, -530:-2], expected, rtol=2e-6)
    assert_array_equal(mvarray.pairwise_distances(many, X[-2:], metric), thin.T)


@pytest.mark.costly
@pytest.mark.parametrize("metric", WEIGHTED)
def test_weights_equal_scipys(backend, metric):
    X, Y = sample(metric, 9), sample(metric, 5, seed=1)
    w, rtol = abs(sample("canberra", 2, seed=2)) * 7, backend.tolerance(1e-12, 2e-5)
    options = {"p": 3} if metric == "minkowski" else {}
    expected = [peer(X, Y, metric, w=own, **options) for own in w]
    X[:, (w == 0).all(axis=0)] = 1e30
    found = matrix(backend, np.stack([X, X]), Y, metric, w=w, **options)
    assert_allclose(found, expected, rtol=rtol)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_weights_keep_close_rows_apart_in_any_units(backend, metric):
    X = np.repeat(sample(metric, 3) * 1000, 2, axis=0)
    X[::2] *= 1 + backend.tolerance(1e-13, 1e-6)
    X, w = X.astype(backend.float), np.linspace(0, 3, 14).astype("f")
    expected = peer(X, X, metric, w=w.astype(float))
    assert_allclose(matrix(backend, X, None, metric, w=w), expected, rtol=1e-6)
    X = (X * 2.0**-100).astype(np.float32)
    X[:, 0] = [1e38, -1e38] * 3
    expected = peer(X, X, metric, w=w.astype(float))
    assert_allclose(matrix(backend, X, None, metric, w=w), expected, rtol=1e-6)


def test_weights_beyond_float32():
    X, w = sample("euclidean", 5).astype(np.float32), np.arange(14) * 1e-60
    left, _ = points(X, None, "euclidean", w=w)
    assert_allclose(left.condensed()[0], among(X, "euclidean", w=w), rtol=1e-6)
    assert_allclose(search(left, None, 2)[0][0], np.sort(peer(X, X, "euclidean", w=w))[:, 1:3])
    with pytest.raises(ValueError, match="overflow"):
        points(X, None, "sqeuclidean", w=w * 1e120)[0].condensed()


def jensen_shannon(u, v):
    with localcontext(prec=80):
        p, q = ([Decimal(x) / sum(map(Decimal, row)) for x in row] for row in (u, v))
        pairs = [*zip(p, q, strict=True), *zip(q, p, strict=True)]
        return float((sum(a * (2 * a / (a + b)).ln() for a, b in pairs if a) / 2).sqrt())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_jensen_shannon_of_close_rows_in_any_units(backend, dtype):
    dtype = dtype if backend.has_float64 else np.float32
    eps, u = np.finfo(dtype).eps, sample("jensenshannon", 1)
    # The rounding of the sums shows as the square of its share in the gaps.
    steps = np.array([10 * eps**0.5, 0.01, 0.5, 0.95])[:, None]
    Y = (u * (1 + steps * np.cos(np.arange(14)))).astype(dtype)
    expected = [[jensen_shannon(u[0].tolist(), v) for v in Y.tolist()]]
    huge = np.finfo(dtype).maxexp - 3
    for x, y in [(u.astype(dtype), Y), (np.ldexp(u.astype(dtype), huge), np.ldexp(Y, 30 - huge))]:
        assert_allclose(matrix(backend, x, y, "jensenshannon"), expected, rtol=16 * eps)
    assert not matrix(backend, [[1, 2, 4]], [[3, 6, 12]], "jensenshannon").any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_haversine_of_close_places_and_antipodes(backend, dtype):
    dtype = dtype if backend.has_float64 else np.float32
    eps, east = float(np.finfo(dtype).eps), float(dtype(np.pi - 1e-4))
    cases = [
        ([1, 2], [1 + 4 * eps, 2], 4 * eps),
        ([0.5, 1], [0.5, 1 + 4 * eps], 4 * eps * np.cos(0.5)),
        ([0, 0], [3e-25, 4e-25], 5e-25),
        ([0, east], [0, -east], 2 * np.arcsin(np.sin(east))),  # across the date line
        ([0.5, 0], [-0.5, np.pi], np.pi),
        ([0, 0], [0, east], east),
    ]
    X, Y, expected = (np.array(column) for column in zip(*cases, strict=True))
    found = matrix(backend, X.astype(dtype), Y.astype(dtype), "haversine")
    assert_allclose(found.diagonal(), expected, rtol=8 * eps)


@pytest.mark.costly
def test_haversine_neighbors_among_many_places(backend):
    Y = sample("haversine", 1100) * [0.1, 1]
    Y[100:120] = Y[0]  # more copies than a search proposes
    X = Y[:70]
    distances, indices = mvarray.nearest_neighbors(
        *map(backend.array, (X, Y)), 3, metric="haversine"
    )
    expected = peer(X, Y, "haversine")
    assert_array_equal(backend.host(indices), np.argsort(expected, kind="stable")[:, :3])
    assert_allclose(backend.host(distances), np.sort(expected)[:, :3], rtol=backend.tolerance())


def test_zero_denominators_and_huge_values(backend):
    for metric in ["braycurtis", "canberra", "dice", "sokalsneath", "yule"]:
        assert not matrix(backend, np.zeros((2, 3)), np.zeros((1, 3)), metric).any()
    assert matrix(backend, [[1, -2]], [[-1, 2]], "braycurtis") == np.inf
    X = abs(sample("canberra", 4))
    for metric in ("braycurtis", "canberra"):
        found = matrix(backend, X / X.max() * np.finfo(backend.float).max, None, metric)
        assert_allclose(found, peer(X, X, metric), rtol=backend.tolerance())


def test_counts_of_long_rows_are_joined_as_integers(backend, monkeypatch):
    monkeypatch.setattr(contingency, "_MOST_EXACT_COLUMNS", 8)
    X = sample("yule", 35, 40)
    assert_allclose(matrix(backend, X, X, "yule"), peer(X, X, "yule"), rtol=1e-6)


@pytest.mark.exhaustive
def test_one_difference_beyond_the_counts_of_float32():
    X = np.ones((2, 2**24 + 3), np.float32)
    X[0, -1] = 0
    assert_allclose(mvarray.pdist(X, "jaccard"), 1 / X.shape[1], rtol=1e-6)
    assert_allclose(mvarray.pdist(X * np.float32([[1], [2]]), "hamming"), 1, rtol=1e-9)


@pytest.mark.parametrize("metric", ["braycurtis", "canberra", "yule"])
def test_gaps(backend, metric):
    X = sample(metric, 5)
    X[0, 3:6] = X[1, 5:7] = np.nan
    expected = []
    for i, j in zip(*np.triu_indices(5, 1), strict=True):
        shared = X[[i, j]][:, ~np.isnan(X[i] + X[j])]
        expected.append(among(shared, metric)[0] * (14 / shared.shape[1]) ** (metric == "canberra"))
    found = mvarray.pdist(backend.array(X), metric, missing="pairwise")
    assert_allclose(backend.host(found), expected, rtol=backend.tolerance())


def test_dropped_rows_and_nan_euclidean():
    for metric in ("jensenshannon", "haversine", "dice"):
        X = sample(metric, 6)
        expected, X[0, 1] = among(X[1:], metric), np.nan
        assert_allclose(mvarray.pdist(X, metric, missing="drop"), [*[np.nan] * 5, *expected])
    X[2] = np.nan
    expected = sklearn.pairwise.nan_euclidean_distances(X)
    assert_allclose(mvarray.pairwise_distances(X, metric="nan_euclidean"), expected)
    X = np.delete(X, 2, axis=0)
    model = mvarray.AgglomerativeClustering(metric="nan_euclidean", linkage="average").fit(X)
    assert_array_equal(model.predict(X), model.labels_)


@pytest.mark.parametrize("metric", [*RATIOS, "euclidean", "correlation", "minkowski"])
def test_gradients(metric):
    X = torch.tensor(abs(sample(metric, 4, 5)) + 0.1, requires_grad=True)
    w = torch.linspace(1, 2, 5, dtype=X.dtype, requires_grad=True)
    options = {"p": 3} if metric == "minkowski" else {}

    def measure(X, w):
        w = None if metric in RATIOS[2:] else w
        return points(X, None, metric, w=w, **options)[0].condensed()

    assert torch.autograd.gradcheck(measure, (X, w), fast_mode=True)
    equal = torch.tensor(sample(metric, 2, 5)[[0, 0, 1]], requires_grad=True)
    assert torch.autograd.grad(measure(equal, w).sum(), equal)[0].isfinite().all()


def gap_in_cubes(u, v):
    xp = namespace(u)
    return xp.sum(xp.abs(u**3 - v**3))


@pytest.mark.parametrize("metric", [*RATIOS, "russellrao", "yule", gap_in_cubes])
def test_trees_scores_and_neighbors(metric):
    X, labels = sample(metric, 18, 40), np.arange(18) % 3
    condensed = among(X, metric)
    D = scipy.squareform(condensed)
    for working_memory in (256, 0.002):
        with mvarray.config(working_memory=working_memory):
            Z = mvarray.linkage(X, "single", metric)
        assert_allclose(hierarchy.cophenet(Z), hierarchy.cophenet(hierarchy.single(condensed)))
    found = mvarray.cophenetic_correlation(Z, X, metric=metric)
    assert_allclose(found, hierarchy.cophenet(Z, condensed)[0])
    assert_allclose(mvarray.diana(X, metric=metric)[-1, 2], D.max())
    assert_allclose(mvarray.linkage(X, "complete", metric)[-1, 2], D.max())
    expected = sklearn.silhouette_samples(D, labels, metric="precomputed")
    assert_allclose(mvarray.silhouette_samples(X, labels, metric=metric), expected, atol=1e-12)
    assert_allclose(mvarray.nearest_neighbors(X, k=2, metric=metric)[0], np.sort(D)[:, 1:3])
    bands = [band for _, band in mvarray.distance_blocks(X, metric=metric, block_rows=7)]
    assert_allclose(np.concatenate(bands), D)


def test_rows_at_zero_that_are_not_equal_stay_apart():
    X = [[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]]
    assert mvarray.linkage(X, "complete", "yule")[:, 2].tolist() == [0, 2]


@pytest.mark.parametrize("metric", [*RATIOS, "dice"])
def test_near_duplicates(metric):
    X = sample(metric, 8, 30)
    found = mvarray.near_duplicates(np.concatenate([X, X[[5]] * (1 + 1e-6)]), 1e-4, metric=metric)
    assert found.duplicate_of.tolist() == [-1] * 8 + [5]


def test_a_function_gets_the_callers_rows_once_for_each_pair(backend):
    X, seen = backend.array(np.arange(24).reshape(2, 4, 3), np.int32), []

    def first_gap(u, v, plus):
        assert (place(u), u.dtype, tuple(v.shape)) == (place(X), X.dtype, (3,))
        seen.append((int(u[0]), int(v[0])))
        return v[0] - u[0] + plus

    left, _ = points(X, None, first_gap, keywords={"plus": 1})
    expected = [4, 7, 10, 4, 7, 4]
    assert backend.host(left.condensed()).tolist() == [expected] * 2
    assert len(seen) == len(set(seen)) == 12
    assert_array_equal(backend.host(left.matrix(None))[1], scipy.squareform(expected) + np.eye(4))
    assert len(seen) == 12 + 20


def test_a_function_of_other_objects_and_of_rows_with_gaps():
    def longer(u, v):
        return abs(len(u) - len(v))

    assert mvarray.pdist(["a", "abc", "abcd"], longer).tolist() == [2, 3, 1]
    assert mvarray.pairwise_distances([[1], [1, 2]], [[1, 2, 3]], longer).tolist() == [[2], [1]]
    table = pd.DataFrame({"kind": ["x", "y"], "size": [1, 4]})
    assert mvarray.pdist(table, lambda u, v: (u[0] != v[0]) + v[1] - u[1]).tolist() == [4]
    assert mvarray.pdist(sparse.eye_array(2), lambda u, v: abs(u - v).sum()).tolist() == [2]
    X = np.array([[0, np.nan], [1, 2], [4, 4]])
    assert_array_equal(mvarray.pdist(X, longer, missing="drop"), [np.nan, np.nan, 0])
    found = mvarray.pdist(X, lambda u, v: np.nansum(v - u), missing="pairwise")
    assert found.tolist() == [1, 4, 5]
    X = torch.tensor([[1.0], [2.0]], requires_grad=True)
    assert torch.autograd.grad(mvarray.pdist(X, gap_in_cubes)[0], X)[0].tolist() == [[-3], [12]]


def test_scipys_other_names_and_its_functions():
    X = sample("canberra", 5)[:, 1:] + np.arange(5)[:, None]
    for metric in ("Euclid", "cb", "matching", "test_canberra", scipy.seuclidean):
        assert_allclose(mvarray.pdist(X, metric), scipy.pdist(X, metric))
    assert_allclose(mvarray.pdist(X, lambda u, v, p: p, p=3), 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: mvarray.pdist(X, "haversine"), "X has 3 columns"),
        (lambda X: mvarray.pdist(X, "jensenshannon"), "row 1 of X has a negative"),
        (lambda X: mvarray.pdist(X * 0, "jensenshannon"), "row 0 of X is all zeros"),
        (lambda X: mvarray.pdist(X, "jensenshannon", missing="pairwise"), "no meaning"),
        (lambda X: mvarray.linkage(X, "average", "braycurtis"), "is infinite"),
        (lambda X: mvarray.linkage(X, "single", lambda u, v: np.nan), "returned nan"),
        (lambda X: mvarray.linkage(X, "ward", gap_in_cubes), "needs Euclidean"),
        (lambda X: mvarray.silhouette_score(X, [0, 0, 1], metric=lambda u, v: -1), "returned -1"),
        (lambda X: mvarray.pdist(X, lambda u, v: u - v), "must return one number"),
        (lambda X: points(X, None, "cosine", w=[1, -1, 1]), "column 1 is -1"),
        (lambda X: points(X, None, "cosine", w=[1, 1]), r"w must have shape \(3,\)"),
        (lambda X: points(X, None, "seuclidean", w=[1, 1, 1]), "takes no weights"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.array([[1.0, 2, 3], [-1, -2, -3], [0, 1, 0]]))

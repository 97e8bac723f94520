import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import distance as scipy

import mvarray
from mvarray_backends import memory

SMOOTH = ["euclidean", "sqeuclidean", "cosine", "correlation", "seuclidean", "mahalanobis"]
CASES = [(name, {}) for name in [*SMOOTH, "cityblock", "chebyshev", "hamming", "jaccard"]]
CASES += [("minkowski", {"p": p}) for p in (0.5, 3, 2.5)]
every_metric = pytest.mark.parametrize(("metric", "options"), CASES, ids=str)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def sample(metric, *shape, seed=0):
    X = normal(*shape, seed=seed)
    return np.round(X) if metric in ("hamming", "jaccard") else X


def distances(backend, X, Y=None, metric="euclidean", **options):
    Y = None if Y is None else backend.array(Y)
    return backend.host(mvarray.pairwise_distances(backend.array(X), Y, metric, **options))


@pytest.mark.costly
@every_metric
@pytest.mark.parametrize("working_memory", [256, 0.05])
def test_every_form_equals_scipy(backend, metric, options, working_memory):
    X, Y = sample(metric, 37, 14), sample(metric, 21, 14, seed=1)
    condensed, rtol = scipy.pdist(X, metric, **options), backend.tolerance(1e-11)
    with mvarray.config(working_memory=working_memory):
        square = distances(backend, X, None, metric, **options)
        across = distances(backend, X, Y, metric, **options)
        vector = backend.host(mvarray.pdist(backend.array(X), metric, **options))
    assert_allclose(square, scipy.squareform(condensed), rtol=rtol)
    assert_array_equal(square, square.T)
    assert_allclose(across, scipy.cdist(X, Y, metric, **options), rtol=rtol)
    assert_allclose(vector, condensed, rtol=rtol)


@given(n=st.integers(1, 70), m=st.integers(1, 70), p=st.integers(1, 40))
def test_any_shape(backend, n, m, p):
    X, Y = normal(n, p).astype(np.float32), normal(m, p, seed=1).astype(np.float32)
    for metric in ("euclidean", "cityblock"):
        assert_allclose(distances(backend, X, Y, metric), scipy.cdist(X, Y, metric), rtol=1e-5)


@every_metric
def test_float32_matrices_keep_the_laws(backend, metric, options):
    X = sample(metric, 64, 32).astype(np.float32)
    X[9] = X[3]
    D = distances(backend, X, None, metric, **options)
    assert D.dtype == np.float32
    assert_array_equal(D, D.T)
    assert not D.diagonal().any()
    assert D.min() == D[3, 9] == 0


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "cityblock"])
def test_a_matrix_of_many_tiles(backend, metric):
    X = normal(1100, 16 if metric != "cityblock" else 3).astype(np.float32)
    D = distances(backend, X, None, metric)
    assert_array_equal(D, D.T)
    assert_allclose(D, scipy.squareform(scipy.pdist(X, metric)), rtol=2e-5)


@pytest.mark.parametrize("n_columns", [3, 20])
@pytest.mark.parametrize("metric", SMOOTH)
def test_far_from_the_origin(backend, metric, n_columns):
    if not backend.has_float64 and metric not in ("euclidean", "sqeuclidean"):
        n_columns = 20  # the device cannot map the rows in more digits than they have
    X = (normal(40, n_columns) + 1e4).astype(np.float32)
    X[1], X[3] = X[0], X[2] + np.float32(0.002) * (metric in SMOOTH[:2])
    expected = scipy.cdist(X, X, metric) if metric in SMOOTH[:2] else None
    if expected is None:
        expected = scipy.squareform(scipy.pdist(X.astype(float), metric))
    rtol = 2e-5 if metric in SMOOTH[:2] else backend.tolerance(2e-3, 1e-2)
    assert_allclose(distances(backend, X, None, metric), expected, rtol=rtol, atol=1e-14)


@pytest.mark.parametrize("metric", ["euclidean", "seuclidean"])
def test_tight_clusters_far_from_each_other(backend, metric):
    X = (normal(60, 20) * 0.01 + np.repeat(normal(3, 20, seed=1) * 1e3, 20, axis=0)).astype("f")
    rtol = 1e-5 if metric == "euclidean" else backend.tolerance(1e-5, 2e-2)
    found = backend.host(mvarray.pdist(backend.array(X), metric))
    assert_allclose(found, scipy.pdist(X.astype(float), metric), rtol=rtol)


@pytest.mark.parametrize("dtype", [np.float16, np.uint8, np.int64, bool])
@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock", "cosine"])
def test_narrow_types_do_not_overflow(backend, dtype, metric):
    if dtype == np.float16 and not backend.has_float16:
        dtype = np.float32
    X = np.random.default_rng(0).uniform(0, 255, (30, 8))
    X = X > 60 if dtype is bool else X.astype(dtype)
    D = distances(backend, X, None, metric)
    assert D.dtype == (np.float32 if X.dtype.kind == "f" else backend.float)
    assert_allclose(D, scipy.squareform(scipy.pdist(X.astype(float), metric)), 1e-5, 1e-7)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units(backend, unit):
    X = normal(20, 14)
    scaled = (X * unit).astype(np.float32)
    for metric, degree in {"euclidean": 1, "cityblock": 1, "cosine": 0, "mahalanobis": 0}.items():
        expected = scipy.squareform(scipy.pdist(X, metric)) * unit**degree
        assert_allclose(distances(backend, scaled, None, metric), expected, rtol=1e-4)
    expected = scipy.cdist(X, X, "minkowski", p=60) * unit
    assert_allclose(distances(backend, scaled, None, "minkowski", p=60), expected, rtol=1e-5)


def test_one_huge_row_leaves_the_others_apart(backend):
    X = normal(20, 14).astype(np.float32)
    X[5] *= 1e25
    assert_allclose(distances(backend, X), scipy.cdist(X, X), rtol=1e-5)


def test_an_overflow_is_named(backend):
    with pytest.raises(ValueError, match="sqeuclidean distances overflow"):
        distances(backend, np.float32([[1e30], [0]]), None, "sqeuclidean")


@pytest.mark.parametrize(("metric", "value"), [("cosine", 0), ("correlation", 0.1)])
@pytest.mark.parametrize("working_memory", [256, 0.005])
def test_a_row_with_no_direction_is_at_one_from_all_others(backend, metric, value, working_memory):
    X = normal(30, 7)
    X[[4, 9]] = value
    expected = scipy.squareform(scipy.pdist(X, metric))
    expected[[4, 9]] = expected[:, [4, 9]] = 1
    with mvarray.config(working_memory=working_memory):
        assert_allclose(distances(backend, X[:6], X[6:], metric), expected[:6, 6:], rtol=1e-4)
        np.fill_diagonal(expected, 0)
        assert_allclose(distances(backend, X, None, metric), expected, rtol=1e-4)


def test_jaccard_of_two_empty_sets_is_zero(backend):
    D = distances(backend, [[0, 0], [0, 0], [0, 3]], None, "jaccard")
    assert_array_equal(D, [[0, 0, 1], [0, 0, 1], [1, 1, 0]])


def test_given_variances_and_inverse(backend):
    X, V, root = normal(12, 4), np.arange(1.0, 5), normal(4, 4, seed=2)
    found = distances(backend, X, None, "seuclidean", V=V.tolist())
    assert_allclose(found, scipy.cdist(X, X, "seuclidean", V=V), rtol=1e-5)
    for VI in (root @ root.T, root[:, :2] @ root[:, :2].T):
        found = distances(backend, X, None, "mahalanobis", VI=backend.array(VI))
        assert_allclose(found, scipy.cdist(X, X, "mahalanobis", VI=VI), atol=2e-3, rtol=1e-5)


def test_aliases():
    X = normal(9, 3)
    for ours, options, theirs in [
        ("manhattan", {}, "cityblock"),
        ("l1", {}, "cityblock"),
        ("l2", {}, "euclidean"),
        ("minkowski", {}, "euclidean"),
        ("minkowski", {"p": 1}, "cityblock"),
        ("minkowski", {"p": np.inf}, "chebyshev"),
    ]:
        assert_allclose(mvarray.pdist(X, ours, **options), scipy.pdist(X, theirs))


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "mahalanobis", "chebyshev"])
def test_batches_broadcast_and_each_problem_stands_alone(backend, metric):
    X, Y = normal(2, 3, 9, 4), normal(3, 7, 4, seed=1)
    X[1] *= 1 if metric == "mahalanobis" else 1e20
    across = distances(backend, X, Y, metric)
    condensed = backend.host(mvarray.pdist(backend.array(X), metric))
    for i, j in np.ndindex(2, 3):
        assert_allclose(across[i, j], scipy.cdist(X[i, j], Y[j], metric), rtol=1e-4)
        assert_allclose(condensed[i, j], scipy.pdist(X[i, j], metric), rtol=1e-4)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "seuclidean"])
def test_blocks_make_up_the_matrix(backend, metric):
    X = normal(2, 23, 14)
    for Y in (None, backend.array(X[0, :5])):
        whole = backend.host(mvarray.pairwise_distances(backend.array(X), Y, metric))
        blocks = list(mvarray.distance_blocks(backend.array(X), Y, metric, block_rows=10))
        assert [block.rows for block in blocks] == [slice(0, 10), slice(10, 20), slice(20, 23)]
        joined = np.concatenate([backend.host(block.distances) for block in blocks], axis=1)
        assert_allclose(joined, whole, rtol=1e-5)


@pytest.mark.parametrize("kernels", ["tuned", "portable"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "cityblock"])
def test_temporaries_stay_within_the_working_memory(kernels, metric):
    X = normal(1100, 16).astype(np.float32)
    calls = [
        lambda: sum(b.distances.sum() for b in mvarray.distance_blocks(X, metric=metric)),
        lambda: mvarray.nearest_neighbors(X, k=3, metric=metric).distances,
        lambda: mvarray.pairwise_distances(X, metric=metric),
        lambda: mvarray.pdist(X, metric),
    ]
    with mvarray.config(working_memory=2, kernels=kernels):
        for call in calls:
            call()
            tracemalloc.start()
            result = call()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak - result.nbytes < 2 * 2**20


@pytest.mark.parametrize(("metric", "options"), CASES[:8] + CASES[10:], ids=str)
@pytest.mark.parametrize("working_memory", [256, 0.002])
def test_gradients_are_right_and_finite_at_zero(metric, options, working_memory):
    X = torch.tensor(normal(6, 3), requires_grad=True)
    with mvarray.config(working_memory=working_memory):
        assert torch.autograd.gradcheck(
            lambda X: mvarray.pairwise_distances(X, metric=metric, **options), X, fast_mode=True
        )
        doubled = torch.cat([X, X[:1], 0 * X[:1]])
        across = mvarray.pairwise_distances(doubled, X, metric, **options)
        (across.sum() + mvarray.pdist(doubled, metric, **options).sum()).backward()
    assert torch.isfinite(X.grad).all()


@pytest.mark.parametrize("B", [normal(2, 5, seed=1), np.eye(2, 5)], ids=["dense", "ties"])
def test_gradients_reach_a_low_rank_metric(B):
    X, B = (torch.tensor(x, requires_grad=True) for x in (normal(6, 5), B))
    found = torch.autograd.grad(mvarray.pdist(X, "mahalanobis", VI=B.T @ B).sum(), (X, B))
    for ours, theirs in zip(
        found, torch.autograd.grad(torch.pdist(X @ B.T).sum(), (X, B)), strict=True
    ):
        assert_allclose(ours, theirs, atol=1e-6)  # a root of an eigenvalue's rounding is 1e-8


def test_odd_arrays_give_the_clean_result(tmp_path):
    X = normal(300, 20)
    expected = mvarray.pairwise_distances(X)
    np.save(tmp_path / "X.npy", X)
    for odd in (
        X[::-1].copy()[::-1],
        np.asfortranarray(X),
        X.astype(">f8"),
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        pd.DataFrame(X),
        X.tolist(),
    ):
        assert_array_equal(mvarray.pairwise_distances(odd), expected)
    with mvarray.config(n_threads=1):
        assert_array_equal(mvarray.pairwise_distances(X), expected)
    halves = torch.tensor(X, dtype=torch.bfloat16)
    assert_allclose(mvarray.pdist(halves), scipy.pdist(halves.double()), rtol=1e-5)


def test_a_matrix_that_cannot_fit_is_refused(backend, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda like: 10**9)
    X = backend.array(np.zeros((70_000, 1), np.float32))
    with pytest.raises(MemoryError, match=r"19,600,000,000 bytes.*distance_blocks"):
        mvarray.pairwise_distances(X)
    with pytest.raises(ValueError, match="9,799,860,000 bytes"):
        mvarray.pdist(X)


def test_the_free_memory_is_known():
    assert 2**24 < memory.free_bytes(np.zeros(1)) < 2**50


GOOD = normal(6, 3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((GOOD, GOOD[:, :2]), {}, "X has 3 columns, but Y has 2"),
        ((GOOD, torch.tensor(GOOD)), {}, "Y is an array of torch.*X is of numpy"),
        ((GOOD, [[0, np.nan, 0]]), {}, "Y contains NaN.*row 0, column 1"),
        ((normal(2, 6, 3), normal(3, 6, 3)), {}, "do not broadcast"),
        ((GOOD,), {"metric": "taxi"}, "metric must be one of"),
        ((GOOD,), {"p": 3}, "p belongs to metric='minkowski'"),
        ((GOOD,), {"metric": "minkowski", "p": 0}, "p must be"),
        ((GOOD,), {"metric": "seuclidean", "V": [1, 0, 1]}, "V must hold"),
        ((GOOD,), {"metric": "mahalanobis", "VI": -np.eye(3)}, "negative eigenvalue"),
        ((GOOD * [1, 0, 1],), {"metric": "seuclidean"}, "Column 1 of X is constant"),
        ((normal(10, 30),), {"metric": "mahalanobis"}, "has rank 9"),
        (((normal(200, 2) @ normal(2, 6) * 100).astype("f"),), {"metric": "mahalanobis"}, "rank 2"),
        ((pd.DataFrame({"a": [1], "b": [2]}), pd.DataFrame({"b": [1], "a": [2]})), {}, "order"),
    ],
)
def test_errors(arguments, options, message):
    for call in (mvarray.pairwise_distances, mvarray.distance_blocks):
        with pytest.raises(ValueError, match=message):
            call(*arguments, **options)

"""What a script written for SciPy or scikit-learn passes to the distance calls."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial import distance as scipy
from sklearn import metrics
from sklearn.neighbors import NearestNeighbors, kneighbors_graph

import mvarray
from mvarray_backends import settings
from mvarray_backends.arrays import namespace

rng = np.random.default_rng(0)
X, Y, W = rng.random((23, 5)), rng.random((9, 5)), rng.random(5)
X32, Y32 = np.float32(X + 100), np.float32(Y + 100)
GAPPY = np.where(np.eye(23, 5, dtype=bool), np.nan, X)
EPS32 = np.finfo(np.float32).eps


def gap(u, v, *, shift=0.0):
    return float(u[0]) - 2 * float(v[1]) + shift


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "cityblock", "seuclidean"])
def test_cdist_keeps_float32(backend, metric):
    found = backend.host(mvarray.cdist(backend.array(X32), backend.array(Y32), metric))
    assert found.dtype == np.float32
    # Without float64, directions and deviations are rounded at the rows' size, not their spread.
    rtol = 16 * EPS32 * (1 if backend.has_float64 else 400)
    assert_allclose(found, scipy.cdist(np.float64(X32), np.float64(Y32), metric), rtol=rtol)


def test_cdist_of_one_array_twice_is_no_special_case():
    for metric in ("seuclidean", gap):
        assert_allclose(mvarray.cdist(X, X, metric), scipy.cdist(X, X, metric), rtol=1e-12)
    assert mvarray.cdist(X > 0.5, np.int8(Y > 0.5)).dtype == np.float64
    with pytest.raises(ValueError, match="overflow float32"):
        mvarray.cdist(np.float32([[1e30]]), np.float32([[0]]), "sqeuclidean")


def test_weights_reach_every_call(backend):
    left, right, w, rtol = *map(backend.array, (X, Y, W)), backend.tolerance(1e-12)
    expected = scipy.cdist(X, Y, w=W)
    for found in (
        mvarray.cdist(left, right, w=w),
        mvarray.pairwise_distances(left, right, w=w),
        next(mvarray.distance_blocks(left, right, w=w)).distances,
    ):
        assert_allclose(backend.host(found), expected, rtol=rtol)
    assert_allclose(backend.host(mvarray.pdist(left, w=w)), scipy.pdist(X, w=W), rtol=rtol)
    nearest = mvarray.nearest_neighbors(left, right, 3, w=w)
    assert_array_equal(backend.host(nearest.indices), np.argsort(expected)[:, :3])


def test_keywords_reach_a_function_and_no_named_metric():
    expected = scipy.cdist(X, Y, gap, shift=5)
    assert_array_equal(mvarray.cdist(X, Y, gap, shift=5), expected)
    assert_array_equal(mvarray.pairwise_distances(X, Y, gap, shift=5), expected)
    assert_array_equal(next(mvarray.distance_blocks(X, Y, gap, shift=5)).distances, expected)
    assert_array_equal(mvarray.pdist(X, gap, shift=5), scipy.pdist(X, gap, shift=5))
    nearest = mvarray.nearest_neighbors(X, Y, metric=gap, shift=5)
    assert_array_equal(nearest.distances[:, 0], expected.min(axis=1))
    for call in (mvarray.pdist, mvarray.pairwise_distances, mvarray.nearest_neighbors):
        with pytest.raises(TypeError, match="shift"):
            call(X, shift=5)


@pytest.mark.parametrize(
    ("metric", "working_memory"), [("euclidean", 0.05), ("cosine", 1), ("cityblock", 1)]
)
def test_out_is_filled_with_the_accuracy_of_its_type(backend, metric, working_memory):
    data = np.float32([X - 0.5, X + 2])
    rows, wide = backend.array(data), np.float64(data)
    square = np.array([scipy.squareform(scipy.pdist(x, metric)) for x in wide])
    for call, expected in [
        (lambda out: mvarray.pairwise_distances(rows, None, metric, out=out), square),
        (lambda out: mvarray.cdist(rows, rows[:, :17, :], metric, out=out), square[..., :17]),
        (lambda out: mvarray.pdist(rows, metric, out=out), square[:, *np.triu_indices(23, 1)]),
    ]:
        out = backend.array(np.full(expected.shape, -1.0))
        with mvarray.config(working_memory=working_memory):
            assert call(out) is out
        assert_allclose(backend.host(out), expected, rtol=backend.tolerance(1e-12), atol=1e-15)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (X32, {}),
        (GAPPY, {"missing": "drop"}),
        (X, {"metric": gap}),
        (X > 0.5, {"metric": "russellrao"}),
        (sparse.csr_array(X), {}),
        (scipy.cdist(X, X), {"metric": "precomputed"}),
    ],
)
def test_out_holds_what_would_be_returned(data, options):
    expected = mvarray.pairwise_distances(data, **options)
    out = np.empty_like(expected)
    with mvarray.config(working_memory=0.01):
        mvarray.pairwise_distances(data, out=out, **options)
    assert_allclose(out, expected, rtol=16 * np.finfo(out.dtype).eps)


def test_out_needs_no_second_matrix():
    rows, square = np.float32(rng.random((700, 3))), np.empty((700, 700))
    vector = np.empty(700 * 699 // 2)
    for call in (
        lambda: mvarray.pairwise_distances(rows, out=square),
        lambda: mvarray.pdist(rows, out=vector),
    ):
        with mvarray.config(working_memory=0.5, kernels="portable"):
            mvarray.pdist(X, out=np.empty(253))
            tracemalloc.start()
            call()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < vector.nbytes / 2


@pytest.mark.parametrize(
    ("out", "message"),
    [
        (np.empty((9, 23)), r"incorrect shape .* must be \(23, 9\)"),
        (np.empty((23, 9), order="F"), "C-contiguous"),
        (np.empty((23, 9), np.float32), "of type float64"),
        (np.empty((23, 9), ">f8"), "of type float64"),
        (np.broadcast_to(0.0, (23, 9)), "read-only"),
        (torch.empty((23, 9), dtype=torch.float64), "out is an array of torch"),
        ([[0.0] * 9] * 23, "must be an array"),
    ],
)
def test_an_unfit_out_is_refused(out, message):
    with pytest.raises(ValueError, match=message):
        mvarray.cdist(X, Y, out=out)


def test_out_may_lie_beside_the_input_but_not_in_it(backend):
    rows = backend.array(X32[:5])
    both = backend.array(np.concatenate([X32[:5], X32[:5]]))
    out, shifted = both[5:, :], both[1:6, :]
    for call in (
        lambda: mvarray.cdist(rows, shifted, out=out),
        lambda: mvarray.pairwise_distances(shifted.mT, metric="precomputed", out=out),
        lambda: mvarray.pdist(shifted, out=namespace(both).reshape(both, (-1,))[29:39]),
    ):
        with pytest.raises(ValueError, match="shares memory"):
            call()
    mvarray.cdist(both[:5, :], rows, "chebyshev", out=out)
    assert_array_equal(backend.host(out), scipy.cdist(X32[:5], X32[:5], "chebyshev"))


def test_out_is_refused_behind_a_frame_or_the_weights():
    out = X[:5].copy()
    for rows, w in [(pd.DataFrame(out, copy=False), None), (X[:5], out[0])]:
        with pytest.raises(ValueError, match="shares memory"):
            mvarray.cdist(rows, X[:5], out=out, w=w)


def test_gradients_flow_through_cdist_and_out():
    left, right = torch.tensor(X32, requires_grad=True), torch.tensor(Y32)
    expected = ((X32[:, None] - Y32) / scipy.cdist(X32, Y32)[..., None]).sum(axis=1)
    for out in (None, torch.empty((23, 9), dtype=torch.float64)):
        (found,) = torch.autograd.grad(mvarray.cdist(left, right, out=out).sum(), left)
        assert_allclose(found, expected, atol=9 * 16 * EPS32)  # nine terms, each a direction
    with pytest.raises(ValueError, match="C-contiguous"):
        mvarray.cdist(left, right, out=torch.empty((9, 23)).T)


@pytest.mark.parametrize("metric", ["euclidean", "hamming", "jaccard", "seuclidean"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_empty_data_give_what_they_do_in_scipy(backend, metric):
    for n, m, p in [(0, 2, 3), (1, 0, 3), (3, 2, 0)]:
        left, right = X[:n, :p], Y[:m, :p]
        found = mvarray.cdist(backend.array(left), backend.array(right), metric)
        expected = scipy.cdist(left, right, metric).astype(backend.float)
        assert_array_equal(backend.host(found), expected, strict=True)
        found = mvarray.pdist(backend.array(left), metric)
        assert_array_equal(backend.host(found), scipy.pdist(left, metric))


def test_more_empty_data():
    out = np.ones(3)
    assert mvarray.pdist([[], [], []], out=out) is out
    assert out.tolist() == [0, 0, 0]
    assert mvarray.pdist(np.empty((0, 4, 2))).shape == (0, 6)
    assert mvarray.squareform(np.empty((0, 0))).shape == (0,)
    assert mvarray.squareform([], "no", False).tolist() == [[0]]
    assert mvarray.squareform([[0, 2], [2, 0]], "toVector").tolist() == [2]
    with pytest.raises(ValueError, match="columns"):
        mvarray.cdist(X[:0], Y[:, :2])
    with pytest.raises(ValueError, match="0 sample"):
        mvarray.pairwise_distances(X[:0], Y)


def test_n_jobs_ends_with_a_call_that_fails():
    with mvarray.config(n_threads=6):
        for call in (mvarray.pairwise_distances, mvarray.nearest_neighbors):
            with pytest.raises(ZeroDivisionError):
                call(X, metric=lambda u, v: 1 / 0, n_jobs=2)
            assert settings.thread_count() == 6


@pytest.mark.parametrize(
    ("n_jobs", "count"), [(None, 6), (2, 2), (9, 6), (-1, 6), (-2, 5), (-9, 1)]
)
def test_n_jobs_bounds_the_threads(n_jobs, count):
    options = {"metric": lambda u, v: settings.thread_count(), "n_jobs": n_jobs}
    with mvarray.config(n_threads=6):
        assert mvarray.pairwise_distances(X[:1], Y[:1], **options) == count
        assert mvarray.nearest_neighbors(X[:1], Y[:1], **options).distances == count
        blocks = mvarray.distance_blocks(X[:1], Y[:1], **options)
        assert settings.thread_count() == 6
    assert next(blocks).distances == count


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (X, {"squared": True, "Y_norm_squared": (X**2).sum(axis=1)}),
        (GAPPY, {"metric": "nan_euclidean", "squared": True, "copy": True}),
        (np.nan_to_num(GAPPY, nan=-1), {"metric": "nan_euclidean", "missing_values": -1}),
        (GAPPY, {"metric": "sqeuclidean", "ensure_all_finite": "allow-nan"}),
        (GAPPY, {"metric": lambda u, v: np.nansum(u * v), "ensure_all_finite": "allow-nan"}),
        (np.where(X > 0.9, np.inf, X), {"metric": np.dot, "ensure_all_finite": False}),
        (
            np.where(X[:5] > 0.9, np.inf, X[:5]),
            {"metric": "precomputed", "ensure_all_finite": False},
        ),
        (X - 0.5, {"metric": "dice"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Data was converted")
def test_scikit_learns_keywords(data, options):
    expected = metrics.pairwise_distances(data.copy(), data.copy(), **options)
    assert_allclose(mvarray.pairwise_distances(data, data.copy(), **options), expected, atol=1e-7)


def test_precomputed_distances_come_back(backend):
    D = backend.array(scipy.cdist(X, Y))
    assert mvarray.pairwise_distances(D, backend.array(Y), "precomputed") is D
    blocks = mvarray.distance_blocks(D, Y, "precomputed", block_rows=10)
    assert_array_equal(np.vstack([backend.host(x) for _, x in blocks]), backend.host(D))
    for given in ([[0, 3], [4, 0]], [[-1e-16, 3.0], [4.0, 0.0]]):
        found = mvarray.pairwise_distances(backend.array(given), metric="precomputed")
        assert_array_equal(backend.host(found), backend.float([[0, 3], [4, 0]]), strict=True)


def test_neighbors_by_precomputed_distances(backend):
    square, across = np.round(9 * scipy.cdist(X, X)).astype(int), scipy.cdist(Y, X)
    with mvarray.config(working_memory=0.02):
        within = mvarray.nearest_neighbors(backend.array(square), k=4, metric="precomputed")
        to = mvarray.nearest_neighbors(backend.array(across), square, 4, metric="precomputed")
    others = np.where(np.eye(23), np.inf, square)
    assert_array_equal(backend.host(within.indices), np.argsort(others, stable=True)[:, :4])
    assert_array_equal(backend.host(within.distances), np.sort(others)[:, :4])
    assert_array_equal(backend.host(to.indices), np.argsort(across)[:, :4])


def test_neighbors_among_the_distances_that_are_known():
    graph = kneighbors_graph(X, 5, mode="distance", include_self=True)
    expected = NearestNeighbors(metric="precomputed").fit(graph).kneighbors(n_neighbors=4)
    unknown = np.where(graph.toarray() > 0, graph.toarray(), np.nan)
    for given in (graph, unknown):
        found = mvarray.nearest_neighbors(given, k=5, metric="precomputed", missing="pairwise")
        assert_array_equal(found.distances, np.c_[expected[0], np.full(23, np.nan)])
        assert_array_equal(found.indices, np.c_[expected[1], np.full(23, -1)])
    assert (mvarray.pairwise_distances(graph, metric="precomputed") != graph).nnz == 0


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X,), {"metric": "precomputed"}, "must be square"),
        ((X, Y), {"metric": "precomputed"}, "each of the 9 rows of Y"),
        ((-X[:5],), {"metric": "precomputed"}, "non-negative values"),
        ((GAPPY[:5],), {"metric": "precomputed"}, "NaN"),
        ((X,), {"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_errors(arguments, options, message):
    for call in (mvarray.pairwise_distances, mvarray.distance_blocks, mvarray.nearest_neighbors):
        with pytest.raises(ValueError, match=message):
            call(*arguments, **options)

"""Each Triton kernel against its portable primitive, on ragged sizes and through whole fits."""

from itertools import product

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy

import mvarray
from mvarray_backends.arrays import to_host
from mvarray_backends.portable.distances import coordinate_distances
from mvarray_backends.portable.eigh import symmetric_eigh, symmetric_eigvalsh
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.portable.gaussian import gaussian_e_step, gaussian_log_joint
from mvarray_backends.portable.nearest import nearest_center
from mvarray_backends.portable.segments import segment_sums
from tests.support.datasets import blobs

FULL = [torch.float32, torch.float64]
ALL = [*FULL, torch.float16, torch.bfloat16]


def leaves(result):
    return (
        [x for r in result for x in leaves(r)] if isinstance(result, tuple) else [to_host(result)]
    )


@pytest.fixture
def both(gpu, served):
    """Call a primitive by its kernel and by its portable version; pair up the results."""

    def call(primitive, *args, **kwargs):
        served.clear()
        found = leaves(primitive(*args, **kwargs))
        assert (primitive.__name__, "triton") in served
        with mvarray.config(kernels="portable"):
            expected = leaves(primitive(*args, **kwargs))
        assert [x.dtype for x in found] == [x.dtype for x in expected]
        return list(zip(found, expected, strict=True))

    return call


def assert_close(pairs, dtype):
    for found, expected in pairs:
        share = 1e-12 if dtype == torch.float64 else 1e-5
        assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


def wide(dtype):
    return torch.promote_types(dtype, torch.float32)


@pytest.mark.parametrize("dtype", ALL, ids=str)
@pytest.mark.parametrize(("n", "p", "k"), [(1, 1, 1), (131, 3, 17), (37, 70, 67)])
def test_nearest_center(gpu, both, n, p, k, dtype):
    rng = np.random.default_rng(0)
    X = gpu.array(rng.normal(size=(2, p, n)) + 5).to(dtype).mT
    centers = gpu.array(rng.normal(size=(2, k, p)) + 5).to(wide(dtype))
    scale = gpu.array(rng.uniform(0.9, 1.1, (2, n))).to(wide(dtype))
    labels, squares = both(nearest_center, X, centers, row_scale=scale)
    assert_array_equal(*labels)
    assert_close([squares], dtype)


@pytest.mark.parametrize("dtype", ALL, ids=str)
@pytest.mark.parametrize("kind", ["ties", "far", "near ties", "huge"])
def test_differences_decide_what_products_cannot(gpu, both, kind, dtype):
    rng = np.random.default_rng(0)
    X, centers = (rng.integers(2, size=(1, m, 5)).astype(float) for m in (20, 70))
    scale = None
    if kind == "far":
        X[:, ::2] += 1e4
        centers = centers + rng.normal(size=centers.shape) + 1e4 * rng.integers(2, size=(70, 1))
    elif kind == "near ties":
        centers += 1e-4 * rng.normal(size=centers.shape)
    elif kind == "huge" and dtype != torch.float16:
        X, scale = X * 2.0**125, gpu.array(np.full((1, 20), 2.0**-125)).to(wide(dtype))
    X, centers = gpu.array(X).to(dtype), gpu.array(centers).to(wide(dtype))
    labels, squares = both(nearest_center, X, centers, row_scale=scale)
    assert_array_equal(*labels)
    assert_allclose(*squares, rtol=1e-6)


@pytest.mark.parametrize("dtype", ALL, ids=str)
def test_the_product_alone_settles_nearly_all_ordinary_rows(gpu, monkeypatch, dtype):
    from mvarray_backends.gpu import nearest

    rng, doubts, launch = np.random.default_rng(0), [], nearest.launch
    X, centers = (gpu.array(rng.normal(size=(1, m, 40)) + 3) for m in (200, 50))
    nearest_center(X.to(dtype), centers.to(wide(dtype)))

    def watch(kernel, n_programs, *args, **constants):
        launch(kernel, n_programs, *args, **constants)
        doubts.extend(x for x in args if torch.is_tensor(x) and x.dtype == torch.int8)

    monkeypatch.setattr(nearest, "launch", watch)
    nearest_center(X.to(dtype), centers.to(wide(dtype)))
    assert doubts[0].sum() <= 4


def test_tf32_is_used_only_on_request(gpu):
    # Centre 3 is nearer, but TF32 drops the bits that its product with the row needs.
    centers = gpu.array([[[0.0], [0.0], [0.0], [1.0009], [1.0]]], np.float32)
    X = gpu.array([[[1.5]]], np.float32)
    assert nearest_center(X, centers)[0].item() == 3
    with mvarray.config(tf32=True):
        rough, square = nearest_center(X, centers)
    assert rough.item() == 4 or gpu.device != "cpu"  # a GPU may round where the interpreter cuts
    assert square.item() == pytest.approx(0.25, rel=5e-3)


@pytest.mark.parametrize("dtype", ALL, ids=str)
@pytest.mark.parametrize(("n", "p", "k"), [(1, 1, 1), (1100, 3, 2), (3, 33, 4)])
def test_segment_sums(gpu, both, n, p, k, dtype):
    rng = np.random.default_rng(0)
    X = gpu.array(rng.normal(size=(2, p, n)) + 100).to(dtype).mT
    origins = gpu.array(rng.normal(size=(2, k, p)) + 100).to(wide(dtype))
    weights = gpu.array(rng.random((2, n))).to(wide(dtype))
    labels = gpu.array(rng.integers(k, size=(2, n)))
    assert_close(both(segment_sums, X, labels, origins, weights=weights), dtype)


def test_segment_sums_repeat_bit_for_bit_alone_or_in_a_batch(gpu):
    rng = np.random.default_rng(0)
    X = gpu.array(rng.normal(size=(2, 1200, 3)) * 10.0 ** rng.integers(-8, 8, (2, 1200, 1)))
    labels, origins = gpu.array(rng.integers(2, size=(2, 1200))), X[:, :2]
    first, again = (segment_sums(X, labels, origins)[0] for _ in range(2))
    assert torch.equal(first, again)
    assert torch.equal(first[1:], segment_sums(X[1:], labels[1:], origins[1:])[0])


def test_offsets_beyond_two_to_the_31(gpu, tmp_path):
    stride, rows = 2**30 + 16, np.array([[0.0, 1], [8, 9], [9, 9]])
    if gpu.device == "cpu":  # a sparse file: only the pages that are written take any space
        store = torch.from_numpy(np.memmap(tmp_path / "x", np.float16, "w+", shape=2 * stride + 2))
    else:
        store = torch.empty(2 * stride + 2, dtype=torch.float16, device=gpu.device)
    X = store.as_strided((1, 3, 2), (0, stride, 1)).copy_(gpu.array(rows))
    centers = gpu.array(rows[None], np.float32)
    labels, squares = nearest_center(X, centers)
    assert (labels.tolist(), squares.tolist()) == ([[0, 1, 2]], [[0, 0, 0]])
    assert_array_equal(gpu.host(segment_sums(X, labels, 0 * centers)[0])[0], rows)


@pytest.mark.parametrize("dtype", FULL, ids=str)
@pytest.mark.parametrize(("n", "p", "k"), [(1, 1, 1), (1030, 2, 3), (45, 11, 18)])
def test_diagonal_e_step(gpu, both, n, p, k, dtype):
    rng = np.random.default_rng(0)
    X, means = (rng.normal(size=(2, m, p)) + 1e3 for m in (n, k))
    offsets, weights = rng.normal(size=(2, k)), rng.random((2, n))
    offsets[0, : k - 1] = -np.inf
    X[:, 1::7], weights[:, 1::7] = 1e37, 0
    arrays = (X, means, rng.uniform(0.5, 2, means.shape), offsets, weights)
    *arguments, weights = (gpu.array(x).to(dtype) for x in arrays)
    assert_close(both(gaussian_e_step, *arguments, weights=weights), dtype)
    ((found, expected),) = both(gaussian_log_joint, *arguments)
    assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("dtype", FULL, ids=str)
@pytest.mark.parametrize("kind", ["manhattan", "chebyshev", "minkowski", "hamming", "squares"])
@pytest.mark.parametrize(("n", "m", "p"), [(1, 1, 1), (66, 35, 3), (5, 7, 131)])
def test_distances(gpu, both, n, m, p, kind, dtype):
    rows = np.random.default_rng(0).normal(size=(2 if p < 100 else 1, n + m, p)).round(1)
    rows[:, ::2] += 1e3
    X, Y = gpu.array(rows[:, :n]).to(dtype), gpu.array(rows[:, n - 1 : -1]).to(dtype)
    if kind == "squares":
        ((found, expected),) = both(squared_distances, X, Y)
    else:
        ((found, expected),) = both(coordinate_distances, X, Y, kind, 0.7 + p % 3)
    assert_allclose(found, expected, rtol=1e-12 if dtype == torch.float64 else 1e-5)
    assert not found[:, -1, 0].any()


@pytest.mark.parametrize(
    ("size", "dtype"), [*product([1, 3, 8], FULL), (9, torch.float64), (17, torch.float32)], ids=str
)
def test_eigh(gpu, both, size, dtype):
    rng = np.random.default_rng(0)
    noise, line = rng.normal(size=(size, size)), rng.normal(size=(size, 1))
    grades = np.logspace(0, -8, size)
    hard = [line @ line.T, 0 * noise, 1 + np.eye(size), 1e36 * (noise + noise.T)]
    hard += [1e-36 * (noise + noise.T), grades * (noise @ noise.T) * grades[:, None]]
    A = np.array([noise + noise.T, *hard[: 6 if size < 9 else 1]])
    lower = gpu.array(np.tril(A)).to(dtype)
    (values, expected), (vectors, portable) = both(symmetric_eigh, lower)
    error = 8 * size * torch.finfo(dtype).eps
    for a, found, wanted, basis in zip(A, values, expected, vectors.astype(float), strict=True):
        assert_allclose(found, wanted, rtol=0, atol=error * np.abs(wanted).max())
        assert_allclose(basis * found @ basis.T, a, rtol=0, atol=error * np.abs(wanted).max())
        assert_allclose(basis.T @ basis, np.eye(size), rtol=0, atol=error)
    assert_allclose(vectors[0], portable[0], rtol=0, atol=10 * error)
    if size < 9:
        assert_array_equal(gpu.host(symmetric_eigvalsh(lower[:1])), values[:1])
        assert_array_equal(gpu.host(symmetric_eigh(lower, 1)[1]), vectors[..., -1:])


def test_a_gradient_is_never_lost_to_a_kernel(gpu):
    X = gpu.array([[0.0, 1.0], [2.0, 5.0]]).requires_grad_()
    mvarray.pairwise_distances(X, metric="manhattan").sum().backward()
    assert X.grad.tolist() == [[-2, -2], [2, 2]]


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_a_whole_kmeans_fit(gpu, served, dtype, metric):
    X = blobs(150, 5, 4, spread=2)[0].astype(dtype)
    expected = mvarray.kmeans(X.astype(float), 4, metric=metric, random_state=0)
    found = mvarray.kmeans(gpu.array(X), 4, metric=metric, random_state=0)
    assert_array_equal(gpu.host(found.labels), expected.labels)
    assert_allclose(gpu.host(found.history), expected.history, rtol=1e-5)
    assert {("nearest_center", "triton"), ("segment_sums", "triton")} <= served


@pytest.mark.parametrize("model", ["diag", "spherical"])
def test_a_whole_em_fit(gpu, served, model):
    X, labels = blobs(100, 3, 3, spread=2)
    expected = mvarray.gaussian_mixture(X, 3, covariance_type=model, init_labels=labels)
    start = gpu.array(labels)
    found = mvarray.gaussian_mixture(gpu.array(X), 3, covariance_type=model, init_labels=start)
    assert_allclose(gpu.host(found.history), expected.history, rtol=1e-10)
    assert_allclose(gpu.host(found.covariances), expected.covariances, rtol=1e-9)
    assert ("gaussian_e_step", "triton") in served


@pytest.mark.parametrize(
    ("method", "metric"), [("average", "cityblock"), ("single", "chebyshev"), ("ward", "euclidean")]
)
def test_a_whole_linkage(gpu, served, method, metric):
    X = blobs(70, 4, 3)[0]
    found = gpu.host(mvarray.linkage(gpu.array(X), method, metric))
    assert_allclose(found, hierarchy.linkage(X, method, metric), rtol=1e-10)
    assert "triton" in {backend for _, backend in served}

"""Nearest points and shortlists, and the products of bytes behind them on a CPU."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from mvarray_backends import settings
from mvarray_backends.cpu import neighbors, quantized, scan, selection
from mvarray_backends.portable.nearest import nearest_center
from mvarray_backends.portable.neighbors import keep_nearest, none_yet
from mvarray_backends.portable.shortlists import nearest_listed, shortlist_centers
from tests.support.programs import run_python

needs_bytes = pytest.mark.skipif(
    not quantized.byte_kernels(np.float32, 2**40), reason="no AVX2 here"
)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def nearest(X, Y, count, kind="sqeuclidean", array=np.asarray, **options):
    shape = (1, len(X), count)
    none_yet = array(np.full(shape, np.inf, X.dtype)), array(np.zeros(shape, np.int64))
    return keep_nearest(array(X[None]), array(Y[None]), kind, *none_yet, **options)


def assert_nearest(found, squares, eps):
    """Direct differences of p columns round each square by under p eps."""
    values, indices = (part[0] for part in found)
    assert_allclose(values, np.sort(squares)[:, : values.shape[1]], rtol=eps)
    assert_allclose(values, np.take_along_axis(squares, indices, axis=1), rtol=eps)


def test_points_merge_into_the_nearest_so_far(backend):
    X = normal(70, 3).astype(backend.float)
    with settings.using(working_memory=0.01):
        first = nearest(X, X[:40], 3, "euclidean", backend.array, own_index=0)
        rest = backend.array(X[None]), backend.array(X[None, 40:]), "euclidean", *first
        found = keep_nearest(*rest, first_index=40, own_index=0)
    distances = cdist(X, X) + np.diag(np.full(70, np.inf))
    assert_nearest([backend.host(part) for part in found], distances, backend.tolerance())


@pytest.mark.parametrize("count", [1, 6, 39])
@pytest.mark.parametrize("n_levels", [1, 4, 100, 10**6])
def test_selection_with_no_kernel_gives_ties_to_the_first(monkeypatch, n_levels, count):
    monkeypatch.setattr(selection, "compiled", lambda *_, **__: None)
    block = np.random.default_rng(0).integers(n_levels, size=(2, 9, 90)).astype(np.float32)
    block[:, :, 3] = np.inf
    found = selection.keep_smallest(block[:, :, :40], 0, *none_yet(block, count))
    values, indices = selection.keep_smallest(block[:, :, 40:], 40, *found)
    assert_array_equal(indices, np.argsort(block, kind="stable")[:, :, :count])
    assert_array_equal(values, np.sort(block)[:, :, :count])


def test_a_shortlist_holds_the_nearest_centre(backend):
    centers, truth = 5 * normal(70, 8) + 1000, np.arange(210) % 70
    X, scale = centers[truth] + normal(210, 8, seed=1) / 10, 2.0 ** (np.arange(210) % 3)
    rows, points = backend.array((X / scale[:, None])[None]), backend.array(centers[None])
    for basis in (None, backend.array(np.eye(8)[:, :6])):
        lists = shortlist_centers(
            rows, points, 4, basis=basis, row_scale=backend.array(scale[None])
        )
        listed = backend.host(lists)[0]
        assert_array_equal(listed[:, 0], truth)
        assert all(len(set(own)) == 4 for own in listed.tolist())
    found = nearest_listed(rows, points, lists, row_scale=backend.array(scale[None]))
    labels, *squares = (backend.host(part)[0] for part in found)
    assert_array_equal(labels, truth)
    expected = np.sort(np.take_along_axis(cdist(X, centers, "sqeuclidean"), listed, axis=1))
    # float32 holds a coordinate near 1,000 to 3e-5, beside gaps of about 0.1.
    assert_allclose(np.transpose(squares), expected[:, :2], rtol=backend.tolerance(1e-9, 1e-2))


@pytest.fixture
def by_bytes(monkeypatch):
    """Exact searches must use bytes, however little that saves."""
    for name in ("_LEAST_WORK", "_LEAST_ROWS", "_LEAST_POINTS", "_LEAST_COLUMNS"):
        monkeypatch.setattr(quantized, name, 0)
    monkeypatch.setattr(quantized, "_pays", lambda *_: True)
    monkeypatch.setattr(neighbors, "_MOST_MIRRORED_ROWS", 0)
    monkeypatch.setattr(scan, "merge", lambda *_: False)
    with settings.using(always_compile=True, served=(served := set())):
        yield
    assert {backend for _, backend in served} == {"cpu"}


def signs(n, p, seed):
    """Equal in size, so that a product with a copy fills the 16 bits."""
    return np.sign(normal(n, p, seed=seed))


HARD = {
    "plain": lambda p: (normal(100, p), normal(77, p, seed=1)),
    "far from the origin": lambda p: (normal(100, p) + 1e4, normal(77, p, seed=1) + 1e4),
    "tight clusters": lambda p: (
        normal(100, p) + 1e4 * (np.arange(100)[:, None] % 3),
        normal(77, p, seed=1) + 1e4 * (np.arange(77)[:, None] % 3),
    ),
    "parallel": lambda p: (signs(100, p, 0), np.r_[signs(40, p, 0), -signs(40, p, 0)]),
    "one large column": lambda p: tuple(
        normal(90, p, seed=s) * [99, *[1] * (p - 1)] for s in (0, 1)
    ),
    "unlike lengths": lambda p: tuple(
        normal(90, p, seed=s) * np.logspace(-12, 12, 90)[:, None] for s in (0, 1)
    ),
    "rows far beyond the points": lambda p: (normal(100, p) * 1e12, normal(77, p, seed=1) * 1e-12),
    "equal points": lambda p: (normal(100, p), np.ones((20, p))),
}


@needs_bytes
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("case", HARD)
def test_bytes_lose_no_neighbour(by_bytes, case, dtype):
    for n_columns in (3, 70, 256, 601):
        X, Y = (part.astype(dtype) for part in HARD[case](n_columns))
        squares = cdist(X, Y, "sqeuclidean")
        assert_nearest(nearest(X, Y, 3), squares, n_columns * np.finfo(dtype).eps)


@needs_bytes
@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_bytes_take_float64_beyond_the_range_of_float32(by_bytes, size):
    X, Y = size * normal(100, 70), size * normal(77, 70, seed=1)
    assert_nearest(nearest(X, Y, 2), cdist(X, Y, "sqeuclidean"), 70 * np.finfo(float).eps)


@needs_bytes
def test_bytes_give_ties_to_the_first_and_leave_out_the_row_itself(by_bytes):
    X = np.random.default_rng(0).integers(2, size=(200, 40)).astype(np.float32)
    values, indices = nearest(X, X, 5, "euclidean", own_index=0)
    distances = cdist(X, X) + np.diag(np.full(200, np.inf))
    assert_array_equal(indices[0], np.argsort(distances, kind="stable")[:, :5])
    assert_array_equal(values[0], np.sort(distances)[:, :5].astype(np.float32))


@needs_bytes
def test_bytes_give_the_bits_of_the_float_search(by_bytes, monkeypatch):
    X, centers = (normal(1, n, 100, seed=n).astype(np.float32) for n in (300, 150))
    scale = np.linspace(0.5, 2, 300, dtype=np.float32)[None]
    found = nearest_center(X, centers, row_scale=scale)
    monkeypatch.setattr(quantized, "_pays", lambda *_: False)
    assert_array_equal(found, nearest_center(X, centers, row_scale=scale))


@needs_bytes
@pytest.mark.parametrize(("distance", "server"), [(0, "cpu"), (1e4, "portable")])
def test_bytes_decline_where_their_bound_rules_out_little(distance, server, monkeypatch):
    monkeypatch.setattr(scan, "merge", lambda *_: False)
    points = normal(2048, 64) + distance * (np.arange(2048)[:, None] % 2)
    X = points[:600] + normal(600, 64, seed=1) / 10
    with settings.using(always_compile=True, served=(served := set())):
        _, indices = nearest(X.astype(np.float32), points.astype(np.float32), 1)
    assert ("keep_nearest", server) in served
    assert_array_equal(indices[0, :, 0], np.arange(600))


@needs_bytes
def test_bytes_multiply_alike_with_avx2_alone(tmp_path):
    program = """
        import numba, numpy as np
        from mvarray_backends.cpu.compiled import byte_simd as b, simd as s
        @numba.njit
        def products(unsigned, signed, zeros, out):
            sums = b.add_products(s.load(unsigned, 0), s.load(signed, 0), s.load(zeros, 0))
            s.store(out, 0, b.add_halves(sums))
        rng, out = np.random.default_rng(0), np.empty(16, np.float32)
        x, y = rng.integers(256, size=64), rng.integers(-63, 64, size=64)
        products(x.astype("u1").view("i4"), y.astype("i1").view("i4"), np.zeros(16, "i4"), out)
        print(b._REGISTER_BYTES, (out == (x * y).reshape(16, 4).sum(axis=1)).all())
    """
    chosen = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    assert run_python(program, **chosen) == "32 True"

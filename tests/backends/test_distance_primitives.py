"""Every way through the distance primitives, at sizes that leave ragged tiles and vectors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, squareform

from mvarray_backends import settings
from mvarray_backends.arrays import from_host, to_host
from mvarray_backends.portable.directions import unit_offsets
from mvarray_backends.portable.distances import distance_matrix
from mvarray_backends.portable.residuals import residual_squares
from mvarray_backends.portable.triangles import condensed_distances

EPS = float(np.finfo(np.float32).eps)


def far_clusters(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1e3 * rng.integers(1, 4, (*shape[:-1], 1))).astype(np.float32)


def tolerance(n_columns):
    """Cancellation may take four bits from sums whose error grows with the root of their length."""
    return 16 * EPS * n_columns**0.5


@pytest.mark.parametrize(
    ("n", "m", "p"),
    [(1, 1, 1), (29, 5, 16), (13, 33, 17), (3, 70, 75), (70, 7, 531), (27, 49, 531)],
)
def test_distances_between_two_sets(backend, n, m, p):
    X, Y = far_clusters(0, 2, n, p), far_clusters(1, 2, m, p)
    Y[:, -1] = X[:, -1]
    found = to_host(distance_matrix(backend.array(X), backend.array(Y), "euclidean", 2.0, 2))
    assert_allclose(found[:, :n, :m], list(map(cdist, X, Y)), rtol=tolerance(p))


@pytest.mark.parametrize(("n", "p"), [(1, 3), (2, 40), (45, 3), (45, 300)])
def test_distances_within_a_set(backend, n, p):
    X = far_clusters(0, 2, n, p)
    expected = [cdist(x, x, "sqeuclidean") for x in X]
    square = to_host(distance_matrix(backend.array(X), None, "sqeuclidean"))
    assert_array_equal(square, square.mT)
    assert_allclose(square, expected, rtol=2 * tolerance(p))
    condensed = to_host(condensed_distances(backend.array(X), "sqeuclidean"))
    assert_allclose(condensed, list(map(squareform, expected)), rtol=2 * tolerance(p))


@pytest.mark.parametrize(("n", "p"), [(1100, 3), (300, 270)])
def test_no_cut_into_tiles_changes_a_bit(n, p):
    X = far_clusters(0, 1, n, p)
    square = distance_matrix(X, None, "euclidean")
    assert_allclose(square[0, ::37], cdist(X[0, ::37], X[0]), rtol=tolerance(p))
    assert_array_equal(condensed_distances(X, "euclidean")[0], squareform(square[0]))
    columns_first = np.asfortranarray(X)
    with settings.using(working_memory=1):
        assert_array_equal(distance_matrix(columns_first, columns_first, "euclidean"), square)


@pytest.mark.parametrize("kind", ["euclidean", "manhattan", "minkowski"])
@pytest.mark.parametrize("p", [3, 20, 100])
def test_each_of_many_small_problems_gets_the_bits_that_it_would_alone(p, kind):
    X, Y = far_clusters(0, 90, 7, p), far_clusters(1, 90, 3, p)
    alone = [distance_matrix(x[None], y[None], kind, 3)[0] for x, y in zip(X, Y, strict=True)]
    assert_array_equal(distance_matrix(X, Y, kind, 3), alone)
    alone = [distance_matrix(x[None], None, kind, 3)[0] for x in X]
    assert_array_equal(distance_matrix(X, None, kind, 3), alone)


@pytest.mark.parametrize(("kind", "name"), [("manhattan", "cityblock"), ("chebyshev", "chebyshev")])
@pytest.mark.parametrize(("n", "p"), [(5, 1), (140, 32), (9, 33)])
def test_condensed_distances_by_coordinates(backend, n, p, kind, name):
    X = np.random.default_rng(0).integers(-99, 99, (2, n, p)).astype(np.float32)
    found = to_host(condensed_distances(backend.array(X), kind))
    assert_array_equal(found, [squareform(cdist(x, x, name)) for x in X])


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("kernels", ["portable", "tuned"])
def test_directions_do_not_depend_on_the_layout(kernels, centered):
    rows = np.random.default_rng(0).normal(size=(1, 30, 129))
    with settings.using(kernels=kernels):
        found, _ = unit_offsets(np.asfortranarray(rows), None, centered, False)
        assert_array_equal(found, unit_offsets(rows, None, centered, False)[0])


@pytest.mark.parametrize("centered", [False, True])
def test_directions_of_rows_of_any_length(backend, centered):
    rows = np.random.default_rng(0).normal(size=(2, 5, 11)).astype(np.float32)
    expected = rows - centered * rows.mean(axis=2, keepdims=True, dtype=float)
    expected /= np.linalg.norm(expected, axis=2, keepdims=True)
    rows *= np.float32([[1], [2.0**100], [2.0**-100], [1], [1]])
    rows[1, 3], expected[1, 3] = 0.1 * centered, 0
    origin = expected[:, :1].astype(np.float32)
    offsets, directionless = unit_offsets(
        backend.array(rows), backend.array(origin), centered, True
    )
    assert_allclose(to_host(offsets), expected - origin, atol=4 * EPS, rtol=0)
    assert np.argwhere(to_host(directionless)).tolist() == [[1, 3]]


@pytest.mark.parametrize("p", [1, 8, 1003])
def test_squared_lengths_of_residuals(backend, p):
    rng = np.random.default_rng(0)
    X, anchors, offsets = (rng.integers(-9, 9, (n, p)).astype(float) for n in (40, 3, 3))
    labels = rng.integers(3, size=40)
    rows = backend.array(X[None].astype(float if backend.has_float64 else np.float32))
    found = residual_squares(rows, *(from_host(x, rows) for x in (labels, anchors, offsets)))
    assert_array_equal(
        to_host(found)[0], cdist(X, anchors + offsets, "sqeuclidean")[range(40), labels]
    )

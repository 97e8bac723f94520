import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import adjusted_rand_score

import mvarray
from tests.support.datasets import blobs
from tests.support.trees import normal


def members(Z):
    """The rows of each merge."""
    sets = [frozenset([row]) for row in range(len(Z) + 1)]
    for a, b in Z[:, :2].astype(int):
        sets.append(sets[a] | sets[b])
    return sets[len(Z) + 1 :]


def textbook_diana(D, rows):
    """Each cluster with its diameter, recomputing every average at every step."""
    if len(rows) < 2:
        return {}
    rest = list(rows)
    splinter = [max(rest, key=lambda i: round(D[i, rows].sum(), 9))]
    rest.remove(splinter[0])
    while len(rest) > 1:
        gains = [D[i, rest].sum() / (len(rest) - 1) - D[i, splinter].mean() for i in rest]
        if max(gains) <= 1e-9:
            break
        splinter.append(rest.pop(np.argmax(np.round(gains, 9))))
    own = {frozenset(rows): D[np.ix_(rows, rows)].max()}
    return own | textbook_diana(D, sorted(splinter)) | textbook_diana(D, rest)


def assert_valid(Z):
    assert hierarchy.is_valid_linkage(Z.astype(float), throw=True)
    assert (np.diff(Z[:, 2]) >= 0).all()
    assert_array_equal(Z[:, 3], [len(rows) for rows in members(Z)])


def test_diana_of_five_objects_by_hand(backend):
    # Row 0 is farthest on average and row 1 follows it; then row 2 leaves rows 3 and 4.
    Z = mvarray.diana(backend.array([2, 6, 10, 9, 5, 9, 8, 4, 5, 3]))
    assert_array_equal(backend.host(Z), [[0, 1, 2, 2], [3, 4, 3, 2], [2, 6, 5, 3], [5, 7, 10, 5]])


@pytest.mark.parametrize(
    ("X", "metric"),
    [
        (normal(45, 3), "euclidean"),
        ((normal(30, 3) + 1e4).astype(np.float32), "euclidean"),
        (np.vstack([normal(20, 2), [[1e15, 0]]]), "euclidean"),
        (np.random.default_rng(0).integers(0, 3, (40, 3)), "cityblock"),
    ],
    ids=["plain", "far", "outlier", "ties"],
)
def test_diana_equals_the_textbook(backend, X, metric):
    D = squareform(pdist(X.astype(float), metric))
    expected = textbook_diana(D, list(range(len(X))))
    for data, name in ((X, metric), (D, "precomputed")):
        Z = backend.host(mvarray.diana(backend.array(data), name))
        assert_valid(Z)
        assert set(members(Z)) == set(expected)
        assert_allclose(Z[:, 2], [expected[rows] for rows in members(Z)], rtol=backend.tolerance())


@pytest.mark.parametrize("build", [mvarray.diana, mvarray.bisecting_kmeans])
def test_deep_trees_and_duplicates(build):
    for X in (1.9 ** np.arange(300.0)[:, None], np.full((1200, 2), 7.0)):
        assert_valid(build(X))


@pytest.mark.parametrize(("shift", "unit"), [(1e4, 1), (0, 1e-30), (0, 1e30)])
def test_bisecting_finds_blobs_and_heights_are_inertias(backend, shift, unit):
    X, truth = blobs(36, 5, 3)
    X = ((X + shift) * unit).astype(np.float32)
    X[truth == 2] = X[truth == 2][0]
    Z = mvarray.bisecting_kmeans(backend.array(X), random_state=0)
    assert adjusted_rand_score(backend.host(mvarray.cut_tree(Z, 3)), truth) == 1
    Z = backend.host(Z)
    assert Z.dtype == backend.float
    assert_valid(Z)
    inertias = [len(rows) * X[list(rows)].astype(float).var(axis=0).sum() for rows in members(Z)]
    assert_allclose(Z[:, 2], np.sqrt(2 * np.array(inertias)), rtol=1e-5, atol=1e-9 * unit)


@pytest.mark.parametrize("kernels", ["portable", "tuned"])
def test_bisecting_parts_float32_rows_whose_squared_gaps_would_vanish(kernels):
    X = np.array([[0], [1e-30], [5e-30], [1]], np.float32)
    with mvarray.config(kernels=kernels):
        Z = mvarray.bisecting_kmeans(X, n_init=5, random_state=0)
    assert_allclose(Z[:, 2], [1e-30, np.sqrt(28) * 1e-30, np.sqrt(1.5)], rtol=1e-6)


def test_every_bisection_is_a_fixed_point_of_two_means():
    X = normal(200, 3)
    Z = mvarray.bisecting_kmeans(X, tol=0, n_init=2, random_state=0)
    sets = [[row] for row in range(200)] + [list(rows) for rows in members(Z)]
    for pair in Z[:, :2].astype(int):
        for own, other in (pair, pair[::-1]):
            to_own, to_other = (X[sets[own]] - X[sets[x]].mean(axis=0) for x in (own, other))
            assert ((to_own**2).sum(axis=1) <= (to_other**2).sum(axis=1)).all()


def test_a_seed_gives_one_tree_on_every_backend_and_in_a_batch(backend):
    X = normal(2, 20, 3)
    Z = backend.host(mvarray.bisecting_kmeans(backend.array(X), random_state=3))
    assert_allclose(Z[1], mvarray.bisecting_kmeans(X[1], random_state=3), rtol=1e-5)
    assert_allclose(backend.host(mvarray.diana(backend.array(X)))[1], mvarray.diana(X[1]), 1e-5)

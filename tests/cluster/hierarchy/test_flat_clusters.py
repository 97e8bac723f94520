import statistics

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy

import mvarray
from mvarray_backends import memory
from tests.support.trees import chain, normal

X = normal(40, 3)
# Heights that float32 holds exactly, so that every backend cuts the same tree.
WARD, CENTROID = (
    hierarchy.linkage(X, method).astype(np.float32).astype(float) for method in ("ward", "centroid")
)
TIED = hierarchy.linkage(np.random.default_rng(0).integers(0, 3, (40, 3)), "complete")
TREES = np.stack([WARD, CENTROID, TIED])
CUTS = [("inconsistent", 0.8), ("distance", 1), *(("maxclust", t) for t in (1, 7, 30, 39, 40, 99))]


@pytest.mark.parametrize(("criterion", "t"), CUTS)
def test_labels_are_scipys(backend, criterion, t):
    found = backend.host(mvarray.fcluster(backend.array(TREES), t, criterion, 3))
    expected = np.stack([hierarchy.fcluster(Z, t, criterion, 3) for Z in TREES])
    assert_array_equal(found, expected, strict=True)


def test_given_scores(backend):
    R = hierarchy.inconsistent(WARD, 4)
    scores, Z = hierarchy.maxinconsts(WARD, R), backend.array(WARD)
    expected = hierarchy.fcluster(WARD, 1.2, R=R)
    assert_array_equal(backend.host(mvarray.fcluster(Z, 1.2, R=backend.array(R))), expected)
    found = mvarray.fcluster(Z, backend.array(1.2), "monocrit", monocrit=scores.tolist())
    assert_array_equal(backend.host(found), expected)


@pytest.mark.parametrize("Z", TREES)
def test_the_least_threshold_is_found_for_unsorted_scores(Z):
    R = hierarchy.inconsistent(Z, 3)
    scores = hierarchy.maxinconsts(Z, R)
    cuts = [hierarchy.fcluster(Z, r, "monocrit", monocrit=scores) for r in np.unique(scores)]
    for t in range(1, 40):
        expected = next(labels for labels in cuts if labels.max() <= t)
        for given in (scores, R[:, 3]):
            found = mvarray.fcluster(Z, t, "maxclust_monocrit", monocrit=given)
            assert_array_equal(found, expected)


@pytest.mark.parametrize("d", [0, 1, 2, 5, 10**9])
def test_inconsistent_equals_scipys(backend, d):
    found = backend.host(mvarray.inconsistent(backend.array(TREES[:2]), d))
    expected = [hierarchy.inconsistent(Z, d) for Z in TREES[:2]]
    assert found.dtype == backend.float
    assert_allclose(found, expected, rtol=backend.tolerance(1e-8, 1e-6))


@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1), (0, 1e-200), (0, 1e200)])
def test_inconsistent_with_close_or_extreme_heights(offset, unit):
    Z = chain(9)
    Z[:, 2] = heights = (offset + Z[:, 2] ** 2) * unit
    last = heights[-3:].tolist()  # statistics works in exact fractions
    coefficient = (64 - statistics.mean([36, 49, 64])) / statistics.stdev([36, 49, 64])
    expected = [statistics.mean(last), statistics.stdev(last), 3, coefficient]
    assert_allclose(mvarray.inconsistent(Z, 3)[-1], expected, rtol=1e-13)


def test_a_threshold_at_the_coefficient_of_two_merges():
    Z = chain(200)  # of any two different heights, the greater is √½ deviations above the mean
    Z[:, 2] = np.sort(np.abs(normal(199)))
    assert mvarray.fcluster(Z, np.sqrt(0.5)).max() == 1
    assert mvarray.fcluster(Z, 0.7071).max() == 199


def test_heights_that_differ_by_rounding_are_consistent():
    Z = mvarray.linkage(np.arange(30)[:, None] / 10)
    assert np.ptp(Z[:, 2]) > 0
    assert not mvarray.inconsistent(Z)[:, [1, 3]].any()


def test_deep_trees_and_odd_arrays():
    Z = chain(2000)
    Z[::7, 2] /= 2
    odd = np.asfortranarray(Z.astype(">f4"))
    odd.flags.writeable = False
    assert_array_equal(mvarray.leaves_list(odd), np.arange(2000))
    assert_allclose(mvarray.inconsistent(odd)[:, :3], hierarchy.inconsistent(Z)[:, :3], rtol=1e-8)
    for criterion, t in [("distance", 700.0), ("maxclust", 8), ("inconsistent", 0.5)]:
        assert_array_equal(mvarray.fcluster(odd, t, criterion), hierarchy.fcluster(Z, t, criterion))


def test_one_row(backend):
    row = backend.array(X[:1])
    Z = mvarray.linkage(row, optimal_ordering=True)
    assert Z.shape == mvarray.inconsistent(Z).shape == (0, 4)
    assert backend.host(mvarray.leaves_list(Z)).tolist() == [0]
    assert backend.host(mvarray.fclusterdata(row, 1)).tolist() == [1]
    assert backend.host(mvarray.fcluster(Z, 1, "monocrit", monocrit=[])).tolist() == [1]


def test_fclusterdata_equals_scipys(backend):
    options = 5, "maxclust", "cityblock", 2, "average"
    found = backend.host(mvarray.fclusterdata(backend.array(X), *options))
    assert_array_equal(found, hierarchy.fclusterdata(X, *options), strict=True)


def test_fclusterdata_keeps_the_places_of_dropped_rows():
    gappy = np.stack([np.insert(X, place, np.nan, axis=0) for place in (0, 9)])
    expected = hierarchy.fclusterdata(X, 0.9)
    found = mvarray.fclusterdata(gappy, 0.9, missing="drop")
    assert_array_equal(found, [np.insert(expected, place, -1) for place in (0, 9)])


def test_fclusterdata_takes_weights_as_repeated_rows():
    weights = np.arange(40) % 3 + 1
    repeated = hierarchy.fclusterdata(np.repeat(X, weights, axis=0), 4, "distance", method="ward")
    found = mvarray.fclusterdata(X, 4, "distance", method="ward", sample_weight=weights)
    assert hierarchy.is_isomorphic(np.repeat(found, weights), repeated)


def test_fclusterdata_needs_no_matrix(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda like: 10**7)
    line = np.r_[0:1000, 2000:2600][:, None]
    assert np.bincount(mvarray.fclusterdata(line, 1, "distance")).tolist() in (
        [0, 1000, 600],
        [0, 600, 1000],
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mvarray.fcluster(WARD, 1, "height"), "criterion must be one of"),
        (lambda: mvarray.fcluster(WARD, np.nan), "t must be one number"),
        (lambda: mvarray.fcluster(WARD, [1, 2]), "t must be one number"),
        (lambda: mvarray.fcluster(WARD, 0, "maxclust"), "at least 1"),
        (lambda: mvarray.fcluster(WARD, 1, "monocrit"), "needs monocrit"),
        (lambda: mvarray.fcluster(WARD, 1, "monocrit", monocrit=[1]), r"shape \(39,\)"),
        (lambda: mvarray.fcluster(WARD, 1, R=WARD[1:]), r"shape \(39, 4\)"),
        (lambda: mvarray.fcluster(WARD, 1, R=WARD * np.nan), "R contains NaN"),
        (lambda: mvarray.fcluster(WARD, 1, R=torch.tensor(WARD)), "torch.*numpy"),
        (lambda: mvarray.inconsistent(WARD, 1.5), "nonnegative integer"),
        (lambda: mvarray.fclusterdata([1, 2, 3], 1), "one axis"),
        (lambda: mvarray.fclusterdata(X[0], 1), "one axis"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import adjusted_rand_score

import mvarray
from mvarray_backends import memory
from tests.support.datasets import blobs
from tests.support.trees import FIVE, chain, normal

X = normal(40, 3)
WARD, CENTROID = (hierarchy.linkage(X, method) for method in ("ward", "centroid"))
COMPLETE = hierarchy.linkage(FIVE, "complete")


def cut(backend, Z, *arguments, **options):
    return backend.host(mvarray.cut_tree(backend.array(Z), *arguments, **options))


def test_cuts_equal_scipys(backend):
    counts, heights = [1, 2, 7, 39], [0.7, 2.0, 99.0]
    assert_array_equal(cut(backend, WARD, counts), hierarchy.cut_tree(WARD, counts))
    assert_array_equal(cut(backend, WARD, height=heights), hierarchy.cut_tree(WARD, height=heights))
    assert_array_equal(cut(backend, WARD, n_clusters=40), np.arange(40), strict=True)
    both = cut(backend, np.stack([WARD, CENTROID]), backend.array(3))
    assert_array_equal(both, [cut(backend, WARD, 3), cut(backend, CENTROID, 3)])


def test_every_cut(backend):
    assert_array_equal(cut(backend, WARD), hierarchy.cut_tree(WARD), strict=True)
    both = np.stack([WARD, CENTROID])
    assert_array_equal(cut(backend, both), cut(backend, both, range(40, 0, -1)))
    assert cut(backend, np.zeros((0, 4))).tolist() == [[0]]
    assert_array_equal(cut(backend, WARD, None, [2.0]), hierarchy.cut_tree(WARD, None, [2.0]))


def test_every_cut_is_refused_if_it_cannot_fit(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda like: 10**7)
    with pytest.raises(MemoryError, match="Every cut of 2,000 rows"):
        mvarray.cut_tree(chain(2000))


@pytest.mark.parametrize("factor", [0, 7.5])
def test_the_fourth_column_may_be_blank_or_hold_weights(factor):
    Z = WARD * [1, 1, 1, factor]
    assert_array_equal(mvarray.cophenet(Z), hierarchy.cophenet(WARD))
    assert_array_equal(mvarray.leaves_list(Z), hierarchy.leaves_list(WARD))
    assert_array_equal(mvarray.fcluster(Z, 0.9), hierarchy.fcluster(WARD, 0.9))


@pytest.mark.parametrize("n", [12, 60])
@pytest.mark.parametrize("size", [None, 1, 999, -1, np.inf, np.nan])
def test_one_wrong_size_changes_nothing(n, size):
    right = hierarchy.linkage(normal(n, 2), "ward")
    Z = right.copy()
    if size is not None:
        Z[-2, 3] = size
    assert_array_equal(mvarray.cophenet(Z), hierarchy.cophenet(right))
    assert_array_equal(mvarray.leaves_list(Z), hierarchy.leaves_list(right))


def test_a_merge_at_the_very_height_is_undone(backend):
    assert cut(backend, COMPLETE, height=5).tolist() == [0, 1, 2, 3, 2]
    assert cut(backend, COMPLETE, height=5.01).tolist() == [0, 1, 2, 1, 2]


def test_cuts_by_height_under_inversions_equal_fclusters():
    assert not hierarchy.is_monotonic(CENTROID)
    for height in CENTROID[:, 2] + 1e-9:
        expected = hierarchy.fcluster(CENTROID, height, "distance")
        assert adjusted_rand_score(mvarray.cut_tree(CENTROID, height=height), expected) == 1


@pytest.mark.parametrize("Z", [WARD, CENTROID], ids=["ward", "centroid"])
@pytest.mark.parametrize("working_memory", [256, 0.02])
def test_cophenetic_distances_and_correlation(backend, Z, working_memory):
    correlation, distances = hierarchy.cophenet(Z, pdist(X))
    Z, rtol = backend.array(Z), backend.tolerance()
    with mvarray.config(working_memory=working_memory):
        assert_allclose(backend.host(mvarray.cophenet(Z)), distances, rtol=rtol)
        pair = mvarray.cophenet(Z, backend.array(pdist(X)))
        found = [
            pair[0],
            mvarray.cophenetic_correlation(Z, backend.array(X * 1e25)),
            mvarray.cophenetic_correlation(
                Z, backend.array(squareform(pdist(X))), metric="precomputed"
            ),
        ]
    assert_allclose([backend.host(x) for x in found], correlation, rtol=rtol)
    assert_allclose(backend.host(pair[1]), distances, rtol=rtol)


def test_cophenet_of_a_long_chain_without_sizes(backend):
    found = backend.host(mvarray.cophenet(backend.array(chain(150) * [1, 1, 1, 0])))
    assert_array_equal(found, np.triu_indices(150, 1)[1].astype(backend.float), strict=True)


def test_a_batch_of_trees_against_one_data_set(backend):
    Z = backend.array(np.stack([WARD, CENTROID]))
    expected = [hierarchy.cophenet(one, pdist(X)) for one in (WARD, CENTROID)]
    found = mvarray.cophenetic_correlation(Z, backend.array(X))
    assert_allclose(backend.host(found), [pair[0] for pair in expected], rtol=1e-5)
    assert_allclose(backend.host(mvarray.cophenet(Z)), [pair[1] for pair in expected], rtol=1e-5)


def test_fusion_levels_of_the_five_objects(backend):
    levels = mvarray.fusion_levels(backend.array(COMPLETE))
    assert backend.host(levels.n_clusters).tolist() == [1, 2, 3, 4]
    assert backend.host(levels.heights).tolist() == [11, 9, 5, 2]
    assert backend.host(levels.suggested) == 3


@pytest.mark.parametrize("method", ["single", "complete", "average", "ward"])
@pytest.mark.parametrize("count", [2, 3, 5, 8])
def test_the_suggested_count_finds_blobs(method, count):
    Z = hierarchy.linkage(blobs(240, 6, count)[0], method)
    assert mvarray.fusion_levels(Z).suggested == count


def test_max_clusters_widens_the_search():
    Z = hierarchy.linkage(blobs(300, 20, 30)[0], "average")
    assert mvarray.fusion_levels(np.stack([Z, Z]), max_clusters=60).suggested.tolist() == [30, 30]


def changed(row, column, value):
    Z = COMPLETE.copy()
    Z[row, column] = value
    return Z


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mvarray.cut_tree(COMPLETE, 2, height=1), "exactly one of"),
        (lambda: mvarray.cut_tree(COMPLETE, 6), "only n_samples=5"),
        (lambda: mvarray.cut_tree(COMPLETE, 0), "at least 1"),
        (lambda: mvarray.cut_tree(COMPLETE, 2.5), "must be an integer"),
        (lambda: mvarray.cut_tree(COMPLETE, height=np.nan), "height is NaN"),
        (lambda: mvarray.cut_tree(X, 2), r"shape is \(40, 3\)"),
        (lambda: mvarray.cut_tree(changed(1, 0, 7), 2), "row 1 joins a cluster that does not"),
        (lambda: mvarray.cophenet(changed(1, 0, 2)), "row 1 joins a cluster for the second"),
        (lambda: mvarray.fusion_levels(changed(2, 2, np.nan)), "row 2 has a height"),
        (lambda: mvarray.cophenetic_correlation(COMPLETE, X), "5 leaves"),
        (lambda: mvarray.cophenetic_correlation(WARD, torch.tensor(X)), "torch.*numpy"),
        (lambda: mvarray.cophenet(COMPLETE, np.ones(10)), "not defined"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

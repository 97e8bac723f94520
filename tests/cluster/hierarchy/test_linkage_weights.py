import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist, squareform

import mvarray
from tests.support.trees import METHODS, NO_MATRIX, assert_same_tree, normal, tree

X = normal(34, 3)
COUNTS = np.random.default_rng(1).integers(1, 9, len(X))
SOME_ZERO = np.where(np.arange(len(X)) % 4, COUNTS, 0)


def top_of_repeated(X, counts, method, metric="euclidean"):
    """SciPy's last n − 1 merges of the repeated rows, with each set of copies as one leaf."""
    n, Z = len(X), hierarchy.linkage(np.repeat(X, counts, axis=0), method, metric)
    nodes, sizes, top = np.repeat(np.arange(n), counts).tolist(), [1] * n, []
    for left, right, height, _ in Z:
        a, b = sorted([nodes[int(left)], nodes[int(right)]])
        if a != b:
            sizes.append(sizes[a] + sizes[b])
            top.append([a, b, height, sizes[-1]])
        nodes.append(a if a == b else len(sizes) - 1)
    return np.array(top)


@pytest.mark.parametrize("method", METHODS)
def test_weights_are_repeated_rows(backend, method):
    expected, weights = top_of_repeated(X, COUNTS, method), backend.array(COUNTS)
    Z = tree(backend, X, method, sample_weight=weights)
    assert_same_tree(Z, expected, backend)
    assert hierarchy.is_valid_linkage(Z.astype(float))
    assert_same_tree(tree(backend, pdist(X), method, sample_weight=weights), expected, backend)


@pytest.mark.parametrize(
    ("method", "metric"),
    [
        ("ward", "euclidean"),
        ("centroid", "euclidean"),
        ("average", "cosine"),
        ("average", "sqeuclidean"),
    ],
)
def test_without_a_matrix(backend, method, metric):
    data = X.astype(np.float32)
    with mvarray.config(working_memory=NO_MATRIX / 2):
        Z = tree(backend, data, method, metric, sample_weight=COUNTS.tolist())
    assert_same_tree(Z, top_of_repeated(data.astype(float), COUNTS, method, metric), backend)


@pytest.mark.parametrize("method", ["ward", "centroid", "average"])
def test_batches_of_precomputed_distances(backend, method):
    batch, counts = X.reshape(2, 17, 3), COUNTS.reshape(2, 17)
    squares = [squareform(pdist(x)) for x in batch]
    own = tree(backend, squares, method, "precomputed", sample_weight=backend.array(counts))
    shared = tree(backend, batch, method, sample_weight=backend.array(counts[0]))
    for b in range(2):
        assert_same_tree(own[b], top_of_repeated(batch[b], counts[b], method), backend)
        assert_same_tree(shared[b], top_of_repeated(batch[b], counts[0], method), backend)


@pytest.mark.parametrize("unit", [1e-30, 0.3, 1e30])
def test_the_unit_of_the_weights_only_scales_wards_heights(backend, unit):
    expected = top_of_repeated(X, COUNTS, "ward") * [1, 1, np.sqrt(unit), 1]
    Z = tree(backend, X, "ward", sample_weight=backend.array(COUNTS * unit))
    assert_same_tree(Z, expected, backend)


@pytest.mark.parametrize("method", ["single", "average", "ward", "centroid"])
@pytest.mark.parametrize("condensed", [False, True])
def test_a_row_without_weight_joins_its_nearest_and_changes_nothing(backend, method, condensed):
    data, present = X * 2.0**40, SOME_ZERO > 0
    given = pdist(data) if condensed else data
    Z = tree(backend, given, method, sample_weight=backend.array(SOME_ZERO)).astype(float)
    assert hierarchy.is_valid_linkage(Z)
    others = squareform(hierarchy.cophenet(top_of_repeated(data[present], COUNTS[present], method)))
    nearest = cdist(data, data[present]).argmin(axis=1)
    expected = others[np.ix_(nearest, nearest)]
    assert_allclose(squareform(hierarchy.cophenet(Z)), expected, rtol=backend.tolerance())


def test_one_row_with_weight_and_equal_rows(backend):
    Z = tree(backend, [[0.0], [1.0], [5.0]], "ward", sample_weight=[0, 2, 0])
    assert Z.tolist() == [[0, 1, 0, 2], [2, 3, 0, 3]]
    Z = tree(backend, [[0.0], [3.0], [0.0]], "ward", sample_weight=[1, 4, 3])
    assert_same_tree(Z, [[0, 2, 0, 2], [1, 3, 6, 3]], backend)


@pytest.mark.parametrize("metric", ["euclidean", "precomputed"])
def test_the_estimator_predicts_as_if_rows_were_repeated(backend, metric):
    new, repeated = normal(50, 3, seed=2), np.repeat(X, SOME_ZERO, axis=0)
    labels = hierarchy.fcluster(hierarchy.linkage(repeated, "ward"), 5, "maxclust")
    expected = labels[cdist(new, repeated).argmin(axis=1)]
    data, new = (X, new) if metric == "euclidean" else (cdist(X, X), cdist(new, X))
    model = mvarray.AgglomerativeClustering(5, metric=metric)
    model.fit(backend.array(data), sample_weight=SOME_ZERO)
    found = backend.host(model.predict(backend.array(new)))
    assert_array_equal(found[:, None] == found, expected[:, None] == expected)
    assert_array_equal(*map(backend.host, [model.predict(backend.array(data)), model.labels_]))


@pytest.mark.parametrize(
    ("weights", "metric", "message"),
    [
        (COUNTS[1:], "euclidean", "sample_weight"),
        (-COUNTS, "euclidean", "not negative"),
        (0, "euclidean", "values are zero"),
        (COUNTS**-20.0, "euclidean", "Set the smallest to 0"),
        (COUNTS, "seuclidean", "Pass V "),
        (COUNTS, "mahalanobis", "Pass VI "),
    ],
)
def test_weights_without_a_meaning_are_refused(weights, metric, message):
    with pytest.raises(ValueError, match=message):
        mvarray.linkage(X, "average", metric, sample_weight=weights)

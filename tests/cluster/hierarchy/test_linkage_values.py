import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform

import mvarray
from tests.support.datasets import standardized_wine
from tests.support.trees import FIVE, METHODS, NO_MATRIX, assert_same_tree, normal, tree

R_TREES = json.loads((Path(__file__).parent / "r_trees.json").read_text())
R_NAMES = {"weighted": "mcquitty", "ward": "ward.D2"}


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("single", [[2, 4, 2, 2], [0, 5, 3, 3], [1, 3, 5, 2], [6, 7, 6, 5]]),
        ("complete", [[2, 4, 2, 2], [1, 3, 5, 2], [0, 6, 9, 3], [5, 7, 11, 5]]),
        ("average", [[2, 4, 2, 2], [1, 3, 5, 2], [0, 5, 7, 3], [6, 7, 25 / 3, 5]]),
    ],
)
def test_five_objects(backend, method, expected):
    assert_same_tree(tree(backend, FIVE, method), expected, backend)
    assert_same_tree(tree(backend, squareform(FIVE), method, "precomputed"), expected, backend)


@pytest.mark.parametrize("method", METHODS[:5])
def test_wine_against_r(backend, method):
    X, expected = backend.array(standardized_wine()[0]), R_TREES[R_NAMES.get(method, method)]
    Z = mvarray.linkage(X, method)
    assert_allclose(backend.host(Z)[:, 2], expected["heights"], rtol=backend.tolerance())
    correlation = backend.host(mvarray.cophenetic_correlation(Z, X))
    assert_allclose(correlation, expected["cophenetic_r"], rtol=backend.tolerance())


@pytest.mark.costly
@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=3)
@given(n=st.integers(2, 36), p=st.integers(1, 18), seed=st.integers(0, 99))
def test_every_form_of_input_equals_scipy(backend, method, n, p, seed):
    X = normal(n, p, seed=seed)
    expected = hierarchy.linkage(X, method)
    assert_same_tree(tree(backend, X, method), expected, backend)
    assert_same_tree(tree(backend, pdist(X), method), expected, backend)
    assert_same_tree(tree(backend, squareform(pdist(X)), method, "precomputed"), expected, backend)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("method", "metric"),
    [(method, "euclidean") for method in METHODS]
    + [("average", metric) for metric in ("cosine", "correlation", "sqeuclidean", "seuclidean")]
    + [("single", metric) for metric in ("cosine", "sqeuclidean", "mahalanobis", "cityblock")]
    + [("complete", "chebyshev")],
)
def test_float32_in_little_memory_gives_scipys_tree(backend, method, metric):
    X = normal(44, 5).astype(np.float32)
    with mvarray.config(working_memory=NO_MATRIX):
        Z = tree(backend, X, method, metric)
    assert Z.dtype == backend.float
    assert_same_tree(Z, hierarchy.linkage(X.astype(float), method, metric), backend)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("working_memory", [256, 1])
def test_enough_rows_for_threads_and_compaction(method, working_memory):
    X = (normal(1700, 20) * np.exp(normal(1700, 1, seed=1) / 3)).astype(np.float32)
    with mvarray.config(working_memory=working_memory, n_threads=3):
        Z = mvarray.linkage(X, method)
    assert_allclose(Z, hierarchy.linkage(X, method), rtol=1e-11)
    with mvarray.config(working_memory=working_memory, n_threads=1):
        assert_array_equal(mvarray.linkage(X, method), Z)


@pytest.mark.parametrize("method", METHODS)
def test_scipy_accepts_the_result(method):
    Z = mvarray.linkage(normal(30, 3).astype(np.float32), method)
    assert hierarchy.is_valid_linkage(Z, throw=True)
    assert len(hierarchy.fcluster(Z, 3, "maxclust")) == 30
    assert sorted(hierarchy.dendrogram(Z, no_plot=True)["leaves"]) == list(range(30))


@pytest.mark.parametrize("method", ["single", "ward", "median"])
def test_each_problem_of_a_batch_stands_alone(backend, method):
    X = normal(2, 2, 9, 3) * np.array([1, 1e20])[:, None, None]
    Z = tree(backend, X, method)
    squares = np.array([squareform(pdist(x)) for x in X[1]])
    given = tree(backend, squares, method, "precomputed")
    for i, j in np.ndindex(2, 2):
        assert_same_tree(Z[i, j], hierarchy.linkage(X[i, j], method), backend)
        assert_same_tree(given[j], hierarchy.linkage(X[1, j], method), backend)


def test_one_row_has_an_empty_tree(backend):
    for build in (mvarray.linkage, mvarray.diana, mvarray.bisecting_kmeans):
        Z = build(backend.array([[1.0, 2.0]]))
        assert backend.host(Z).shape == (0, 4)
        assert backend.host(mvarray.cut_tree(Z, 1)).tolist() == [0]
        assert backend.host(mvarray.cophenet(Z)).shape == (0,)
        assert backend.host(mvarray.fusion_levels(Z).suggested) == 1

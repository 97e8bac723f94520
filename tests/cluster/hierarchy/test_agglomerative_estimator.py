import numpy as np
import pandas as pd
import pytest
import sklearn.cluster
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import manhattan_distances
from sklearn.utils.estimator_checks import parametrize_with_checks

import mvarray
from mvarray.cluster._hierarchy.estimator import AgglomerativeClustering
from tests.support.datasets import blobs
from tests.support.estimators import run_check
from tests.support.trees import normal

X = normal(40, 4)


def cityblock(u, v):
    return np.abs(u - v).sum()


@parametrize_with_checks([AgglomerativeClustering()])
def test_scikit_learn_checks(estimator, check):
    run_check(estimator, check)


def test_takes_scikit_learns_parameters_and_defaults():
    theirs = sklearn.cluster.AgglomerativeClustering()
    ours = {"missing": "raise", "standardize": False}
    assert AgglomerativeClustering().get_params() == theirs.get_params() | ours


@pytest.mark.parametrize(
    "options",
    [
        {"n_clusters": 6},
        {"n_clusters": 1, "linkage": "complete", "metric": "l1"},
        {"n_clusters": 40, "linkage": "average", "metric": "cosine"},
        {"n_clusters": None, "distance_threshold": 2.5},
        {"n_clusters": 5, "linkage": "average", "metric": "precomputed"},
    ],
)
def test_equals_scikit_learn(backend, options):
    data = cdist(X, X) if options.get("metric") == "precomputed" else X
    ours = AgglomerativeClustering(**options).fit(backend.array(data))
    theirs = sklearn.cluster.AgglomerativeClustering(compute_distances=True, **options).fit(data)
    assert_array_equal(backend.host(ours.labels_), theirs.labels_)
    assert_array_equal(backend.host(ours.children_), theirs.children_)
    assert_allclose(backend.host(ours.distances_), theirs.distances_, rtol=backend.tolerance())
    for name in ("n_clusters_", "n_leaves_", "n_connected_components_", "n_features_in_"):
        assert getattr(ours, name) == getattr(theirs, name)
    assert_array_equal(backend.host(ours.predict(backend.array(data))), theirs.labels_)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "seuclidean"])
def test_new_rows_follow_their_nearest_training_row(backend, metric):
    new, data = 3 * normal(25, 4, seed=1) * [1, 5, 1, 1], backend.array(X)
    model = AgglomerativeClustering(5, linkage="average", metric=metric).fit(data)
    data *= 0  # the model keeps its own copy
    options = {"V": X.var(axis=0, ddof=1)} if metric == "seuclidean" else {}
    expected = backend.host(model.labels_)[cdist(new, X, metric, **options).argmin(axis=1)]
    assert_array_equal(backend.host(model.predict(backend.array(new))), expected)


@pytest.mark.parametrize(
    ("metric", "connectivity"),
    [(manhattan_distances, None), (cityblock, None), (cityblock, np.eye(40, k=1))],
)
def test_a_function_of_the_table_or_of_two_rows(metric, connectivity):
    options, new = {"linkage": "average", "connectivity": connectivity}, normal(9, 4, seed=1)
    model = AgglomerativeClustering(5, metric=metric, **options).fit(X)
    theirs = sklearn.cluster.AgglomerativeClustering(5, metric="l1", **options).fit(X)
    assert_array_equal(model.labels_, theirs.labels_)
    assert_array_equal(model.predict(new), theirs.labels_[cdist(new, X, "cityblock").argmin(1)])


def test_memory_builds_each_tree_once(backend, tmp_path):
    def fit(count, data=X, **options):
        model = AgglomerativeClustering(count, memory=tmp_path, **options).fit(backend.array(data))
        theirs = sklearn.cluster.AgglomerativeClustering(count, **options).fit(data)
        assert_array_equal(backend.host(model.labels_), theirs.labels_)
        return len(list(tmp_path.rglob("output.pkl")))

    path = {"connectivity": np.eye(40, k=1), "linkage": "single"}
    assert [fit(3), fit(5), fit(3, X[::-1]), fit(3, **path), fit(6, **path)] == [1, 1, 2, 3, 3]


def test_a_zero_row_is_predicted_into_its_own_cluster(backend):
    data = backend.array(np.vstack([np.abs(X), np.zeros(4)]))
    model = AgglomerativeClustering(3, linkage="average", metric="cosine").fit(data)
    assert_array_equal(backend.host(model.predict(data)), backend.host(model.labels_))


def test_a_threshold_under_inversions_agrees_with_cut_tree():
    Z = mvarray.linkage(X, "centroid")
    for height in Z[:, 2] + 1e-9:
        model = AgglomerativeClustering(None, linkage="centroid", distance_threshold=height).fit(X)
        assert mvarray.adjusted_rand_score(model.labels_, mvarray.cut_tree(Z, height=height)) == 1
        assert set(model.labels_) == set(range(model.n_clusters_))


def test_fewer_distinct_rows_than_clusters_warns(backend):
    with pytest.warns(ConvergenceWarning, match="only 3 distinct rows"):
        model = AgglomerativeClustering(5).fit(backend.array(np.repeat(X[:3], 20, axis=0)))
    assert len(set(backend.host(model.labels_))) == 5


def test_frames_keep_their_names():
    data, truth = blobs(30, 2, 3)
    model = AgglomerativeClustering(3)
    labels = model.fit_predict(pd.DataFrame(data, columns=["a", "b"]))
    assert model.feature_names_in_.tolist() == ["a", "b"]
    assert mvarray.adjusted_rand_score(labels, truth) == 1


@pytest.mark.parametrize("metric", ["cosine", "precomputed"])
def test_a_saved_model_predicts_the_same(tmp_path, metric):
    data = cdist(X, X) if metric == "precomputed" else X
    model = AgglomerativeClustering(4, linkage="average", metric=metric).fit(data)
    mvarray.save(model, tmp_path / "model.safetensors")
    assert_array_equal(mvarray.load(tmp_path / "model.safetensors").predict(data), model.labels_)


def test_predict_needs_the_library_of_the_fit():
    with pytest.raises(ValueError, match=r"torch.*numpy"):
        AgglomerativeClustering().fit(X).predict(torch.tensor(X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"connectivity": np.ones((39, 39))}, "Wrong shape for connectivity"),
        ({"memory": 5}, "'memory' should be"),
        ({"metric": lambda rows: rows, "linkage": "single"}, r"metric\(X\) has shape \(40, 4\)"),
        ({"metric": "taxi"}, "metric must be one of"),
        ({"metric": cdist}, "needs Euclidean"),
        ({"metric": manhattan_distances}, "needs Euclidean"),
        ({"metric": "cosine"}, "needs Euclidean"),
        ({"linkage": "nearest"}, "linkage must be one of"),
        ({"distance_threshold": 1.0}, "Exactly one of"),
        ({"n_clusters": 41}, "only n_samples=40"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        AgglomerativeClustering(**options).fit(X)

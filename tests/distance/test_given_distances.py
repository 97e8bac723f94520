"""Distances that were computed elsewhere, with their rounding and their gaps."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import silhouette_score
from sklearn.metrics.pairwise import cosine_similarity

import mvarray
from tests.support.trees import normal

X = normal(40, 64).astype(np.float32)
SAME, ALIKE = np.tile(normal(1, 384), (4, 1)), normal(1, 64) + 1e-3 * normal(12, 64, seed=1)
ROUNDED = {
    "widened": (1 - cosine_similarity(X)).astype(float),
    "widened first": 1 - cosine_similarity(X).astype(float),
    "roots": torch.cdist(torch.tensor(X), torch.tensor(X)).numpy().astype(float),
    "equal rows": 1 - cosine_similarity(SAME),
    "equal in float32": 1 - cosine_similarity(SAME.astype(np.float32)),
    "all below zero": np.full((4, 4), -(2.0**-52)),
    "nearly equal": (1 - cosine_similarity(ALIKE.astype(np.float32))).astype(float),
}


@pytest.mark.parametrize("name", ROUNDED)
def test_every_call_takes_rounded_distances(name):
    D = ROUNDED[name]
    condensed, labels = mvarray.squareform(D), np.arange(len(D)) % 2
    clean = squareform(D, checks=False).clip(0).astype(float)
    for given, metric in ((D, "precomputed"), (condensed, "euclidean")):
        heights = mvarray.linkage(given, "single", metric)[:, 2]
        assert_allclose(heights, hierarchy.linkage(clean)[:, 2], rtol=1e-12)
        assert mvarray.diana(given, metric)[-1, 2] == clean.max()
    assert mvarray.AgglomerativeClustering(1, metric="precomputed").fit(D).distances_.min() >= 0
    assert np.abs(mvarray.silhouette_samples(D, labels, metric="precomputed")).max() <= 1
    if len(D) == 40:
        expected = silhouette_score(squareform(clean), labels, metric="precomputed")
        assert_allclose(
            mvarray.silhouette_score(D, labels, metric="precomputed"), expected, atol=1e-6
        )
        Z = hierarchy.linkage(clean)
        found = mvarray.cophenetic_correlation(Z, D, metric="precomputed")
        assert_allclose(found, hierarchy.cophenet(Z, clean)[0])


def test_a_rounding_below_zero_is_zero(backend):
    given = backend.array([-2e-16, 1, 1])
    Z = mvarray.linkage(given)
    assert backend.host(Z).tolist() == [[0, 1, 0, 2], [2, 3, 1, 3]]
    assert_allclose(backend.host(mvarray.cophenet(Z, given)[0]), 1, rtol=1e-6)
    theirs = backend.array([[0, 1, -2e-16, 2], [2, 3, 1, 3]])
    assert backend.host(mvarray.cut_tree(theirs, 2)).tolist() == [0, 0, 1]


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1, 1e9])
def test_real_similarities_and_negatives_are_refused_in_any_units(unit):
    with pytest.raises(ValueError, match="diagonal is not zero"):
        mvarray.linkage(unit * cosine_similarity(X).astype(float), metric="precomputed")
    for negative in (unit * np.array([-1e-4, 1, 1]), unit * np.array([-1.0, -1, -1])):
        with pytest.raises(ValueError, match="not negative"):
            mvarray.linkage(negative)
        with pytest.raises(ValueError, match="negative entries"):
            mvarray.linkage(squareform(negative), metric="precomputed")


def test_whole_numbers_are_not_taken_for_rounding():
    with pytest.raises(ValueError, match="not symmetric"):
        mvarray.linkage([[0, 5000], [5001, 0]], metric="precomputed")
    with pytest.raises(ValueError, match=r"is -1\.0 at entry 0"):
        mvarray.linkage([-1.0, 1e7, 1e7])


@pytest.mark.parametrize("missing", ["raise", "drop", "pairwise"])
def test_an_unknown_distance_is_refused_whatever_the_choice(missing):
    D = squareform([1, np.nan, 2])
    options = {"metric": "precomputed", "missing": missing}
    for call in (
        lambda: mvarray.linkage(D, **options),
        lambda: mvarray.diana([1, np.nan, 2], missing=missing),
        lambda: mvarray.silhouette_score(D, [0, 0, 1], **options),
        lambda: mvarray.AgglomerativeClustering(**options).fit(D),
    ):
        with pytest.raises(ValueError, match=r"(row 0, column 2|entry 1)\. Every pair needs a"):
            call()
    with pytest.raises(ValueError, match="contains NaN"):
        mvarray.AgglomerativeClustering(**options).fit(np.nan_to_num(D, nan=3)).predict(D)
    with pytest.raises(ValueError, match="checks=False"):
        mvarray.squareform(D)


Z = hierarchy.linkage(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mvarray.nearest_neighbors(X, 5), "Pass k=5"),
        (lambda: mvarray.nearest_neighbors(X, 5.0), "Pass k=5"),
        (lambda: mvarray.nearest_neighbors(X, "cosine"), "Pass metric='cosine'"),
        (lambda: mvarray.pairwise_distances(X, "cosine"), "Pass metric='cosine'"),
        (lambda: mvarray.distance_blocks(X, 10), "Pass block_rows=10"),
        (lambda: mvarray.pdist(X, X), r"pairwise_distances\(X, Y\)"),
        (lambda: mvarray.linkage(X, "cosine"), "Pass metric='cosine'"),
        (lambda: mvarray.cut_tree(Z, 1.5), r"height=1\.5"),
        (lambda: mvarray.cut_tree(mvarray.AgglomerativeClustering().fit(X), 2), "linkage_matrix_"),
        (lambda: mvarray.silhouette_score(X, mvarray.AgglomerativeClustering().fit(X)), "labels_"),
        (
            lambda: mvarray.silhouette_score(pdist(X), [0, 1] * 20, metric="precomputed"),
            "squareform",
        ),
        (lambda: mvarray.cut_tree(Z, range(1, 10**10)), "only n_samples=40"),
        (lambda: mvarray.cut_tree(Z, height=range(10**30)), "fewer cuts"),
        (lambda: mvarray.bisecting_kmeans(X, n_init=10**12), "at most 100,000"),
    ],
)
def test_a_slip_gets_advice_that_mends_it(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_loaded_model_says_how_to_take_tensors(tmp_path):
    mvarray.save(mvarray.AgglomerativeClustering().fit(X), tmp_path / "model.safetensors")
    with pytest.raises(ValueError, match="like="):
        mvarray.load(tmp_path / "model.safetensors").predict(torch.tensor(X))


@pytest.mark.parametrize(
    "call",
    [
        lambda X: mvarray.pdist(X, "mahalanobis"),
        lambda X: mvarray.linkage(X, metric="mahalanobis"),
        lambda X: mvarray.scatter_matrices(X, [0, 0, 1, 1]),
        lambda X: mvarray.cluster_criteria(X, [0, 0, 1, 1]),
    ],
)
def test_a_matrix_of_too_many_columns_is_refused(call):
    with pytest.raises(MemoryError, match=r"200,000.*needs .* bytes.*Reduce the columns"):
        call(normal(4, 200_000))

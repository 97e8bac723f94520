import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics
from sklearn.metrics.pairwise import nan_euclidean_distances

import mvarray
from tests.support.datasets import blobs
from tests.support.gaps import R_GAPS, airquality, blanked, is_complete

WHOLE, LABELS = blobs(45, 5, 3, spread=2)
X = blanked(WHOLE, 0.1)
KEPT = is_complete(X)
SCORES = ["silhouette_score", "calinski_harabasz_score", "davies_bouldin_score"]


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.costly
def test_dropped_rows_do_not_count(backend, name):
    expected = getattr(metrics, name)(X[KEPT], LABELS[KEPT])
    both, marked = backend.array([X, X[::-1]]), np.where(KEPT, LABELS, -1)
    for missing, labels in (("drop", marked), ("pairwise", marked)):
        found = getattr(mvarray, name)(both, backend.array([labels, labels[::-1]]), missing=missing)
        assert_allclose(backend.host(found), [expected] * 2, rtol=backend.tolerance())


@pytest.mark.parametrize("name", SCORES)
def test_minus_one_on_a_complete_row_is_still_a_cluster(name):
    found = getattr(mvarray, name)(X, LABELS - 1, missing="drop")
    assert_allclose(found, getattr(metrics, name)(X[KEPT], LABELS[KEPT]))
    with pytest.raises(ValueError, match=r'missing="drop".*missing="pairwise"'):
        getattr(mvarray, name)(X, LABELS)


def test_scatter_of_the_complete_rows(backend):
    data, labels = backend.array(X), backend.array(np.where(KEPT, LABELS, -1))
    found = backend.host(mvarray.scatter_matrices(data, labels, missing="drop").total)
    assert_allclose(found, np.cov(X[KEPT].T, ddof=0), atol=backend.tolerance())
    frame = pd.DataFrame(X[KEPT])
    within = ((frame - frame.groupby(LABELS[KEPT]).transform("mean")) ** 2).mean().sum()
    found = backend.host(mvarray.cluster_criteria(data, labels, missing="drop").trace_within)
    assert_allclose(found, within, rtol=backend.tolerance())


def test_silhouettes_keep_their_places(backend):
    expected = np.full(45, np.nan)
    expected[KEPT] = metrics.silhouette_samples(X[KEPT], LABELS[KEPT], metric="cosine")
    found = mvarray.silhouette_samples(
        backend.array(X), LABELS.tolist(), metric="cosine", missing="drop"
    )
    assert_allclose(backend.host(found), expected, atol=backend.tolerance())


def test_a_huge_value_in_a_dropped_row_does_not_count():
    rows = np.where(KEPT[:, None], X, X * 1e300)
    found = mvarray.calinski_harabasz_score(rows, LABELS, missing="drop")
    assert_allclose(found, metrics.calinski_harabasz_score(X[KEPT], LABELS[KEPT]))


def test_clusters_with_no_distance_get_no_perfect_score():
    rows = [[1, np.nan], [2, np.nan], [np.nan, 1], [np.nan, 3]]
    with pytest.raises(ValueError, match="shares no observed column"):
        mvarray.davies_bouldin_score(rows, [0, 0, 1, 1], missing="pairwise")


def test_a_sample_is_drawn_from_the_complete_rows():
    options = {"sample_size": 12, "random_state": 0}
    found = mvarray.silhouette_score(X, LABELS, missing="drop", **options)
    assert_allclose(found, mvarray.silhouette_score(X[KEPT], LABELS[KEPT], **options))


def test_a_sample_within_one_cluster_gains_the_others():
    rows, labels = np.r_[np.zeros((1000, 1)), [[999]]], [0] * 1000 + [1]
    assert mvarray.silhouette_score(rows, labels, sample_size=9, random_state=0) == 0.9


def test_a_sample_with_no_two_rows_of_a_cluster_asks_for_more():
    with pytest.raises(ValueError, match="Raise sample_size"):
        mvarray.silhouette_score(WHOLE, np.arange(45).clip(1), sample_size=3, random_state=0)


def test_the_silhouette_of_airquality_equals_r():
    found = mvarray.silhouette_score(airquality(), R_GAPS["groups"], missing="pairwise")
    assert_allclose(found, R_GAPS["silhouette"], atol=1e-9)


@pytest.mark.costly
def test_a_silhouette_passes_over_pairs_with_no_distance(backend):
    rows = blanked(WHOLE, 0.55)
    rows[3], rows[LABELS == 0, 2], rows[np.argmin(LABELS)] = (
        np.nan,
        np.nan,
        [np.nan, np.nan, 1, np.nan, np.nan],
    )
    D = pd.DataFrame(nan_euclidean_distances(rows)).mask(np.eye(45, dtype=bool))
    means, is_own = D.groupby(LABELS).mean().to_numpy(), np.arange(3)[:, None] == LABELS
    a, b = means.T[is_own.T], pd.DataFrame(means).mask(is_own).min().to_numpy()
    expected = (b - a) / np.maximum(a, b)
    assert np.isnan(expected).any()
    data, atol = (backend.array(rows), LABELS.tolist()), backend.tolerance()
    with mvarray.config(working_memory=0.15):
        found = mvarray.silhouette_samples(*data, missing="pairwise")
    assert_allclose(backend.host(found), expected, atol=atol)
    found = mvarray.silhouette_score(*data, missing="pairwise")
    assert_allclose(backend.host(found), np.nanmean(expected), atol=atol)


@pytest.mark.costly
def test_scores_of_the_observed_values_far_from_the_origin(backend):
    rows = (blanked(WHOLE, 0.3) + 1e4).astype(np.float32)
    rows[LABELS == 0, 1] = rows[7] = np.nan
    frame = pd.DataFrame(rows.astype(float) - 1e4).dropna(how="all")
    groups, own = frame.groupby(LABELS[frame.index]), LABELS[frame.index]
    means, counts = groups.mean(), groups.count().to_numpy()
    within = ((frame - groups.transform("mean")) ** 2).sum().sum() / (len(own) - 3)
    between = (counts * (means - frame.mean()) ** 2).sum().sum() / (3 - 1)
    data, rtol = (backend.array(rows), LABELS.tolist()), 1e-5
    found = mvarray.calinski_harabasz_score(*data, missing="pairwise")
    assert_allclose(backend.host(found), between / within, rtol=rtol)
    to_means = nan_euclidean_distances(frame, means)[np.arange(len(own)), own]
    radii = np.bincount(own, to_means) / np.bincount(own)
    ratios = (radii[:, None] + radii) / (nan_euclidean_distances(means) + np.diag([np.inf] * 3))
    found = mvarray.davies_bouldin_score(*data, missing="pairwise")
    assert_allclose(backend.host(found), ratios.max(axis=1).mean(), rtol=rtol)


def test_agreement_of_the_rows_that_have_labels():
    other = np.roll(LABELS, 1) % 2
    expected = metrics.adjusted_rand_score(LABELS[KEPT], other[KEPT])
    blanks = np.where(KEPT, LABELS, np.nan), np.where(KEPT, LABELS.astype(str).astype(object), None)
    for labels in (np.where(KEPT, LABELS, -1), np.ma.array(LABELS, mask=~KEPT), *blanks):
        assert_allclose(mvarray.adjusted_rand_score(labels, other, missing="drop"), expected)
        assert_allclose(mvarray.adjusted_rand_score(other, labels, missing="drop"), expected)
    with pytest.raises(ValueError, match="No row has a label in both"):
        mvarray.adjusted_rand_score([-1, 0], [0, -1], missing="drop")

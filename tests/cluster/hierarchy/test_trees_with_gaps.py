import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.metrics.pairwise import nan_euclidean_distances

import mvarray
from tests.support.gaps import R_GAPS, airquality, blanked, is_complete
from tests.support.trees import normal

X = blanked(normal(24, 6), 0.1)
KEPT, D = is_complete(X), squareform(nan_euclidean_distances(X), checks=False)


@pytest.mark.parametrize(
    "method", ["single", "ward", pytest.param("centroid", marks=pytest.mark.exhaustive)]
)
@pytest.mark.costly
def test_trees_equal_scipys_of_the_same_distances(backend, method):
    data, rtol = backend.array(X), backend.tolerance()
    for missing, distances in (("pairwise", D), ("drop", pdist(X[KEPT]))):
        Z, expected = (
            mvarray.linkage(data, method, missing=missing),
            hierarchy.linkage(distances, method),
        )
        assert_allclose(backend.host(Z), expected, rtol=rtol)
        found = backend.host(mvarray.cophenetic_correlation(Z, data, missing=missing))
        assert_allclose(found, hierarchy.cophenet(expected, distances)[0], rtol=rtol)


@pytest.mark.parametrize("method", R_GAPS["scaled_heights"])
def test_airquality_equals_r(method):
    air = airquality()
    Z = mvarray.linkage(
        (air - air.mean()) / air.std(), method.removesuffix(".D2"), missing="pairwise"
    )
    assert_allclose(Z[-20:, 2], R_GAPS["scaled_heights"][method], atol=1e-9)


def test_rows_at_zero_need_not_be_equal():
    rows = np.array([[0, np.nan], [0, 1], [0, 5], [9, 9]])
    distances = squareform(nan_euclidean_distances(rows))
    for method in ("single", "complete", "ward"):
        found = mvarray.linkage(rows, method, missing="pairwise")
        assert_allclose(found, mvarray.linkage(distances, method))


def test_single_linkage_of_gaps_needs_no_matrix():
    with mvarray.config(working_memory=0.0043):
        assert_allclose(mvarray.linkage(X, missing="pairwise"), hierarchy.linkage(D))


def test_divisive_trees():
    assert_allclose(mvarray.diana(X, missing="pairwise"), mvarray.diana(D))
    assert_allclose(mvarray.diana(X, missing="drop"), mvarray.diana(X[KEPT]))
    found = mvarray.bisecting_kmeans(X, random_state=0, missing="drop")
    assert_allclose(found, mvarray.bisecting_kmeans(X[KEPT], random_state=0))


def test_batches_and_weights():
    both, weights = np.stack([X, X[::-1]]), np.arange(24) % 3 + 1
    for missing in ("drop", "pairwise"):
        found = mvarray.linkage(both, "average", sample_weight=weights, missing=missing)
        for rows, Z in zip(both, found, strict=True):
            repeated = np.repeat(rows, weights, axis=0)
            repeated = repeated[is_complete(repeated)] if missing == "drop" else repeated
            distances = squareform(nan_euclidean_distances(repeated), checks=False)
            assert_allclose(Z[:, 2], hierarchy.linkage(distances, "average")[-len(Z) :, 2])
    with pytest.raises(ValueError, match=rf"from {KEPT.sum()} to 24 complete rows"):
        mvarray.linkage([X, np.nan_to_num(X)], missing="drop")


@pytest.mark.costly
def test_a_pair_that_shares_nothing_is_named(backend):
    rows = X.copy()
    rows[5, :3] = rows[9, 3:] = np.nan
    for call in (mvarray.linkage, mvarray.diana):
        with pytest.raises(
            ValueError, match=r"Rows 5 and 9 of X in problem \[1\] have no observed"
        ):
            call(backend.array([X, rows]), missing="pairwise")
    weights = backend.array(np.arange(24.0) != 9, float)
    assert (
        mvarray.linkage(backend.array(rows), sample_weight=weights, missing="pairwise").shape[0]
        == 23
    )
    rows[0] = np.nan
    with pytest.raises(ValueError, match="Rows 0 and 1 of X"):
        mvarray.linkage(backend.array(rows), missing="pairwise")
    with pytest.raises(ValueError, match="Rows 5 and 9 of X"):
        mvarray.AgglomerativeClustering(missing="pairwise").fit(backend.array(rows))


@pytest.mark.parametrize("missing", ["drop", "pairwise"])
@pytest.mark.costly
def test_the_estimator_keeps_places(backend, missing):
    rows = np.insert(X, 2, np.nan, axis=0)
    kept = is_complete(rows) if missing == "drop" else np.arange(25) != 2
    model = mvarray.AgglomerativeClustering(3, missing=missing).fit(backend.array(rows))
    expected = hierarchy.linkage(pdist(X[KEPT]) if missing == "drop" else D, "ward")
    assert_allclose(backend.host(model.linkage_matrix_), expected, rtol=backend.tolerance())
    labels = backend.host(model.labels_)
    assert_array_equal(labels >= 0, kept)
    assert (
        mvarray.adjusted_rand_score(labels[kept], hierarchy.fcluster(expected, 3, "maxclust")) == 1
    )
    assert_array_equal(backend.host(model.predict(backend.array(rows))), labels)
    new = blanked(normal(10, 6, seed=1), 0.1, seed=1)
    nearest = labels[kept][nan_euclidean_distances(new, rows[kept]).argmin(axis=1)]
    found = backend.host(model.predict(backend.array(new)))
    assert_array_equal(found, np.where(is_complete(new) | (missing == "pairwise"), nearest, -1))


def test_standardizing_still_notices_a_matrix_of_distances():
    with pytest.warns(UserWarning, match="precomputed"):
        mvarray.AgglomerativeClustering(standardize=True).fit(squareform(D))


def test_a_training_row_is_predicted_into_its_own_cluster():
    rows = [[0, np.nan], [0, 1], [0, 50], [1, 50]]
    model = mvarray.AgglomerativeClustering(2, linkage="complete", missing="pairwise").fit(rows)
    assert model.labels_[0] != model.labels_[2]
    assert_array_equal(model.predict(rows), model.labels_)


@pytest.mark.parametrize("source", [lambda: iter([X[:9], X[9:]]), da.from_array(X, chunks=(9, 6))])
def test_the_estimator_drops_rows_of_any_source(source):
    model = mvarray.AgglomerativeClustering(missing="drop").fit(source)
    assert_array_equal(model.labels_ >= 0, KEPT)
    assert_allclose(model.linkage_matrix_, hierarchy.linkage(X[KEPT], "ward"))


@pytest.mark.parametrize(
    "metric", ["euclidean", pytest.param("cosine", marks=pytest.mark.exhaustive)]
)
@pytest.mark.costly
def test_standardizing_equals_dividing_by_the_deviations(backend, metric):
    rows = (normal(30, 4) * [1, 1000, 0, 5] + [1e4 * (metric != "cosine"), 0, 7, 0]).astype("f4")
    scale = np.where(np.arange(4) == 2, 1, rows.std(axis=0, dtype=float))
    model = mvarray.AgglomerativeClustering(4, linkage="average", metric=metric, standardize=True)
    model.fit(backend.array(rows))
    assert_allclose(backend.host(model.scale_), scale, rtol=1e-5)
    expected = hierarchy.linkage(rows / scale, "average", metric)
    assert_allclose(backend.host(model.linkage_matrix_), expected, rtol=1e-4)
    new = rows[:10] + np.float32([1, 0, 0, 0])
    nearest = cdist(new / scale, rows / scale, metric).argmin(axis=1)
    found = backend.host(model.predict(backend.array(new)))
    assert_array_equal(found, backend.host(model.labels_)[nearest])
    assert model.set_params(standardize=False).fit(backend.array(rows)).scale_ is None


@pytest.mark.parametrize("missing", ["drop", "pairwise"])
def test_a_saved_model_has_its_units_and_its_summary(tmp_path, missing):
    air, weights = airquality(), np.arange(153) % 3
    model = mvarray.AgglomerativeClustering(3, missing=missing, standardize=True)
    mvarray.save(model.fit(air, sample_weight=weights), tmp_path / "model.safetensors")
    repeated = air.assign(cluster=model.labels_).loc[air.index.repeat(weights)]
    groups = repeated[repeated.cluster >= 0].groupby("cluster")
    for kept in (mvarray.load(tmp_path / "model.safetensors"), pickle.loads(pickle.dumps(model))):
        assert_allclose(kept.scale_, groups.obj[air.columns].std(ddof=0))
        assert_array_equal(kept.predict(air)[weights > 0], model.labels_[weights > 0])
        for summary in (kept.summary(), kept.summary(air, weights)):
            assert summary.feature_names == tuple(air.columns)
            assert summary.n_unassigned == (42 if missing == "drop" else 0)
            assert_allclose(summary.sizes, groups.size())
            assert_allclose(summary.means, groups.mean())
            assert_allclose(summary.deviations, groups.std(ddof=0))


def test_a_summary_of_given_distances(backend):
    rows = np.array([[0.0], [1], [2], [10], [12]])
    model = mvarray.AgglomerativeClustering(metric="precomputed", linkage="single")
    model.fit(backend.array(cdist(rows, rows)))
    order = backend.host(model.labels_)[[0, 4]]
    assert backend.host(model.summary().sizes)[order].tolist() == [3, 2]
    assert "size" in str(model.summary()).lower()
    assert_allclose(backend.host(model.summary(backend.array(rows)).means)[order], [[1], [11]])


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({}, X, r'missing="drop".*missing="pairwise"'),
        ({"missing": "ml"}, X, "missing must be one of"),
        ({"missing": "drop"}, X * [1, 1, 1, 1, 1, np.nan], "Every row of X has a missing value"),
        ({"missing": "pairwise"}, X * [1, 1, 1, 1, 1, np.nan], "Column 5 of X is never observed"),
        ({"standardize": True, "metric": "precomputed"}, squareform(D), "needs observations"),
    ],
)
def test_errors(options, rows, message):
    with pytest.raises(ValueError, match=message):
        mvarray.AgglomerativeClustering(**options).fit(rows)

"""Profiles, and plots of tables with mixed units, gaps and rows in no cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import decomposition, metrics
from sklearn.datasets import load_wine

import mvarray
from mvarray import plot
from mvarray.plot._inputs import as_groups
from tests.plot.drawing import key, new_axes, texts

WINE = load_wine(as_frame=True).data[::3]
STANDARD = ((WINE - WINE.mean()) / WINE.std(ddof=0)).to_numpy()
GAPPY = WINE.to_numpy(copy=True)
GAPPY[0], GAPPY[[5, 30], [1, 2]] = np.nan, np.nan
IS_COMPLETE = ~np.isnan(GAPPY).any(axis=1)


@pytest.fixture(scope="module")
def model():
    return mvarray.AgglomerativeClustering(3, standardize=True).fit(WINE)


def test_profiles_as_lines(model):
    expected = np.array([STANDARD[model.labels_ == j].mean(axis=0) for j in range(3)])
    for given in (model, model.summary()):
        ax = plot.profiles(given, ax=new_axes(layout="constrained"))
        assert_allclose([line.get_xdata() for line in ax.lines[:3]], expected)
        assert texts(ax.get_yticklabels())[:3] == list(WINE)[:3]
        assert key(ax) == [f"{j} ({np.mean(model.labels_ == j):.0%})" for j in range(3)]


def test_profiles_keep_the_variables_that_differ_most_and_print_their_own_units(model):
    means = WINE.groupby(model.labels_).transform("mean")
    kept = [name for name in WINE if name in (means.var() / WINE.var()).nlargest(4)]
    ax = plot.profiles(model, kind="heatmap", max_variables=4, ax=new_axes(figsize=(9, 4)))
    assert texts(ax.get_yticklabels()) == kept
    printed = np.reshape([float(text.replace(",", "")) for text in texts(ax.texts)], (4, 4))
    expected = np.c_[WINE.groupby(model.labels_).mean()[kept].T, WINE[kept].mean()]
    assert (abs(printed - expected) <= 0.05 * np.ptp(expected, axis=1, keepdims=True)).all()
    assert ax.get_xlabel().endswith("The 4 of 13 variables that differ most")


@pytest.mark.parametrize("kind", ["lines", "heatmap"])
def test_profiles_of_a_bare_summary_with_an_unobserved_mean(kind):
    summary = mvarray.ClusterSummary(None, np.array([[1.0, 7, np.nan], [3, 7, 2]]))
    ax = plot.profiles(summary, kind=kind, ax=new_axes())
    drawn = ax.images[0].get_array().data.T if ax.images else [x.get_xdata() for x in ax.lines[:2]]
    assert_allclose(drawn, [[-1, 0, np.nan], [1, 0, 0]])


def test_profiles_refuse_what_has_none(model):
    for given in (model.labels_, mvarray.pca(WINE)):
        with pytest.raises(TypeError, match="takes a ClusterSummary"):
            plot.profiles(given)


def test_a_standardised_fit_is_drawn_in_standard_units(model):
    points = plot.clusters(WINE, model, ax=new_axes()).collections[0].get_offsets()
    expected = decomposition.PCA(2).fit_transform(STANDARD)
    assert_allclose(points / points.std(), expected / expected.std(), atol=1e-9)
    mean = plot.silhouette(WINE, model, ax=new_axes()).lines[0].get_xdata()[0]
    assert mean == pytest.approx(metrics.silhouette_score(STANDARD, model.labels_))


def test_gaps_are_projected_with_the_values_of_the_centre():
    fit = mvarray.kmeans(GAPPY, 2, missing="pairwise", standardize=True, random_state=0)
    filled = np.where(np.isnan(GAPPY), fit.centers[fit.labels], GAPPY)[1:] / fit.scale
    reference = decomposition.PCA(2).fit(filled)
    points, centers = plot.clusters(GAPPY, fit, ax=new_axes()).collections
    assert_allclose(points.get_offsets(), reference.transform(filled), atol=1e-9)
    assert_allclose(centers.get_offsets(), reference.transform(fit.centers / fit.scale), atol=1e-9)


def test_dropped_rows_are_grey_or_counted():
    model = mvarray.AgglomerativeClustering(2, missing="drop").fit(GAPPY)
    ax = plot.clusters(GAPPY, model, ax=new_axes())
    assert key(ax) == ["−1 (no cluster)", "0", "1"]
    assert np.sum(np.ptp(ax.collections[0].get_facecolors()[:, :3], axis=1) == 0) == 2
    assert len(ax.collections[1].get_offsets()) == 2
    assert ax.get_xlabel().endswith("Not drawn: 1 row with gaps, of 60")

    expected = metrics.silhouette_score(GAPPY[IS_COMPLETE], model.labels_[IS_COMPLETE])
    distances = metrics.pairwise_distances(np.nan_to_num(GAPPY))
    for X, metric in [(GAPPY, "euclidean"), (distances, "precomputed")]:
        ax = plot.silhouette(X, model, metric=metric, ax=new_axes())
        assert ax.lines[0].get_xdata()[0] == pytest.approx(expected)
        assert key(ax)[1:] == ["of those drawn", "−1 (no cluster)", "3 rows left out"]

    for names in (None, np.arange(60), np.flatnonzero(IS_COMPLETE)):
        ax = plot.dendrogram(model, labels=names, ax=new_axes())
        assert sorted(map(int, texts(ax.get_xticklabels()))) == np.flatnonzero(IS_COMPLETE).tolist()
        assert ax.get_xlabel() == "Left out: 3 rows with gaps"


def test_the_silhouette_of_rows_with_gaps():
    X, labels = GAPPY[1:], np.arange(59) // 20
    mean = plot.silhouette(X, labels, ax=new_axes()).lines[0].get_xdata()[0]
    distances = metrics.pairwise.nan_euclidean_distances(X)
    assert mean == pytest.approx(metrics.silhouette_score(distances, labels, metric="precomputed"))


def test_noise_is_named_and_has_no_ellipse():
    X = np.r_[np.random.default_rng(0).normal(size=(40, 2)), [[30, 30], [-30, 25]]]
    fit = mvarray.gaussian_mixture(X, 1, noise=True, init_labels=[0] * 40 + [-1] * 2)
    ax = plot.clusters(X, fit, ax=new_axes())
    assert (key(ax), texts(ax.texts), len(ax.patches)) == (["−1 (noise)", "0"], ["0"], 1)
    assert_allclose(ax.collections[0].get_offsets()[:2], X[40:])
    mean = plot.silhouette(X, fit, ax=new_axes()).lines[0].get_xdata()[0]
    assert mean == pytest.approx(metrics.silhouette_score(X, fit.labels))


def test_a_mixture_with_every_option():
    options = {"standardize": True, "missing": "drop", "noise": True, "prior": "default"}
    start = np.arange(60) // 30 - (np.arange(60) == 1)
    fit = mvarray.gaussian_mixture(
        GAPPY, 2, covariance_type="spherical", init_labels=start, **options
    )
    ax = plot.clusters(GAPPY, fit, ax=new_axes())
    assert key(ax)[0] == "−1 (noise or gaps)"
    assert "filled with means in 2 rows" in ax.get_xlabel()
    diameters = 2 * np.sqrt(stats.chi2.ppf(0.95, 2) * fit.covariances[:, :2] / fit.scale[:2] ** 2)
    assert_allclose([(rim.width, rim.height) for rim in ax.patches], diameters)
    assert plot.convergence(fit, ax=ax).get_ylabel() == "Log-posterior"


@pytest.mark.parametrize("labels", [[3, np.nan, 1, 3], ["b", None, "a", "b"]])
def test_missing_labels_are_grey(labels):
    groups = as_groups(pd.Series(labels), 4)
    assert [groups.names[code] for code in groups.codes] == [labels[0], "No label", *labels[2:]]
    for own in (groups, as_groups(np.ma.masked_equal([3, 9, 1, 3], 9), 4)):
        assert (own.numbers[own.codes] < 0).tolist() == [False, True, False, False]


def test_two_columns_are_drawn_only_where_both_are_observed():
    ax = plot.clusters(GAPPY[:, :2], np.arange(60) % 2 * 2 - 1, ax=new_axes())
    assert_allclose(ax.collections[0].get_offsets(), np.delete(GAPPY[:, :2], [0, 5], axis=0))
    assert key(ax) == ["-1", "1"]


def test_a_biplot_leaves_out_rows_with_no_scores():
    fit = mvarray.pca(GAPPY, 2, missing="drop")
    ax = plot.biplot(GAPPY, fit, labels=np.arange(60) % 3, max_arrows=1, ax=new_axes())
    expected = decomposition.PCA(2).fit_transform(GAPPY[IS_COMPLETE])
    assert_allclose(ax.collections[0].get_offsets(), expected, atol=1e-6)
    assert np.isfinite(ax.texts[0].xy).all()
    assert ax.get_xlabel().endswith("Not drawn: 3 rows with gaps, of 60")

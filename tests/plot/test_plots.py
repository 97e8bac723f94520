"""What is drawn is what SciPy, scikit-learn or NumPy computes."""

import io
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.cluster import hierarchy
from sklearn import decomposition, metrics
from sklearn.datasets import load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import mvarray
from mvarray import plot
from tests.plot.drawing import new_axes, texts
from tests.support.backends import all_backends
from tests.support.programs import run_python

IRIS, SPECIES = load_iris(return_X_y=True)
WINE = load_wine().data
TREE = hierarchy.linkage(WINE[::6], "ward")
PLACES = {(backend.library, backend.device): backend for backend in all_backends()[::-1]}
REFERENCE = decomposition.PCA().fit(IRIS)


@pytest.fixture
def ax():
    return new_axes()


def every_plot(X):
    pca, Z = mvarray.pca(X, 2), mvarray.linkage(X, "ward")
    choice = mvarray.choose_k(X, [2, 3], n_init=1, random_state=0)
    mixtures = mvarray.select_mixture(X, [1, 2], covariance_types="diag", random_state=0)
    return {
        "bic": (mixtures,),
        "biplot": (X, pca),
        "clusters": (X, mixtures.best),
        "convergence": (choice.best,),
        "dendrogram": (Z,),
        "elbow": (choice,),
        "fusion_levels": (Z,),
        "loadings": (pca,),
        "profiles": (mvarray.AgglomerativeClustering(2).fit(X),),
        "scree": (pca,),
        "silhouette": (X, choice.best),
    }


def limits_of_every_plot(X):
    limits = {}
    for name, arguments in every_plot(X).items():
        ax = new_axes()
        assert getattr(plot, name)(*arguments, ax=ax) is ax
        limits[name] = ax.dataLim.get_points()
    return limits


@pytest.fixture(scope="module")
def expected_limits():
    return limits_of_every_plot(WINE[::8, :4])


@pytest.mark.parametrize(
    "backend", PLACES.values(), indirect=True, ids=lambda backend: backend.name
)
def test_every_plot_takes_every_library_and_device(backend, expected_limits):
    given = limits_of_every_plot(backend.array(WINE[::8, :4]))
    assert sorted(given) == plot.__all__
    for name, expected in expected_limits.items():
        assert np.isfinite(expected).all()
        assert_allclose(expected, given[name], rtol=2e-3, atol=1e-3)


def test_every_plot_renders_in_a_figure_of_its_own():
    matplotlib.use("agg")
    from matplotlib import pyplot

    for name, arguments in every_plot(IRIS[::5]).items():
        figure = getattr(plot, name)(*arguments).figure
        figure.savefig(io.BytesIO(), dpi=30)
        assert pyplot.get_fignums() == [figure.number]
        pyplot.close(figure)


def test_matplotlib_is_imported_by_the_first_plot_alone(monkeypatch):
    program = "import sys, mvarray; mvarray.plot.scree; print('matplotlib' in sys.modules)"
    assert run_python(program) == "False"
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.scree(mvarray.pca(IRIS))


def test_scree(ax):
    plot.scree(mvarray.PCA().fit(IRIS), ax=ax)
    shares = 100 * REFERENCE.explained_variance_ratio_
    assert_allclose([bar.get_height() for bar in ax.patches], shares)
    assert_allclose(ax.lines[0].get_ydata(), shares.cumsum())
    ax = plot.scree(mvarray.parallel_analysis(WINE, n_draws=5, random_state=0), ax=new_axes())
    assert_allclose(ax.lines[0].get_ydata(), np.linalg.eigvalsh(np.corrcoef(WINE.T))[::-1])


def test_loadings(ax):
    plot.loadings(mvarray.pca(IRIS), feature_names=list("abcd"), ax=ax)
    expected = REFERENCE.components_.T * np.sqrt(REFERENCE.explained_variance_)
    assert_allclose(ax.images[0].get_array(), expected)
    assert texts(ax.texts) == [f"{value:z.2f}" for value in expected.flat]
    assert texts(ax.get_yticklabels()) == list("abcd")
    assert sum(ax.images[0].get_clim()) == 0
    for fit in (mvarray.rotate(expected[:, :2]), mvarray.FactorAnalysis(2).fit(WINE)):
        assert texts(plot.loadings(fit, ax=new_axes()).get_xticklabels()) == ["F1", "F2"]


def test_biplot(ax):
    names = np.array(["c", "b", "a"])[SPECIES]
    plot.biplot(IRIS, mvarray.pca(IRIS), components=(2, 0), labels=names, max_arrows=3, ax=ax)
    assert_allclose(
        ax.collections[0].get_offsets(), REFERENCE.transform(IRIS)[:, [2, 0]], atol=1e-9
    )
    loadings = (REFERENCE.components_.T * np.sqrt(REFERENCE.explained_variance_))[:, [2, 0]]
    stretch = np.array([arrow.xy for arrow in ax.texts[::2]]) / loadings[[2, 0, 3]]
    assert_allclose(stretch, abs(stretch[0, 0]))
    assert texts(ax.texts[1::2]) == ["x2", "x0", "x3"]
    assert ax.get_ylabel() == "PC1 (92.5% of variance)"
    legend = ax.get_legend()
    assert texts(legend.get_texts()) == ["a", "b", "c"]
    assert_allclose(
        ax.collections[0].get_facecolors()[0, :3], legend.legend_handles[2].get_color()[:3]
    )


def links(segments):
    return sorted(np.round(segment, 6).tolist() for segment in segments)


@pytest.mark.parametrize("max_leaves", [None, 2, 7, 99])
def test_the_dendrogram_is_scipys(ax, max_leaves):
    plot.dendrogram(TREE, max_leaves=max_leaves, ax=ax)
    expected = hierarchy.dendrogram(TREE, max_leaves or 30, "lastp", no_plot=True)
    corners = np.stack([(np.array(expected["icoord"]) - 5) / 10, expected["dcoord"]], axis=2)
    assert links(ax.collections[0].get_segments()) == links(corners)
    assert texts(ax.get_xticklabels()) == expected["ivl"]


@pytest.mark.parametrize("cut", [{"n_clusters": 3}, {"height": TREE[-2, 2] - 1}])
def test_the_cut_line_crosses_one_branch_for_each_cluster(ax, cut):
    tree = plot.dendrogram(TREE, **cut, ax=ax).collections[0]
    level, heights = ax.lines[0].get_ydata()[0], np.array(tree.get_segments())[:, :, 1]
    assert ((heights[:, [0, 3]] < level) & (heights[:, [1, 2]] > level)).sum() == 3
    assert len(np.unique(tree.get_colors()[heights[:, 1] < level], axis=0)) == 3
    assert len(np.unique(tree.get_colors()[heights[:, 1] > level], axis=0)) == 1


def test_an_estimator_brings_its_cut_and_its_colours(ax):
    model = mvarray.AgglomerativeClustering(4).fit(WINE[::6])
    plot.dendrogram(model, ax=ax)
    assert TREE[-4, 2] < ax.lines[0].get_ydata()[0] < TREE[-3, 2]
    dots = plot.clusters(WINE[::6], model, ax=new_axes()).collections[0].get_facecolors()
    assert_allclose(ax.collections[0].get_colors()[0, :3], dots[int(TREE[0, 0]), :3])


def test_a_chain_of_thousands_of_leaves(ax):
    n = 5000
    Z = np.c_[np.r_[0, n : 2 * n - 2], 1:n, 1:n, 2 : n + 1].astype(float)
    plot.dendrogram(Z, n_clusters=3, ax=ax).figure.savefig(io.BytesIO(), dpi=30)
    assert len(ax.collections[0].get_segments()) == n - 1
    assert (ax.get_xticklabels(), ax.get_xlabel()) == ([], "5,000 rows")


def test_trees_of_one_row_of_equal_rows_and_with_inversions():
    for X, method in [(IRIS[:1], "ward"), (np.ones((3, 2)), "ward"), (IRIS[:40], "centroid")]:
        for k in (1, len(X)):
            ax = plot.dendrogram(mvarray.linkage(X, method), n_clusters=k, ax=new_axes())
            assert len(ax.collections[0].get_segments()) == len(X) - 1


def test_fusion_levels(ax):
    plot.fusion_levels(TREE, max_clusters=8, ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), np.c_[1:9, TREE[::-1, 2][:8]])
    levels = mvarray.fusion_levels(TREE)
    assert plot.fusion_levels(levels, ax=new_axes()).lines[1].get_xdata() == levels.suggested


def test_elbow(ax):
    choice = mvarray.choose_k(IRIS, [2, 3], random_state=0)
    plot.elbow(choice, ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [[2, 152.348], [3, 78.851]], rtol=1e-4)
    assert ax.lines[1].get_xdata() == 2
    scores = plot.elbow(choice, score=True, ax=new_axes()).lines[0].get_ydata()
    assert scores[0] == pytest.approx(metrics.silhouette_score(IRIS, choice.best.labels))


def test_silhouette(ax):
    plot.silhouette(IRIS, SPECIES, metric="manhattan", ax=ax)
    widths = metrics.silhouette_samples(IRIS, SPECIES, metric="manhattan")
    assert ax.lines[0].get_xdata()[0] == pytest.approx(widths.mean())
    for species, shape in enumerate(ax.collections):
        drawn = set(shape.get_paths()[0].vertices[:, 0].round(9)) - {0}
        assert drawn == set(widths[species == SPECIES].round(9))


def test_clusters_and_centres(ax):
    fit = mvarray.KMeans(3, random_state=0, tol=0).fit(IRIS)
    for given in (fit, fit.labels_):
        points, centers = plot.clusters(IRIS, given, ax=new_axes()).collections
        assert_allclose(points.get_offsets(), REFERENCE.transform(IRIS)[:, :2], atol=1e-9)
        assert_allclose(centers.get_offsets(), REFERENCE.transform(fit.cluster_centers_)[:, :2])
    points, centers = plot.clusters(IRIS[:, :1], SPECIES, ax=ax).collections
    assert_allclose(points.get_offsets(), np.c_[IRIS[:, 0], SPECIES])
    assert_allclose(centers.get_offsets(), [[5.006, 0], [5.936, 1], [6.588, 2]])


def test_a_cosine_fit_is_drawn_as_directions(ax):
    X = IRIS[:, :2].astype(np.float32)
    fit = mvarray.kmeans(X, 2, metric="cosine", random_state=0)
    points, centers = (drawn.get_offsets() for drawn in plot.clusters(X, fit, ax=ax).collections)
    assert_allclose(np.hypot(*points.T), 1)
    assert_allclose(centers[0], points[fit.labels == 0].mean(axis=0))


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical", "VEI"])
def test_ellipses_hold_95_percent(ax, kind):
    model = mvarray.GaussianMixture(2, covariance_type=kind, random_state=0).fit(IRIS)
    plot.clusters(IRIS, model, ax=ax)
    plane, circle = REFERENCE.components_[:2], np.array([[1, 0], [0, 1], [0.6, 0.8]])
    assert len(ax.patches) == 2
    for k, ellipse in enumerate(ax.patches):
        covariance = model.covariances_ if kind == "tied" else model.covariances_[k]
        covariance = covariance if covariance.ndim == 2 else covariance * np.eye(4)
        rim = ellipse.get_patch_transform().transform(circle)
        rim -= REFERENCE.transform(model.means_)[k, :2]
        squares = np.sum(rim @ np.linalg.inv(plane @ covariance @ plane.T) * rim, axis=1)
        assert_allclose(squares, stats.chi2.ppf(0.95, 2))


def test_a_variational_mixture_shows_its_bound_and_the_components_in_use(ax):
    labels = np.where(np.arange(150) < 50, 0, 2)
    model = mvarray.BayesianGaussianMixture(4, init_labels=labels).fit(IRIS)
    plot.clusters(IRIS, model, ax=ax)
    centers = REFERENCE.transform(model.means_)[[0, 2], :2]
    assert_allclose([ellipse.center for ellipse in ax.patches], centers)
    ax.clear()
    assert plot.convergence(model, ax=ax).get_ylabel() == "Lower bound"
    assert_allclose(ax.lines[0].get_ydata(), model.lower_bounds_)


def test_many_rows_are_sampled_from_a_file(ax, tmp_path):
    X = np.random.default_rng(0).normal(size=(30_000, 2))
    np.save(tmp_path / "x.npy", X)
    points = plot.clusters(tmp_path / "x.npy", X[:, 0] > 0, ax=ax).collections[0]
    assert len(points.get_offsets()) == 20_000
    colors, right = points.get_facecolors(), points.get_offsets()[:, 0] > 0
    assert_array_equal((colors == colors[0]).all(axis=1), right == right[0])


def test_convergence(ax):
    with pytest.warns(ConvergenceWarning):
        fit = mvarray.gaussian_mixture(IRIS, 3, max_iter=3, random_state=0)
    plot.convergence(fit, ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), np.c_[1:4, fit.history])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Iteration (not converged)", "Log-likelihood")
    for model, title in [
        (mvarray.KMeans(3, random_state=0), "Inertia"),
        (mvarray.FactorAnalysis(2), "Mean log-likelihood"),
    ]:
        ax = plot.convergence(model.fit(WINE), ax=new_axes())
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("Iteration", title)


def test_bic_has_a_line_for_each_model_and_gaps_for_degenerate_fits(ax):
    table = {
        "covariance_type": ("EII", "VVV") * 2,
        "n_components": np.array([2, 2, 1, 1]),
        "bic": np.array([7.0, 1, 9, 8]),
        "degenerate": np.array([False, True, False, False]),
    }
    plot.bic(SimpleNamespace(table=table, best_index=0, criterion="bic"), ax=ax)
    assert_array_equal([line.get_ydata() for line in ax.lines[:2]], [[9, 7], [8, np.nan]])
    assert texts(ax.get_legend().get_texts()) == ["EII", "VVV", "EII, 2"]


@pytest.mark.parametrize("library", [pd, pl])
def test_names_from_frames_are_drawn_as_typed(library):
    names = [r"$\oops$", "_cost in $ or $", "a\x1b[0m"]
    shown = [*names[:2], r"a\x1b[0m"]
    X = library.DataFrame(dict(zip(names, IRIS[::15].T, strict=False)))
    labels = library.Series(np.array(names)[SPECIES[::15]].tolist())
    pca, axes = mvarray.PCA(2).fit(X), iter(Figure().subplots(1, 5))
    assert texts(plot.loadings(pca, ax=next(axes)).get_yticklabels()) == shown
    assert sorted(texts(plot.biplot(X, pca, ax=next(axes)).texts[1::2])) == shown
    assert texts(plot.silhouette(X, labels, ax=next(axes)).get_yticklabels()) == shown
    ax = plot.dendrogram(mvarray.linkage(X), labels=labels, ax=next(axes))
    assert set(texts(ax.get_xticklabels())) == set(shown)
    ax = plot.clusters(X[names[:2]], labels, ax=next(axes))
    assert [ax.get_xlabel(), ax.get_ylabel()] == shown[:2]
    assert texts(ax.get_legend().get_texts()) == shown
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    assert svg.getvalue().count(">_cost in $ or $<") >= 6


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda: plot.scree(IRIS), TypeError, "takes the result of pca"),
        (lambda: plot.scree(mvarray.PCA()), NotFittedError, "not fitted"),
        (lambda: plot.scree(mvarray.pca(IRIS.reshape(3, 50, 4))), ValueError, r"batch .*\(3,\)"),
        (lambda: plot.bic(mvarray.pca(IRIS)), TypeError, "select_mixture, but got a PCAResult"),
        (lambda: plot.convergence(mvarray.pca(IRIS)), TypeError, "a fit with a history"),
        (lambda: plot.biplot(IRIS, mvarray.pca(IRIS, 1)), ValueError, "two of the fit's 1"),
        (lambda: plot.clusters(IRIS, SPECIES[1:]), ValueError, "each of 150 rows"),
        (lambda: plot.clusters(IRIS[:, :2], mvarray.kmeans(IRIS, 2)), ValueError, "fit had 4"),
        (lambda: plot.dendrogram(IRIS), ValueError, "not a linkage matrix"),
        (lambda: plot.dendrogram(TREE, labels=["a"]), ValueError, "each of 30 leaves"),
        (lambda: plot.dendrogram(TREE, n_clusters=2, height=1), ValueError, "exactly one"),
    ],
)
def test_wrong_arguments(draw, error, message):
    with pytest.raises(error, match=message):
        draw()

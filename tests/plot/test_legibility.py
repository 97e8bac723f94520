"""A reader can tell the clusters apart, and read every name."""

from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist
from sklearn import metrics
from sklearn.datasets import load_wine

import mvarray
from mvarray import plot
from mvarray.plot._palette import colors_of, marker_of
from tests.plot.drawing import assert_legible, key, new_axes, texts

WINE = load_wine().data
# Machado, Oliveira and Fernandes (2009), at full severity, for linear RGB.
VISIONS = {
    "usual": np.eye(3),
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


def cielab(colors, vision):
    linear = np.where(colors <= 0.04045, colors / 12.92, ((colors + 0.055) / 1.055) ** 2.4)
    to_xyz = np.array(
        [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
    )
    xyz = np.clip(linear @ np.transpose(vision), 0, 1) @ to_xyz.T / to_xyz.sum(axis=1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    return np.c_[116 * y - 16, 500 * (x - y), 200 * (y - z)]


@pytest.mark.parametrize("vision", VISIONS)
def test_the_colours_differ_for_every_reader(vision):
    assert pdist(cielab(colors_of(np.arange(-1, 10))[:, :3], VISIONS[vision])).min() > 18


def test_five_colours_differ_in_greyscale_and_seventy_clusters_in_style():
    assert pdist(cielab(colors_of(np.arange(5))[:, :3], np.eye(3))[:, :1]).min() > 13
    assert len({(*color, marker_of(j)) for j, color in enumerate(colors_of(np.arange(70)))}) == 70


def test_fifty_clusters_have_their_numbers_and_one_colour_each():
    random = np.random.default_rng(0)
    X = np.repeat(random.normal(size=(50, 4)), 3, axis=0) + random.normal(size=(150, 4)) / 50
    model, numbers = mvarray.AgglomerativeClustering(50).fit(X), list(map(str, range(50)))
    cloud = plot.clusters(X, model, ax=new_axes())
    tree = plot.dendrogram(model, ax=new_axes())
    bars = plot.silhouette(X, model, ax=new_axes())
    assert texts(cloud.texts) == texts(tree.texts) == texts(bars.get_yticklabels()) == numbers
    assert_legible(cloud, cloud.texts)
    points, leaves = cloud.collections[0], hierarchy.leaves_list(model.linkage_matrix_)
    for j, (tag, stem) in enumerate(zip(cloud.texts, tree.texts, strict=True)):
        own = model.labels_ == j
        assert_allclose(tag.xy, points.get_offsets()[own].mean(axis=0))
        assert own[leaves[round(stem.xy[0])]]
        color = points.get_facecolors()[own][0, :3]
        assert_allclose(tree.collections[1].get_colors()[j, :3], color)
        assert_allclose(bars.collections[j].get_facecolor()[0, :3], color)


def test_a_dendrogram_has_the_numbers_of_its_cut():
    model = mvarray.AgglomerativeClustering(4).fit(WINE[::6])
    Z = model.linkage_matrix_
    for given, labels in [(Z, mvarray.cut_tree(Z, 4)), (model, model.labels_)]:
        ax = plot.dendrogram(given, n_clusters=4, ax=new_axes())
        rows = list(map(int, texts(ax.get_xticklabels())))
        assert key(ax) == texts(ax.texts) == ["0", "1", "2", "3"]
        assert [labels[rows[round(tag.xy[0])]] for tag in ax.texts] == [0, 1, 2, 3]


def test_loadings_are_sorted_and_cut_off():
    fit = SimpleNamespace(loadings=np.array([[0.1, 0.5], [0.4, 0.3], [0.2, -0.9], [-0.8, 0.29]]))
    ax = plot.loadings(fit, feature_names=list("abcd"), sort=True, cutoff=0.3, ax=new_axes())
    assert texts(ax.get_yticklabels()) == list("dbca")
    assert texts(ax.texts) == ["-0.80", "0.40", "0.30", "-0.90", "0.50"]
    assert_array_equal(ax.images[0].get_array().mask, [[0, 1], [0, 0], [1, 0], [1, 0]])


def questions(count):
    start = "How far do you agree that the $5 fee, or the $9 fee, is a fair price for what is in"
    return [f"{start} the shop {j}?" for j in range(count)]


@pytest.mark.parametrize("count", [25, 100])
def test_long_questions_are_shown_whole(count):
    matplotlib.use("agg")
    from matplotlib import pyplot

    fit = SimpleNamespace(loadings=np.linspace(-1, 1, count)[:, None])
    ax = plot.loadings(fit, feature_names=questions(count), cutoff=0.9)
    pyplot.close(ax.figure)
    names = ax.get_yticklabels()
    assert [name.replace("\n", " ") for name in texts(names)] == questions(count)
    assert names[0].get_fontsize() >= 7
    if count == 25:
        assert_legible(ax, names)


def test_questions_that_begin_alike_stay_distinct_in_small_axes():
    ax = plot.loadings(
        mvarray.pca(WINE, 2), feature_names=questions(13), ax=new_axes(figsize=(3, 2))
    )
    assert len(set(texts(ax.get_yticklabels()))) == 13


def test_the_silhouette_axis_fits_its_data():
    labels = np.arange(len(WINE)) // 60
    widths = metrics.silhouette_samples(WINE, labels)
    low, high = plot.silhouette(WINE, labels, ax=new_axes()).get_xlim()
    assert widths.min() - 0.1 < low < widths.min()
    assert widths.max() < high < widths.max() + 0.1


@pytest.mark.parametrize(
    ("stem", "max_arrows", "count"),
    [(None, None, 0), ("dim_", None, 0), ("Q", None, 15), (None, 2, 2)],
)
def test_an_embedding_has_arrows_only_on_request(stem, max_arrows, count):
    X = np.random.default_rng(0).normal(size=(20, 40))
    names = stem and [f"{stem}{j}" for j in range(40)]
    ax = plot.biplot(
        X, mvarray.pca(X, 2), feature_names=names, max_arrows=max_arrows, ax=new_axes()
    )
    assert len(ax.texts) == 2 * count


@pytest.mark.parametrize(("method", "title"), [("components", "Component"), ("factors", "Factor")])
def test_scree_of_parallel_analysis(method, title):
    found = mvarray.parallel_analysis(WINE, method=method, n_draws=3, random_state=0)
    ax = plot.scree(found, ax=new_axes())
    assert ax.get_xlabel() == title
    assert ax.get_ylim()[0] < min(found.eigenvalues.min(), found.thresholds.min())
    assert key(ax)[-1] == f"Suggested: {found.n_factors} {method}"

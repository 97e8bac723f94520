"""Plots of hierarchical clusterings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._options import check_count, check_number
from mvarray._types import ArrayLike
from mvarray.cluster._hierarchy import cutting
from mvarray.cluster._hierarchy.tree import Tree, as_trees
from mvarray.plot._axes import (
    GUIDE_COLOR,
    MOST_TICK_NAMES,
    axes_or_new,
    mark_choice,
    name_ticks,
    palette,
    whole_ticks,
)
from mvarray.plot._inputs import field, one_each, one_problem
from mvarray_backends.arrays import to_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.cluster._hierarchy.estimator import AgglomerativeClustering

_LEAST_COUNTS_SHOWN = 20


def dendrogram(
    Z: ArrayLike | AgglomerativeClustering,
    *,
    n_clusters: int | None = None,
    height: float | None = None,
    max_leaves: int | None = None,
    labels: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The tree, with its leaves at 0, 1, 2 and so on, in SciPy's order.

    Parameters
    ----------
    Z : array of shape (n − 1, 4), or fitted AgglomerativeClustering
        A linkage matrix. An estimator's own cut is drawn unless another is given.
    n_clusters : int, optional
        Draw a line at this cut, as ``cut_tree`` makes it, and colour the clusters below.
    height : float, optional
        The same for a cut at this height, in place of ``n_clusters``.
    max_leaves : int, optional
        Draw only the top of the tree. A leaf that stands for several rows shows their number in
        brackets.
    labels : array of shape (n,), optional
        The names of the rows, by default their indices. Leaves are named if at most 60 are drawn.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import mvarray
    >>> Z = mvarray.linkage([[0.0], [10.0], [1.0], [12.0], [30.0]], "average")
    >>> ax = mvarray.plot.dendrogram(Z, n_clusters=3, labels=list("abcde"))
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['e', 'a', 'c', 'b', 'd']
    """
    estimator: Any = None if field(Z, "linkage_matrix") is None else Z
    matrix = _matrix(Z)
    tree, n = Tree(matrix), len(matrix) + 1
    names = np.arange(n) if labels is None else one_each(labels, "labels", n, "leaves")
    n_shown = n if max_leaves is None else min(n, check_count("max_leaves", max_leaves, least=2))
    own_cut = estimator is not None and n_clusters is None and height is None
    if own_cut:
        n_clusters, height = estimator.n_clusters, estimator.distance_threshold
    clusters, level = _cut(matrix, n_clusters, height)
    if own_cut:
        clusters = to_host(estimator.labels_)

    ax = axes_or_new(ax)
    in_order = np.argsort(tree.layout().positions)
    tops = tree.cluster_nodes(np.arange(n - 1) < n - n_shown)[in_order]
    starts = np.flatnonzero(np.diff(tops, prepend=-1))
    _draw_links(ax, tree, tops[starts], clusters)
    if level is not None:
        ax.axhline(level, color=GUIDE_COLOR, ls="--", lw=1)
    if n_shown <= MOST_TICK_NAMES:
        sizes = np.diff(starts, append=n)
        leaves = [
            f"({s})" if s > 1 else names[i] for i, s in zip(in_order[starts], sizes, strict=True)
        ]
        name_ticks(ax.xaxis, leaves, roomy=32, rotation=90)
    else:
        ax.set_xticks([])
        ax.set_xlabel(f"{n:,} rows" + (f" in {n_shown:,} groups" if n_shown < n else ""))
    margin = max(0.7, n_shown / 100)
    top = 1.05 * max(tree.heights.max(initial=0), level or 0) or 1
    ax.set(xlim=(-margin, n_shown - 1 + margin), ylim=(0, top), ylabel="Height")
    return ax


def fusion_levels(
    Z: ArrayLike | AgglomerativeClustering | cutting.FusionLevels,
    *,
    max_clusters: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The height of each merge against the number of clusters left, with the suggested count.

    Parameters
    ----------
    Z : array of shape (n − 1, 4), fitted AgglomerativeClustering, or FusionLevels
        A linkage matrix, or what ``mvarray.fusion_levels`` made of one.
    max_clusters : int, optional
        As for ``mvarray.fusion_levels``. The curve ends there, by default at 20 or twice the
        suggested count, whichever is more.
    ax : matplotlib Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import mvarray
    >>> Z = mvarray.linkage([[0.0], [10.0], [1.0], [12.0], [30.0]], "average")
    >>> mvarray.plot.fusion_levels(Z).lines[0].get_ydata().round(2).tolist()
    [24.25, 10.5, 2.0, 1.0]
    """
    if isinstance(Z, cutting.FusionLevels):
        levels = Z
    else:
        levels = cutting.fusion_levels(_matrix(Z), max_clusters=max_clusters)
    heights, count = one_problem(levels.heights, 1), int(levels.suggested)
    last = max(_LEAST_COUNTS_SHOWN, 2 * count) if max_clusters is None else max_clusters
    heights, ax = heights[: check_count("max_clusters", last, least=3)], axes_or_new(ax)
    ax.plot(np.arange(1, len(heights) + 1), heights, "o-", ms=4)
    if count <= len(heights):
        mark = mark_choice(ax, count, heights[count - 1], f"Suggested: {count}")
        ax.legend(handles=[mark], borderpad=0.7)
    ax.set(xlabel="Number of clusters", ylabel="Fusion level")
    whole_ticks(ax.xaxis)
    return ax


def _matrix(Z: Any) -> np.ndarray:
    fitted = field(Z, "linkage_matrix")
    return one_problem(as_trees(Z if fitted is None else fitted)[2], 2)


def _cut(Z: np.ndarray, n_clusters: Any, height: Any) -> tuple[np.ndarray | None, float | None]:
    """Each leaf's cluster, and the height of the line."""
    if n_clusters is None and height is None:
        return None, None
    if height is not None:
        level = None if height == np.inf else check_number("height", height)
        return cutting.cut_tree(Z, n_clusters, height=height), level
    count = cutting.check_cluster_count(n_clusters, len(Z) + 1)
    steps = np.r_[0, Z[:, 2], 1.06 * Z[:, 2].max(initial=0)]
    return cutting.cut_tree(Z, count), float(steps[len(Z) + 1 - count :][:2].mean())


def _draw_links(ax: Axes, tree: Tree, leaves: np.ndarray, clusters: np.ndarray | None) -> None:
    """The merges above the nodes ``leaves``, as one collection, which stays quick however many."""
    from matplotlib.collections import LineCollection

    n, first = tree.n_leaves, tree.n_leaves - len(leaves)
    x, y = np.zeros(2 * n - 1), np.zeros(2 * n - 1)
    x[leaves], y[n + first :] = np.arange(len(leaves)), tree.heights[first:]
    owners = [0] * n if clusters is None else clusters.tolist()
    for merge, (a, b) in enumerate(tree.children.tolist()):
        owners.append(owners[a] if owners[a] == owners[b] else -1)
        if merge >= first:
            x[n + merge] = (x[a] + x[b]) / 2
    a, b = tree.children[first:].T
    corners = np.array([[x[a], y[a]], [x[a], y[n + first :]], [x[b], y[n + first :]], [x[b], y[b]]])
    owner = np.array(owners[n + first :], int)
    colors = np.where(owner[:, None] < 0, (0.25, 0.25, 0.25, 1), palette(20)[owner % 20])
    widths = np.where(owner < 0, 1.1, np.clip(300 / len(leaves), 0.5, 1.3))
    ax.add_collection(LineCollection(list(corners.transpose(2, 0, 1)), colors=colors, lw=widths))

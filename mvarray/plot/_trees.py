"""Plots of hierarchical clusterings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mvarray._options import check_count, check_number
from mvarray._text import counted
from mvarray._types import ArrayLike
from mvarray.cluster._hierarchy import cutting
from mvarray.cluster._hierarchy.tree import Tree, as_trees
from mvarray.plot._axes import (
    MOST_KEYED_GROUPS,
    add_note,
    axes_or_new,
    key_groups,
    mark_choice,
    whole_ticks,
)
from mvarray.plot._inputs import Groups, field, one_each, one_problem
from mvarray.plot._names import Room, name_ticks
from mvarray.plot._palette import COLORS, GUIDE_COLOR, colors_of
from mvarray_backends.arrays import to_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mvarray.cluster._hierarchy.estimator import AgglomerativeClustering

_LEAST_COUNTS_SHOWN = 20
_MOST_NAMED_LEAVES = 60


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
        Draw a line at this cut, and colour and number the clusters below, as ``cut_tree`` does.
        Where it is an estimator's own cut, the numbers are those of its ``labels_``.
    height : float, optional
        The same for a cut at this height, in place of ``n_clusters``.
    max_leaves : int, optional
        Draw only the top of the tree. A leaf that stands for several rows shows their number in
        brackets.
    labels : array of shape (n,), optional
        The names of the rows, by default their indices. Leaves are named if at most 60 are drawn.
        An estimator that left rows out for their gaps also takes a name for each row of its data.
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
    matrix = _matrix(Z)
    tree, n = Tree(matrix), len(matrix) + 1
    estimator: Any = None if field(Z, "linkage_matrix") is None else Z
    fitted = np.zeros(n, int) if estimator is None else to_host(estimator.labels_)
    names = np.flatnonzero(fitted >= 0)
    if labels is not None and len(fitted) > n and to_host(labels).shape == fitted.shape:
        names = to_host(labels)[names]
    elif labels is not None:
        names = one_each(labels, "labels", n, "leaves")
    n_shown = n if max_leaves is None else min(n, check_count("max_leaves", max_leaves, least=2))
    own_cut = estimator is not None and n_clusters is None and height is None
    if own_cut:
        n_clusters, height = estimator.n_clusters, estimator.distance_threshold
    clusters, level = _cut(matrix, n_clusters, height)
    if estimator is not None and (own_cut or _is_same_cut(clusters, fitted[fitted >= 0])):
        clusters = fitted[fitted >= 0]

    ax = axes_or_new(ax, Room(0 if clusters is None else min(14 * clusters.max(), 800), 0))
    in_order = np.argsort(tree.layout().positions)
    tops = tree.cluster_nodes(np.arange(n - 1) < n - n_shown)[in_order]
    starts = np.flatnonzero(np.diff(tops, prepend=-1))
    _draw_links(ax, tree, tops[starts], clusters, level)
    if level is not None:
        ax.axhline(level, color=GUIDE_COLOR, ls="--", lw=1)
    if n_shown <= _MOST_NAMED_LEAVES:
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
    if len(fitted) > n:
        add_note(ax, f"Left out: {counted(len(fitted) - n, 'row')} with gaps")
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
    ax.plot(np.arange(1, len(heights) + 1), heights, "o-", ms=4, c=COLORS[0])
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


def _is_same_cut(clusters: np.ndarray | None, others: np.ndarray) -> bool:
    if clusters is None or clusters.max() != others.max():
        return False
    return bool(len(np.unique(np.c_[clusters, others], axis=0)) == others.max() + 1)


def _draw_links(
    ax: Axes, tree: Tree, leaves: np.ndarray, clusters: np.ndarray | None, level: float | None
) -> None:
    """The merges above the nodes ``leaves``, as one collection, which stays quick however many."""
    from matplotlib.collections import LineCollection

    n, first = tree.n_leaves, tree.n_leaves - len(leaves)
    x, y = np.zeros(2 * n - 1), np.zeros(2 * n - 1)
    x[leaves], y[n + first :] = np.arange(len(leaves)), tree.heights[first:]
    owners = [-1] * n if clusters is None else clusters.tolist()
    for merge, (a, b) in enumerate(tree.children.tolist()):
        owners.append(owners[a] if owners[a] == owners[b] else -1)
        if merge >= first:
            x[n + merge] = (x[a] + x[b]) / 2
    a, b = tree.children[first:].T
    corners = np.array([[x[a], y[a]], [x[a], y[n + first :]], [x[b], y[n + first :]], [x[b], y[b]]])
    owner = np.array(owners[n + first :], int)
    colors = np.where(owner[:, None] < 0, (0.25, 0.25, 0.25, 1), colors_of(owner))
    thin = np.clip(300 / len(leaves), 0.5, 1.3)
    widths = np.where((owner < 0) & (clusters is not None), 1.1, thin)
    ax.add_collection(LineCollection(list(corners.transpose(2, 0, 1)), colors=colors, lw=widths))
    if clusters is None:
        return
    # A cluster's stem runs from its top node to the first merge that joins it to another.
    nodes, ends = np.r_[a, b, 2 * n - 2], np.r_[np.tile(y[n + first :], 2), y[-1]]
    numbers = np.array(owners)[nodes]
    is_stem = (numbers >= 0) & np.r_[owner < 0, owner < 0, True]
    if level is not None and clusters.max() < MOST_KEYED_GROUPS:  # more need room for their numbers
        ends = np.maximum(np.minimum(ends, level), y[nodes])
    stems = np.array([[x[nodes], y[nodes]], [x[nodes], ends]]).transpose(2, 0, 1)
    _name_stems(ax, stems[is_stem], numbers[is_stem], clusters)


def _name_stems(ax: Axes, stems: np.ndarray, numbers: np.ndarray, clusters: np.ndarray) -> None:
    from matplotlib.collections import LineCollection

    from mvarray.plot._tags import tag_groups

    order, every = np.argsort(numbers), np.arange(clusters.max() + 1)
    stems, numbers, groups = stems[order], numbers[order], Groups(clusters, list(every), every)
    ax.add_collection(LineCollection(list(stems), colors=colors_of(numbers), lw=1.6))
    tag_groups(ax, groups, numbers, stems.mean(axis=1), beside=False)
    key_groups(ax, groups, numbers, "Cluster")

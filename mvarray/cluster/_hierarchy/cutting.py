"""From a tree to flat clusters, and how many to ask for."""

import math
import numbers
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._batches import restore_batch
from mvarray._options import check_count
from mvarray._public import result_class
from mvarray._types import ArrayLike
from mvarray.cluster._hierarchy.tree import Tree, as_trees
from mvarray.cluster._knee import knee
from mvarray.data._checks.convert import as_array
from mvarray.data._checks.memory import check_memory
from mvarray.metrics._labels import number_clusters
from mvarray_backends.arrays import Array, from_host, namespace, to_host

_DEFAULT_MAX_CLUSTERS = 20


@result_class
@dataclass(frozen=True, eq=False)
class FusionLevels:
    """The result of ``fusion_levels``: the height of a tree against the number of clusters.

    Attributes
    ----------
    n_clusters : array (n − 1,)
        1, 2, ..., n − 1.
    heights : array (..., n − 1)
        The height of the merge that leaves that many clusters.
    suggested : array (...)
        The count at which the curve flattens, or 1 if it does not fall.

    Examples
    --------
    >>> import mvarray
    >>> Z = mvarray.linkage([[0.0], [1.0], [5.0], [7.0]])
    >>> levels = mvarray.fusion_levels(Z)
    >>> levels.n_clusters.tolist(), levels.heights.round(6).tolist()
    ([1, 2, 3], [4.0, 2.0, 1.0])
    """

    n_clusters: Array
    heights: Array
    suggested: Array


def cut_tree(
    Z: ArrayLike,
    n_clusters: int | ArrayLike | None = None,
    height: float | ArrayLike | None = None,
) -> Array:
    """Cut a tree into flat clusters, by ``n_clusters`` or by ``height``, or else at every level.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
        A linkage matrix, as from ``linkage``, ``diana``, ``bisecting_kmeans`` or SciPy.
    n_clusters : int or sequence of m ints, optional
        From 1 to n. Undo the last ``n_clusters − 1`` merges. That gives exactly so many clusters,
        whatever the ties and inversions.
    height : float or sequence of m floats, optional
        Keep the clusters in which every merge is strictly below this height.

    Returns
    -------
    array (..., n), or (..., n, m) for a sequence of cuts
        Labels from 0, numbered in the order of their first rows. With no cut given, there are n
        columns: column j has the labels after j merges.

    Examples
    --------
    >>> import mvarray
    >>> Z = mvarray.linkage([[0.0], [1.0], [5.0], [7.0]])
    >>> mvarray.cut_tree(Z, 2).tolist()
    [0, 0, 1, 1]
    >>> mvarray.cut_tree(Z, height=1.5).tolist()
    [0, 0, 1, 2]
    >>> mvarray.cut_tree(Z).T.tolist()
    [[0, 1, 2, 3], [0, 0, 1, 2], [0, 0, 1, 1], [0, 0, 0, 0]]
    """
    if n_clusters is not None and height is not None:
        raise ValueError("Give exactly one of n_clusters and height, or neither for every cut.")
    trees, batch_shape, like = forest = as_trees(Z)
    n = trees[0].n_leaves
    if n_clusters is None and height is None:
        what, remedy = f"Every cut of {n:,} rows", "Pass n_clusters or height."
        check_memory(what, 16 * len(trees) * n * n, np.empty(0), remedy)
        check_memory(what, 8 * len(trees) * n * n, like, remedy)
        return namespace(like).matrix_transpose(forest.stack([_every_cut(tree) for tree in trees]))
    if height is None:
        if isinstance(n_clusters, float | np.floating):
            raise TypeError(
                f"n_clusters must be an integer, but got {n_clusters}. To cut at a height, pass "
                f"height={n_clusters}."
            )
        if isinstance(n_clusters, range) and n_clusters:  # before it is written out
            check_cluster_count(max(n_clusters[0], n_clusters[-1]), n)
        cuts = _as_cuts(n_clusters, "n_clusters", len(trees) * n)
        counts = [check_cluster_count(count, n) for count in cuts.reshape(-1).tolist()]
        labels = [[_labels(tree, np.arange(n - 1) < n - k) for k in counts] for tree in trees]
    else:
        cuts = _as_cuts(height, "height", len(trees) * n)
        if np.isnan(cuts).any():
            raise ValueError("height is NaN. Pass a number.")
        labels = [
            [_labels(tree, merged) for merged in tree.max_heights() < cuts.reshape(-1, 1)]
            for tree in trees
        ]
    stacked = np.array(labels).transpose(0, 2, 1).reshape(len(trees), n, *cuts.shape)
    return restore_batch(from_host(stacked, like), batch_shape)


def fusion_levels(Z: ArrayLike, *, max_clusters: int | None = None) -> FusionLevels:
    """The heights of a tree by cluster count, and the count at which they flatten.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
        A linkage matrix, as from ``linkage``, ``diana``, ``bisecting_kmeans`` or SciPy.
    max_clusters : int, optional
        At least 3. The suggestion is the inner point of the curve that lies farthest below the
        straight line from 1 to ``max_clusters`` clusters, or to n − 1 if that is fewer. The
        default is 20, or √n if that is more.

    Returns
    -------
    FusionLevels
        The whole curve, and the suggested count.

    Examples
    --------
    >>> import mvarray
    >>> Z = mvarray.linkage([[0.0], [1.0], [10.0], [11.0], [20.0], [21.0]])
    >>> int(mvarray.fusion_levels(Z).suggested)
    3
    """
    trees, batch_shape, like = as_trees(Z)
    n = trees[0].n_leaves
    if max_clusters is None:
        max_clusters = max(_DEFAULT_MAX_CLUSTERS, math.isqrt(n))
    counts = np.arange(1, n)
    candidates = counts[: check_count("max_clusters", max_clusters, least=3)]
    heights = np.array([tree.heights[::-1] for tree in trees])
    suggested = np.array([1 + knee(candidates, curve[: len(candidates)]) for curve in heights])
    heights, suggested = (
        restore_batch(from_host(x, like), batch_shape) for x in (heights, suggested)
    )
    return FusionLevels(from_host(counts, like), heights, suggested)


def check_cluster_count(n_clusters: Any, n_rows: int) -> int:
    count = check_count("n_clusters", n_clusters)
    if count > n_rows:
        raise ValueError(
            f"n_clusters is {count}, but the tree has only n_samples={n_rows} leaves. "
            "Ask for fewer clusters."
        )
    return count


def _as_cuts(value: Any, name: str, labels_each: int) -> np.ndarray:
    if isinstance(value, range | list | tuple) or getattr(value, "ndim", 0) == 1:
        count = value.shape[0] if hasattr(value, "shape") else len(value[: sys.maxsize])
        what = f"Cutting the tree {count:,} times"
        check_memory(what, 16 * count * labels_each, np.empty(0), "Ask for fewer cuts.")
    cuts = np.asarray(value) if isinstance(value, numbers.Real) else to_host(as_array(value, name))
    if cuts.ndim > 1 or cuts.size == 0:
        raise ValueError(
            f"{name} must be one number or a flat sequence of them, but has shape {cuts.shape}."
        )
    return cuts


def _every_cut(tree: Tree) -> np.ndarray:
    """The labels (n, n) after each number of merges. Each merge closes a gap in the last ones."""
    n = tree.n_leaves
    cuts, members = np.empty((n, n), np.intp), list(range(n))
    cuts[0] = members
    for before, after, (a, b) in zip(cuts, cuts[1:], tree.children.tolist(), strict=False):
        kept, lost = sorted((before[members[a]], before[members[b]]))
        np.subtract(before, before > lost, out=after)
        after[before == lost] = kept
        members.append(members[a])
    return cuts


def _labels(tree: Tree, merged: np.ndarray) -> np.ndarray:
    return number_clusters(tree.cluster_nodes(merged)).labels

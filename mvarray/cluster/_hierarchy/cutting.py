"""From a tree to flat clusters, and how many to ask for."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._batches import restore_batch
from mvarray._options import check_count
from mvarray._public import result_class
from mvarray.cluster._hierarchy.tree import Tree, as_trees
from mvarray.cluster._knee import knee
from mvarray.data._checks.convert import as_array
from mvarray.metrics._labels import number_clusters
from mvarray_backends.arrays import Array, from_host, to_host

_LEAST_COUNTS_JUDGED = 20


@result_class
@dataclass(frozen=True, eq=False)
class FusionLevels:
    """The height of a tree against the number of clusters.

    Attributes
    ----------
    n_clusters : (n − 1,)
        1, 2, ..., n − 1.
    heights : (..., n − 1)
        The height of the merge that leaves that many clusters.
    suggested : (...)
        The count at which the curve flattens.
    """

    n_clusters: Array
    heights: Array
    suggested: Array


def cut_tree(Z: Any, n_clusters: Any = None, *, height: Any = None) -> Array:
    """Cut a tree into flat clusters.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
    n_clusters : int or sequence of m ints
        Undo the last ``n_clusters − 1`` merges. That gives exactly so many clusters, whatever
        the ties and inversions.
    height : float or sequence of m floats
        Instead, keep the clusters in which every merge is below this height.

    Returns
    -------
    array (..., n), or (..., n, m) for a sequence of cuts
        Labels from 0, numbered in the order of their first rows.
    """
    if (n_clusters is None) == (height is None):
        raise ValueError("Give exactly one of n_clusters and height.")
    trees, batch_shape, like = as_trees(Z)
    n = trees[0].n_leaves
    if height is None:
        cuts = _as_cuts(n_clusters, "n_clusters")
        counts = [check_cluster_count(count, n) for count in cuts.reshape(-1).tolist()]
        labels = [[_labels(tree, np.arange(n - 1) < n - k) for k in counts] for tree in trees]
    else:
        cuts = _as_cuts(height, "height")
        if np.isnan(cuts).any():
            raise ValueError("height is NaN. Pass a number.")
        labels = [
            [_labels(tree, made) for made in tree.tallest_within() < cuts.reshape(-1, 1)]
            for tree in trees
        ]
    stacked = np.array(labels).transpose(0, 2, 1).reshape(len(trees), n, *cuts.shape)
    return restore_batch(from_host(stacked, like), batch_shape)


def fusion_levels(Z: Any, *, max_clusters: int | None = None) -> FusionLevels:
    """The heights of a tree by cluster count, and the count at which they flatten.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
    max_clusters : int, optional
        The suggestion is the point of the curve that lies farthest below the straight line from
        1 to ``max_clusters`` clusters. The default is 20, or √n if that is more.

    Returns
    -------
    FusionLevels
        ``n_clusters`` (n − 1,), ``heights`` (..., n − 1) and ``suggested`` (...).
    """
    trees, batch_shape, like = as_trees(Z)
    n = trees[0].n_leaves
    if max_clusters is None:
        max_clusters = max(_LEAST_COUNTS_JUDGED, math.isqrt(n))
    counts = np.arange(1, n)
    judged = counts[: check_count("max_clusters", max_clusters, least=3)]
    heights = np.array([tree.heights[::-1] for tree in trees])
    suggested = np.array([1 + knee(judged, curve[: len(judged)]) for curve in heights])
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


def _as_cuts(value: Any, name: str) -> np.ndarray:
    cuts = np.asarray(value) if isinstance(value, numbers.Real) else to_host(as_array(value, name))
    if cuts.ndim > 1 or cuts.size == 0:
        raise ValueError(
            f"{name} must be one number or a flat sequence of them, but has shape {cuts.shape}."
        )
    return cuts


def _labels(tree: Tree, made: np.ndarray) -> np.ndarray:
    return number_clusters(tree.tops(made)).labels

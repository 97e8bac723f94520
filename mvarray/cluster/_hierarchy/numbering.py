"""The estimator's cut of a tree, with the numbers that scikit-learn gives to its parts."""

import heapq

import numpy as np

from mvarray._reporting import warn_convergence
from mvarray.cluster._hierarchy.merges import Merges
from mvarray.cluster._hierarchy.tree import Tree


def merged_below(tree: Tree, height: float, by_count: bool) -> np.ndarray:
    """The mask of the merges with none at ``height`` or more in them.

    ``by_count`` it has the first merges instead, as many as are themselves below ``height``.
    """
    if by_count:
        return np.arange(len(tree.heights)) < np.count_nonzero(tree.heights < height)
    return tree.max_heights() < height


def warn_if_equal_rows_part(tree: Tree, n_clusters: int) -> None:
    n = tree.n_leaves
    if n_clusters > 1 and not tree.heights[: n - n_clusters + 1].any():
        n_distinct = n - int(np.argmax(np.append(tree.heights, 1) > 0))
        warn_convergence(
            f"X has only {n_distinct} distinct rows, fewer than n_clusters ({n_clusters}), "
            "so equal rows were put in different clusters. Ask for fewer clusters."
        )


def labels_by_heap(tree: Tree, merged: np.ndarray) -> np.ndarray:
    """A cluster's label is its place in a heap from which the undone merges are taken."""
    n = tree.n_leaves
    kept: list[int] = []
    heap, n_clusters = [-(2 * n - 2)], n - int(merged.sum())
    while len(heap) + len(kept) < n_clusters:
        if merged[-heap[0] - n]:  # only inversions leave a kept cluster above an undone merge
            kept.append(heapq.heappop(heap))
            continue
        first, second = tree.children[-heap[0] - n].tolist()
        heapq.heappush(heap, -first)
        heapq.heappushpop(heap, -second)
    numbers = np.zeros(2 * n - 1, np.intp)
    numbers[-np.array(heap + kept)] = np.arange(n_clusters)
    return numbers[tree.cluster_nodes(merged)]


def labels_by_age(tree: Tree, merged: np.ndarray) -> np.ndarray:
    """Single rows come first, and then the other clusters in the order in which they were made."""
    return np.unique(tree.cluster_nodes(merged), return_inverse=True)[1]


def children_by_side(merges: Merges) -> np.ndarray:
    """The clusters (n − 1, 2) that each merge joins, in the order in which it names them.

    Each union must go by one of the two rows that its merge names.
    """
    names = np.stack([merges.lower, merges.higher], axis=1).reshape(-1)
    order = np.argsort(names, kind="stable")
    again = np.flatnonzero(np.diff(names[order]) == 0)
    names[order[again + 1]] = len(merges.costs) + 1 + order[again] // 2
    return names.reshape(-1, 2)

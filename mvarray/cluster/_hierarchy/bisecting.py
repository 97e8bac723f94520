"""The whole tree of bisecting k-means, as a linkage matrix."""

from typing import get_args

import numpy as np

from mvarray._options import MOST_REPEATS, check_count, check_number
from mvarray._random import host_generator
from mvarray._types import Data, RandomState
from mvarray.cluster._hierarchy.merges import Merges, linkage_matrix
from mvarray.cluster._hierarchy.objects import (
    as_observations,
    stack_linkages,
)
from mvarray.cluster._kmeans.algorithms.bisecting.halves import Splitting
from mvarray.cluster._kmeans.algorithms.bisecting.tree import Tree
from mvarray.data._checks.gaps import MissingDrop, check_missing
from mvarray.data._rows.sampling import draw_seed
from mvarray.distance._metrics import MetricChoice
from mvarray.distance._points import Points, as_points
from mvarray_backends.arrays import Array, cast, namespace, widest_float
from mvarray_backends.groups import ranges

# Two unequal float32 values that are no smaller have a gap whose square does not vanish.
_LEAST_NARROW = 2.0**-36


def bisecting_kmeans(
    X: Data,
    *,
    n_init: int = 1,
    max_iter: int = 300,
    tol: float = 1e-4,
    random_state: RandomState = None,
    missing: MissingDrop = "raise",
) -> Array:
    """Build a tree from above, by splitting every cluster in two with k-means.

    It needs O(np) memory, and O(np log n) time on data that split evenly.

    Parameters
    ----------
    X : array (..., n, p), file or source of blocks
        Observations, one a row. Leading axes hold independent problems.
    n_init : int, default 1
        How many runs to keep the best of, for each split. At most 100,000.
    max_iter : int, default 300
        The most iterations of each run.
    tol : float, default 1e-4
        A run also stops when its centres' squared shifts sum to at most ``tol`` times the mean
        variance of the cluster's columns.
    random_state : int, Generator or RandomState, optional
        The seed of the k-means++ starts.
    missing : "raise" or "drop", default "raise"
        What to do about NaN. With "drop" the leaves are the m complete rows, numbered from 0 to
        m − 1 in their order.

    Returns
    -------
    array (..., n − 1, 4)
        A linkage matrix, as from ``linkage``. The height of a cluster is √(2 × its inertia), which
        for two rows is their distance. So ``cut_tree`` splits the one of greatest inertia first,
        as ``BisectingKMeans`` does.

    References
    ----------
    Steinbach, M., Karypis, G. and Kumar, V. (2000). A comparison of document clustering
    techniques. KDD Workshop on Text Mining.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [2.0], [10.0], [12.0]]
    >>> Z = mvarray.bisecting_kmeans(X, random_state=0)
    >>> mvarray.cut_tree(Z, 2).tolist()
    [0, 0, 1, 1]
    """
    splitting = Splitting(
        "k-means++",
        check_count("n_init", n_init, most=MOST_REPEATS),
        check_count("max_iter", max_iter),
        check_number("tol", tol),
    )
    seed = draw_seed(host_generator(random_state))
    gaps = check_missing(missing, get_args(MissingDrop))
    points, _ = as_points(X, None, MetricChoice("euclidean", gaps=gaps))
    each = as_observations(points)
    trees = [_divide(one.points, splitting, seed) for one in each]
    return stack_linkages(trees, list(each), points.batch_shape)


def _divide(points: Points, splitting: Splitting, seed: int) -> np.ndarray:
    if points.n_rows < 2:
        return linkage_matrix(Merges.zeros(0))
    X = points.metric.map_rows(points.raw, points.dtype)[0]
    xp, wide = namespace(X), widest_float(X)
    if X.dtype != wide and bool(xp.any((X != 0) & (X < _LEAST_NARROW) & (X > -_LEAST_NARROW))):
        X = cast(X, wide)
    tree = Tree(X, None, splitting, seed)
    split_nodes = tree.grow_whole()
    tree.warn_if_unconverged(split_nodes)
    return linkage_matrix(_merges(tree, split_nodes))


def _merges(tree: Tree, split_nodes: np.ndarray) -> Merges:
    """Each joins two neighbours in the tree's order. Equal rows come one by one."""
    nodes, order = tree.nodes, tree.order
    lefts = 2 * nodes.split[split_nodes] + 1
    below = np.concatenate([[0], lefts, lefts + 1])
    leaves = below[nodes.split[below] < 0]
    gaps = nodes.size[leaves] - 1
    places = np.concatenate([ranges(nodes.start[leaves] + 1, gaps), nodes.start[lefts + 1]])
    owners = np.concatenate([leaves.repeat(gaps), split_nodes])
    heights = np.sqrt(2 * nodes.scatter[owners])
    # Of equal heights, children come before their parents and the leftmost cluster comes last.
    ranking = np.lexsort((-owners, -nodes.start[owners], heights))
    return Merges(order[places - 1], order[places], heights).take(ranking)

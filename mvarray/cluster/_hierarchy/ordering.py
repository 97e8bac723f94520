"""The order of a tree's leaves from left to right, and the best such order."""

import numpy as np

from mvarray._types import ArrayLike, Data
from mvarray.cluster._hierarchy.matching import as_leaves
from mvarray.cluster._hierarchy.objects import Objects
from mvarray.cluster._hierarchy.tree import Forest, Tree, as_trees
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.data._checks.memory import check_memory
from mvarray.distance._metrics import MetricOrPrecomputed, choose_metric, distance_gaps
from mvarray_backends.arrays import Array, namespace, to_host
from mvarray_backends.portable.leaf_paths import join_paths, trace_path

# Two float64 matrices, and temporaries of up to half of one.
_BYTES_PER_ENTRY = 20


def leaves_list(Z: ArrayLike) -> Array:
    """The leaves of a tree from left to right, as a dendrogram draws them.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
        A linkage matrix, as from ``linkage``, ``diana``, ``bisecting_kmeans`` or SciPy.

    Returns
    -------
    array (..., n)
        The numbers of the rows, as int32. Each merge has its first cluster on the left.

    Examples
    --------
    >>> import mvarray
    >>> Z = mvarray.linkage([[0.0], [10.0], [1.0], [12.0]])
    >>> mvarray.leaves_list(Z).tolist()
    [0, 2, 1, 3]
    """
    from scipy.cluster import hierarchy

    forest = as_trees(Z)
    orders = [
        hierarchy.leaves_list(tree.for_scipy()) if tree.n_leaves > 1 else np.zeros(1, np.int32)
        for tree in forest.trees
    ]
    return forest.stack(orders, namespace(forest.like).int32)


def optimal_leaf_ordering(
    Z: ArrayLike,
    y: Data,
    metric: MetricOrPrecomputed = "euclidean",
    *,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
) -> Array:
    """Turn a tree's branches so that the distances between adjacent leaves have the least sum.

    Parameters
    ----------
    Z : array (..., n − 1, 4)
        A linkage matrix, as from ``linkage``, ``diana``, ``bisecting_kmeans`` or SciPy.
    y : array (..., n, p), (n(n − 1)/2,) or (..., n, n), file or source of blocks
        Observations, condensed distances, or with ``metric="precomputed"`` square matrices.
        One ``y`` can serve a batch of trees.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed". Not used for condensed distances.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN in observations: the choice that the tree was built with.

    Returns
    -------
    array (..., n − 1, 4)
        ``Z`` with the first two entries of some rows exchanged. An order is as good as its mirror
        image, and the last row stays as it is.

    Notes
    -----
    The search runs on the host. It takes 20n² bytes, and time of order n² for a chain to n³ for a
    balanced tree.

    References
    ----------
    Bar-Joseph, Z., Gifford, D. K. and Jaakkola, T. S. (2001). Fast optimal leaf ordering for
    hierarchical clustering. Bioinformatics 17, Suppl. 1, S22–S29.

    Examples
    --------
    >>> import mvarray
    >>> X = [[1.0], [12.0], [0.0], [10.0]]
    >>> Z = mvarray.optimal_leaf_ordering(mvarray.linkage(X), X)
    >>> mvarray.leaves_list(Z).tolist()
    [2, 0, 3, 1]
    """
    forest = as_trees(Z)
    choice = choose_metric(metric, p, V, VI, precomputed=True, gaps=distance_gaps(missing))
    problems = as_leaves(forest, y, "y", choice)
    check_ordering_fits(problems[0])
    return order_leaves(forest, problems)


def check_ordering_fits(objects: Objects) -> None:
    what = f"The optimal order of {objects.count:,} leaves"
    remedy = "Order a tree of k-means centres, or of a sample."
    check_memory(what, _BYTES_PER_ENTRY * objects.count**2, np.empty(0), remedy)
    check_memory(what, objects.matrix_bytes(), objects.like, remedy)


def order_leaves(forest: Forest, problems: list[Objects]) -> Array:
    matrices = [tree.matrix.copy() for tree in forest.trees]
    for Z, tree, objects in zip(matrices, forest.trees, problems, strict=True):
        if tree.n_leaves > 2:
            turned = _turned_merges(tree, objects)
            Z[turned, :2] = Z[turned, 1::-1]
    return forest.stack(matrices)


def _turned_merges(tree: Tree, objects: Objects) -> np.ndarray:
    """A mask (n − 1,) of the merges whose second cluster comes first on the shortest path."""
    n, (starts, stops) = tree.n_leaves, tree.ranges()
    left, right = tree.children.T
    splits = np.concatenate([stops[:n], stops[left]])
    merges = np.stack([starts[n:], splits[left], splits[n:], splits[right], stops[n:]], axis=1)

    order = np.argsort(starts[:n])
    distances = to_host(objects.matrix()).take(order, axis=0)
    distances = distances.take(order, axis=1).astype(np.float64, copy=False)
    paths = distances.copy()
    np.fill_diagonal(paths, 0)
    # The root would cost most, but its path may end anywhere, so it needs no table.
    join_paths(paths, merges[:-1])
    start, left_split, middle, right_split, stop = merges[-1].tolist()
    to_exit, firsts = _shortest_to_each(paths, start, left_split, middle)
    from_entry, lasts = _shortest_to_each(paths, middle, right_split, stop)
    lengths = to_exit[:, None] + distances[:middle, middle:]
    lengths += from_entry
    leaving, entering = divmod(int(lengths.argmin()), stop - middle)

    ends = np.zeros((n, 2), np.intp)
    ends[middle] = firsts[leaving], lasts[entering]
    trace_path(paths, distances, merges, ends)
    return (ends[:, 0] > ends[:, 1])[splits[n:]]


def _shortest_to_each(
    paths: np.ndarray, start: int, split: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each leaf of a cluster: the length of the shortest path to it, and its other end."""
    if split == stop:
        return np.zeros(1), np.array([start])
    forth, back = paths[start:split, split:stop], paths[split:stop, start:split]
    others = np.concatenate([split + forth.argmin(axis=1), start + back.argmin(axis=1)])
    return paths[np.arange(start, stop), others], others

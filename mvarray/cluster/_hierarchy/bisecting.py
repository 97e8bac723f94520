"""A whole tree by 2-means, with all the clusters of a level split as batches of problems."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, get_args

import numpy as np

from mvarray._options import MOST_REPEATS, check_count, check_number
from mvarray._random import host_generator
from mvarray._types import Data, RandomState
from mvarray.cluster._hierarchy.merges import from_splits, linkage_matrix
from mvarray.cluster._hierarchy.objects import (
    as_observations,
    stack_linkages,
)
from mvarray.cluster._kmeans.function import kmeans
from mvarray.data._checks.gaps import MissingDrop, check_missing
from mvarray.data._rows.block import Block
from mvarray.data._rows.sampling import draw_seed
from mvarray.distance._metrics import MetricChoice
from mvarray.distance._points import Points, as_points
from mvarray.stats._moments import block_moments
from mvarray_backends import settings
from mvarray_backends.arrays import Array, from_host, namespace, to_host
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.tiles import spans


class _Cluster(NamedTuple):
    rows: np.ndarray
    parent_height: float
    """Rounding must not put the cluster above it."""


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
        How many runs of ``kmeans`` to keep the best of, for each split. At most 100,000.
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
        for two rows is their distance. So ``cut_tree`` splits the one of greatest inertia first.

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
    options: dict[str, Any] = {
        "n_init": check_count("n_init", n_init, most=MOST_REPEATS),
        "max_iter": check_count("max_iter", max_iter),
        "tol": check_number("tol", tol),
    }
    seed = draw_seed(host_generator(random_state))
    gaps = check_missing(missing, get_args(MissingDrop))
    points, _ = as_points(X, None, MetricChoice("euclidean", gaps=gaps))
    each = as_observations(points)
    trees = [
        _divide(one.points, partial(kmeans, random_state=np.random.default_rng(seed), **options))
        for one in each
    ]
    return stack_linkages(trees, list(each), points.batch_shape)


def _divide(points: Points, two_means: Callable[..., Any]) -> np.ndarray:
    splits: list[tuple[int, int, float]] = []
    level = [_Cluster(np.arange(points.n_rows), np.inf)] if points.n_rows > 1 else []
    while level:
        parts = []
        for batch in _batches(level, points):
            heights, sides = _bisect(batch, points, two_means)
            for (rows, parent_height), height, side in zip(batch, heights, sides, strict=True):
                if height == 0:  # equal rows, which leave one by one
                    splits += [(rows[0], row, 0.0) for row in rows[:0:-1]]
                    continue
                halves = rows[side[: len(rows)]], rows[~side[: len(rows)]]
                height = min(height, parent_height)
                splits.append((halves[0][0], halves[1][0], height))
                parts += [_Cluster(half, height) for half in halves if len(half) > 1]
        level = parts
    return linkage_matrix(from_splits(splits))


def _batches(level: list[_Cluster], points: Points) -> Iterator[list[_Cluster]]:
    """Clusters whose sizes are within a factor of two, so that padding them wastes little."""
    by_size = defaultdict(list)
    for cluster in level:
        by_size[(len(cluster.rows) - 1).bit_length()].append(cluster)
    for bits, alike in sorted(by_size.items()):
        for span in spans(len(alike), settings.working_bytes() // (8 * points.row_bytes << bits)):
            yield alike[span]


def _bisect(
    batch: list[_Cluster], points: Points, two_means: Callable[..., Any]
) -> tuple[list[float], np.ndarray]:
    """Each cluster's height, and which of its rows (padded to one length) go with the first."""
    like, xp = points.raw, namespace(points.raw)
    sizes = np.array([len(cluster.rows) for cluster in batch])
    present = np.arange(sizes.max()) < sizes[:, None]
    indices = np.zeros(present.shape, np.intp)
    indices[present] = np.concatenate([cluster.rows for cluster in batch])
    indices = np.where(present, indices, indices[:, :1])
    rows = take_rows(like, from_host(indices.reshape(1, -1), like))
    rows = xp.reshape(points.metric.map_rows(rows, points.dtype)[0], (*present.shape, -1))
    rows = rows - rows[:, :1, :]  # a tight cluster then gets units of its own
    weights = None if present.all() else from_host(present, like, points.dtype)
    variances = block_moments(Block(rows, weights), diagonal=True, precise=True).covariance()
    heights = np.sqrt(2 * sizes * np.maximum(to_host(xp.sum(variances, axis=1)), 0))

    sides = np.zeros(present.shape, bool)
    sides[:, 0] = True
    if len(to_fit := np.flatnonzero((heights > 0) & (sizes > 2))):
        if len(to_fit) < len(batch):
            rows = xp.take(rows, from_host(to_fit, like), axis=0)
            weights = None if weights is None else xp.take(weights, from_host(to_fit, like), axis=0)
        labels = to_host(two_means(rows, 2, sample_weight=weights).labels)
        with_first = labels == labels[:, :1]
        is_split = (~with_first & present[to_fit]).any(axis=1)
        sides[to_fit[is_split]] = with_first[is_split]
    return heights.tolist(), sides

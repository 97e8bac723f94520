"""Divisive analysis (Kaufman and Rousseeuw's DIANA)."""

from typing import NamedTuple

import numpy as np

from mvarray._types import ArrayLike, Data
from mvarray.cluster._hierarchy.merges import from_splits, linkage_matrix
from mvarray.cluster._hierarchy.objects import Objects, as_objects, check_pairs, stack_linkages
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.data._checks.memory import check_memory
from mvarray.distance._metrics import MetricOrPrecomputed, choose_metric, distance_gaps
from mvarray_backends.arrays import Array, from_host, join, namespace, to_host, widest_float
from mvarray_backends.tiles import tiles

# Sums that were kept by subtraction are taken afresh once they have shrunk to this share.
_LEAST_SHARE_KEPT = 1 / 16


class _Cluster(NamedTuple):
    rows: np.ndarray
    sums: np.ndarray
    """Each row's sum of distances to the others."""
    fresh_sum: float
    """The largest sum when they were last taken from the matrix."""
    parent: int
    """The split that made this cluster."""


def diana(
    X: Data,
    metric: MetricOrPrecomputed = "euclidean",
    *,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
) -> Array:
    """Build a tree from above, by letting a splinter group leave each cluster.

    The row that is on average farthest from the others starts the group. Rows follow one at a
    time, as long as one is on average nearer to the group than to those that stay. Of tied rows
    the first moves. It holds the whole distance matrix.

    Parameters
    ----------
    X : array (..., n, p), (n(n − 1)/2,) or (..., n, n), file or source of blocks
        Observations, condensed distances, or with ``metric="precomputed"`` square matrices.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed". Not used for condensed distances.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN in observations. With "drop" the leaves are the m complete rows,
        numbered from 0 to m − 1 in their order, and the tree has m − 1 merges. With "pairwise"
        every row is a leaf, and the tree is that of the distances which ``pdist`` then gives: two
        rows that share no coordinate are an error.

    Returns
    -------
    array (..., n − 1, 4)
        A linkage matrix, as from ``linkage``. The height of a cluster is its diameter.

    References
    ----------
    Kaufman, L. and Rousseeuw, P. J. (1990). Finding Groups in Data: An Introduction to Cluster
    Analysis, chapter 6. Wiley.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [1.0], [5.0], [7.0]]
    >>> mvarray.diana(X).round(6).tolist()
    [[0.0, 1.0, 1.0, 2.0], [2.0, 3.0, 2.0, 2.0], [4.0, 5.0, 7.0, 4.0]]
    """
    choice = choose_metric(metric, p, V, VI, precomputed=True, gaps=distance_gaps(missing))
    problems, batch_shape = as_objects(X, choice)
    check_memory(
        f"The distance matrix for diana of {problems[0].count:,} rows",
        problems[0].matrix_bytes(),
        problems[0].like,
        "bisecting_kmeans, and single or ward linkage, need no matrix and would fit.",
    )
    check_pairs(problems, batch_shape)
    return stack_linkages([_divide(objects) for objects in problems], problems, batch_shape)


def _divide(objects: Objects) -> np.ndarray:
    if objects.count == 1:
        return linkage_matrix(from_splits([]))
    distances = objects.matrix()
    pending = [_with_fresh_sums(distances, np.arange(objects.count), -1)]
    ends: list[tuple[int, int]] = []
    diameters, parents = [], []
    while pending:
        cluster = pending.pop()
        if cluster.sums.max() < _LEAST_SHARE_KEPT * cluster.fresh_sum:
            cluster = _with_fresh_sums(distances, cluster.rows, cluster.parent)
        in_splinter, to_splinter, widest = _splinter(distances, cluster)
        for side, sums in ((in_splinter, to_splinter), (~in_splinter, cluster.sums - to_splinter)):
            if side.sum() > 1:
                pending.append(
                    _Cluster(cluster.rows[side], sums[side], cluster.fresh_sum, len(ends))
                )
        ends.append((int(cluster.rows[in_splinter][0]), int(cluster.rows[~in_splinter][0])))
        diameters.append(widest)
        parents.append(cluster.parent)
    # The two farthest rows of a cluster are parted by its own split, or by a later one.
    for split in reversed(range(1, len(ends))):
        diameters[parents[split]] = max(diameters[parents[split]], diameters[split])
    splits = [(*pair, diameter) for pair, diameter in zip(ends, diameters, strict=True)]
    return linkage_matrix(from_splits(splits))


def _splinter(distances: Array, cluster: _Cluster) -> tuple[np.ndarray, np.ndarray, float]:
    """Which rows leave, every row's sum of distances to those, and the widest pair across."""
    rows, sums, size = cluster.rows, cluster.sums, len(cluster.rows)
    in_splinter, to_splinter, farthest = np.zeros(size, bool), np.zeros(size), np.zeros(size)
    # Sums differ by their rounding from one backend to the next, which must not break a tie.
    rounding = (
        4 * float(namespace(distances).finfo(widest_float(distances)).eps) * cluster.fresh_sum
    )
    mover = int(np.argmax(sums >= sums.max() - rounding))
    for n_moved in range(1, size):
        from_mover = to_host(distances[int(rows[mover]), :])[rows]
        in_splinter[mover] = True
        to_splinter += from_mover
        np.maximum(farthest, from_mover, out=farthest)
        if (n_others := size - n_moved - 1) == 0:
            break
        gains = np.where(
            in_splinter, -np.inf, (sums - to_splinter) / n_others - to_splinter / n_moved
        )
        if (best := gains.max()) <= rounding / n_others:
            break
        mover = int(np.argmax(gains >= best - rounding / n_others))
    return in_splinter, to_splinter, float(farthest[~in_splinter].max())


def _with_fresh_sums(distances: Array, rows: np.ndarray, parent: int) -> _Cluster:
    xp, chosen, parts = namespace(distances), from_host(rows, distances), []
    for span in tiles(len(rows), 24 * distances.shape[1], distances):
        tile = xp.take(xp.take(distances, chosen[span], axis=0), chosen, axis=1)
        parts.append(xp.sum(tile, axis=1, dtype=widest_float(distances)))
    sums = to_host(join(parts, axis=0)).astype(np.float64)
    return _Cluster(rows, sums, float(sums.max()), parent)

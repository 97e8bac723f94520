"""Scores that weigh the spread within clusters against the gaps between their means."""

from collections.abc import Callable
from typing import Any

from mvarray.metrics._labels import stack_problems
from mvarray.metrics._partition import Partition, as_partitions
from mvarray_backends.arrays import Array, cast, full, join, namespace
from mvarray_backends.portable.distances import distance_matrix
from mvarray_backends.portable.segments import segment_sums
from mvarray_backends.tiles import tiles


def calinski_harabasz_score(X: Any, labels: Any) -> Array:
    """The variance between clusters over that within them. Higher is better.

    Parameters
    ----------
    X : array (..., n, p)
    labels : array (..., n)
        From 2 to n − 1 different numbers or strings.

    Returns
    -------
    array (...)
        As in scikit-learn, it is 1 if every row equals the mean of its cluster.
    """
    return _score(X, labels, "calinski_harabasz_score", variance_ratio)


def davies_bouldin_score(X: Any, labels: Any) -> Array:
    """The mean, over clusters, of the worst ratio of two radii to a gap. Lower is better.

    Parameters
    ----------
    X : array (..., n, p)
    labels : array (..., n)
        From 2 to n − 1 different numbers or strings.

    Returns
    -------
    array (...)
        As in scikit-learn, two clusters with the same mean are not compared.
    """
    return _score(X, labels, "davies_bouldin_score", _davies_bouldin)


def _score(X: Any, labels: Any, name: str, measure: Callable[[Partition], Array]) -> Array:
    partitions, shape = as_partitions(X, labels)
    scores = []
    for partition in partitions:
        partition.clustering.check_scorable(name)
        scores.append(cast(measure(partition), partition.rows.like.dtype))
    return stack_problems(scores, shape)


def variance_ratio(partition: Partition) -> Array:
    xp, n, k = namespace(partition.sizes), partition.rows.n_rows, partition.n_clusters
    within, between = partition.within_sum() / (n - k), partition.between_sum() / (k - 1)
    return xp.where(within > 0, between / xp.where(within > 0, within, 1.0), 1.0)


def _davies_bouldin(partition: Partition) -> Array:
    centers, k = partition.centers()[None, ...], partition.n_clusters
    xp, zeros = namespace(centers), full((1, k, 1), 0, centers)

    def summed_lengths(residuals: Array, labels: Array) -> Array:
        lengths = xp.sqrt(xp.sum(residuals * residuals, axis=1))
        return segment_sums(lengths[None, :, None], labels[None, :], zeros)[0][0, :, 0]

    radii, worst = partition.over_residuals(summed_lengths) / partition.sizes, []
    for span in tiles(k, 32 * k, centers):
        gaps = distance_matrix(centers[:, span, :], centers, "euclidean")[0, ...]
        worst.append(xp.max((radii[span, None] + radii) / xp.where(gaps > 0, gaps, xp.inf), axis=1))
    return xp.mean(join(worst, axis=0))

"""Scores that weigh the spread within clusters against the gaps between their means."""

from collections.abc import Callable

from mvarray._types import ArrayLike, Data
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.distance._metrics import distance_gaps
from mvarray.metrics._labels import stack_problems
from mvarray.metrics._partition import Partition, as_partitions
from mvarray_backends.arrays import Array, cast, epsilon, join, namespace
from mvarray_backends.tiles import tiles


def calinski_harabasz_score(
    X: Data, labels: ArrayLike, *, missing: MissingPairwise = "raise"
) -> Array:
    """The variance between clusters over that within them. Higher is better.

    Parameters
    ----------
    X : array (..., n, p), sparse matrix, file or source of blocks
        Observations, one a row. Leading axes hold independent problems.
    labels : array (..., n)
        Each row's cluster, as numbers or strings. There must be from 2 to n − 1 clusters. The
        batch axes broadcast against those of ``X``.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN. "drop" leaves the incomplete rows out. "pairwise" leaves out only
        those that are empty or have the label −1, and takes the means and sums of squares
        over the observed values.

    Returns
    -------
    array (...)
        (B / (k − 1)) / (W / (n − k)), for the sums of squares B between k clusters and W within
        them. As in scikit-learn, it is 1 if every row equals the mean of its cluster.

    References
    ----------
    Caliński, T. and Harabasz, J. (1974). A dendrite method for cluster analysis. Communications in
    Statistics 3, 1–27.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [2.0], [10.0], [12.0]]
    >>> round(float(mvarray.calinski_harabasz_score(X, [0, 0, 1, 1])), 6)
    50.0
    """
    return _score(X, labels, missing, "calinski_harabasz_score", variance_ratio)


def davies_bouldin_score(
    X: Data, labels: ArrayLike, *, missing: MissingPairwise = "raise"
) -> Array:
    """How alike each cluster is to the one most like it, on average. Lower is better.

    Parameters
    ----------
    X : array (..., n, p), sparse matrix, file or source of blocks
        Observations, one a row. Leading axes hold independent problems.
    labels : array (..., n)
        Each row's cluster, as numbers or strings. There must be from 2 to n − 1 clusters. The
        batch axes broadcast against those of ``X``.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN. "drop" leaves the incomplete rows out. "pairwise" leaves out only
        those that are empty or have the label −1, and takes means over the observed values and
        distances over shared coordinates.

    Returns
    -------
    array (...)
        The mean over clusters i of the greatest (rᵢ + rⱼ) / dᵢⱼ, where r is the mean distance of a
        cluster's rows from their mean, and d the distance between two means. As in scikit-learn,
        two clusters with the same mean, to within rounding, are not compared.

    References
    ----------
    Davies, D. L. and Bouldin, D. W. (1979). A cluster separation measure. IEEE Transactions on
    Pattern Analysis and Machine Intelligence 1, 224–227.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [2.0], [10.0], [12.0]]
    >>> round(float(mvarray.davies_bouldin_score(X, [0, 0, 1, 1])), 6)
    0.2
    """
    return _score(X, labels, missing, "davies_bouldin_score", _davies_bouldin)


def _score(
    X: Data,
    labels: ArrayLike,
    missing: MissingPairwise,
    name: str,
    measure: Callable[[Partition], Array],
) -> Array:
    partitions, shape = as_partitions(X, labels, sparse=True, gaps=distance_gaps(missing))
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
    centers, k = partition.centers(), partition.n_clusters
    xp, radii, worst = namespace(centers), partition.radii(), []
    for span in tiles(k, 32 * k, centers):
        gaps = partition.distances(centers[span, :], centers)
        spreads = radii[span, None] + radii
        # Equal means are measured from different rows, so rounding can part them.
        is_apart = gaps > 16 * epsilon(centers) * spreads
        worst.append(xp.max(spreads / xp.where(is_apart, gaps, xp.inf), axis=1))
    return xp.mean(join(worst, axis=0))

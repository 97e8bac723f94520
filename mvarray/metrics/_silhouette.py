"""Silhouettes, from sums of distances that are taken tile by tile."""

from collections.abc import Callable

import numpy as np

from mvarray._magnitudes import safe_scale, scaled
from mvarray._options import check_count
from mvarray._random import host_generator
from mvarray._types import ArrayLike, Data, RandomState
from mvarray.distance._metrics import MetricChoice, MetricOrPrecomputed, choose_metric
from mvarray.distance._points import Points, as_points, distance_tile
from mvarray.distance._precomputed import as_square, warn_if_distances
from mvarray.metrics._labels import (
    Clustering,
    broadcast_labels,
    host_labels,
    number_clusters,
    stack_problems,
)
from mvarray_backends.arrays import (
    Array,
    DType,
    arange,
    cast,
    compute_dtype,
    from_host,
    full,
    join,
    namespace,
)
from mvarray_backends.portable.distances import with_diagonal
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.matrix_tiles import block_shape
from mvarray_backends.portable.segments import segment_sums
from mvarray_backends.sparse.values import stand_in
from mvarray_backends.tiles import spans, tile_bytes


def silhouette_samples(
    X: Data,
    labels: ArrayLike,
    *,
    metric: MetricOrPrecomputed = "euclidean",
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
) -> Array:
    """How much nearer each row is to its own cluster than to the next, from −1 to 1.

    It takes time in proportion to n², but never holds the whole distance matrix.

    Parameters
    ----------
    X : array (..., n, p) or (..., n, n), file or source of blocks
        Observations, or with ``metric="precomputed"`` their distances. Under the Euclidean and
        cosine metrics, it may be a SciPy sparse matrix.
    labels : array (..., n)
        Each row's cluster, as numbers or strings. There must be from 2 to n − 1 clusters. The
        batch axes broadcast against those of ``X``.
    metric : str, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed".
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.

    Returns
    -------
    array (..., n)
        (b − a) / max(a, b), where a is the mean distance to the rest of the row's cluster and b
        the least mean distance to another. It is 0 for a row that is alone, or if both are 0.

    References
    ----------
    Rousseeuw, P. J. (1987). Silhouettes: a graphical aid to the interpretation and validation of
    cluster analysis. Journal of Computational and Applied Mathematics 20, 53–65.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [2.0], [10.0], [12.0]]
    >>> mvarray.silhouette_samples(X, [0, 0, 1, 1]).round(3).tolist()
    [0.818, 0.778, 0.778, 0.818]
    """
    widths, shape, dtype = _all_widths(X, labels, choose_metric(metric, p, V, VI, precomputed=True))
    return stack_problems([cast(x, dtype) for x in widths], shape)


def silhouette_score(
    X: Data,
    labels: ArrayLike,
    *,
    metric: MetricOrPrecomputed = "euclidean",
    sample_size: int | None = None,
    random_state: RandomState = None,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
) -> Array:
    """The mean of ``silhouette_samples``, from −1 to 1. Higher is better.

    Parameters
    ----------
    X : array (..., n, p) or (..., n, n), file or source of blocks
        Observations, or with ``metric="precomputed"`` their distances. Under the Euclidean and
        cosine metrics, it may be a SciPy sparse matrix.
    labels : array (..., n)
        Each row's cluster, as numbers or strings. There must be from 2 to n − 1 clusters. The
        batch axes broadcast against those of ``X``.
    metric : str, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed".
    sample_size : int, optional
        Score a sample of this many rows, at least 3, by their distances to each other. All
        problems of a batch use the same rows. By default, or if it is n or more, all rows count.
    random_state : int, Generator or RandomState, optional
        The seed of that sample.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.

    Returns
    -------
    array (...)
        The mean silhouette width.

    References
    ----------
    Rousseeuw, P. J. (1987). Silhouettes: a graphical aid to the interpretation and validation of
    cluster analysis. Journal of Computational and Applied Mathematics 20, 53–65.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [2.0], [10.0], [12.0]]
    >>> round(float(mvarray.silhouette_score(X, [0, 0, 1, 1])), 3)
    0.798
    """
    choice = choose_metric(metric, p, V, VI, precomputed=True)
    if sample_size is not None:
        sample_size = check_count("sample_size", sample_size, least=3)
    widths, shape, dtype = _all_widths(X, labels, choice, sample_size, random_state)
    return stack_problems([cast(namespace(x).mean(x), dtype) for x in widths], shape)


def _all_widths(
    X: Data,
    labels: ArrayLike,
    choice: MetricChoice,
    sample_size: int | None = None,
    random_state: RandomState = None,
) -> tuple[list[Array], tuple[int, ...], DType]:
    points = None
    if choice.name == "precomputed":
        like, batch_shape, largest = as_square(X)
    else:
        points, _ = as_points(X, None, choice, keep_bytes=True, sparse=True)
        like, batch_shape = stand_in(points.raw), points.batch_shape
        if not points.is_sparse:
            warn_if_distances(like)
    n = like.shape[1]
    pairs, shape = broadcast_labels(host_labels(labels, "labels", like), "labels", batch_shape, n)
    sample = np.arange(n)
    if sample_size is not None and sample_size < n:
        sample = np.sort(host_generator(random_state).choice(n, sample_size, replace=False))
    widths = []
    for b, own_labels in pairs:
        clustering = number_clusters(own_labels[sample])
        clustering.check_scorable("the silhouette")
        if points is None:
            widths.append(
                _widths_of_matrix(like[b : b + 1, ...], largest[b, None], sample, clustering)
            )
        else:
            widths.append(_widths_of_points(points.problem(b), sample, clustering))
    return widths, shape, compute_dtype(like)


def _widths_of_points(points: Points, sample: np.ndarray, clustering: Clustering) -> Array:
    if len(sample) < points.n_rows:
        rows = take_rows(points.raw, from_host(sample[None, :], points.raw))
        points = Points(rows, points.metric, points.result_dtype)

    def tile(rows: slice, columns: slice) -> Array:
        left = points.mapped(rows)
        right = left if rows == columns else points.mapped(columns)
        distances = distance_tile(points.metric, left, right)
        if left.directionless is None:  # only such rows are at any distance from themselves
            return distances
        return with_diagonal(distances, rows.start - columns.start, 0.0)

    return _widths(tile, points.tile_shape(points), clustering, points.raw)


def _widths_of_matrix(
    square: Array, largest: np.ndarray, sample: np.ndarray, clustering: Clustering
) -> Array:
    index, scale = from_host(sample, square), safe_scale(largest, square)
    first = arange(1, square)[:, None, None]

    def tile(rows: slice, columns: slice) -> Array:
        whole = len(sample) == square.shape[1]
        part = (
            square[:, rows, columns] if whole else square[first, index[rows, None], index[columns]]
        )
        return with_diagonal(
            scaled(cast(part, compute_dtype(square)), scale), rows.start - columns.start, 0.0
        )

    return _widths(tile, block_shape(len(sample), len(sample), 16, square), clustering, square)


def _widths(
    tile: Callable[[slice, slice], Array],
    size: tuple[int, int],
    clustering: Clustering,
    like: Array,
) -> Array:
    """Silhouettes (n,) in the widest float, given ``tile(rows, columns)`` of at most ``size``."""
    xp, n, k = namespace(like), len(clustering.labels), len(clustering.sizes)
    labels, parts = from_host(clustering.labels, like), []
    for columns in spans(n, min(size[1], tile_bytes(like) // (64 * k))):
        sums: Array = 0
        for rows in spans(n, size[0]):
            distances = tile(rows, columns)
            zeros = full((1, k, distances.shape[2]), 0, distances)
            sums = sums + segment_sums(distances, labels[None, rows], zeros)[0][0, ...]
        sizes, own = from_host(clustering.sizes, like, sums.dtype), labels[columns]
        n_others = xp.take(sizes, own) - 1
        within = xp.take_along_axis(sums, own[None, :], axis=0)[0, :] / xp.clip(n_others, min=1.0)
        means = xp.where(arange(k, like)[:, None] == own, xp.inf, sums / sizes[:, None])
        nearest_other = xp.min(means, axis=0)
        larger = xp.maximum(within, nearest_other)
        parts.append(
            (nearest_other - within) / xp.where((n_others > 0) & (larger > 0), larger, xp.inf)
        )
    return join(parts, axis=0)

"""Silhouettes, from sums of distances that are taken tile by tile."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from mvarray._config import config
from mvarray._magnitudes import safe_scale, scaled
from mvarray._options import check_count
from mvarray._random import host_generator
from mvarray._types import ArrayLike, Data, RandomState
from mvarray.data._checks.convert import is_scipy_sparse
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.data._checks.sparse import can_stay_sparse
from mvarray.data._rows.omitted import Removed
from mvarray.distance._metrics import (
    MetricChoice,
    MetricOrPrecomputed,
    choose_metric,
    distance_gaps,
)
from mvarray.distance._peer_options import euclidean_keywords, thread_limit
from mvarray.distance._points import Points, as_points, distance_tile
from mvarray.distance._precomputed import Square, as_square, warn_if_distances
from mvarray.metrics._labels import (
    Clustering,
    broadcast_labels,
    host_labels,
    number_clusters,
    scored_rows,
    stack_problems,
)
from mvarray.metrics._sparse_distances import SparseDistances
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
    to_host,
)
from mvarray_backends.portable.distances import with_diagonal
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
    w: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
    n_jobs: int | None = None,
    **kwds: object,
) -> Array:
    """How much nearer each row is to its own cluster than to the next, from −1 to 1.

    It takes time in proportion to n², but never holds the whole distance matrix.

    Parameters
    ----------
    X : array (..., n, p) or (..., n, n), file or source of blocks
        Observations, or with ``metric="precomputed"`` their distances. It may be a SciPy sparse
        matrix under the Euclidean and cosine metrics, or of distances, where what is absent is 0.
    labels : array (..., n)
        Each row's cluster, as numbers or strings. There must be from 2 to n − 1 clusters. The
        batch axes broadcast against those of ``X``.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed".
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.
    w : array (p,) or (..., p), optional
        The weights of the columns, as for ``pairwise_distances``.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN in observations. "drop" leaves the incomplete rows out. "pairwise"
        takes each mean over the pairs that have a distance, and leaves out a row with gaps only if
        its label is −1 or it has no such pair. A row that is left out scores NaN.
    n_jobs : int, optional
        The most threads for the CPU kernels. −1 is all that ``config`` allows, as is the default.
    **kwds : object
        Further arguments of the metric, as for ``pairwise_distances``. ``working_memory`` is
        that of ``config``.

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
    limit = _memory_limit(kwds)
    X, _, metric = euclidean_keywords(X, None, metric, kwds)
    gaps = distance_gaps(missing)
    choice = choose_metric(metric, p, V, VI, w=w, keywords=kwds, precomputed=True, gaps=gaps)
    with limit, thread_limit(n_jobs):
        found, shape, dtype = _all_widths(X, labels, choice)
    return stack_problems([cast(widths.in_place(), dtype) for widths in found], shape)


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
    w: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
    n_jobs: int | None = None,
    **kwds: object,
) -> Array:
    """The mean of ``silhouette_samples``, from −1 to 1. Higher is better.

    Parameters
    ----------
    X : array (..., n, p) or (..., n, n), file or source of blocks
        Observations, or with ``metric="precomputed"`` their distances. It may be a SciPy sparse
        matrix under the Euclidean and cosine metrics, or of distances, where what is absent is 0.
    labels : array (..., n)
        Each row's cluster, as numbers or strings. There must be from 2 to n − 1 clusters. The
        batch axes broadcast against those of ``X``.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``, or "precomputed".
    sample_size : int, optional
        Score a sample of this many rows, at least 3, by their distances to each other. All
        problems of a batch use the same rows. By default, or if it is n or more, all rows count.
        A sample that falls within one cluster gains the first row of each other.
    random_state : int, Generator or RandomState, optional
        The seed of that sample.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.
    w : array (p,) or (..., p), optional
        The weights of the columns, as for ``pairwise_distances``.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN in observations. "drop" leaves the incomplete rows out. "pairwise"
        takes each mean over the pairs that have a distance, and leaves out a row with gaps only if
        its label is −1 or it has no such pair. The mean is over the other rows.
    n_jobs : int, optional
        The most threads for the CPU kernels. −1 is all that ``config`` allows, as is the default.
    **kwds : object
        Further arguments of the metric, as for ``pairwise_distances``. ``working_memory`` is
        that of ``config``.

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
    limit = _memory_limit(kwds)
    X, _, metric = euclidean_keywords(X, None, metric, kwds)
    gaps = distance_gaps(missing)
    choice = choose_metric(metric, p, V, VI, w=w, keywords=kwds, precomputed=True, gaps=gaps)
    if sample_size is not None:
        sample_size = check_count("sample_size", sample_size, least=3)
    with limit, thread_limit(n_jobs):
        found, shape, dtype = _all_widths(X, labels, choice, sample_size, random_state)
    return stack_problems([cast(widths.mean(), dtype) for widths in found], shape)


def _memory_limit(keywords: dict[str, Any]) -> AbstractContextManager[None]:
    """Take ``working_memory`` out of ``keywords``, where scikit-learn looks for it."""
    size = keywords.pop("working_memory", None)
    return nullcontext() if size is None else config(working_memory=size)


class _Widths(NamedTuple):
    """One problem's silhouettes."""

    values: Array
    """(m,), in the widest float."""
    rows: np.ndarray
    """(m,): which of the ``n_given`` rows they belong to."""
    n_given: int
    may_be_nan: bool = False

    def in_place(self) -> Array:
        if len(self.rows) == self.n_given:
            return self.values
        kept = np.bincount(self.rows, minlength=self.n_given) > 0
        return Removed(lambda: kept).put_back(self.values, math.nan)

    def mean(self) -> Array:
        xp = namespace(self.values)
        if not self.may_be_nan:
            return xp.mean(self.values)
        is_known = ~xp.isnan(self.values)
        if (count := int(xp.count_nonzero(is_known))) == 0:
            raise ValueError(
                "No row of X shares a coordinate with both its own cluster and another, so the "
                "silhouette is not defined. Leave out the rows with most gaps."
            )
        return xp.sum(xp.where(is_known, self.values, 0.0)) / count


def _all_widths(
    X: Any,
    labels: ArrayLike,
    choice: MetricChoice,
    sample_size: int | None = None,
    random_state: RandomState = None,
) -> tuple[list[_Widths], tuple[int, ...], DType]:
    points = n_observed = sparse = None
    if choice.name == "precomputed" and is_scipy_sparse(X) and can_stay_sparse(X):
        sparse = SparseDistances(X)
        like, batch_shape = sparse.like, tuple[int, ...]()
    elif choice.name == "precomputed":
        square = as_square(X.toarray() if is_scipy_sparse(X) else X)
        like, batch_shape = square.values, square.batch_shape
    else:
        points, _ = as_points(X, None, choice, keep_bytes=True, sparse=True, strict=True)
        like, batch_shape = stand_in(points.raw), points.batch_shape
        if points.metric.has_gaps:
            n_observed = to_host(points.n_observed)
        elif not points.is_sparse:
            warn_if_distances(like)
    n = like.shape[1]
    pairs, shape = broadcast_labels(host_labels(labels, "labels", like), "labels", batch_shape, n)
    samples: dict[int, np.ndarray] = {}
    found = []
    for b, own_labels in pairs:
        rows = np.arange(n)
        if points is not None and n_observed is not None:
            rows = scored_rows(own_labels, n_observed[b], points.least_observed, points.n_columns)
        if sample_size is not None and sample_size < (count := len(rows)):
            if count not in samples:
                drawn = host_generator(random_state).choice(count, sample_size, replace=False)
                samples[count] = np.sort(drawn)
            rows = rows[_scorable(samples[count], own_labels[rows])]
        clustering = number_clusters(own_labels[rows])
        clustering.check_scorable("the silhouette")
        if sparse is not None:
            found.append(_Widths(_widths_of_sparse(sparse, rows, clustering), rows, n))
        elif points is None:
            found.append(_Widths(_widths_of_matrix(square, b, rows, clustering), rows, n))
        else:
            values = _widths_of_points(points.problem(b), rows, clustering)
            found.append(_Widths(values, rows, n, points.metric.is_pairwise))
    return found, shape, compute_dtype(like)


def _scorable(sample: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """``sample``, or if it has met just one cluster, that and the first row of each other."""
    if 1 < (n_met := len(np.unique(labels[sample]))) < len(sample):
        return sample
    (whole := number_clusters(labels)).check_scorable("the silhouette")
    if n_met > 1:
        raise ValueError(
            f"Number of labels is {n_met} in a sample of as many rows, so no row has another of "
            "its cluster to compare with. Raise sample_size."
        )
    first_rows = whole.first_rows
    return np.union1d(sample, first_rows[labels[first_rows] != labels[sample[0]]])


def _widths_of_points(points: Points, sample: np.ndarray, clustering: Clustering) -> Array:
    if len(sample) < points.n_rows:
        points = points.take(sample[None, :])

    def tile(rows: slice, columns: slice) -> Array:
        left = points.mapped(rows)
        right = left if rows == columns else points.mapped(columns)
        distances = distance_tile(points.metric, left, right)
        if left.directionless is None and points.metric.has_zero_diagonal:
            return distances
        return with_diagonal(distances, rows.start - columns.start, 0.0)

    return _widths(
        tile, points.tile_shape(points), clustering, points.raw, points.metric.is_pairwise
    )


def _widths_of_matrix(given: Square, b: int, sample: np.ndarray, clustering: Clustering) -> Array:
    square = given.values[b : b + 1, ...]
    index, scale = from_host(sample, square), safe_scale(given.largest[b, None], square)
    first = arange(1, square)[:, None, None]

    def tile(rows: slice, columns: slice) -> Array:
        whole = len(sample) == square.shape[1]
        part = (
            square[:, rows, columns] if whole else square[first, index[rows, None], index[columns]]
        )
        part = scaled(cast(part, compute_dtype(square)), scale)
        if given.is_rounded and (xp := namespace(part)).min(part) < 0:
            part = xp.where(part > 0, part, 0.0)
        return with_diagonal(part, rows.start - columns.start, 0.0)

    return _widths(tile, block_shape(len(sample), len(sample), 16, square), clustering, square)


def _widths_of_sparse(given: SparseDistances, sample: np.ndarray, clustering: Clustering) -> Array:
    sizes, labels = clustering.sizes.astype(np.float64), clustering.labels
    parts = [_widths_of_sums(x, sizes, labels[span]) for span, x in given.sums(sample, clustering)]
    return join(parts, axis=0)


def _widths(
    tile: Callable[[slice, slice], Array],
    size: tuple[int, int],
    clustering: Clustering,
    like: Array,
    has_gaps: bool = False,
) -> Array:
    """Silhouettes (n,) in the widest float, given ``tile(rows, columns)`` of at most ``size``."""
    xp, n, k = namespace(like), len(clustering.labels), len(clustering.sizes)
    labels, parts = from_host(clustering.labels, like), []

    def by_cluster(values: Array, rows: slice) -> Array:
        zeros = full((1, k, values.shape[2]), 0, values)
        return segment_sums(values, labels[None, rows], zeros)[0][0, ...]

    for columns in spans(n, min(size[1], tile_bytes(like) // (64 * k))):
        sums: Array = 0
        n_unknown: Array = 0
        for rows in spans(n, size[0]):
            distances = tile(rows, columns)
            if has_gaps:
                is_unknown = xp.isnan(distances)
                n_unknown = n_unknown + by_cluster(cast(is_unknown, distances.dtype), rows)
                distances = xp.where(is_unknown, 0.0, distances)
            sums = sums + by_cluster(distances, rows)
        sizes, own = from_host(clustering.sizes, like, sums.dtype), labels[columns]
        if has_gaps:
            is_alone = xp.take(sizes, own) == 1
            parts.append(_widths_of_known(sums, sizes[:, None] - n_unknown, own, is_alone))
        else:
            parts.append(_widths_of_sums(sums, sizes, own))
    return join(parts, axis=0)


def _widths_of_sums(sums: Array, sizes: Array, own: Array) -> Array:
    """From each cluster's ``sums`` (k, m) of distances to m rows of the clusters ``own``."""
    xp = namespace(sums)
    n_others = xp.take(sizes, own) - 1
    within = _of_own(sums, own) / xp.clip(n_others, min=1.0)
    means = xp.where(arange(sums.shape[0], sums)[:, None] == own, xp.inf, sums / sizes[:, None])
    return _width(within, xp.min(means, axis=0), n_others > 0)


def _widths_of_known(sums: Array, counts: Array, own: Array, is_alone: Array) -> Array:
    """From each cluster's ``sums`` (k, m) over the ``counts`` (k, m) pairs that have a distance."""
    xp, n_others = namespace(sums), _of_own(counts, own) - 1
    within = _of_own(sums, own) / xp.clip(n_others, min=1.0)
    is_out = (arange(sums.shape[0], sums)[:, None] == own) | (counts == 0)
    nearest_other = xp.min(xp.where(is_out, xp.inf, sums / xp.clip(counts, min=1.0)), axis=0)
    is_known = (n_others > 0) & (nearest_other < xp.inf)
    widths = _width(within, xp.where(is_known, nearest_other, 0.0), is_known)
    return xp.where(is_known | is_alone, widths, xp.nan)


def _of_own(by_cluster: Array, own: Array) -> Array:
    return namespace(own).take_along_axis(by_cluster, own[None, :], axis=0)[0, :]


def _width(within: Array, nearest_other: Array, has_company: Array) -> Array:
    xp = namespace(within)
    larger = xp.maximum(within, nearest_other)
    return (nearest_other - within) / xp.where(has_company & (larger > 0), larger, xp.inf)

"""Exact nearest neighbours, tile by tile."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvarray._batches import flatten_batch, restore_batch
from mvarray._options import check_count
from mvarray._public import result_class
from mvarray._types import ArrayLike, Data
from mvarray.data._checks.convert import is_scipy_sparse
from mvarray.data._checks.gaps import Gaps, MissingPairwise
from mvarray.data._checks.memory import check_memory
from mvarray.data._rows.omitted import Removed
from mvarray.distance._given import as_given, as_given_sparse
from mvarray.distance._metrics import MetricOrPrecomputed, choose_metric, distance_gaps
from mvarray.distance._peer_options import thread_limit
from mvarray.distance._points import MappedRows, Points, as_points
from mvarray.distance._slips import check_second_rows
from mvarray_backends.arrays import (
    Array,
    DType,
    cast,
    compute_dtype,
    detach,
    from_host,
    index_dtype,
    item_bytes,
    namespace,
    on_accelerator,
    to_host,
)
from mvarray_backends.portable.distances import with_diagonal
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.matrix_tiles import ARRAYS_A_TILE, empty
from mvarray_backends.portable.neighbors import (
    Best,
    by_rows,
    keep_nearest,
    most_rows_kept,
    none_yet,
)
from mvarray_backends.portable.selection import keep_smallest
from mvarray_backends.sparse.csr import row_counts, row_range
from mvarray_backends.tiles import even_spans, tile_bytes

_FEW_COLUMNS = 12


@result_class
class Neighbors(NamedTuple):
    """Each row's nearest neighbours, as ``nearest_neighbors`` finds them. A named tuple.

    Attributes
    ----------
    distances : array (..., n, k)
        The distances to them, the nearest first.
    indices : array (..., n, k)
        Which rows of ``Y`` they are, or of ``X`` without it. −1 stands for none.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [1.0], [5.0], [7.0]]
    >>> distances, indices = mvarray.nearest_neighbors(X)
    >>> distances.round(6).tolist(), indices.tolist()
    ([[1.0], [1.0], [2.0], [2.0]], [[1], [0], [3], [2]])
    """

    distances: Array
    indices: Array


def nearest_neighbors(
    X: Data,
    Y: Data | None = None,
    k: int = 1,
    *,
    metric: MetricOrPrecomputed = "euclidean",
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    w: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
    n_jobs: int | None = None,
    **kwargs: object,
) -> Neighbors:
    """The ``k`` rows of ``Y`` nearest to each row of ``X``, without holding the whole matrix.

    The search is exact: it gives what comparing every pair of rows would.

    Parameters
    ----------
    X : array (..., n, p), file or source of blocks
        Observations, one a row. Leading axes hold independent problems. Under the Euclidean and
        cosine metrics, ``X`` and ``Y`` may be SciPy sparse matrices.
    Y : array (..., m, p), file or source of blocks, optional
        The rows to search. Its batch axes broadcast against those of ``X``. Without it, the
        neighbours are other rows of ``X``: no row is its own neighbour.
    k : int, default 1
        How many to find: at most m, or n − 1 without ``Y``.
    metric : str or callable, default "euclidean"
        A metric of ``pairwise_distances``. With "precomputed", ``X`` (..., n, m) holds the
        distances to the rows of ``Y``, or is square. If it is sparse, only its stored pairs count.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.
    w : array (p,) or (..., p), optional
        The weights of the columns, as for ``pairwise_distances``.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN, as for ``pairwise_distances``. A pair with no distance is never a
        neighbour, and a row that has fewer than ``k`` is filled up with NaN and the index −1.
    n_jobs : int, optional
        The most threads to use, as for ``pairwise_distances``.
    **kwargs : object
        Further arguments of a callable ``metric``.

    Returns
    -------
    Neighbors
        The nearest first. Of equal distances the lower index comes first.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0], [1.0], [5.0], [7.0]]
    >>> mvarray.nearest_neighbors([[4.5]], X, k=2).indices.tolist()
    [[2, 3]]
    """
    check_second_rows(Y, "k")
    k = check_count("k", k)
    gaps = distance_gaps(missing)
    choice = choose_metric(metric, p, V, VI, w=w, keywords=kwargs, precomputed=True, gaps=gaps)
    with thread_limit(n_jobs):
        if choice.name == "precomputed":
            return _among_stored(X, Y, k) if is_scipy_sparse(X) else _among_given(X, Y, k, gaps)
        left, right = as_points(X, Y, choice, keep_bytes=True, sparse=True)
        _check_k(k, (left.n_problems, left.n_rows, (right or left).n_rows), left.raw, Y is None)
        distances, indices = search(left, right, k)
    distances = left.metric.to_data_units(distances, left.result_dtype)
    shape = left.batch_shape
    return Neighbors(restore_batch(distances, shape), restore_batch(indices, shape))


def _check_k(k: int, shape: tuple[int, ...], like: Array, is_square: bool) -> None:
    """For distances of the ``shape`` (..., n, m)."""
    if k > (available := shape[-1] - is_square):
        among = "other rows of X" if is_square else "rows of Y"
        raise ValueError(f"k is {k}, but there are only {available} {among}. Lower k.")
    n_bytes = 2 * 16 * math.prod(shape[:-1]) * k
    check_memory(f"Finding {k:,} neighbours of each row", n_bytes, like, "Lower k.")


def _among_given(X: Data, Y: Data | None, k: int, gaps: Gaps) -> Neighbors:
    array, has_gaps = as_given(X, Y, gaps)
    given, dtype, shape = flatten_batch(detach(array)), compute_dtype(array), array.shape[:-2]
    _check_k(k, tuple(given.shape), given, Y is None)
    (n_problems, n_rows, n_columns), pair_bytes = given.shape, item_bytes(given)
    # Whole rows lie in one piece, and need no merging.
    height = max(1, tile_bytes(given) // (ARRAYS_A_TILE * n_problems * n_columns * pair_bytes))

    def nearest(rows: slice) -> Best:
        tile = cast(given[:, rows, :], dtype)
        own = rows.start if Y is None else None
        return _found(_kept(tile, 0, none_yet(tile, k), own, has_gaps))

    distances, indices = _by_rows(nearest, given, dtype, n_rows, height, k)
    return Neighbors(restore_batch(distances, tuple(shape)), restore_batch(indices, tuple(shape)))


def _among_stored(X: Data, Y: Data | None, k: int) -> Neighbors:
    """A sparse matrix is a graph, as in scikit-learn: what it leaves out is not 0, but unknown."""
    graph = as_given_sparse(X, Y)
    _check_k(k, graph.shape, graph.data, Y is None)

    def nearest(rows: slice) -> Best:
        part = row_range(graph, rows)
        counts, numbers = row_counts(part), np.arange(rows.start, rows.stop)
        is_stored = np.arange(max(1, counts.max())) < counts[:, None]
        tile, columns = np.full(is_stored.shape, np.inf, graph.dtype), np.zeros_like(is_stored, int)
        tile[is_stored], columns[is_stored] = part.data[: part.nnz], part.indices[: part.nnz]
        if Y is None:
            tile[columns == numbers[:, None]] = np.inf
        distances, places = keep_smallest(tile[None], 0, *none_yet(tile[None], k))
        return _found((distances, np.take_along_axis(columns[None], places, axis=2)))

    like, longest = np.empty((1, 0)), max(k, int(row_counts(graph).max()))
    height = max(1, tile_bytes(like) // (ARRAYS_A_TILE * 8 * longest))
    distances, indices = _by_rows(nearest, like, graph.dtype, graph.shape[0], height, k)
    return Neighbors(distances[0], indices[0])


def search(left: Points, right: Points | None, k: int) -> tuple[Array, Array]:
    """Distances (b, n, k), in the units of the mapped rows, and indices (b, n, k)."""
    others, metric = right or left, left.metric
    if metric.missing == "drop" and left.n_problems == 1:
        return _among_complete_rows(left, right, k)
    if metric.needs_tiles:
        return _by_tiles(left, right, k)
    height, width = _part_shape(left, others, k)

    def nearest(rows: slice) -> Best:
        queries = left.mapped(rows)
        best = none_yet(queries.values, k)
        for columns in even_spans(others.n_rows, width):
            points = others.mapped(columns)
            best = keep_nearest(
                queries.values,
                points.values,
                metric.kind,
                *best,
                power=metric.power,
                first_index=columns.start,
                own_index=rows.start if right is None else None,
                directionless=(queries.directionless, points.directionless),
            )
        return best

    return _by_rows(nearest, left.raw, left.dtype, left.n_rows, height, k)


def _by_rows(
    nearest: Callable[[slice], Best], like: Array, dtype: DType, n_rows: int, height: int, k: int
) -> Best:
    def room() -> Best:
        shape = (like.shape[0], n_rows, k)
        return empty(shape, like, dtype), empty(shape, like, index_dtype(like))

    return by_rows(nearest, even_spans(n_rows, height), like, room)


def _by_tiles(left: Points, right: Points | None, k: int) -> Best:
    """From all the distances, of which some may be NaN."""
    others = right or left
    height, width = left.tile_shape(others)

    def nearest(rows: slice) -> Best:
        best = none_yet(cast(left.raw[:, rows, :1], left.dtype), k)
        own = rows.start if right is None else None
        for columns in even_spans(others.n_rows, width):
            best = _kept(left.tile(rows, others, columns), columns.start, best, own, True)
        return _found(best)

    height = min(height, most_rows_kept(left.raw, k))
    return _by_rows(nearest, left.raw, left.dtype, left.n_rows, height, k)


def _kept(tile: Array, first_column: int, best: Best, own: int | None, has_gaps: bool) -> Best:
    """``keep_smallest``, but for NaN and for the rows' own columns, which count from ``own``."""
    xp = namespace(tile)
    if has_gaps:
        tile = xp.where(xp.isnan(tile), xp.inf, tile)
    if own is not None:
        tile = with_diagonal(tile, own - first_column, math.inf)
    return keep_smallest(tile, first_column, *best)


def _found(best: Best) -> Best:
    """``best`` with NaN and −1 where a row has too few neighbours."""
    xp = namespace(best[0])
    is_found = best[0] < xp.inf
    return xp.where(is_found, best[0], xp.nan), xp.where(is_found, best[1], -1)


class _CompleteRows(Points):
    """One problem's rows that have no gap, picked out a part at a time."""

    def __init__(self, points: Points) -> None:
        super().__init__(points.raw, points.metric.for_complete_rows(), points.result_dtype)
        self.mask = to_host(points.usable)[0]
        self.places = from_host(np.flatnonzero(self.mask), self.raw)
        self.n_rows, self.is_cached = self.places.shape[0], False

    def _map(self, span: slice) -> MappedRows:
        rows = take_rows(self.raw, self.places[None, span])
        return MappedRows(*self.metric.map_rows(rows, self.dtype))


def _among_complete_rows(left: Points, right: Points | None, k: int) -> Best:
    """By the searches that rule most pairs out, which tiles cannot."""
    xp, queries = namespace(left.raw), _CompleteRows(left)
    points = queries if right is None else _CompleteRows(right)
    if queries.n_rows == 0 or k > points.n_rows - (right is None):
        return _by_tiles(left, right, k)
    distances, indices = search(queries, None if right is None else points, k)
    indices = xp.reshape(xp.take(points.places, xp.reshape(indices, (-1,))), (-1, k))
    put_back = Removed(lambda: queries.mask).put_back
    return put_back(distances[0, ...], math.nan)[None, ...], put_back(indices, -1)[None, ...]


def _part_shape(left: Points, others: Points, k: int) -> tuple[int, int]:
    """The primitive cuts its own tiles, and a search by bytes gains from larger parts."""
    most_rows, most_points = (
        min(left.rows_at_once, most_rows_kept(left.raw, k)),
        others.rows_at_once,
    )
    if left.n_rows <= most_rows and others.n_rows <= most_points:
        return left.n_rows, others.n_rows
    height, width = left.tile_shape(others)
    if left.n_columns <= _FEW_COLUMNS and not on_accelerator(left.raw):
        # Each part would build a k-d tree of its own.
        height = left.n_rows if left.is_cached else max(height, left.rows_at_once)
        width = others.n_rows if others.is_cached else width
    return max(height, most_rows), max(width, most_points)

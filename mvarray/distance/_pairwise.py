"""Distance matrices, whole or a band of rows at a time."""

from collections.abc import Iterator
from typing import NamedTuple

from mvarray._batches import restore_batch
from mvarray._options import check_count
from mvarray._public import result_class
from mvarray._types import ArrayLike, Data
from mvarray.data._checks.gaps import MissingPairwise
from mvarray.data._checks.memory import check_memory
from mvarray.distance._metrics import MetricName, choose_metric, distance_gaps
from mvarray.distance._points import Points, as_points
from mvarray.distance._slips import check_second_rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, item_bytes
from mvarray_backends.portable.matrix_tiles import mirror_upper, put, working_bytes
from mvarray_backends.tiles import spans


@result_class
class DistanceBlock(NamedTuple):
    """Consecutive rows of a distance matrix, as ``distance_blocks`` yields them. A named tuple.

    Attributes
    ----------
    rows : slice
        Which rows of ``X`` these are.
    distances : array (..., rows, m)
        Their distances to every row of ``Y``, or of ``X`` without it.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0, 0.0], [3.0, 4.0], [6.0, 8.0]]
    >>> first = next(mvarray.distance_blocks(X, block_rows=2))
    >>> first.rows, first.distances.shape
    (slice(0, 2, None), (2, 3))
    """

    rows: slice
    distances: Array


def pairwise_distances(
    X: Data,
    Y: Data | None = None,
    metric: MetricName = "euclidean",
    *,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
) -> Array:
    """The distance from each row of ``X`` to each row of ``Y``.

    Parameters
    ----------
    X : array (..., n, p), file or source of blocks
        Observations, one a row. Leading axes hold independent problems. Under the Euclidean and
        cosine metrics, ``X`` and ``Y`` may be SciPy sparse matrices.
    Y : array (..., m, p), file or source of blocks, optional
        Its batch axes broadcast against those of ``X``. Without it, the distances are among the
        rows of ``X``: bitwise symmetric, with a zero diagonal.
    metric : str, default "euclidean"
        "euclidean" (or "l2"), "sqeuclidean", "cosine", "correlation", "manhattan" (or "cityblock"
        or "l1"), "chebyshev", "minkowski", "seuclidean", "mahalanobis", "hamming" or "jaccard". A
        row of zeros under cosine, or a constant row under correlation, is at 1 from every other.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". The default is those of the rows of ``X`` and ``Y``
        together, with one less than their number as the divisor.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis", by default estimated from the same rows.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN. With "drop", all distances of an incomplete row are NaN. With
        "pairwise", two rows are compared on the coordinates that both have, and a sum over those is
        scaled by p over their count. A pair that shares none is NaN.
        It does not serve "mahalanobis".

    Returns
    -------
    array (..., n, m)
        Under PyTorch it carries gradients, which are zero where the distance is.

    Raises
    ------
    MemoryError
        Before any work, if the result exceeds the free memory. It is also a ``ValueError``.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0, 0.0], [3.0, 4.0], [6.0, 8.0]]
    >>> mvarray.pairwise_distances(X).round(6).tolist()
    [[0.0, 5.0, 10.0], [5.0, 0.0, 5.0], [10.0, 5.0, 0.0]]
    >>> mvarray.pairwise_distances(X, [[1.0, 1.0]], "manhattan").tolist()
    [[2.0], [5.0], [12.0]]
    >>> mvarray.pairwise_distances(X, [[1.0, float("nan")]], "l1", missing="pairwise").tolist()
    [[2.0], [4.0], [10.0]]
    """
    check_second_rows(Y)
    choice = choose_metric(metric, p, V, VI, gaps=distance_gaps(missing))
    left, right = as_points(
        X, None if Y is X else Y, choice, keep_gradients=True, keep_bytes=True, sparse=True
    )
    n_right = (right or left).n_rows
    check_memory(
        f"The {left.n_rows:,}×{n_right:,} distance matrix",
        left.n_problems * left.n_rows * n_right * item_bytes(left.raw, left.result_dtype),
        left.raw,
        "Use distance_blocks to go through it block by block, or nearest_neighbors.",
    )
    return restore_batch(left.matrix(right), left.batch_shape)


def distance_blocks(
    X: Data,
    Y: Data | None = None,
    metric: MetricName = "euclidean",
    *,
    block_rows: int | None = None,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    missing: MissingPairwise = "raise",
) -> Iterator[DistanceBlock]:
    """Go through the matrix of ``pairwise_distances`` a band of rows at a time, from the top.

    The arguments are checked at once, and each band is computed when it is asked for.

    Parameters
    ----------
    X : array (..., n, p), file or source of blocks
        Observations, one a row. Leading axes hold independent problems. Under the Euclidean and
        cosine metrics, ``X`` and ``Y`` may be SciPy sparse matrices.
    Y : array (..., m, p), file or source of blocks, optional
        The rows to measure to. The default is ``X``.
    metric : str, default "euclidean"
        A metric of ``pairwise_distances``.
    block_rows : int, optional
        Rows in each band. The default is as many as fit an eighth of the working memory.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". By default they are estimated from the data.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis". By default it is estimated from the data.
    missing : "raise", "drop" or "pairwise", default "raise"
        What to do about NaN, as for ``pairwise_distances``.

    Yields
    ------
    DistanceBlock
        A slice of the rows of ``X``, and their distances in a new array.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0, 0.0], [3.0, 4.0], [6.0, 8.0]]
    >>> for rows, distances in mvarray.distance_blocks(X, block_rows=2):
    ...     print(rows.start, distances.round(6).tolist())
    0 [[0.0, 5.0, 10.0], [5.0, 0.0, 5.0]]
    2 [[10.0, 5.0, 0.0]]
    """
    check_second_rows(Y, "block_rows")
    choice = choose_metric(metric, p, V, VI, gaps=distance_gaps(missing))
    left, right = as_points(
        X, None if Y is X else Y, choice, keep_gradients=True, keep_bytes=True, sparse=True
    )
    row_bytes = left.n_problems * (right or left).n_rows * item_bytes(left.raw, left.result_dtype)
    if block_rows is None:
        height = working_bytes(left.raw) // (8 * row_bytes)
    else:
        height = min(check_count("block_rows", block_rows), left.n_rows)
        check_memory("One block", height * row_bytes, left.raw, "Lower block_rows.")
    chosen = settings.current()

    def block(span: slice) -> DistanceBlock:
        with settings.using(chosen):  # the caller may have left its config block by now
            return DistanceBlock(span, restore_batch(band(left, right, span), left.batch_shape))

    return map(block, spans(left.n_rows, height))


def band(left: Points, right: Points | None, span: slice, *, in_data_units: bool = True) -> Array:
    """The rows ``span`` (b, rows, m) of ``left.matrix(right)``."""
    if right is None and span.stop - span.start == left.n_rows:
        return left.matrix(None, in_data_units=in_data_units)
    some = left.rows(span)
    distances = some.matrix(right or left, in_data_units=in_data_units)
    if right is not None:
        return distances
    return put(distances, (..., span), some.with_own_distances(mirror_upper(distances[..., span])))

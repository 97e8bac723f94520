"""Distance matrices, whole or block by block."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from mvarray._batches import restore_batch
from mvarray._options import check_count
from mvarray._public import result_class
from mvarray.distance._metrics import choose_metric
from mvarray.distance._points import Points, as_points
from mvarray.distance._room import check_room
from mvarray_backends import settings
from mvarray_backends.arrays import Array, item_bytes
from mvarray_backends.portable.matrix_tiles import mirror_upper, put
from mvarray_backends.tiles import spans


@result_class
class DistanceBlock(NamedTuple):
    """Consecutive rows of a distance matrix."""

    rows: slice
    """Which rows of ``X`` these are."""
    distances: Array
    """(..., rows, m)"""


def pairwise_distances(
    X: Any,
    Y: Any = None,
    metric: str = "euclidean",
    *,
    p: float | None = None,
    V: Any = None,
    VI: Any = None,
) -> Array:
    """The distance from each row of ``X`` to each row of ``Y``.

    Parameters
    ----------
    X : array (..., n, p)
    Y : array (..., m, p), optional
        Its batch axes broadcast against those of ``X``. Without it, the distances are among the
        rows of ``X``: bitwise symmetric, with a zero diagonal.
    metric : str
        "euclidean", "sqeuclidean", "cosine", "correlation", "manhattan" (or "cityblock"),
        "chebyshev", "minkowski", "seuclidean", "mahalanobis", "hamming" or "jaccard". A row of
        zeros under cosine, or a constant row under correlation, is at 1 from every other row.
    p : float, optional
        The power of "minkowski": above 0, or infinity. The default is 2.
    V : array (p,) or (..., p), optional
        The variances for "seuclidean". The default is those of the rows of ``X`` and ``Y``.
    VI : array (p, p) or (..., p, p), optional
        The inverse covariance for "mahalanobis", with the same default.

    Returns
    -------
    array (..., n, m)
        Under PyTorch it carries gradients, which are zero where the distance is.
    """
    choice = choose_metric(metric, p, V, VI)
    left, right = as_points(X, None if Y is X else Y, choice, keep_gradients=True)
    n_right = (right or left).n_rows
    check_room(
        f"The {left.n_rows:,}×{n_right:,} distance matrix",
        left.n_problems * left.n_rows * n_right * item_bytes(left.raw, left.result_dtype),
        left.raw,
        "Use distance_blocks to go through it block by block, or nearest_neighbors.",
    )
    return restore_batch(left.matrix(right), left.batch_shape)


def distance_blocks(
    X: Any,
    Y: Any = None,
    metric: str = "euclidean",
    *,
    block_rows: int | None = None,
    p: float | None = None,
    V: Any = None,
    VI: Any = None,
) -> Iterator[DistanceBlock]:
    """Go through the matrix of ``pairwise_distances`` from top to bottom, never holding it all.

    Parameters
    ----------
    X, Y, metric, p, V, VI
        As for ``pairwise_distances``. They are checked at once, before the first block.
    block_rows : int, optional
        Rows in each block. The default is as many as fit an eighth of the working memory.

    Yields
    ------
    DistanceBlock
        ``rows``, a slice, and ``distances`` (..., rows, m), a new array each time.
    """
    choice = choose_metric(metric, p, V, VI)
    left, right = as_points(X, None if Y is X else Y, choice, keep_gradients=True)
    row_bytes = left.n_problems * (right or left).n_rows * item_bytes(left.raw, left.result_dtype)
    if block_rows is None:
        height = settings.working_bytes() // (8 * row_bytes)
    else:
        height = min(check_count("block_rows", block_rows), left.n_rows)
        check_room("One block", height * row_bytes, left.raw, "Lower block_rows.")
    chosen = settings.current()

    def block(span: slice) -> DistanceBlock:
        with settings.using(chosen):  # the caller may have left its config block by now
            return DistanceBlock(span, restore_batch(strip(left, right, span), left.batch_shape))

    return map(block, spans(left.n_rows, height))


def strip(left: Points, right: Points | None, span: slice, *, restore: bool = True) -> Array:
    """The rows ``span`` (b, rows, m) of ``left.matrix(right)``."""
    if right is None and span.stop - span.start == left.n_rows:
        return left.matrix(None, restore=restore)
    distances = left.rows(span).matrix(right or left, restore=restore)
    if right is not None:
        return distances
    return put(distances, (..., span), mirror_upper(distances[..., span]))

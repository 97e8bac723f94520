"""Exact nearest neighbours, block by block."""

from typing import Any, NamedTuple

from mvarray._batches import restore_batch
from mvarray._options import check_count
from mvarray._public import result_class
from mvarray.distance._metrics import choose_metric
from mvarray.distance._points import Points, as_points, between
from mvarray.distance._room import check_room
from mvarray_backends.arrays import Array, arange, full, index_dtype, join, namespace
from mvarray_backends.portable.selection import keep_smallest
from mvarray_backends.tiles import spans


@result_class
class Neighbors(NamedTuple):
    """Each row's nearest neighbours, the nearest first."""

    distances: Array
    """(..., n, k)"""
    indices: Array
    """(..., n, k): rows of ``Y``, or of ``X`` without it."""


def nearest_neighbors(
    X: Any,
    Y: Any = None,
    k: int = 1,
    *,
    metric: str = "euclidean",
    p: float | None = None,
    V: Any = None,
    VI: Any = None,
) -> Neighbors:
    """The ``k`` rows of ``Y`` nearest to each row of ``X``, without holding the whole matrix.

    Parameters
    ----------
    X : array (..., n, p)
    Y : array (..., m, p), optional
        Without it, the neighbours are other rows of ``X``: no row is its own neighbour.
    k : int
    metric, p, V, VI
        As for ``pairwise_distances``.

    Returns
    -------
    Neighbors
        ``distances`` and ``indices``, both (..., n, k). Of equal distances the lower index
        comes first.
    """
    k = check_count("k", k)
    left, right = as_points(X, Y, choose_metric(metric, p, V, VI))
    available = left.n_rows - 1 if right is None else right.n_rows
    if k > available:
        among = "other rows of X" if right is None else "rows of Y"
        raise ValueError(f"k is {k}, but there are only {available} {among}. Lower k.")
    n_bytes = 2 * 16 * left.n_problems * left.n_rows * k
    check_room(f"Finding {k:,} neighbours of each row", n_bytes, left.raw, "Lower k.")
    distances, indices = search(left, right, k)
    distances = left.metric.to_data_units(distances, left.result_dtype)
    return Neighbors(*(restore_batch(x, left.batch_shape) for x in (distances, indices)))


def search(left: Points, right: Points | None, k: int) -> tuple[Array, Array]:
    """Distances (b, n, k), in the units of the mapped rows, and indices (b, n, k)."""
    like, others = left.raw, right or left
    xp = namespace(like)
    height, width = left.tile_shape(others)
    found = []
    for rows in spans(left.n_rows, height):
        queries, shape = left.part(rows), (left.n_problems, rows.stop - rows.start, k)
        best = full(shape, xp.inf, like, left.dtype), full(shape, 0, like, index_dtype(like))
        for columns in spans(others.n_rows, width):
            block = between(left.metric, queries, others.part(columns))
            if right is None and rows.start < columns.stop and columns.start < rows.stop:
                own = arange(shape[1], like)[:, None] + (rows.start - columns.start)
                block = xp.where(own == arange(block.shape[2], like), xp.inf, block)
            best = keep_smallest(block, columns.start, *best)
        found.append(best)
    distances, indices = (join(list(parts), axis=1) for parts in zip(*found, strict=True))
    return distances, indices

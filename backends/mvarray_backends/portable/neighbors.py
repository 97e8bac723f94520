"""The nearest points of each row, with no matrix of all their distances."""

from mvarray_backends.arrays import Array, full, index_dtype, item_bytes, join
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.distances import distance_matrix, with_diagonal, with_directionless
from mvarray_backends.portable.matrix_tiles import block_shape
from mvarray_backends.portable.selection import keep_smallest
from mvarray_backends.tiles import spans


def none_yet(like: Array, count: int) -> tuple[Array, Array]:
    """The first ``values`` and ``indices`` of ``keep_nearest``, for the rows ``like`` (b, n, p)."""
    shape = (*like.shape[:2], count)
    return full(shape, float("inf"), like), full(shape, 0, like, index_dtype(like))


@primitive
def keep_nearest(
    X: Array,
    Y: Array,
    kind: str,
    values: Array,
    indices: Array,
    *,
    power: float = 2.0,
    first_index: int = 0,
    own_index: int | None = None,
    directionless: tuple[Array | None, Array | None] = (None, None),
) -> tuple[Array, Array]:
    """Merge the points ``Y`` (b, m, p) into the nearest of each row of ``X`` (b, n, p).

    ``kind`` and ``power`` are as in ``distance_matrix``, and ``values`` and ``indices`` (b, n, k)
    as in ``keep_smallest``. The points count from ``first_index``. If the rows are among them, they
    count from ``own_index``, and none meets itself. ``directionless`` may hold masks of the rows
    and of the points that are at 1 from all others.
    """
    height, width = block_shape(X.shape[1], Y.shape[1], X.shape[0] * item_bytes(X), X)
    found = []
    for rows in spans(X.shape[1], height):
        # Copies, so that a call which runs out of memory can be made again.
        best = values[:, rows, :] + 0, indices[:, rows, :] + 0
        for columns in spans(Y.shape[1], width):
            tile = distance_matrix(X[:, rows, :], Y[:, columns, :], kind, power)
            masks = zip(directionless, (rows, columns), strict=True)
            tile = with_directionless(tile, *(x if x is None else x[:, span] for x, span in masks))
            if own_index is not None:
                offset = own_index + rows.start - first_index - columns.start
                tile = with_diagonal(tile, offset, float("inf"))
            best = keep_smallest(tile, first_index + columns.start, *best)
        found.append(best)
    values, indices = (join(list(parts), axis=1) for parts in zip(*found, strict=True))
    return values, indices

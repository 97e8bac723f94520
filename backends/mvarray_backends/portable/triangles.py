"""Between square matrices and the condensed vectors of their upper triangles."""

from mvarray_backends.arrays import Array, DType, arange, cast, namespace
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.matrix_tiles import empty, put
from mvarray_backends.tiles import tiles


def row_start(row: Array, n: int) -> Array:
    """Where the pairs (row, row + 1) and onwards begin in the condensed vector of ``n`` objects."""
    return row * (2 * n - row - 1) // 2


@primitive
def upper_triangle(tile: Array) -> Array:
    """The entries right of the diagonal of ``tile`` (b, t, m), t ≤ m, row by row."""
    xp = namespace(tile)
    n_problems, height, width = tile.shape
    starts = row_start(arange(height, tile), width)
    entries = arange(row_start(height, width), tile)
    rows = xp.searchsorted(starts, entries, side="right") - 1
    places = entries - xp.take(starts, rows) + rows * (width + 1) + 1
    return xp.take(xp.reshape(tile, (n_problems, height * width)), places, axis=1)


@primitive
def expand_condensed(condensed: Array, n: int, margin: int = 0, widen: bool = False) -> Array:
    """The square matrices (b, n, n) of ``condensed`` (b, n(n − 1)/2), as float64 if ``widen``.

    They get ``margin`` further rows and columns, which are not filled.
    """
    xp = namespace(condensed)
    n_problems = condensed.shape[0]
    dtype: DType = xp.float64 if widen else condensed.dtype
    out = empty((n_problems, n + margin, n + margin), condensed, dtype)
    columns = arange(n, condensed)
    for span in tiles(n, 8 * n * (4 + 2 * n_problems), condensed):
        rows = columns[span, None]
        low, high = xp.minimum(rows, columns), xp.maximum(rows, columns)
        places = xp.where(low < high, row_start(low, n) + high - low - 1, 0)
        tile = cast(xp.take(condensed, xp.reshape(places, (-1,)), axis=1), dtype)
        tile = xp.reshape(tile, (n_problems, *places.shape))
        out = put(out, (..., span, slice(0, n)), xp.where(low < high, tile, xp.zeros_like(tile)))
    return out

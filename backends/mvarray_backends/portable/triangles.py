"""Between square matrices and the condensed vectors of their upper triangles."""

from collections.abc import Callable

from mvarray_backends.arrays import (
    Array,
    DType,
    arange,
    cast,
    compute_dtype,
    namespace,
    on_accelerator,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.distances import distance_matrix
from mvarray_backends.portable.matrix_tiles import empty, put, working_bytes
from mvarray_backends.tiles import spans, tiles

_LEAST_BANDS, _LEAST_BAND_ROWS = 16, 128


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


def condense(
    band: Callable[[slice], Array], n: int, like: Array, dtype: DType, out: Array | None = None
) -> Array:
    """Condensed vectors for the b problems of ``like``, in ``out`` if that is given.

    ``band(span)`` gives the distances (b, rows, n − start) of some rows to those and later ones.
    """
    n_problems = like.shape[0]
    out = empty((n_problems, n * (n - 1) // 2), like, dtype) if out is None else out
    row_bytes = 8 * n * (6 + 3 * n_problems)  # with the indices that condense a band
    height = working_bytes(like) // row_bytes
    if not on_accelerator(like):  # a low band has few pairs below the diagonal to throw away
        height = min(height, max(_LEAST_BAND_ROWS, n // _LEAST_BANDS))
    for span in spans(n, height):
        pairs = slice(row_start(span.start, n), row_start(span.stop, n))
        if pairs.start < pairs.stop:
            out = put(out, (..., pairs), upper_triangle(cast(band(span), dtype)))
    return out


@primitive
def condensed_distances(
    X: Array, kind: str, power: float = 2.0, weights: Array | None = None
) -> Array:
    """The upper triangle (b, n(n − 1)/2) of ``distance_matrix`` among the rows of ``X``."""
    n = X.shape[1]

    def band(span: slice) -> Array:
        rest = None if span.stop == n else X[:, span.start :, :]
        return distance_matrix(X[:, span, :], rest, kind, power, 0, weights)

    return condense(band, n, X, compute_dtype(X))


def rescaled(distances: Array, scale: float, squared: bool) -> Array:
    """``distances`` times the power of two ``scale``, and then perhaps squared."""
    distances = distances if scale == 1 else distances * scale
    return distances * distances if squared else distances


@primitive
def expand_condensed(
    condensed: Array,
    n: int,
    margin: int = 0,
    widen: bool = False,
    scale: float = 1.0,
    squared: bool = False,
) -> Array:
    """The square matrices (b, n, n) of ``condensed`` (b, n(n − 1)/2), as float64 if ``widen``.

    They are ``rescaled``, and get ``margin`` further rows and columns, which are not filled.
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
        tile = rescaled(xp.reshape(tile, (n_problems, *places.shape)), scale, squared)
        out = put(out, (..., span, slice(0, n)), xp.where(low < high, tile, xp.zeros_like(tile)))
    return out

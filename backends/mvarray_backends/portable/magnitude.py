"""The sizes of numbers and of rows."""

from mvarray_backends.arrays import Array, compute_dtype, full, item_bytes, join, namespace
from mvarray_backends.dispatch import primitive
from mvarray_backends.tiles import read_rows, tiles


@primitive
def largest_magnitude(X: Array) -> Array:
    """The largest absolute value (b,) of each problem in ``X`` (b, n, p).

    It is not finite if any entry is not.
    """
    xp = namespace(X)
    n_problems, n_rows, n_columns = X.shape
    largest = full((n_problems,), 0, X)
    for span in tiles(n_rows, 2 * n_problems * n_columns * item_bytes(X), X):
        largest = xp.maximum(largest, xp.max(xp.abs(read_rows(X, span)), axis=(1, 2)))
    return largest


@primitive
def inverse_row_norms(X: Array) -> Array:
    """One over the length of each row of ``X`` (b, n, p), and 0 for a row of zeros.

    A row whose entries are all subnormal counts as zeros, as its factor would overflow.
    """
    xp = namespace(X)
    n_problems, n_rows, n_columns = X.shape
    tiny = float(xp.finfo(compute_dtype(X)).smallest_normal)
    parts = []
    for span in tiles(n_rows, 3 * n_problems * n_columns * item_bytes(X), X):
        rows = read_rows(X, span)
        # Dividing by the largest entry first keeps the squares within range.
        largest = xp.max(xp.abs(rows), axis=2)
        usable = largest >= tiny
        largest = xp.where(usable, largest, 1.0)
        rows = rows / largest[..., None]
        length = xp.sqrt(xp.where(usable, xp.sum(rows * rows, axis=2), 1.0))
        parts.append(xp.where(usable, 1 / length / largest, 0.0))
    return join(parts, axis=1)

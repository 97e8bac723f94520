"""Linear scores of rows."""

from mvarray_backends.arrays import Array, cast, join, widest_float
from mvarray_backends.dispatch import primitive
from mvarray_backends.tiles import read_rows, tiles


@primitive
def project_rows(X: Array, origin: Array | None, weights: Array, shift: Array) -> Array:
    """(x − origin) @ weights − shift (b, n, k), for each row of ``X`` (b, n, p).

    ``origin`` (b, 1, p), ``weights`` (b, p, k) and ``shift`` (b, 1, k) are of the compute type.
    """
    n_problems, n_rows, n_columns = X.shape
    found = []
    for span in tiles(n_rows, 16 * n_problems * n_columns, X):
        rows = read_rows(X, span)
        found.append((rows if origin is None else rows - origin) @ weights - shift)
    return join(found, axis=1)


@primitive
def score_weighted_sums(X: Array, origin: Array | None, vectors: Array, shift: Array) -> Array:
    """The sums (b, m, p) of s y in the widest float, for y = x − origin and s = v·y − shift.

    ``origin`` (b, 1, p), the ``vectors`` v (b, m, p) and ``shift`` (b, m, 1) set the type of s.
    """
    n_problems, n_rows, n_columns = X.shape
    sums: Array = 0
    for span in tiles(n_rows, 8 * n_problems * n_columns, X):
        y = cast(X[:, span, :], vectors.dtype)
        y = y if origin is None else y - origin
        sums = sums + cast(((y @ vectors.mT).mT - shift) @ y, widest_float(X))
    return sums

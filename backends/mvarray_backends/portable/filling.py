"""Distances that go into an array which exists already."""

from mvarray_backends.arrays import Array, item_bytes
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.distances import distance_matrix
from mvarray_backends.portable.matrix_tiles import block_shape, fill_by_tiles
from mvarray_backends.portable.triangles import condense


@primitive
def write_distances(
    X: Array, Y: Array | None, out: Array, kind: str, power: float, weights: Array | None
) -> Array:
    """``distance_matrix`` in the contiguous ``out`` (b, n, m), which has the result's type.

    Without ``Y``, ``out`` may also be the condensed vectors (b, n(n − 1)/2).
    """
    others = X if Y is None else Y
    n, m = X.shape[1], others.shape[1]

    def tile(rows: slice, columns: slice) -> Array:
        return distance_matrix(X[:, rows, :], others[:, columns, :], kind, power, 0, weights)

    if out.ndim == 2:
        return condense(lambda span: tile(span, slice(span.start, n)), n, X, out.dtype, out)
    size = block_shape(n, m, X.shape[0] * item_bytes(out), X)
    return fill_by_tiles(out, tile, (n, m), size, symmetric=Y is None)

"""Matrices of distances between sparse rows, of the kinds that products give."""

import numpy as np

from mvarray_backends.portable.matrix_tiles import block_shape, fill_by_tiles
from mvarray_backends.sparse.euclidean import distances_between
from mvarray_backends.sparse.values import SparseValues


def distance_matrix(
    X: SparseValues,
    Y: SparseValues | None,
    kind: str,
    power: float = 2.0,
    margin: int = 0,
    weights: None = None,
) -> np.ndarray:
    others = X if Y is None else Y
    counts = X.shape[1], others.shape[1]

    def tile(left: slice, right: slice) -> np.ndarray:
        return distances_between(X[:, left, :], others[:, right, :], kind)

    size = block_shape(*counts, 8, X)
    if Y is not None and margin == 0 and size == counts:
        return tile(slice(None), slice(None))
    out = np.empty((1, counts[0] + margin, counts[1] + margin), X.dtype)
    return fill_by_tiles(out, tile, counts, size, symmetric=Y is None)

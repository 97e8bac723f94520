"""A given matrix of distances that is sparse. An entry that is not stored is a distance of 0."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mvarray._magnitudes import safe_scale
from mvarray.data._checks.sparse import as_sparse_values
from mvarray.distance._precomputed import as_square, check_distance_matrix
from mvarray.metrics._labels import Clustering
from mvarray_backends.sparse.csr import Csr, per_entry, row_range, with_data
from mvarray_backends.sparse.values import stand_in
from mvarray_backends.tiles import tiles

_SAMPLE_SIZE = 24
_MOST_DENSE_CLUSTERS = 10  # up to here, a product with their dense indicators is quicker


class SparseDistances:
    """Held to the laws of a dense matrix, at a cost that follows the non-zeros."""

    def __init__(self, X: Any) -> None:
        values, largest = as_sparse_values(X)
        self.like, given = stand_in(values), values.matrix
        if given.shape[0] != given.shape[1]:
            as_square(self.like[0])  # it has the words for that
        data = given.data.astype(np.float64, copy=False)
        scale = safe_scale(largest, data)[0]
        self._matrix = with_data(given, data if scale == 1 else data * scale)
        diagonal, asymmetry = given.diagonal(), _asymmetry(self._matrix)
        if not (diagonal.any() or asymmetry.any() or data.min(initial=0) < 0):
            return
        telling = _telling_objects(self._matrix, diagonal, int(asymmetry.argmax()))
        some = given[telling][:, telling].toarray()[None]
        if check_distance_matrix(some, largest, "X", (), signed=False):
            # What rounding has left on the diagonal or below 0 stands for 0.
            is_between = per_entry(given, np.arange(len(diagonal))) != given.indices
            self._matrix = with_data(given, np.maximum(self._matrix.data, 0) * is_between)

    def sums(self, rows: np.ndarray, clustering: Clustering) -> Iterator[tuple[slice, np.ndarray]]:
        """For spans of the ascending ``rows``, their summed distances (k, m) to each cluster."""
        n, k = len(rows), len(clustering.sizes)
        matrix = self._matrix if n == self._matrix.shape[0] else self._matrix[rows][:, rows]
        places = (x.astype(matrix.indices.dtype) for x in (clustering.labels, np.arange(n + 1)))
        members = type(matrix)((np.ones(n), *places), shape=(n, k))
        if is_dense := k <= _MOST_DENSE_CLUSTERS:
            members = members.toarray()
        for span in tiles(n, 64 * k, self.like):
            sums = row_range(matrix, span) @ members
            yield span, (sums if is_dense else sums.toarray()).T


def _asymmetry(matrix: Csr) -> np.ndarray:
    """How far (n,) each row is from its column, in a product with irregular weights.

    Forming the transpose would outlast the score.
    """
    probe = 2 + np.sin(np.arange(matrix.shape[0]))
    return np.abs(matrix @ probe - matrix.T @ probe)


def _telling_objects(matrix: Csr, diagonal: np.ndarray, worst: int) -> np.ndarray:
    """Those of a worst entry for each law of distances, and some that show the usual rounding.

    ``worst`` is the row that is farthest from its column.
    """
    n = len(diagonal)
    objects = [*range(0, n, -(-n // _SAMPLE_SIZE)), np.abs(diagonal).argmax()]
    for entry in (matrix.data.argmin(), matrix.data.argmax()) if matrix.nnz else ():
        objects += [np.searchsorted(matrix.indptr, entry, "right") - 1, matrix.indices[entry]]
    row, column = row_range(matrix, slice(worst, worst + 1)), matrix @ (np.arange(n) == worst)
    return np.unique([*objects, worst, np.abs(row.toarray()[0] - column).argmax()])

"""Sparse rows less a point, for products that never form the difference."""

from typing import NamedTuple, Self

import numpy as np

from mvarray_backends.sparse.csr import Csr, per_entry, row_counts, row_range, sums_at, with_data
from mvarray_backends.sparse.values import SparseValues
from mvarray_backends.tiles import tiles

_FAR_SHARE = 16 / 17  # of the mean square, for a mean of four deviations
# BLAS does about so many products of a dense tile in the time of one of two sparse entries.
_DENSE_SPEEDUP = 200


class Centered(NamedTuple):
    """The float64 matrix Z (n, p) that is ``matrix`` less ``shift`` (p,) in every row.

    Where a column's mean is within a few deviations of 0, as it is if many entries are zeros,
    its shift can wait until after a product. Others would cancel, and are centred in ``matrix``.
    """

    matrix: Csr
    shift: np.ndarray

    @classmethod
    def of(
        cls,
        X: SparseValues,
        weights: np.ndarray | None,
        origin: np.ndarray,
        offset: np.ndarray | None = None,
        scale: np.ndarray | None = None,
        is_far: np.ndarray | None = None,
    ) -> Self:
        """x × scale − origin − offset, which are (p,). A row of no weight (n,) counts as zeros.

        If the point is not the mean of these very rows, ``is_far`` (p,) must say where it is far.
        """
        matrix, (_, n_rows, n_columns) = X.matrix, X.shape
        origin, data = origin.astype(np.float64), matrix.data.astype(np.float64)
        offset = np.zeros(n_columns) if offset is None else offset
        of_entries = None if weights is None else per_entry(matrix, weights)
        if of_entries is not None:
            data[of_entries == 0] = 0
        if scale is not None:
            data = _times_columns(data, scale, matrix)
        if is_far is None:
            total = n_rows if weights is None else weights.sum(dtype=np.float64)
            squares = data * data if of_entries is None else data * data * of_entries
            squares = sums_at(matrix.indices, squares, n_columns) / total
            is_far = (origin + offset) ** 2 > _FAR_SHARE * squares
        matrix = with_data(matrix, data)
        if (far := np.flatnonzero(is_far)).size:
            values = matrix[:, far].toarray() - origin[far] - offset[far]
            if weights is not None:
                values[weights == 0] = 0
            data[is_far.take(matrix.indices)] = 0
            arrays = values.ravel(), np.tile(far, n_rows), np.arange(n_rows + 1) * len(far)
            matrix = matrix + type(matrix)(arrays, shape=matrix.shape)
        return cls(matrix, np.where(is_far, 0.0, origin + offset))

    def scaled(self, factors: np.ndarray) -> "Centered":
        """With the columns times ``factors`` (p,), of which 0 is only for a column of zeros."""
        data = _times_columns(self.matrix.data, np.where(factors == 0, 1, factors), self.matrix)
        return Centered(with_data(self.matrix, data), self.shift * factors)

    def times(self, right: np.ndarray) -> np.ndarray:
        """Z @ right, for (p, m)."""
        return self.matrix @ right - self.shift @ right

    def transposed_times(self, right: np.ndarray) -> np.ndarray:
        """Zᵀ @ right, for (n, m)."""
        product = np.outer(right.sum(axis=0), self.shift)  # NumPy is slow over a short last axis
        return np.subtract((self.matrix.T @ right).T, product, out=product).T

    def row_products(self) -> np.ndarray:
        """Z Zᵀ (n, n)."""
        along = self.matrix @ self.shift - self.shift @ self.shift / 2
        return (self.matrix @ self.matrix.T).toarray() - (along[:, None] + along)

    def column_products(self, weights: np.ndarray, *, diagonal: bool) -> np.ndarray:
        """The sum of z zᵀ (p, p), or its diagonal, over the rows with their ``weights`` (n,)."""
        matrix, shift = self
        along = weights @ matrix - weights.sum() * shift / 2
        if diagonal:
            return weights @ with_data(matrix, matrix.data**2) - 2 * along * shift
        weighted = with_data(matrix, matrix.data * per_entry(matrix, np.sqrt(weights)))
        products = _column_products(weighted)
        products -= np.outer(2 * along, shift)
        return (products + products.T) / 2


def _times_columns(data: np.ndarray, factors: np.ndarray, matrix: Csr) -> np.ndarray:
    return data if (factors == 1).all() else data * factors.take(matrix.indices)


def has_few_pairs(matrix: Csr) -> bool:
    """Whether the pairs of entries in each row cost less to multiply than dense tiles do."""
    pairs = np.square(row_counts(matrix), dtype=np.float64).mean()
    return bool(_DENSE_SPEEDUP * pairs < matrix.shape[1] ** 2)


def _column_products(matrix: Csr) -> np.ndarray:
    n_rows, n_columns = matrix.shape
    if has_few_pairs(matrix):
        return (matrix.T @ matrix).toarray(order="C")
    products = np.zeros((n_columns, n_columns))
    for span in tiles(n_rows, 8 * n_columns, products):
        tile = row_range(matrix, span).toarray()
        products += tile.T @ tile
    return products

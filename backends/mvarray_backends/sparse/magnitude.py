"""The lengths and directions of sparse rows."""

import numpy as np

from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.sparse.csr import Csr, over_rows, per_entry, with_data
from mvarray_backends.sparse.packed import kernels_for
from mvarray_backends.sparse.values import SparseValues


def inverse_row_norms(X: SparseValues) -> np.ndarray:
    largest, _, lengths = _in_own_units(X.matrix)
    usable = largest >= np.finfo(X.dtype).smallest_normal
    factors = 1 / np.where(usable, lengths, np.inf) / np.where(usable, largest, 1.0)
    return factors.astype(X.dtype)[None]


def directions(X: SparseValues) -> tuple[SparseValues, np.ndarray]:
    """The rows at length one in float64, and which (1, n) are all zeros."""
    if kernels := kernels_for("sparse_pairs", np.float64, X.shape[2], X.matrix.nnz):
        shares, lengths = X.matrix.data.astype(np.float64), np.empty(X.shape[1])
        kernels.to_directions(read_only(X.matrix.indptr, np.intp), shares, lengths)
    else:
        _, shares, lengths = _in_own_units(X.matrix)
        shares /= per_entry(X.matrix, np.where(lengths > 0, lengths, 1.0))
    return SparseValues(with_data(X.matrix, shares)), lengths[None] == 0


def _in_own_units(matrix: Csr) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's largest magnitude, and in that unit its entries and its length."""
    largest = over_rows(matrix, np.abs(matrix.data), np.maximum).astype(np.float64)
    shares = matrix.data / per_entry(matrix, np.where(largest > 0, largest, 1.0))
    return largest, shares, np.sqrt(over_rows(matrix, shares * shares))

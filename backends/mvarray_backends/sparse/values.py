"""A sparse matrix in the place of a block's values."""

from typing import Any, NamedTuple

import numpy as np

from mvarray_backends.adapters import ADAPTERS
from mvarray_backends.arrays import Array, to_host
from mvarray_backends.sparse.adapter import Adapter
from mvarray_backends.sparse.csr import Csr, over_rows, per_entry, row_range, with_data
from mvarray_backends.sparse.packed import Packed

_EVERY = slice(None)


class WideRows(NamedTuple):
    matrix: Csr
    """In float64."""
    squares: np.ndarray
    """(n,): the rows' squared lengths."""
    chunks: dict[tuple[int, int], Any]
    """Those of the last product with dense points, by their first row and their end."""


class Search(NamedTuple):
    """The arguments and results of ``nearest_center``, which no caller changes in place."""

    centers: np.ndarray
    row_scale: np.ndarray | None
    labels: np.ndarray
    squares: np.ndarray


class SparseValues:
    """The rows (1, n, p) of one problem, in float32 or float64.

    Slicing rows, casting and scaling rows keep it sparse, so ``read_rows`` does. Any other index
    gives a dense tile. It is no array, so that code which would make all of it dense fails.
    """

    ndim, device = 3, "cpu"

    def __init__(self, matrix: Csr) -> None:
        self.matrix, self.shape, self.dtype = matrix, (1, *matrix.shape), matrix.dtype
        self.last_search: Search | None = None
        self.last_passes: Any = None  # what ``passes_for`` keeps
        self._widened: tuple[np.ndarray | None, WideRows] | None = None
        self._packed: tuple[np.ndarray | None, Packed] | None = None

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        problems, rows, columns = (*(_EVERY if i is ... else i for i in index), _EVERY)[:3]
        part = row_range(self.matrix, rows)
        if isinstance(columns, int):
            return part[:, columns : columns + 1].toarray().T[problems]
        if columns != _EVERY or isinstance(problems, int):
            return part[:, columns].toarray()[None][problems]
        return self if part is self.matrix else SparseValues(part)

    def __mul__(self, factors: np.ndarray | float) -> "SparseValues":
        """By one number, or one (1, n, 1) for each row."""
        of_rows = np.broadcast_to(np.asarray(factors, self.dtype), (*self.shape[:2], 1))[0, :, 0]
        matrix = self.matrix
        return SparseValues(with_data(matrix, matrix.data * per_entry(matrix, of_rows)))

    def astype(self, dtype: Any, copy: bool = True) -> "SparseValues":
        if not copy and dtype == self.dtype:
            return self
        return SparseValues(with_data(self.matrix, self.matrix.data.astype(dtype, copy=copy)))

    def widened(self, row_scale: np.ndarray | None = None) -> WideRows:
        """The rows times ``row_scale`` (1, n), rounded as ``read_rows`` does. The last are kept."""
        if self._widened is None or self._widened[0] is not row_scale:
            scaled = self if row_scale is None else self * row_scale[..., None]
            matrix = scaled.astype(np.float64, copy=False).matrix
            self._widened = row_scale, WideRows(matrix, over_rows(matrix, matrix.data**2), {})
        return self._widened[1]

    def packed(self, row_scale: np.ndarray | None = None) -> Packed:
        """The same for a kernel, and in their own type."""
        if self._packed is None or self._packed[0] is not row_scale:
            scaled = self if row_scale is None else self * row_scale[..., None]
            self._packed = row_scale, Packed(scaled.matrix)
        return self._packed[1]


ADAPTERS[SparseValues] = Adapter("numpy")


def dense(values: Array) -> Array:
    """A few rows as an array."""
    return to_host(values) if isinstance(values, SparseValues) else values


def stored_width(values: Array) -> int:
    """How many numbers a row of ``values`` (b, n, p) takes on average, with any indices."""
    if isinstance(values, SparseValues):
        return 1 + 2 * values.matrix.nnz // values.shape[1]
    return values.shape[2]


def stand_in(values: Array) -> Array:
    """An array with the shape, type and place of ``values``, to check further arguments against."""
    if isinstance(values, SparseValues):
        return np.broadcast_to(np.zeros((), values.dtype), values.shape)
    return values

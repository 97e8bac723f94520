"""``standardize=True`` for clustering: rows in units of their columns' standard deviations."""

from typing import NamedTuple

import numpy as np

from mvarray.data._rows.array import sparse_block
from mvarray.data._rows.mapped import mapped_rows
from mvarray.data._rows.protocol import Rows
from mvarray.stats._columns import Columns, measure_columns
from mvarray_backends.arrays import Array, DType, cast, compute_dtype, namespace
from mvarray_backends.sparse.csr import with_data
from mvarray_backends.sparse.values import SparseValues


class Standard(NamedTuple):
    """The map z = (x − origin) / scale. A model keeps both arrays, which are (b, p).

    Distances do not depend on the origin. It is taken off first, so that rounding the quotient
    costs no digits far from zero.
    """

    origin: Array
    scale: Array

    @classmethod
    def of(cls, rows: Rows, columns: Columns | None = None, *, center: bool = True) -> "Standard":
        """In the rows' type, from their ``columns``. A constant column is divided by 1."""
        xp, columns = namespace(rows.like), columns or measure_columns(rows)
        origin, scale = (cast(x, rows.like.dtype) for x in (columns.means, columns.deviations))
        found = cls(origin if center else xp.zeros_like(origin), xp.where(scale > 0, scale, 1.0))
        return found.suited_to(rows)

    def suited_to(self, rows: Rows) -> "Standard":
        """The same units for these ``rows``. Sparse ones stay sparse, so their origin is zero."""
        return self._replace(origin=np.zeros_like(self.origin)) if sparse_block(rows) else self

    def rows(self, rows: Rows) -> Rows:
        """``rows`` in standard units, with no copy of large ones. Their gaps stay."""
        return mapped_rows(rows, self.apply, self._dtype(rows.like), "X in standard units")

    def apply(self, values: Array) -> Array:
        """Points (b, m, p) in standard units, in the wider of their type and the scale's."""
        dtype = self._dtype(values)
        origin, scale = (cast(x, dtype)[:, None, :] for x in self)
        with np.errstate(over="ignore"):
            if isinstance(values, SparseValues):
                matrix = values.matrix
                return SparseValues(with_data(matrix, matrix.data / scale[0, 0, matrix.indices]))
            return (cast(values, dtype) - origin) / scale

    def undo(self, points: Array) -> Array:
        """Points (b, m, p) in the data's own units."""
        origin, scale = (cast(x, points.dtype)[:, None, :] for x in self)
        return points * scale + origin

    def _dtype(self, values: Array) -> DType:
        return namespace(self.scale).result_type(compute_dtype(values), self.scale.dtype)

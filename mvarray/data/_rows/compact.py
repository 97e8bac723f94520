"""Complete rows at the indices that they would have alone, for fits that draw rows by index."""

import numpy as np

from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.omitted import Omitted, Weightless
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, from_host, namespace


def compacted(rows: Rows) -> Rows:
    """``rows`` with the weightless copies of ``missing="drop"`` gone, or last in a batch.

    Their ``omitted`` carries one number for each row.
    """
    if not isinstance(rows.omitted, Weightless):
        return rows
    if rows.is_distributed:
        return rows.compacted()  # type: ignore[attr-defined]
    is_copy = rows.omitted.put_back(np.zeros(rows.shape[:-1]), 1.0)
    order = np.argsort(is_copy, axis=-1, kind="stable")
    block = rows.take(order.reshape(rows.n_problems, -1))
    found = ArrayRows(block, rows.batch_shape, rows.largest, rows.column_names)
    found.omitted = _Reordered(rows.omitted, order)
    return found


class _Reordered(Omitted):
    def __init__(self, in_place: Omitted, order: np.ndarray) -> None:
        self._in_place, self._order = in_place, order

    def select(self, values: Array) -> Array:
        return _at(values, self._order)

    def put_back(self, result: Array, fill: float) -> Array:
        return self._in_place.put_back(_at(result, np.argsort(self._order, axis=-1)), fill)


def _at(values: Array, indices: np.ndarray) -> Array:
    return namespace(values).take_along_axis(values, from_host(indices, values), axis=-1)

"""Copies of rows in memory as one batch, so that restarts can run side by side."""

import numpy as np

from mvarray.data._rows.array import ArrayRows, sparse_block
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, item_bytes, namespace
from mvarray_backends.tiles import problems_at_once

_NUMBERS_KEPT_PER_ROW = 8  # labels, distances and the like


class RepeatedRows(ArrayRows):
    """The copies of a single problem are views."""

    def __init__(self, source: Rows, times: int) -> None:
        def repeat(x: Array) -> Array:
            xp = namespace(x)
            return xp.reshape(xp.broadcast_to(x, (times, *x.shape)), (-1, *x.shape[1:]))

        self._source, whole = source, source.whole()
        block = Block(
            repeat(whole.values), None if whole.weights is None else repeat(whole.weights)
        )
        super().__init__(block, (times, *source.batch_shape), np.tile(source.largest, times))
        self.has_gaps = source.has_gaps

    def name_problems(self, affected: np.ndarray) -> str:
        in_any_copy = np.logical_or.reduce(affected.reshape(-1, self._source.n_problems))
        return self._source.name_problems(in_any_copy)


def copies_at_once(rows: Rows, work_per_row: int) -> int:
    """How many copies of ``rows`` are worth making one batch of."""
    if rows.resident() is None or sparse_block(rows):
        return 1
    n_rows = rows.n_problems * rows.n_rows
    n_bytes = n_rows * (rows.n_columns + _NUMBERS_KEPT_PER_ROW) * item_bytes(rows.like)
    return problems_at_once(n_rows * work_per_row, n_bytes, rows.like)

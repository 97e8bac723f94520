"""Rows of one array."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mvarray._batches import flatten_batch
from mvarray.data._checks.frames import column_names
from mvarray.data._checks.gaps import REFUSED, Gaps
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._checks.sparse import as_sparse_values
from mvarray.data._checks.values import check_weights, survey_values
from mvarray.data._rows.block import Block, BlockCache
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import detach, full
from mvarray_backends.sparse.values import SparseValues, stand_in


class ArrayRows(Rows):
    """An array in memory or mapped from a file, as a single block."""

    def __init__(
        self,
        block: Block,
        batch_shape: tuple[int, ...],
        largest: np.ndarray,
        names: tuple[str, ...] | None = None,
    ) -> None:
        self._block = block
        self.batch_shape = batch_shape
        _, self.n_rows, self.n_columns = block.values.shape
        self.column_names = names
        self.like = full((0,), 0, block.values)
        self.largest = largest

    def blocks(self) -> Iterator[Block]:
        yield self._block

    def resident(self) -> Block:
        return self._block

    def forget(self) -> None:
        self._block = replace(self._block, cache=BlockCache())

    def take(self, indices: np.ndarray) -> Block:
        return self._block.take(indices)


def array_rows(
    X: Any,
    sample_weight: Any,
    name: str,
    *,
    batched: bool,
    keep_gradients: bool,
    gaps: Gaps = REFUSED,
) -> ArrayRows:
    """Check an array, a frame or nested lists."""
    names = column_names(X)
    array = as_matrices(X, name, batched=batched)
    largest, has_gaps = survey_values(array, name, names, gaps=gaps)
    weights = check_weights(sample_weight, array)
    if not keep_gradients:
        array, weights = detach(array), None if weights is None else detach(weights)
    rows = ArrayRows(Block(flatten_batch(array), weights), tuple(array.shape[:-2]), largest, names)
    rows.header, rows.has_gaps = X.head(0) if names else None, has_gaps
    return rows


def sparse_rows(X: Any, sample_weight: Any, name: str, gaps: Gaps = REFUSED) -> ArrayRows:
    """Check a SciPy sparse matrix."""
    values, largest = as_sparse_values(X, name, gaps)
    return ArrayRows(Block(values, check_weights(sample_weight, stand_in(values)[0])), (), largest)


def sparse_block(rows: Rows) -> Block | None:
    """All the rows, if they are sparse."""
    block = rows.resident() if isinstance(rows, ArrayRows) else None
    return block if block is not None and isinstance(block.values, SparseValues) else None

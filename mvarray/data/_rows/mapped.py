"""Rows whose values are changed as they are read."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._checks.sparse import as_sparse_values
from mvarray.data._checks.values import check_finite
from mvarray.data._rows.array import ArrayRows, sparse_block
from mvarray.data._rows.block import Block, BlockCache
from mvarray.data._rows.protocol import Nested, Rows, Summary, add_summaries
from mvarray_backends import settings
from mvarray_backends.arrays import Array, DType, cast, item_bytes
from mvarray_backends.sparse.values import SparseValues
from mvarray_backends.tiles import spans

Change = Callable[[Array], Array]


def mapped_rows(rows: Rows, change: Change, dtype: DType, name: str) -> Rows:
    """``rows`` after ``change``, which gives values (b, m, p) of ``dtype`` and keeps any gaps.

    Sparse rows, and an array within half the working memory, are changed once and kept. An error
    about an overflow calls the new values ``name``.
    """
    lazy, block = MappedRows(rows, change, dtype, name), rows.resident()
    n_bytes = rows.n_problems * rows.n_columns * item_bytes(lazy.like)
    if block is None or (
        n_bytes * rows.n_rows > settings.working_bytes() // 2 and not sparse_block(rows)
    ):
        return lazy
    block = _changed(change, replace(block, cache=BlockCache()))
    kept = ArrayRows(block, rows.batch_shape, _largest(name, block), rows.column_names)
    kept.header, kept.has_gaps, kept.omitted = rows.header, rows.has_gaps, rows.omitted
    return kept


class MappedRows(Rows):
    """Each pass changes one block at a time. An array in memory is cut into blocks for that."""

    def __init__(self, source: Rows, change: Change, dtype: DType, name: str) -> None:
        self._source, self._change, self._name = source, change, name
        self.batch_shape, self.n_columns = source.batch_shape, source.n_columns
        self.column_names, self.header = source.column_names, source.header
        self.is_distributed, self.is_read_once = source.is_distributed, source.is_read_once
        self.may_change, self.omitted = source.may_change, source.omitted
        self.like, self.is_cut = cast(source.like, dtype), source.resident() is not None
        row_bytes = source.n_problems * source.n_columns * item_bytes(self.like)
        self._block_rows = settings.working_bytes() // (8 * row_bytes)
        self._caches: dict[int, BlockCache] = {}

    def __getstate__(self) -> dict[str, Any]:
        """As with Dask's own rows, a task takes no graph along."""
        return {name: value for name, value in vars(self).items() if name != "omitted"}

    @cached_property
    def n_rows(self) -> int:  # type: ignore[override]
        return self._source.n_rows

    @cached_property
    def has_gaps(self) -> bool:  # type: ignore[override]
        return self._source.has_gaps

    @cached_property
    def largest(self) -> np.ndarray:  # type: ignore[override]
        _ = self.n_rows  # which refuses an iterator before it is used up
        return self.reduce(partial(_largest, self._name), np.maximum)

    @property
    def home(self) -> Array:
        return self._source.home

    def from_home(self, value: Nested) -> Nested:
        return self._source.from_home(value)

    def to_home(self, value: Nested) -> Nested:
        return self._source.to_home(value)

    def blocks(self) -> Iterator[Block]:
        parts = self._parts() if self.is_cut else self._source.blocks()
        return (_changed(self._change, part) for part in parts)

    def take(self, indices: np.ndarray) -> Block:
        return _changed(self._change, self._source.take(indices))

    def whole(self) -> Block:
        return _changed(self._change, replace(self._source.whole(), cache=BlockCache()))

    def forget(self) -> None:
        self._caches.clear()
        self._source.forget()

    def reduce(
        self,
        summarize: Callable[[Block], Summary],
        merge: Callable[[Summary, Summary], Summary] = add_summaries,
    ) -> Summary:
        if self.is_cut:
            return super().reduce(summarize, merge)
        return self._source.reduce(partial(_after, self._change, summarize), merge)

    def collect(self, compute: Callable[[Block], Array], out: Any = None) -> Array:
        if self.is_cut:
            return super().collect(compute, out)
        return self._source.collect(partial(_after, self._change, compute), out)

    def _parts(self) -> Iterator[Block]:
        whole = self._source.whole()
        for span in spans(self.n_rows, self._block_rows):
            cache = self._caches.setdefault(span.start, BlockCache())
            yield replace(
                whole.part(span), cache=cache, share=(span.stop - span.start) / self.n_rows
            )


def _changed(change: Change, block: Block) -> Block:
    values = change(block.values)
    weights = None if block.weights is None else cast(block.weights, values.dtype)
    return replace(block, values=values, weights=weights)


def _after(change: Change, work: Callable[[Block], Summary], block: Block) -> Summary:
    return work(_changed(change, block))


def _largest(name: str, block: Block) -> np.ndarray:
    values = block.values
    if isinstance(values, SparseValues):
        return as_sparse_values(values.matrix, name)[1]
    return check_finite(values, name, first_row=block.start, gaps=ALLOWED)

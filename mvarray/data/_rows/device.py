"""``device=``: host or disk data pass through a device block by block."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mvarray.data._checks.convert import move_arrays
from mvarray.data._rows.block import Block, BlockCache, join_blocks
from mvarray.data._rows.protocol import Nested, Rows
from mvarray_backends import memory, scope, settings
from mvarray_backends.adapters import ADAPTERS, Upload
from mvarray_backends.arrays import Array, item_bytes, namespace, place
from mvarray_backends.memory import Stock
from mvarray_backends.tiles import spans
from mvarray_backends.transfer import empty_on, uploader

_LEAST_BLOCKS_IN_FREE = 32
_CACHE_BYTES_PER_ROW = 16


class DeviceRows(Rows):
    """Other rows, sent to a device while the block before is in use.

    As many blocks as fit stay there until the public call ends. The others are sent in each pass.
    """

    def __init__(self, source: Rows, like: Array) -> None:
        self._source, self.like = source, like
        self.batch_shape, self.n_columns = source.batch_shape, source.n_columns
        self.column_names, self.header = source.column_names, source.header
        self.omitted = source.omitted
        row_bytes = source.n_problems * source.n_columns * item_bytes(like)
        block_bytes = settings.working_bytes() // 4
        if (free := ADAPTERS[type(like)].free_device_bytes(like)) is not None:
            block_bytes = min(block_bytes, memory.steady_share(free, _LEAST_BLOCKS_IN_FREE))
        self._block_rows = block_bytes // row_bytes
        self._keeps = not source.is_read_once
        self._spans: list[slice] = []
        """Of the blocks, once a pass has been completed."""
        self._caches: dict[int, BlockCache] = {}

    @cached_property
    def n_rows(self) -> int:  # type: ignore[override]
        return self._source.n_rows

    @cached_property
    def largest(self) -> np.ndarray:  # type: ignore[override]
        return self._source.largest

    @cached_property
    def has_gaps(self) -> bool:  # type: ignore[override]
        return self._source.has_gaps

    @property
    def home(self) -> Array:
        return self._source.like

    def from_home(self, value: Nested) -> Nested:
        return move_arrays(value, self.like)

    def to_home(self, value: Nested) -> Nested:
        return move_arrays(value, self.home, only_from=self.like)

    def blocks(self) -> Iterator[Block]:
        stock = memory.stock_of(self, self.like)
        if not self._is_all_in(stock) or self._source.may_change:
            return self._pass_over_source(stock)
        return self._pass_over_stock(stock)

    def collect(self, compute: Callable[[Block], Array], out: Any = None) -> Array:
        kept, self._keeps = self._keeps, False  # seldom does a pass follow this one
        try:
            return super().collect(compute, out)
        finally:
            self._keeps = kept

    def take(self, indices: np.ndarray) -> Block:
        stock = memory.stock_of(self, self.like)
        if self._is_all_in(stock) and indices.size:
            return _gather([stock[span.start] for span in self._spans], indices)
        return self._send(self._source.take(indices))

    def whole(self) -> Block:
        n_bytes = math.prod(self.shape) * item_bytes(self.like)
        if 2 * n_bytes <= memory.stock_of(self, self.like).room:  # the blocks, and their join
            return join_blocks(list(self.blocks()))
        return self._send(self._source.whole())

    def forget(self) -> None:
        self._caches.clear()

    def _is_all_in(self, stock: Stock) -> bool:
        return 0 < len(self._spans) == len(stock)

    def _pass_over_stock(self, stock: Stock) -> Iterator[Block]:
        for span in self._spans:
            if span.start not in stock:  # memory has run out during this pass
                yield from (b for b in self._pass_over_source(stock) if b.start >= span.start)
                return
            yield self._with_cache(stock[span.start], (span.stop - span.start) / self.n_rows)

    def _pass_over_source(self, stock: Stock) -> Iterator[Block]:
        stage, chosen = uploader(self.like), settings.current()  # those of the calling thread
        parts, seen = self._parts(), []

        def read_next() -> tuple[Block | None, Callable[[], Block] | None]:
            with settings.using(chosen):
                if (part := next(parts, None)) is None or part.start in stock:
                    return part, None
                try:
                    return part, _stage(stage, part)
                except (RuntimeError, MemoryError) as error:
                    if not memory.is_out_of_memory(error):
                        raise
                    return part, None  # only the calling thread can make room

        with ThreadPoolExecutor(1, thread_name_prefix="mvarray-read-ahead") as reader:
            part, ready = read_next()
            while part is not None:
                # Before the source reads on, since it may fill the same buffer again.
                if part.start in stock:
                    block = stock[part.start]
                else:
                    block = self._send(part) if ready is None else ready()
                    if self._keeps and stock.room > 0:
                        stock.offer(part.start, block, _bytes_to_keep(block))
                coming = reader.submit(read_next)
                seen.append(part.span)
                yield self._with_cache(block, part.share)
                part, ready = coming.result()
        self._spans = seen

    def _parts(self) -> Iterator[Block]:
        for block in self._source.blocks():
            n_rows = block.values.shape[1]
            for span in spans(n_rows, self._block_rows):
                share = block.share * (span.stop - span.start) / n_rows
                yield replace(block.part(span), share=share)

    def _with_cache(self, block: Block, share: float) -> Block:
        return replace(block, cache=self._caches.setdefault(block.start, BlockCache()), share=share)

    def _send(self, block: Block) -> Block:
        return memory.retrying(_stage, (uploader(self.like), block), {})()


def _stage(stage: Upload, block: Block) -> Callable[[], Block]:
    values, weights = stage(block.values), None if block.weights is None else stage(block.weights)
    return lambda: Block(values(), None if weights is None else weights(), block.start)


def _bytes_to_keep(block: Block) -> int:
    n_bytes = block.values.nbytes + (0 if block.weights is None else block.weights.nbytes)
    return n_bytes + _CACHE_BYTES_PER_ROW * math.prod(block.values.shape[:2])


def _gather(blocks: list[Block], indices: np.ndarray) -> Block:
    """The rows at the host ``indices`` (b, m) into all of the consecutive ``blocks``."""
    if len(blocks) == 1:
        return blocks[0].take(indices)
    problems, wanted = np.arange(indices.size) // indices.shape[1], indices.ravel()
    holders = np.searchsorted([block.start for block in blocks], wanted, side="right") - 1
    order = np.argsort(holders, kind="stable")
    parts = []
    for own in np.split(order, np.flatnonzero(np.diff(holders[order])) + 1):
        block = blocks[holders[own[0]]]
        places = problems[own] * block.values.shape[1] + wanted[own] - block.start
        parts.append(_reshaped(block, (1, -1)).take(places[None]))
    found = join_blocks(parts)
    if (np.diff(holders) < 0).any():
        found = found.take(np.argsort(order)[None])
    return _reshaped(found, indices.shape)


def _reshaped(block: Block, shape: tuple[int, ...]) -> Block:
    xp, values, weights = namespace(block.values), block.values, block.weights
    values = xp.reshape(values, (*shape, values.shape[2]))
    return Block(values, None if weights is None else xp.reshape(weights, shape))


def through_device(rows: Rows, device: Any) -> Rows:
    """``rows`` as they are if ``device`` is None or they are there already."""
    if device is None:
        return rows
    like = empty_on(device, rows.like)
    if place(like) == place(rows.like):
        return rows
    if rows.is_distributed:
        raise ValueError("device does not apply to a Dask array. Give it CuPy chunks instead.")
    scope.follow(like)
    return DeviceRows(rows, like)

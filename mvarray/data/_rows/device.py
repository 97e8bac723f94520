"""``device=``: host or disk data pass through a device block by block."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from mvarray.data._checks.convert import move_arrays
from mvarray.data._rows.block import Block, BlockCache
from mvarray.data._rows.protocol import Nested, Rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, from_host, item_bytes, place, to_host
from mvarray_backends.tiles import spans
from mvarray_backends.transfer import empty_on, uploader


class DeviceRows(Rows):
    """Other rows, sent to a device in each pass. The next block is read and sent meanwhile."""

    def __init__(self, source: Rows, like: Array) -> None:
        self._source, self.like = source, like
        self.batch_shape, self.n_columns = source.batch_shape, source.n_columns
        self.column_names, self.header = source.column_names, source.header
        row_bytes = source.n_problems * source.n_columns * item_bytes(like)
        self._block_rows = settings.working_bytes() // (4 * row_bytes)
        self._caches: dict[int, BlockCache] = {}

    @cached_property
    def n_rows(self) -> int:  # type: ignore[override]
        return self._source.n_rows

    @cached_property
    def largest(self) -> np.ndarray:  # type: ignore[override]
        return self._source.largest

    @property
    def home(self) -> Array:
        return self._source.like

    def from_home(self, value: Nested) -> Nested:
        return move_arrays(value, self.like)

    def to_home(self, value: Nested) -> Nested:
        return move_arrays(value, self.home, only_from=self.like)

    def blocks(self) -> Iterator[Block]:
        staged, chosen = self._staged_blocks(), settings.current()

        def read_next() -> Callable[[], Block] | None:
            with settings.using(chosen):
                return next(staged, None)

        with ThreadPoolExecutor(1, thread_name_prefix="mvarray-read-ahead") as reader:
            coming = reader.submit(read_next)
            while (ready := coming.result()) is not None:
                coming = reader.submit(read_next)
                yield ready()

    def take(self, indices: np.ndarray) -> Block:
        block = self._source.take(indices)
        return Block(uploader(self.like)(block.values)(), self._weights(block))

    def forget(self) -> None:
        self._caches.clear()

    def _staged_blocks(self) -> Iterator[Callable[[], Block]]:
        stage = uploader(self.like)  # on the calling thread, whose stream it must know

        def staged(part: Block, share: float) -> Callable[[], Block]:
            values, cache = stage(part.values), self._caches.setdefault(part.start, BlockCache())
            return lambda: Block(values(), self._weights(part), part.start, cache, share)

        return (
            staged(block.part(span), block.share * (span.stop - span.start) / block.values.shape[1])
            for block in self._source.blocks()
            for span in spans(block.values.shape[1], self._block_rows)
        )

    def _weights(self, block: Block) -> Array | None:
        return None if block.weights is None else from_host(to_host(block.weights), self.like)


def through_device(rows: Rows, device: Any) -> Rows:
    """``rows`` as they are if ``device`` is None or they are there already."""
    if device is None:
        return rows
    like = empty_on(device, rows.like)
    if place(like) == place(rows.like):
        return rows
    if rows.is_distributed:
        raise ValueError("device does not apply to a Dask array. Give it CuPy chunks instead.")
    return DeviceRows(rows, like)

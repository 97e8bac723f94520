"""``device=``: host or disk data pass through a device block by block."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from mvarray.data._convert import copy_beside, move_beside
from mvarray.data._nested import is_array, map_arrays
from mvarray.data._rows import Block, Rows, as_rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, from_host, item_bytes, library, place, to_host
from mvarray_backends.tiles import spans
from mvarray_backends.transfer import empty_on, uploader

P = ParamSpec("P")
R = TypeVar("R")


class DeviceRows(Rows):
    """Other rows, sent to a device in each pass. The next block is read and sent meanwhile."""

    def __init__(self, source: Rows, like: Array) -> None:
        self._source, self.like = source, like
        self.batch_shape, self.n_columns = source.batch_shape, source.n_columns
        self.column_names, self.header = source.column_names, source.header
        row_bytes = source.n_problems * source.n_columns * item_bytes(like)
        self._block_rows = settings.working_bytes() // (4 * row_bytes)
        self._memos: dict[int, dict[str, Any]] = {}

    @cached_property
    def n_rows(self) -> int:  # type: ignore[override]
        return self._source.n_rows

    @cached_property
    def largest(self) -> np.ndarray:  # type: ignore[override]
        return self._source.largest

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
        self._memos.clear()

    def _staged_blocks(self) -> Iterator[Callable[[], Block]]:
        stage = uploader(self.like)  # on the calling thread, whose stream it must know

        def staged(part: Block, share: float) -> Callable[[], Block]:
            values, memo = stage(part.values), self._memos.setdefault(part.start, {})
            return lambda: Block(values(), self._weights(part), part.start, memo, share)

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


def move_arrays(value: Any, origin: Array, target: Array) -> Any:
    """``value``, with each array inside it that is beside ``origin`` moved beside ``target``."""

    def move(array: Array) -> Array:
        if place(array) != place(origin) or (library(array) == "numpy" and array.dtype.kind == "O"):
            return array
        return copy_beside(to_host(array), target)

    return map_arrays(move, value)


def streams_through_device(function: Callable[P, R]) -> Callable[P, R]:
    """Honour a function's ``device`` option. Results come back to where ``X`` is."""

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if options.get("device") is None or options.get("precomputed"):
            return function(*args, **options)
        X, others = (args[0], args[1:]) if args else (options.pop("X"), ())
        home = as_rows(X, options.pop("sample_weight", None))
        rows = through_device(home, options.pop("device"))
        for name, value in options.items():
            if is_array(value) or (hasattr(value, "to_numpy")):
                options[name] = move_beside(value, name, rows.like)
        result = function(rows, *others, **options)  # type: ignore[arg-type]
        return result if rows is home else move_arrays(result, rows.like, home.like)

    return call

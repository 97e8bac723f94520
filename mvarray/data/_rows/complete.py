"""``missing="drop"``: the rows that have no gap."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from mvarray._batches import trailing
from mvarray.data._checks.memory import check_memory, fits_in_memory
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block, BlockCache
from mvarray.data._rows.omitted import Removed, Weightless
from mvarray.data._rows.protocol import Rows
from mvarray_backends import settings
from mvarray_backends.arrays import (
    Array,
    cast,
    detach,
    from_host,
    item_bytes,
    join,
    namespace,
    to_host,
)
from mvarray_backends.portable.magnitude import largest_magnitude
from mvarray_backends.tiles import spans, tiles


def is_complete(values: Array) -> Array:
    """(b, n): whether each row of ``values`` (b, n, p) has no NaN."""
    xp = namespace(values)
    row_spans = tiles(values.shape[1], values.shape[0] * values.shape[2], values)
    return join([~xp.any(xp.isnan(values[:, span, :]), axis=2) for span in row_spans], axis=1)


def where_complete(compute: Callable[[Block], Array], fill: float, block: Block) -> Array:
    """``compute``'s result (b, n, ...) for the complete rows, and ``fill`` for the others."""
    xp, parts = namespace(block.values), []
    for tile in block.tiles(2 * block.values.shape[2] * item_bytes(block.values)):
        complete = is_complete(tile.values)
        result = compute(replace(tile, values=xp.where(complete[..., None], tile.values, 0.0)))
        parts.append(xp.where(trailing(complete, result), result, fill))
    return join(parts, axis=1)


def complete_rows(rows: Rows, name: str) -> Rows:
    """``rows`` for a fit, with ``omitted`` to put its results back in their places."""
    if not rows.has_gaps:
        return rows
    block = rows.resident()
    if rows.batch_shape:
        found = _with_weightless_copies(rows, name)
    elif block and _may_be_copied(block, rows):
        complete = to_host(is_complete(block.values))
        _check_some_left(rows, _count(block, complete), name)
        found = _array_like(rows, block.take(np.flatnonzero(complete)[None]))
        found.omitted = Removed(lambda: complete[0])
    else:
        found = CompleteStream(rows, name)
    found.header = rows.header
    return found


class CompleteStream(Rows):
    """One problem's complete rows, picked out again in each pass."""

    def __init__(self, source: Rows, name: str) -> None:
        self._source, self._name = source, name
        self.batch_shape, self.n_columns, self.like = (), source.n_columns, source.like
        self.column_names = source.column_names
        self.is_read_once, self.may_change = source.is_read_once, source.may_change
        self._block_rows = settings.working_bytes() // (4 * self.n_columns * item_bytes(self.like))
        self._masks: list[np.ndarray] | None = None
        self._caches: dict[int, BlockCache] = {}
        self.omitted = Removed(lambda: np.concatenate(self._surveyed()))

    @cached_property
    def n_rows(self) -> int:  # type: ignore[override]
        return sum(map(np.count_nonzero, self._surveyed()))

    @cached_property
    def largest(self) -> np.ndarray:  # type: ignore[override]
        self._surveyed()
        return self.largest

    def blocks(self) -> Iterator[Block]:
        if self._masks is None:
            yield from self._first_pass()
            return
        for block in self._picked(zip(self._parts(), self._masks, strict=True)):
            cache = self._caches.setdefault(block.start, BlockCache())
            yield replace(block, cache=cache, share=block.values.shape[1] / self.n_rows)

    def take(self, indices: np.ndarray) -> Block:
        return self._source.take(self._places[indices])

    @cached_property
    def _places(self) -> np.ndarray:
        return np.flatnonzero(np.concatenate(self._surveyed()))

    def forget(self) -> None:
        self._caches.clear()

    def _surveyed(self) -> list[np.ndarray]:
        if self._masks is None:
            _ = self._source.n_rows  # which refuses an iterator before it is used up
            for _ in self._first_pass():
                pass
        assert self._masks is not None
        return self._masks

    def _first_pass(self) -> Iterator[Block]:
        masks, largest, count = [], np.zeros(1), np.zeros(1, int)

        def with_mask(part: Block) -> tuple[Block, np.ndarray]:
            masks.append(to_host(is_complete(part.values))[0])
            count[:] += _count(part, masks[-1][None])
            return part, masks[-1]

        for block in self._picked(map(with_mask, self._parts())):
            largest = np.maximum(largest, to_host(largest_magnitude(block.values)))
            yield block
        _check_some_left(self._source, count, self._name)
        self._masks, self.largest = masks, largest

    def _parts(self) -> Iterator[Block]:
        for block in self._source.blocks():
            yield from map(block.part, spans(block.values.shape[1], self._block_rows))

    @staticmethod
    def _picked(parts: Iterator[tuple[Block, np.ndarray]]) -> Iterator[Block]:
        start = 0
        for part, complete in parts:
            if len(kept := np.flatnonzero(complete)):
                yield replace(part.take(kept[None]), start=start)
                start += len(kept)


def _may_be_copied(block: Block, rows: Rows) -> bool:
    """A copy spares each pass the picking, but a mapped file is not to be brought into memory."""
    n_bytes, owner = math.prod(rows.shape) * item_bytes(block.values), block.values
    while isinstance(owner, np.ndarray) and owner.base is not None:
        owner = owner.base
    if isinstance(block.values, np.ndarray) and not isinstance(owner, np.ndarray):
        return n_bytes <= settings.working_bytes() // 2
    return fits_in_memory(4 * n_bytes, rows.like)


def _with_weightless_copies(rows: Rows, name: str) -> Rows:
    check_memory(
        f"Dropping rows from the batch {name}",
        math.prod(rows.shape) * item_bytes(rows.like),
        rows.like,
        "Pass fewer problems at a time.",
    )
    block = rows.whole()
    complete = to_host(is_complete(block.values))
    _check_some_left(rows, _count(block, complete), name)
    places = np.where(complete, np.arange(rows.n_rows), complete.argmax(axis=1)[:, None])
    weights = cast(from_host(complete, rows.like), rows.like.dtype)
    weights = weights if block.weights is None else weights * block.weights
    found = _array_like(rows, Block(block.take(places).values, weights))
    found.omitted = Weightless(complete.reshape(*rows.batch_shape, -1))
    return found


def _array_like(rows: Rows, block: Block) -> Rows:
    largest = to_host(largest_magnitude(detach(block.values))).astype(np.float64)
    return ArrayRows(block, rows.batch_shape, largest, rows.column_names)


def _count(block: Block, complete: np.ndarray) -> np.ndarray:
    """(b,): the complete rows that have weight."""
    counted = complete if block.weights is None else complete & to_host(block.weights > 0)
    return counted.sum(axis=1)


def _check_some_left(rows: Rows, counts: np.ndarray, name: str) -> None:
    if not counts.all():
        worst = emptiest_column(rows, int(counts.argmin()))
        raise no_complete_row_error(name + rows.name_problems(counts == 0), worst)


def emptiest_column(rows: Rows, problem: int = 0) -> str:
    """A sentence that names it, for an error. It takes a pass, so an iterator gets none."""
    if rows.is_read_once:
        return ""
    counts = rows.reduce(_gaps_by_column)[problem]
    column = int(counts.argmax())
    title = rows.column_names[column] if rows.column_names else column
    return f"Column {title!r} has a gap in {counts[column]:,} of {rows.n_rows:,} rows. "


def _gaps_by_column(block: Block) -> np.ndarray:
    xp, parts = namespace(block.values), block.tiles(16 * block.values.shape[2])
    return np.sum([to_host(xp.count_nonzero(xp.isnan(x.values), axis=1)) for x in parts], axis=0)


class NoCompleteRowError(ValueError):
    """A fit in pieces can pass over such a piece."""


def no_complete_row_error(name: str, finding: str = "") -> ValueError:
    return NoCompleteRowError(
        f"Every row of {name} has a missing value or no weight, so dropping them leaves none. "
        f"{finding}Leave out the columns with most gaps, or choose a way that uses incomplete rows."
    )

"""Consecutive rows in one array, which is all that a fit sees of its data at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    from_host,
    index_dtype,
    join,
    namespace,
    on_accelerator,
)
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.search_state import SearchState
from mvarray_backends.tiles import read_rows, tiles

_MANY_INDICES = 2**10


@dataclass
class BlockCache:
    """What a fit keeps about a block between passes. A source may drop it at any time."""

    inverse_norms: Array | None = None
    """(b, n): one over each row's length."""
    search: SearchState | None = None
    shortlists: Array | None = None
    """(b, n, count): the centres that each row is compared with."""
    patterns: dict[tuple[int, ...], Any] | None = None
    """The rows grouped by their gaps."""


@dataclass(frozen=True)
class Block:
    """Consecutive rows of every problem. It can be far larger than the working memory."""

    values: Array
    """(b, n, p), in the stored type. Pass it to a primitive, or widen it through ``tiles``."""
    weights: Array | None = None
    """(b, n), in the compute type."""
    start: int = 0
    """The index of the first row in the whole data."""
    cache: BlockCache = field(default_factory=BlockCache)
    share: float = 1.0
    """This block's part of all the rows, and so of the memory that caches may take."""

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.values.shape[1])

    def part(self, span: slice) -> "Block":
        """Some of the rows, still in the stored type."""
        weights = None if self.weights is None else self.weights[:, span]
        return Block(self.values[:, span, :], weights, self.start + span.start)

    def take(self, indices: np.ndarray) -> "Block":
        """The rows at the host ``indices`` (b, m), counted from the start of this block."""
        values, weights = self.values, self.weights
        if indices.size > _MANY_INDICES and values.shape[1] < 2**31 and on_accelerator(values):
            narrow = from_host(indices, values, namespace(values).int32)  # half the bytes to send
            chosen = cast(narrow, index_dtype(values))
        else:
            chosen = from_host(indices, values)
        if weights is not None:
            weights = take_rows(weights[..., None], chosen)[..., 0]
        return Block(take_rows(values, chosen), weights)

    def tiles(self, row_bytes: int, *, most: int | None = None) -> Iterator["Block"]:
        """Smaller blocks in the compute type, for work that takes ``row_bytes`` for each row."""
        n_problems, n_rows, _ = self.values.shape
        for span in tiles(n_rows, n_problems * row_bytes, self.values, most=most):
            weights = None if self.weights is None else self.weights[:, span]
            yield Block(read_rows(self.values, span), weights, self.start + span.start)


def rows_within(block: Block, wanted: np.ndarray) -> Block:
    """The rows of ``block`` among the sorted indices ``wanted`` into the whole data."""
    first, last = np.searchsorted(wanted, [block.span.start, block.span.stop])
    return block.take(wanted[None, first:last] - block.start)


def take_from_blocks(blocks: Iterable[Block], indices: np.ndarray) -> Block:
    """The rows at the host ``indices`` (1, m) into the whole data, in one pass."""
    wanted, places = np.unique(indices, return_inverse=True)
    found = join_blocks([rows_within(block, wanted) for block in blocks])
    return found.take(places.reshape(indices.shape))


def join_blocks(blocks: list[Block]) -> Block:
    values = [block.values for block in blocks]
    if any(part.dtype != values[0].dtype for part in values):
        values = [cast(part, compute_dtype(part)) for part in values]
    weights = None if blocks[0].weights is None else join([b.weights for b in blocks], axis=1)
    return Block(join(values, axis=1), weights, blocks[0].start)

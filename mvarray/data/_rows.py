"""Data as blocks of rows, which is all that a fit sees of it.

A fit reduces each block to statistics that merge, so one loop serves every source of blocks.
All arrays here have exactly one batch axis, of length b; ``Rows.restore`` gives results the
caller's batch axes back.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from mvarray.data._checks import (
    as_matrices,
    check_finite,
    check_weights,
    flatten_batch,
    restore_batch,
)
from mvarray.data._frames import column_names
from mvarray.data._output import write_rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, detach, from_host, full, join, to_host
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.tiles import read_rows, tiles

Summary = TypeVar("Summary")

_FIRST_PIECE_ROWS = 256


@dataclass(frozen=True)
class Block:
    """Consecutive rows of every problem. It can be far larger than the working memory."""

    values: Array
    """(b, n, p), in the stored type. Pass it to a primitive, or widen it through ``tiles``."""
    weights: Array | None = None
    """(b, n), in the compute type."""
    start: int = 0
    """The index of the first row in the whole data."""
    memo: dict[str, Any] = field(default_factory=dict)
    """What a fit keeps about these rows between passes. A source may empty it at any time."""
    share: float = 1.0
    """This block's part of all the rows, and so of the memory that memos may take."""

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.values.shape[1])

    def part(self, span: slice) -> "Block":
        """Some of the rows, still in the stored type."""
        weights = None if self.weights is None else self.weights[:, span]
        return Block(self.values[:, span, :], weights, self.start + span.start)

    def take(self, indices: np.ndarray) -> "Block":
        """The rows at the host ``indices`` (b, m), counted from the start of this block."""
        chosen, weights = from_host(indices, self.values), self.weights
        if weights is not None:
            weights = take_rows(weights[..., None], chosen)[..., 0]
        return Block(take_rows(self.values, chosen), weights)

    def tiles(self, row_bytes: int, *, most: int | None = None) -> Iterator["Block"]:
        """Smaller blocks in the compute type, for work that takes ``row_bytes`` for each row."""
        n_problems, n_rows, _ = self.values.shape
        for span in tiles(n_rows, n_problems * row_bytes, self.values, most=most):
            weights = None if self.weights is None else self.weights[:, span]
            yield Block(read_rows(self.values, span), weights, self.start + span.start)


def add_summaries(a: Any, b: Any) -> Any:
    """Merge two arrays, or two tuples of them, by addition."""
    if not isinstance(a, tuple):
        return a + b
    sums = [add_summaries(*pair) for pair in zip(a, b, strict=True)]
    return type(a)(*sums) if hasattr(a, "_fields") else tuple(sums)


class Rows(ABC):
    """Checked data that can be read again and again."""

    batch_shape: tuple[int, ...]
    n_rows: int
    n_columns: int
    column_names: tuple[str, ...] | None
    like: Array
    """An empty array with the library, device and compute type of the results."""
    largest: np.ndarray
    """Each problem's largest magnitude (b,), on the host."""
    header: Any = None
    """If the data came as frames, one with the same columns and no rows."""
    is_distributed = False
    """Whether the blocks are on other machines, so that ``collect`` is lazy."""

    @property
    def n_problems(self) -> int:
        return math.prod(self.batch_shape)

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """The blocks in order. Prefer ``reduce`` and ``collect``, which can run elsewhere."""

    @abstractmethod
    def take(self, indices: np.ndarray) -> Block:
        """The rows at the host ``indices`` (b, m), as one block."""

    def resident(self) -> Block | None:
        """All the rows as one block, if that takes no copy."""
        return None

    def whole(self) -> Block:
        """All the rows as one block, gathered if need be."""
        return self.resident() or self.take(np.tile(np.arange(self.n_rows), (self.n_problems, 1)))

    @abstractmethod
    def forget(self) -> None:
        """Empty every block's memo."""

    def reduce(
        self,
        summarize: Callable[[Block], Summary],
        merge: Callable[[Summary, Summary], Summary] = add_summaries,
    ) -> Summary:
        """Summarise every block, and merge the summaries."""
        return functools.reduce(merge, map(summarize, self.blocks()))

    def collect(self, compute: Callable[[Block], Array], out: Any = None) -> Array:
        """A result for each row, as (..., n, ...), from ``compute``'s (b, rows, ...).

        ``out``, an array or the path of a ``.npy`` file, takes one problem's results in pieces.
        """
        if out is not None:
            return write_rows(self._pieces(compute), self.n_rows, out)
        return self.restore(join([compute(block) for block in self.blocks()], axis=1))

    def _pieces(self, compute: Callable[[Block], Array]) -> Iterator[np.ndarray]:
        size = _FIRST_PIECE_ROWS  # until the width of a result is known
        for block in self.blocks():
            start, n_rows = 0, block.values.shape[1]
            while start < n_rows:
                piece = to_host(compute(block.part(slice(start, min(start + size, n_rows)))))[0]
                start += len(piece)
                size = max(1, settings.working_bytes() // (8 * max(8, piece[:1].nbytes)))
                yield piece

    def restore(self, result: Array) -> Array:
        return restore_batch(result, self.batch_shape)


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
        self._block.memo.clear()

    def take(self, indices: np.ndarray) -> Block:
        return self._block.take(indices)


def as_rows(
    X: Any,
    sample_weight: Any = None,
    *,
    name: str = "X",
    batched: bool = True,
    keep_gradients: bool = False,
) -> Rows:
    """Check the data and weights of a public call, and present them as blocks of rows."""
    from mvarray.data._sources import open_source  # the sources build on this module

    if isinstance(X, Rows):
        return X
    if (source := open_source(X, sample_weight, name, batched=batched)) is not None:
        return source
    names = column_names(X)
    array = as_matrices(X, name, batched=batched)
    largest = check_finite(array, name, names)
    weights = check_weights(sample_weight, array)
    if not keep_gradients:
        array, weights = detach(array), None if weights is None else detach(weights)
    rows = ArrayRows(Block(flatten_batch(array), weights), tuple(array.shape[:-2]), largest, names)
    rows.header = X.head(0) if names else None
    return rows

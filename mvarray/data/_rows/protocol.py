"""Data as blocks of rows, which is all that a fit sees of it.

A fit reduces each block to statistics that merge, so one loop serves every source of blocks.
All arrays here have exactly one batch axis, of length b; ``Rows.restore`` gives results the
caller's batch axes back.
"""

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from mvarray._batches import restore_batch
from mvarray._reporting import name_problems
from mvarray.data._rows.block import Block
from mvarray.data._rows.omitted import Omitted
from mvarray.data._rows.output import write_rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, join, to_host
from mvarray_backends.nested import map_leaves

Summary = TypeVar("Summary")
Nested = TypeVar("Nested")

_FIRST_PIECE_ROWS = 256


def add_summaries(a: Any, b: Any) -> Any:
    """Merge two arrays, or two tuples of them, by addition."""
    return map_leaves(operator.add, a, b)


class Rows(ABC):
    """Checked data that can be read again and again."""

    batch_shape: tuple[int, ...]
    n_rows: int
    n_columns: int
    column_names: tuple[str, ...] | None
    like: Array
    """An empty array with the library, device and compute type of the blocks."""
    largest: np.ndarray
    """Each problem's largest magnitude (b,), on the host."""
    header: Any = None
    """If the data came as frames, one with the same columns and no rows."""
    is_distributed = False
    """Whether the blocks are on other machines, so that ``collect`` is lazy."""
    is_read_once = False
    """Whether the blocks come from an iterator, so that there is no second pass."""
    may_change = False
    """Whether the caller's own code gives the blocks, so that each pass must check them."""
    has_gaps = False
    """Whether the blocks hold NaN. Rows that are read once may say so and have none."""
    omitted = Omitted()
    """What ``missing="drop"`` left out, to carry values for each row to these rows and back."""

    @property
    def n_problems(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.batch_shape, self.n_rows, self.n_columns)

    @property
    def home(self) -> Array:
        """An empty array where the caller's data are. Under ``device=``, ``like`` is not."""
        return self.like

    def from_home(self, value: Nested) -> Nested:
        """``value``, such as a fitted model, with its arrays where the blocks are."""
        return value

    def to_home(self, value: Nested) -> Nested:
        """``value``, such as a result, with its arrays where the caller's data are."""
        return value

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
        """Drop every block's cache."""

    def reduce(
        self,
        summarize: Callable[[Block], Summary],
        merge: Callable[[Summary, Summary], Summary] = add_summaries,
    ) -> Summary:
        """Summarise every block, and merge the summaries."""
        return functools.reduce(merge, map(summarize, self.blocks()))

    def collect(self, compute: Callable[[Block], Array], out: Any = None) -> Array:
        """A result for each row, as (..., n, ...) at ``home``, from ``compute``'s (b, rows, ...).

        ``out``, an array or the path of a ``.npy`` file, takes one problem's results in pieces.
        """
        if out is not None:
            return write_rows(self._pieces(compute), self.n_rows, out)
        return self.restore(join([self.to_home(compute(block)) for block in self.blocks()], axis=1))

    def _pieces(self, compute: Callable[[Block], Array]) -> Iterator[np.ndarray]:
        size = _FIRST_PIECE_ROWS  # until the width of a result is known
        for block in self.blocks():
            start, n_rows = 0, block.values.shape[1]
            while start < n_rows:
                piece = to_host(compute(block.part(slice(start, min(start + size, n_rows)))))[0]
                start += len(piece)
                size = max(1, settings.working_bytes() // (8 * max(8, piece[:1].nbytes)))
                yield piece

    def check_shape(self, batch_shape: tuple[int, ...], n_columns: int) -> None:
        """Refuse new rows that do not suit a fit."""
        if (self.batch_shape, self.n_columns) != (batch_shape, n_columns):
            wanted = ", ".join(map(str, (*batch_shape, "m", n_columns)))
            raise ValueError(
                f"X must have shape ({wanted}) to match the fit, but has shape {self.shape}."
            )

    def name_problems(self, affected: np.ndarray) -> str:
        """Words for an error about the problems of the mask ``affected`` (b,)."""
        return name_problems(affected, self.batch_shape)

    def restore(self, result: Array) -> Array:
        return restore_batch(result, self.batch_shape)

"""Rows of shards, or of anything that yields blocks."""

import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvarray.data._checks.convert import as_array, is_sparse, move_argument
from mvarray.data._checks.frames import column_names, is_frame
from mvarray.data._checks.gaps import REFUSED, Gaps
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._checks.values import check_weights, survey_values
from mvarray.data._rows.block import Block, BlockCache, join_blocks, take_from_blocks
from mvarray.data._rows.protocol import Rows
from mvarray_backends import scope, settings
from mvarray_backends.arrays import (
    Array,
    compute_dtype,
    detach,
    full,
    item_bytes,
    namespace,
    place,
    to_host,
)
from mvarray_backends.tiles import spans

_WITNESS_ROWS = 8


class Shard(NamedTuple):
    title: str
    """What errors call it."""
    matrix: Any
    names: tuple[str, ...] | None = None
    """Of the columns, where the matrix is no frame."""
    first_row: int | None = None
    """If the title is a file's, the matrix's place in that file."""


class StreamRows(Rows):
    """One problem, read anew in each pass. The first pass also counts and checks the rows."""

    def __init__(
        self,
        read: Callable[[], Iterable[Shard]],
        sample_weight: Any,
        name: str,
        *,
        once: bool,
        gaps: Gaps = REFUSED,
    ) -> None:
        """``read()`` gives the matrices in order."""
        self._read, self._name, self.is_read_once, self._gaps = read, name, once, gaps
        self._first_piece: Array = None
        self._witnesses: list[tuple[int, int]] | None = None
        self._caches: dict[int, BlockCache] = {}
        self._files: dict[int, tuple[str, int, int]] = {}
        """By where they start among all rows: a title, a first row in the file, and a length."""
        # Fixed here, so that every pass cuts the same blocks.
        self._block_bytes = settings.working_bytes() // 4
        pieces = self._pieces_of_source()
        first = next(pieces, None)
        if first is None:
            raise ValueError(f"{name} is empty: it gave no rows, while a minimum of 1 is required.")
        scope.follow(first)
        self._started: Iterator[Array] | None = itertools.chain([first], pieces)
        self.batch_shape, self.n_columns, self.like = (), first.shape[1], full((0,), 0, first)
        self._weights = None
        if sample_weight is not None:
            weights = move_argument(sample_weight, "sample_weight", self.like)
            if weights.ndim != 1:
                raise ValueError("sample_weight must hold one number for each row of all blocks.")
            self._weights = detach(check_weights(weights, full((weights.shape[0], 0), 0, first)))

    @cached_property
    def n_rows(self) -> int:  # type: ignore[override]
        self._survey()
        return self.n_rows

    @cached_property
    def largest(self) -> np.ndarray:  # type: ignore[override]
        self._survey()
        return self.largest

    @cached_property
    def has_gaps(self) -> bool:  # type: ignore[override]
        if self._gaps.are_refused or self.is_read_once:
            return not self._gaps.are_refused
        self._survey()
        return self.has_gaps

    def blocks(self) -> Iterator[Block]:
        return self._first_pass() if self._witnesses is None else self._later_pass(self._witnesses)

    def take(self, indices: np.ndarray) -> Block:
        return take_from_blocks(self.blocks(), indices)

    def forget(self) -> None:
        self._caches.clear()

    def _survey(self) -> None:
        if self.is_read_once:
            raise self._several_passes_error()
        for _ in self._first_pass():
            pass

    def _first_pass(self) -> Iterator[Block]:
        witnesses, largest, n_rows, has_gaps = [], np.zeros(1), 0, False
        for block in self._read_blocks():
            own_largest, has_own_gaps = self._survey_values(block)
            largest, n_rows = np.maximum(largest, own_largest), block.span.stop
            has_gaps |= has_own_gaps
            witnesses.append(_witness(block))
            yield block
        if self._weights is not None and self._weights.shape[1] != n_rows:
            raise self._weights_error(str(n_rows))
        self._witnesses, self.largest, self.n_rows = witnesses, largest, n_rows
        self.has_gaps = has_gaps

    def _survey_values(self, block: Block) -> tuple[np.ndarray, bool]:
        values, names, gaps = block.values[0, ...], self.column_names, self._gaps
        try:
            return survey_values(values, self._name, names, first_row=block.start, gaps=gaps)
        except ValueError:
            for start, (title, first_row, length) in self._files.items():
                low, high = max(start, block.start), min(start + length, block.span.stop)
                if low < high:
                    part = values[low - block.start : high - block.start, :]
                    survey_values(part, title, names, first_row=first_row + low - start, gaps=gaps)
            raise

    def _later_pass(self, witnesses: list[tuple[int, int]]) -> Iterator[Block]:
        for block, witness in itertools.zip_longest(self._read_blocks(), witnesses):
            if block is None or _witness(block) != witness:
                raise ValueError(
                    f"{self._name} gave other rows when it was read again. A source must give the "
                    "same rows in the same order each time: turn off shuffling, and have a "
                    "function return a new iterator on each call."
                )
            cache = self._caches.setdefault(block.start, BlockCache())
            yield replace(block, cache=cache, share=block.values.shape[1] / self.n_rows)

    def _read_blocks(self) -> Iterator[Block]:
        """The pieces with their weights. Small ones are joined, as each block has a fixed cost."""
        pieces, self._started = self._started, None
        if pieces is None and self.is_read_once:
            raise self._several_passes_error()
        least_rows = self._rows_per_block() // 4
        waiting: list[Block] = []
        start = 0
        for piece in pieces or self._pieces_of_source():
            span, start = slice(start, start + piece.shape[0]), start + piece.shape[0]
            if self._weights is not None and start > self._weights.shape[1]:
                raise self._weights_error(f"at least {start}")
            weights = None if self._weights is None else self._weights[:, span]
            block = Block(piece[None, ...], weights, span.start)
            if start - (waiting[0] if waiting else block).start >= least_rows:
                yield join_blocks([*waiting, block])
                waiting = []
            else:  # a copy, since a source may fill the same buffer again
                waiting.append(
                    replace(block, values=namespace(piece).asarray(block.values, copy=True))
                )
        if waiting:
            yield join_blocks(waiting)

    def _rows_per_block(self) -> int:
        return max(
            1, self._block_bytes // (self._first_piece.shape[1] * item_bytes(self._first_piece))
        )

    def _pieces_of_source(self) -> Iterator[Array]:
        """Non-empty matrices of at most one block each, which agree with the first."""
        start = 0
        for title, matrix, names, first_row in self._read():
            if own_names := column_names(matrix):
                names, self.header = (
                    own_names,
                    matrix.head(0) if self.header is None else self.header,
                )
            if is_frame(matrix) or not hasattr(matrix, "shape") or is_sparse(matrix):
                matrix = as_array(matrix, title)
            if len(matrix.shape) != 2:
                raise ValueError(
                    f"{title} has shape {tuple(matrix.shape)}, but must be rows × columns."
                )
            if matrix.shape[0] == 0:
                continue
            self._check_agreement(as_matrices(matrix[:1, :], title), names, title)
            if first_row is not None:
                self._files[start] = (title, first_row, matrix.shape[0])
            start += matrix.shape[0]
            for span in spans(matrix.shape[0], self._rows_per_block()):
                piece = detach(as_array(matrix[span, :], title))
                yield piece if first_row is None else np.require(piece, requirements=("C", "A"))

    def _check_agreement(self, row: Array, names: tuple[str, ...] | None, title: str) -> None:
        if self._first_piece is None:
            self._first_piece, self.column_names = row, names
        first = self._first_piece
        for what, own, expected in [
            ("number of columns", row.shape[1], first.shape[1]),
            ("column names", names, self.column_names),
            ("library and device", place(row), place(first)),
            ("type for arithmetic", compute_dtype(row), compute_dtype(first)),
        ]:
            if own != expected:
                raise ValueError(
                    f"The {what} of {title} is {own}, but that of the first block is {expected}. "
                    "Make all blocks agree."
                )

    def _several_passes_error(self) -> ValueError:
        return ValueError(
            f"{self._name} is an iterator that can be read only once, but this call needs several "
            "passes. Pass a list of files, or a function that returns a new iterator."
        )

    def _weights_error(self, n_rows: str) -> ValueError:
        assert self._weights is not None
        count = self._weights.shape[1]
        return ValueError(f"sample_weight has {count} values, but {self._name} has {n_rows} rows.")


class StoredRows(StreamRows):
    """Shards that are mapped or in memory, so that any row can be reached without a pass."""

    def __init__(
        self,
        read: Callable[[], Iterable[Shard]],
        sample_weight: Any,
        name: str,
        n_rows: int,
        dtype: np.dtype,
        gaps: Gaps = REFUSED,
    ) -> None:
        super().__init__(read, sample_weight, name, once=False, gaps=gaps)
        self.n_rows, self._dtype = n_rows, dtype
        if self._weights is not None and self._weights.shape[1] != n_rows:
            raise self._weights_error(str(n_rows))

    def take(self, indices: np.ndarray) -> Block:
        if self._witnesses is None:
            self._survey()
        order = np.argsort(indices[0], kind="stable")
        wanted, start = indices[0, order], 0
        values = np.empty((1, len(wanted), self.n_columns), self._dtype)
        for shard in self._read():
            first, last = np.searchsorted(wanted, [start, start + len(shard.matrix)])
            for span in spans(int(last - first), self._rows_per_block()):
                values[0, order[first:last][span]] = shard.matrix[wanted[first:last][span] - start]
            start += len(shard.matrix)
        return Block(values, None if self._weights is None else self._weights[:, indices[0]])


def _witness(block: Block) -> tuple[int, int]:
    """The length of a block and a checksum of a few of its rows, to notice a changed source."""
    n_rows = block.values.shape[1]
    some = to_host(block.values[0, :: max(1, n_rows // _WITNESS_ROWS), :])
    return n_rows, zlib.crc32(some.tobytes())

"""The rows of one or several files, ready to be read again and again."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvarray._reporting import warn
from mvarray._text import quoted
from mvarray.data._checks.gaps import REFUSED, Gaps
from mvarray.data._checks.memory import check_memory
from mvarray.data._checks.values import check_finite
from mvarray.data._formats._contents import Identifiers, default_names, rows_at_once
from mvarray.data._rows.array import array_rows
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.stream import Shard, StoredRows
from mvarray_backends import settings
from mvarray_backends.arrays import Array
from mvarray_backends.tiles import spans


class File(NamedTuple):
    path: str
    n_rows: int
    dtype: np.dtype
    pieces: Callable[[], Sequence[np.ndarray]]
    """Its rows as consecutive matrices, mapped or in memory."""
    first_gap: str | None = None
    """Words for the first cell that was read as NaN, with its line if it has one."""


@dataclass(frozen=True)
class Dataset:
    title: str
    files: Sequence[File]
    n_columns: int
    joined: np.ndarray | None
    """All the rows, if they lie in one array."""
    columns: tuple[str, ...]
    named: bool
    identifiers: Identifiers

    @property
    def shape(self) -> tuple[int, int]:
        return sum(file.n_rows for file in self.files), self.n_columns

    @property
    def names(self) -> tuple[str, ...] | None:
        """What the variables are called, if anything."""
        is_default = not self.named and self.columns == default_names(self.n_columns)
        return self.columns if len(self.columns) == self.n_columns and not is_default else None

    @property
    def values(self) -> np.ndarray:
        """(n, p) in the stored type, gathered if need be."""
        if self.joined is not None:
            return self.joined
        values = np.empty((0, self.n_columns), self._dtype)
        remedy = "This call needs all rows at once: pass fewer files, or a sample."
        check_memory(f"Gathering {self.title}", self._n_bytes, values, remedy)
        values, start = np.empty(self.shape, self._dtype), 0
        for shard in self.shards():
            values[start : (start := start + len(shard.matrix))] = shard.matrix
        return values

    @cached_property
    def rows(self) -> Rows:
        """The values, checked on first use so that a caller may rename the columns before."""
        return self.weighted_rows(None)

    def weighted_rows(self, sample_weight: Any, gaps: Gaps = REFUSED) -> Rows:
        values = self.joined
        if values is not None and values.dtype.isnative:
            if values.flags.aligned and values.flags.forc:
                return self.checked_rows(values, sample_weight, gaps)
            if values.nbytes <= settings.working_bytes():
                return self.checked_rows(np.array(values), sample_weight, gaps)
        self.check_gaps(gaps)
        # Whatever must be copied to be used is copied a block at a time.
        return StoredRows(self.shards, sample_weight, self.title, self.shape[0], self._dtype, gaps)

    def checked_rows(self, values: Array, sample_weight: Any = None, gaps: Gaps = REFUSED) -> Rows:
        """``values``, these files' on any device, as rows that know their columns' names."""
        self.check_gaps(gaps)
        try:
            rows = array_rows(
                values, sample_weight, self.title, batched=False, keep_gradients=False, gaps=gaps
            )
        except ValueError:
            self.check_finite(gaps)
            raise
        rows.column_names = self.names
        return rows

    def check_finite(self, gaps: Gaps = REFUSED) -> None:
        """Name the file, and the row within it."""
        self.check_gaps(gaps)
        for shard in self.shards():
            if shard.matrix.dtype.isnative:
                first_row = shard.first_row or 0
                check_finite(shard.matrix, shard.title, self.names, first_row=first_row, gaps=gaps)

    def check_gaps(self, gaps: Gaps) -> None:
        """Refuse the gaps that the readers saw, or name the columns that dropping makes costly."""
        for file in self.files:
            if gaps.are_refused and file.first_gap:
                raise ValueError(f"{file.path}: {file.first_gap}. {gaps.remedy}")
        if gaps.missing != "drop" or not (names := self.names):
            return
        n_rows, size = self.shape[0], rows_at_once(self.n_columns)
        parts = (s.matrix[span] for s in self.shards() for span in spans(len(s.matrix), size))
        n_gaps = np.sum([np.isnan(part).sum(axis=0) for part in parts], axis=0)
        name, n_values = quoted(names[int(n_gaps.argmax())]), n_rows - n_gaps.max()
        if not n_values:
            raise ValueError(
                f"{self.title}: column {name} has no values, so no row is complete. Leave it out."
            )
        if 2 * n_values < n_rows:
            warn(
                f"column {name} has values in only {n_values:,} of {n_rows:,} rows, and all the "
                "other rows are dropped. To keep them, leave the column out."
            )

    def shards(self) -> Iterator[Shard]:
        for file in self.files:
            start = 0
            for piece in file.pieces():
                yield Shard(file.path, piece, self.names, start)
                start += len(piece)

    @property
    def _dtype(self) -> np.dtype:
        return np.result_type(*{file.dtype for file in self.files}).newbyteorder("=")

    @property
    def _n_bytes(self) -> int:
        return self.shape[0] * self.n_columns * self._dtype.itemsize

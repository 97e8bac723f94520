"""What a reader gives: a file's rows, and the identifiers that go with them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mvarray._text import quoted
from mvarray_backends import settings
from mvarray_backends.tiles import spans

_MOST_PIECE_BYTES = 2**23
_IDENTIFIER_BYTES = 256  # a guess, for text whose length is not known

Batch = dict[str, Any]
"""Columns of one length, each a NumPy or an Arrow array."""


class NoRowsError(ValueError):
    """One shard of several may be empty."""


@dataclass(frozen=True, eq=False)
class Identifiers(Mapping[str, Any]):
    """The columns that are no variables. They stay in their files until they are asked for."""

    types: Callable[[], list[Batch]]
    """For each file, its columns with no rows."""
    batches: Callable[[Sequence[str]], Iterator[Batch]]
    """The columns of these names, some rows at a time."""
    names: tuple[str, ...] = ()

    @classmethod
    def held(cls, columns: Mapping[str, np.ndarray]) -> "Identifiers":
        def batches(names: Sequence[str]) -> Iterator[Batch]:
            for span in spans(len(columns[names[0]]), identifiers_at_once(len(names))):
                yield {name: columns[name][span] for name in names}

        return cls(lambda: [{n: c[:0] for n, c in columns.items()}], batches, tuple(columns))

    def is_text(self, name: str) -> bool:
        """Whether any file stores the column as text or as bytes."""
        return any(
            column.dtype.kind in "STU"
            if isinstance(column, np.ndarray)
            else any(word in str(column.type) for word in ("string", "binary"))
            for column in (file[name] for file in self.types())
        )

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.names:
            raise KeyError(name)
        return np.concatenate([np.asarray(batch[name]) for batch in self.batches([name])])

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Contents:
    pieces: Iterable[np.ndarray]
    """Consecutive matrices of one width and type, as stored. They are gone through once."""
    columns: tuple[str, ...] = ()
    """What was used: p columns, one array or list column, or nothing for a bare array."""
    named: bool = False
    """Whether ``columns`` are the file's own names for the p variables."""
    identifiers: Identifiers | dict[str, np.ndarray] = field(default_factory=dict)
    mapped: bool = False
    """Whether the pieces are views of the file, and so cost nothing to keep or to open again."""
    first_gap: Callable[[], str | None] = lambda: None
    """Once the pieces are read, words for the first cell that the reader turned into NaN."""


def gap_at(place: str, cell: str = "") -> str:
    return f"{place} has a missing value" + (f" ({quoted(cell)})" if cell else "")


def rows_at_once(row_bytes: int) -> int:
    """The length of a piece. Decoding one takes several times its size."""
    return max(1, min(_MOST_PIECE_BYTES, settings.working_bytes() // 16) // max(1, row_bytes))


def identifiers_at_once(n_columns: int, row_bytes: int = 0) -> int:
    return rows_at_once(max(row_bytes, _IDENTIFIER_BYTES * n_columns))


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(count))


def check_matrix(shape: tuple[int, ...], dtype: np.dtype, what: str) -> None:
    """A vector passes, as one variable."""
    if dtype.kind not in "biuf":
        raise ValueError(f"{what} has type {dtype}. Save an array of real numbers.")
    if len(shape) not in (1, 2) or 0 in shape:
        error = NoRowsError if shape[:1] == (0,) else ValueError
        raise error(f"{what} has shape {shape}. Save a matrix with one observation a row.")


def as_matrix(array: np.ndarray) -> np.ndarray:
    return array[:, None] if array.ndim == 1 else array

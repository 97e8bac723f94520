"""What a reader gives: a file's rows, and the identifiers that go with them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mvarray.data._checks.values import check_finite
from mvarray.data._rows.array import array_rows
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.stream import StreamRows
from mvarray_backends.arrays import Array


@dataclass(frozen=True)
class Dataset:
    path: str
    values: np.ndarray
    """(n, p), as stored."""
    columns: tuple[str, ...] = ()
    """What was used: p columns, one array or list column, or nothing for a bare array."""
    named: bool = False
    """Whether ``columns`` are the file's own names for the p variables."""
    identifiers: dict[str, Any] = field(default_factory=dict)
    """The other columns, each a NumPy or an Arrow array (n,)."""

    @cached_property
    def rows(self) -> Rows:
        """The values, checked on first use so that a caller may rename the columns before."""
        return self.checked_rows(self.values)

    def checked_rows(self, values: Array) -> Rows:
        """``values``, this file's on any device, as rows that know their columns' names."""
        if isinstance(values, np.memmap) and not values.dtype.isnative:
            # Swapping all the bytes at once would load the file. A stream checks as it goes.
            return StreamRows(lambda: [(self.path, values)], None, self.path, once=False)
        names = self.columns if len(self.columns) == values.shape[1] else None
        try:
            rows = array_rows(values, None, self.path, batched=False, keep_gradients=False)
        except ValueError:
            check_finite(values, self.path, names)  # the same error, with the column's name
            raise
        if self.named or names != default_names(rows.n_columns):
            rows.column_names = names
        return rows


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(count))


def as_matrix(array: np.ndarray, what: str) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{what} has type {array.dtype}. Save an array of real numbers.")
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"{what} has shape {array.shape}. Save a matrix with one observation a row."
        )
    return array[:, None] if array.ndim == 1 else array

"""A column with one vector in each row, as a matrix."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_SPARK_FIELDS = ["type", "size", "indices", "values"]
_SPARK_DENSE = 1


@dataclass
class VectorColumn:
    """Converts a column piece by piece, counting its rows and holding them to one length.

    A missing number becomes NaN, and a missing vector a row of NaN. Such rows at the top wait for
    the first vector to show their width.
    """

    title: str
    n_rows: int = 0
    width: int | None = None
    lines: Sequence[int] | np.ndarray | None = None
    """Where the rows of the next piece are in a text file."""
    first_gap: str | None = None
    _n_given: int = 0
    _row_of_width: int = 0

    def pieces(self, matrices: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Those of this column's ``matrices`` that have rows."""
        yield from filter(len, matrices)
        if self.n_rows and not self.width:
            raise ValueError(f"{self.title} has a missing value in every row.")

    def from_objects(self, vectors: Sequence[Any] | np.ndarray, dtype: Any = None) -> np.ndarray:
        """The matrix of a sequence of lists or arrays."""
        lengths = np.array([len(v) if _is_vector(v) else 0 for v in vectors])
        self._check_lengths(lengths, vectors)
        rows = np.flatnonzero(lengths).tolist()
        matrix = _as_numbers([vectors[i] for i in rows], 2) if rows else np.empty(0)
        if matrix is None:
            raise self.unreadable(next(i for i in rows if _as_numbers(vectors[i], 1) is None))
        if self.first_gap is None and matrix.dtype.kind == "f" and rows:
            for i in np.flatnonzero(np.isnan(matrix).any(axis=1))[:1].tolist():
                if any(item is None for item in vectors[rows[i]]):
                    self._note_gap(rows[i])
        return self._placed(matrix if dtype is None else matrix.astype(dtype, copy=False), lengths)

    def from_arrow(self, column: Any) -> np.ndarray:
        """The matrix of an Arrow array of lists or of Spark's vectors. Lists are not copied."""
        from pyarrow import compute

        column = getattr(column, "storage", column)
        if is_spark_vector(column.type):
            return self._from_spark(column)
        self._check_lengths(lengths := compute.list_value_length(column).fill_null(0).to_numpy())
        flat = column.flatten()
        if flat.null_count:
            self._note_gap(int(np.flatnonzero(lengths)[first_null(flat) // lengths.max()]))
        return self._placed(arrow_numbers(flat), lengths)

    def unreadable(self, row: int) -> ValueError:
        return ValueError(
            f"{self._row(row)}, {self.title} is not a flat list of numbers. "
            "Store each vector as one whole list."
        )

    def _row(self, row: int) -> str:
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"row {self.n_rows + row}{line}"

    def _note_gap(self, row: int) -> None:
        self.first_gap = self.first_gap or f"{self._row(row)}, {self.title} has a missing value"

    def _check_lengths(self, lengths: np.ndarray, vectors: Any = None) -> None:
        if not self.width and lengths.any():
            first = int(lengths.nonzero()[0][0])
            self.width, self._row_of_width = int(lengths[first]), self.n_rows + first
        for row in np.flatnonzero(lengths != (self.width or -1)).tolist():
            if lengths[row]:
                raise ValueError(
                    f"{self.title} has {lengths[row]} numbers in {self._row(row)}, but "
                    f"{self.width} in row {self._row_of_width}. Give all its lists one length."
                )
            if vectors is not None and _is_no_gap(vectors[row]):
                raise self.unreadable(row)
            self._note_gap(row)

    def _placed(self, numbers: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The ``numbers`` of the rows that have a length, among rows of NaN for the others."""
        self.n_rows += len(lengths)
        if not self.width:
            return np.empty((0, 0))
        n_due, self._n_given = self.n_rows - self._n_given, self.n_rows
        matrix = numbers.reshape(-1, self.width)
        if len(matrix) == n_due:
            return matrix
        whole = np.full(
            (n_due, self.width), np.nan, matrix.dtype if matrix.dtype.kind == "f" else float
        )
        whole[n_due - len(lengths) + np.flatnonzero(lengths)] = matrix
        return whole

    def _from_spark(self, column: Any) -> np.ndarray:
        from pyarrow import compute

        kind, size, indices, values = column.flatten()
        counts, n_indices = (
            compute.list_value_length(part).fill_null(0).to_numpy() for part in (values, indices)
        )
        is_dense = kind.fill_null(_SPARK_DENSE).to_numpy() == _SPARK_DENSE
        self._check_lengths(lengths := np.where(is_dense, counts, size.fill_null(0).to_numpy()))
        matrix = np.zeros((len(column), self.width or 1))
        for row in np.flatnonzero(n_indices != np.where(is_dense, 0, counts))[:1].tolist():
            raise self.unreadable(row)
        owners, flat = np.repeat(np.arange(len(column)), counts), values.flatten()
        if flat.null_count:
            self._note_gap(int(owners[first_null(flat)]))
        numbers, is_listed = arrow_numbers(flat), ~is_dense[owners]
        places, owners = indices.flatten().fill_null(-1).to_numpy(), owners[is_listed]
        for row in owners[(places < 0) | (places >= matrix.shape[1])][:1].tolist():
            raise self.unreadable(row)
        matrix[is_dense & (lengths > 0)] = numbers[~is_listed].reshape(-1, self.width or 1)
        matrix[owners, places] = numbers[is_listed]
        return self._placed(matrix if lengths.all() else matrix[lengths > 0], lengths)


def holds_vectors(objects: np.ndarray) -> bool:
    """Whether an array of objects is a column of lists or arrays."""
    return objects.ndim == 1 and any(map(_is_vector, objects))


def is_arrow_vector(kind: Any) -> bool:
    """Whether the Arrow type is a list of numbers, or Spark's vector."""
    kind = getattr(kind, "storage_type", kind)
    is_list = "List" in type(kind).__name__  # of five kinds, which share no base class
    return is_spark_vector(kind) or (is_list and is_arrow_number(kind.value_type))


def is_spark_vector(kind: Any) -> bool:
    from pyarrow import types

    return types.is_struct(kind) and [field.name for field in kind] == _SPARK_FIELDS


def is_arrow_number(kind: Any) -> bool:
    from pyarrow import types

    return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)


def arrow_numbers(column: Any) -> np.ndarray:
    """Nulls become NaN, and integers beside them float64."""
    from pyarrow import types

    if types.is_decimal(column.type) or (column.null_count and not types.is_floating(column.type)):
        column = column.cast("float64", safe=False)
    return column.to_numpy(zero_copy_only=False)


def first_null(column: Any) -> int:
    return int(arrow_numbers(column.is_null()).argmax())


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _is_no_gap(value: Any) -> bool:
    """Whether a cell that is no vector holds something else."""
    return isinstance(value, str | bytes | dict) or (
        isinstance(value, int | float) and not math.isnan(value)
    )


def _as_numbers(value: Any, ndim: int) -> np.ndarray | None:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(isinstance(item, str) for item in array.flat):
            array = array.astype(np.float64)  # None, decimals, and integers beyond 64 bits
    except (ValueError, TypeError, OverflowError):
        return None
    return array if array.ndim == ndim and array.dtype.kind in "biuf" else None

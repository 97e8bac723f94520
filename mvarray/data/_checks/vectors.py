"""A column with one vector in each row, as a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_SPARK_FIELDS = ["type", "size", "indices", "values"]
_SPARK_DENSE = 1


@dataclass
class VectorColumn:
    """Converts a column piece by piece, counting its rows and holding them to one length."""

    title: str
    n_rows: int = 0
    width: int | None = None
    lines: Sequence[int] | np.ndarray | None = None
    """Where the rows of the next piece are in a text file."""

    def from_objects(self, vectors: Sequence[Any] | np.ndarray, dtype: Any = None) -> np.ndarray:
        """The matrix of a sequence of lists or arrays."""
        self._check_lengths(np.array([len(v) if _is_vector(v) else 0 for v in vectors]), vectors)
        matrix = _as_numbers(list(vectors), 2)
        if matrix is None:
            row = next(i for i, vector in enumerate(vectors) if _as_numbers(vector, 1) is None)
            is_missing = any(item is None for item in vectors[row])
            raise self.missing(row) if is_missing else self.unreadable(row)
        self.n_rows += len(matrix)
        return matrix if dtype is None else matrix.astype(dtype, copy=False)

    def from_arrow(self, column: Any) -> np.ndarray:
        """The matrix of an Arrow array of lists or of Spark's vectors. Lists are not copied."""
        from pyarrow import compute

        column = getattr(column, "storage", column)
        if is_spark_vector(column.type):
            return self._from_spark(column)
        self._check_lengths(compute.list_value_length(column).fill_null(0).to_numpy())
        flat = column.flatten()
        if flat.null_count:
            raise self.missing(first_null(flat) * len(column) // len(flat))
        self.n_rows += len(column)
        return arrow_numbers(flat).reshape(len(column), -1)

    def missing(self, row: int) -> ValueError:
        return ValueError(
            f"{self._row(row)}, {self.title} has a missing value. Fill it in, or remove the row."
        )

    def unreadable(self, row: int) -> ValueError:
        return ValueError(
            f"{self._row(row)}, {self.title} is not a flat list of numbers. "
            "Store each vector as one whole list."
        )

    def _row(self, row: int) -> str:
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"row {self.n_rows + row}{line}"

    def _check_lengths(self, lengths: np.ndarray, vectors: Any = None) -> None:
        self.width = self.width or int(lengths[0])
        for row in np.flatnonzero((lengths != self.width) | (lengths == 0))[:1].tolist():
            if lengths[row]:
                raise ValueError(
                    f"{self.title} has {lengths[row]} numbers in {self._row(row)}, but "
                    f"{self.width} in row 0. Give all its lists one length."
                )
            is_other = vectors is not None and isinstance(vectors[row], str | bytes | dict)
            raise self.unreadable(row) if is_other else self.missing(row)

    def _from_spark(self, column: Any) -> np.ndarray:
        from pyarrow import compute

        kind, size, indices, values = column.flatten()
        counts, n_indices = (
            compute.list_value_length(part).fill_null(0).to_numpy() for part in (values, indices)
        )
        is_dense = kind.fill_null(_SPARK_DENSE).to_numpy() == _SPARK_DENSE
        self._check_lengths(np.where(is_dense, counts, size.fill_null(0).to_numpy()))
        matrix = np.zeros((len(column), self.width or 0))
        for row in np.flatnonzero(n_indices != np.where(is_dense, 0, counts))[:1].tolist():
            raise self.unreadable(row)
        owners, flat = np.repeat(np.arange(len(column)), counts), values.flatten()
        if flat.null_count:
            raise self.missing(int(owners[first_null(flat)]))
        numbers, is_listed = flat.to_numpy(), ~is_dense[owners]
        places, owners = indices.flatten().fill_null(-1).to_numpy(), owners[is_listed]
        for row in owners[(places < 0) | (places >= matrix.shape[1])][:1].tolist():
            raise self.unreadable(row)
        matrix[is_dense] = numbers[~is_listed].reshape(-1, matrix.shape[1])
        matrix[owners, places] = numbers[is_listed]
        self.n_rows += len(column)
        return matrix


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
    from pyarrow import types

    column = column.cast("float64") if types.is_decimal(column.type) else column
    return column.to_numpy(zero_copy_only=False)


def first_null(column: Any) -> int:
    return int(arrow_numbers(column.is_null()).argmax())


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _as_numbers(value: Any, ndim: int) -> np.ndarray | None:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(
            item is None or isinstance(item, str) for item in array.flat
        ):
            array = array.astype(np.float64)  # decimals, and integers beyond 64 bits
    except (ValueError, TypeError, OverflowError):
        return None
    return array if array.ndim == ndim and array.dtype.kind in "biuf" else None

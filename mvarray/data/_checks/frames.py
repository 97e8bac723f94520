"""pandas and Polars frames, handled without importing either."""

from typing import Any

import numpy as np

from mvarray.data._checks.vectors import VectorColumn, holds_vectors
from mvarray_backends.arrays import library

_JUDGED_ROWS = 16


def is_frame(value: Any) -> bool:
    return hasattr(value, "to_numpy") and hasattr(value, "columns") and hasattr(value, "dtypes")


def column_names(value: Any) -> tuple[str, ...] | None:
    """A frame's column names, if all are text and each is one variable's."""
    if is_frame(value) and all(isinstance(name, str) for name in value.columns):
        return None if is_frame_of_vectors(value) else tuple(value.columns)
    return None


def is_frame_of_vectors(frame: Any) -> bool:
    """Whether the frame's only column has a vector in each row."""
    if len(frame.columns) != 1:
        return False
    first = _columns(frame.head(_JUDGED_ROWS))[0].to_numpy()
    return first.ndim == 2 or (first.dtype.kind == "O" and holds_vectors(first))


def check_same_names(names: tuple[str, ...] | None, fitted: tuple[str, ...] | None) -> None:
    """Data or a fit with no names pass."""
    if fitted and names not in (None, fitted):
        raise ValueError(
            f"X has the columns {names}, but the fit had {fitted}. "
            "Pass the same columns in the same order."
        )


def frame_values(frame: Any, name: str) -> np.ndarray:
    """The frame as one array, with NaN for missing values. A column of anything else is named."""
    if not (columns := _columns(frame)):
        return np.empty(frame.shape)
    if is_frame_of_vectors(frame):
        vectors = columns[0].to_numpy()
        return vectors if vectors.ndim == 2 else VectorColumn(name).from_objects(vectors)
    if all(isinstance(c.dtype, np.dtype) and c.dtype.kind in "iuf" for c in columns):
        return frame.to_numpy()
    return np.stack([_column_values(column, name) for column in columns], axis=1)


def labelled_like(values: Any, source: Any) -> Any:
    """``values`` under the labels of ``source``, if that is a frame of their shape."""
    if not is_frame(source) or not isinstance(values, np.ndarray) or values.shape != source.shape:
        return values
    if library(source) == "polars":
        return type(source)(values, schema=source.columns, orient="row")
    return type(source)(values, index=source.index, columns=source.columns)


def with_ranked_categories(X: Any) -> Any:
    """For methods that use only order: a frame with numbers for the categories that have one."""
    if not is_frame(X):
        return X
    columns = _columns(X)
    ranked = [_ranked(column) for column in columns]
    if all(new is old for new, old in zip(ranked, columns, strict=True)):
        return X
    if library(X) == "polars":
        return type(X)(ranked)
    frame = type(X)({i: column.array for i, column in enumerate(ranked)}, index=X.index)
    return frame.set_axis(X.columns, axis=1)


def _ranked(column: Any) -> Any:
    if library(column) == "polars":
        return column.to_physical() if _is_enum(column) else column
    if _has_numeric_categories(column):
        return column.astype(float)
    return column.cat.codes.where(column.notna()).astype(float) if _is_ordered(column) else column


def _is_enum(column: Any) -> bool:
    return type(column.dtype).__name__ == "Enum"


def _is_ordered(column: Any) -> bool:
    return str(column.dtype) == "category" and column.cat.ordered


def _has_numeric_categories(column: Any) -> bool:
    """Unless they were given another order than that of the numbers."""
    if (
        str(column.dtype) != "category"
        or (levels := column.cat.categories).dtype.kind not in "biuf"
    ):
        return False
    return levels.is_monotonic_increasing or not column.cat.ordered


def _encoding_advice(column: Any, name: str) -> str:
    own = f"{name}[{column.name!r}]"
    if _has_numeric_categories(column):
        return f"If its categories are quantities, replace it with {own}.astype(float)."
    if _is_ordered(column):  # a gap's code is -1
        return f"To number its steps, replace it with {own}.cat.codes.where({own}.notna())."
    if _is_enum(column):
        return f"To number its steps, replace it with {own}.to_physical()."
    return "Drop it, or encode it as numbers."


def _columns(frame: Any) -> list[Any]:
    return frame.get_columns() if library(frame) == "polars" else [c for _, c in frame.items()]


def _column_values(column: Any, name: str) -> np.ndarray:
    # Categories may be numbers, but are not quantities.
    values = np.empty(0, str) if str(column.dtype) == "category" else column.to_numpy()
    if values.dtype.kind in "biuf" and values.ndim == 1:
        return values
    if values.dtype.kind == "O" and not any(isinstance(item, str | bytes) for item in values):
        if library(column) != "polars":
            values = column.to_numpy(dtype=object, na_value=np.nan)
        try:
            return values.astype(np.float64)
        except (TypeError, ValueError):
            pass
    raise ValueError(
        f"Column {column.name!r} of {name} is not numeric (its type is {column.dtype}). "
        + (
            f"For a column of vectors, pass it alone: {name}[{column.name!r}]."
            if values.ndim == 2 or holds_vectors(values)
            else _encoding_advice(column, name)
        )
    )

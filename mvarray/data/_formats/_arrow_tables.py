"""Tables that come as Arrow batches: columns of numbers, or one column of vectors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from mvarray._text import quoted
from mvarray.data._checks.vectors import (
    VectorColumn,
    arrow_numbers,
    first_null,
    is_arrow_number,
    is_arrow_vector,
)
from mvarray.data._formats._columns import unique_names
from mvarray.data._formats._contents import Batch, Contents, Identifiers, gap_at, rows_at_once
from mvarray.data._formats._embeddings import (
    SAMPLE_ROWS,
    Form,
    choose_vectors,
    form_of_values,
    parse_vectors,
)
from mvarray.data._formats._na_values import float_type
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._text_columns import read_text, sample_text
from mvarray.data._formats._variables import Holds, Sample, choose_variables
from mvarray_backends.tiles import spans

_TEXT_TYPES = ("string", "large_string", "string_view")

ReadColumns = Callable[[list[int]], Iterable[Sequence[Any]]]
"""Gives the arrays at these places, some rows at a time."""


def table_contents(
    head: Any,
    read: ReadColumns,
    options: ReadOptions,
    n_rows: int | None = None,
    *,
    once: bool = False,
) -> Contents:
    """``head`` is a batch of the table's first rows. ``once`` says that ``read`` works but once."""
    from pyarrow import nulls, types

    names, kinds = unique_names(head.schema.names), head.schema.types
    index = (head.schema.pandas_metadata or {}).get("index_columns", [])

    def sample(j: int) -> Sample:
        found = Sample(Holds.OTHER) if names[j] in index else _sample(head.column(j), options)
        if found.holds is not Holds.NOTHING:
            return found
        if once or (options.is_shard and is_arrow_number(kinds[j])):  # values may yet come
            return Sample(Holds.NUMBERS if is_arrow_number(kinds[j]) else Holds.OTHER)
        later = (_sample(array, options) for (array,) in read([j]) if len(array))
        return next((other for other in later if other.holds is not Holds.NOTHING), found)

    def form(j: int) -> Form | None:
        first = head.column(j)
        if first.null_count == len(first) and _is_text(kinds[j]) and not once:
            first = next((a for (a,) in read([j]) if a.null_count < len(a)), first)
        return _form(names[j], first)

    if (vectors := choose_vectors(names, options, form, named=True)) is not None:
        chosen = [vectors]
    elif options.every_column:
        chosen = list(range(len(names)))
    else:
        chosen = choose_variables(names, options, sample, named=True)
    used = tuple(names[j] for j in chosen)
    column = VectorColumn(f"column {quoted(used[0])}")
    are_numbers = all(types.is_floating(kinds[j]) or types.is_integer(kinds[j]) for j in chosen)

    def matrices() -> Iterator[np.ndarray]:
        start = 0
        for arrays in read(chosen):
            if not len(arrays[0]):
                continue
            if vectors is None:
                if are_numbers and not any(array.null_count for array in arrays):
                    yield np.stack([array.to_numpy() for array in arrays], axis=1)
                else:
                    column.first_gap = column.first_gap or _first_gap(arrays, used, start)
                    yield _matrix(arrays, used, start, options)
            elif is_arrow_vector(arrays[0].type):
                yield from _matrices(column, arrays[0])
            else:
                yield parse_vectors(column, arrays[0].to_pylist(), options.na_values)
            start += len(arrays[0])
            options.report(start / n_rows if n_rows else 0)

    def batches(wanted: Sequence[str]) -> Iterator[Batch]:
        for arrays in read([names.index(name) for name in wanted]):
            yield dict(zip(wanted, arrays, strict=True))

    empty = {
        name: nulls(0, kinds[j])
        for j, name in enumerate(names)
        if j not in chosen and not types.is_nested(getattr(kinds[j], "storage_type", kinds[j]))
    }
    pieces, others = column.pieces(matrices()), Identifiers([empty].copy, batches, tuple(empty))
    return Contents(pieces, used, vectors is None, others, first_gap=lambda: column.first_gap)


def columns_of(batches: Iterable[Any], places: list[int]) -> Iterator[list[Any]]:
    """Some columns of batches of one schema. Long batches are cut, unless they are lists."""
    schema = None
    for index, batch in enumerate(batches):
        schema = schema or batch.schema
        if getattr(batch, "schema", None) != schema:
            raise ValueError(
                f"batch {index} has other columns or types than the first. Make all batches agree."
            )
        arrays = [batch.column(j) for j in places]
        if len(arrays) == 1 and _item_type(arrays[0].type) is not None:
            yield arrays  # a view, which costs nothing
            continue
        row_bytes = sum(array.nbytes for array in arrays) // max(1, len(batch))
        for span in spans(len(batch), rows_at_once(row_bytes + 16 * len(arrays))):
            yield [array[span] for array in arrays]


def _matrices(column: VectorColumn, vectors: Any) -> Iterator[np.ndarray]:
    """Spark's vectors come a few at a time, since sparse ones grow to their full width."""
    is_list, start = _item_type(vectors.type) is not None, 0
    while start < len(vectors):
        n_rows = len(vectors) if is_list else rows_at_once(8 * column.width) if column.width else 1
        yield column.from_arrow(vectors[start : (start := start + n_rows)])


def _item_type(kind: Any) -> Any:
    """The type of the numbers in a list of them, or None."""
    kind = getattr(kind, "storage_type", kind)
    return getattr(kind, "value_type", None) if is_arrow_vector(kind) else None


def _form(name: str, column: Any) -> Form | None:
    from pyarrow import types

    kind = column.type
    if is_arrow_vector(kind):
        item = _item_type(kind)
        return Form.INTEGERS if item is not None and types.is_integer(item) else Form.FLOATS
    if types.is_primitive(kind) or is_arrow_number(kind):
        return None
    try:
        return form_of_values(name, _first_values(column))
    except (ValueError, OverflowError):  # such as times that Python cannot hold
        return None


def _first_values(column: Any) -> list[Any]:
    """From the first that is not null."""
    start = int(arrow_numbers(column.is_valid()).argmax()) if column.null_count else 0
    return column[start : start + SAMPLE_ROWS].to_pylist()


def _is_text(kind: Any) -> bool:
    from pyarrow import types

    return str(kind.value_type if types.is_dictionary(kind) else kind) in _TEXT_TYPES


def _sample(column: Any, options: ReadOptions) -> Sample:
    if column.null_count == len(column):
        return Sample(Holds.NOTHING)
    if not is_arrow_number(column.type):
        is_text = _is_text(column.type)
        return sample_text(_first_values(column), options) if is_text else Sample(Holds.OTHER)

    def numbers(n_rows: int) -> np.ndarray:
        return options.na_values.blanked(arrow_numbers(column[:n_rows]))

    is_empty = np.isnan(numbers(1)[0]) and np.isnan(numbers(len(column))).all()
    return Sample(Holds.NOTHING if is_empty else Holds.NUMBERS, lambda: numbers(SAMPLE_ROWS))


def _first_gap(arrays: Sequence[Any], names: Sequence[str], first_row: int) -> str | None:
    gaps = [(first_null(array), j) for j, array in enumerate(arrays) if array.null_count]
    if not gaps:
        return None
    row, j = min(gaps)
    return gap_at(_cell(first_row, names[j], row))


def _matrix(
    arrays: Sequence[Any], names: Sequence[str], first_row: int, options: ReadOptions
) -> np.ndarray:
    """Gaps leave the columns' common type as it is, unless that is an integer."""
    pairs = zip(arrays, names, strict=True)
    columns = [_numbers(*pair, first_row, options) for pair in pairs]
    if not any(array.null_count for array in arrays):
        return np.stack(columns, axis=1)
    stored = {_numbers(array[:0], "", 0, options).dtype for array in arrays}
    return np.stack(columns, axis=1, dtype=float_type(np.result_type(*stored)))


def _numbers(column: Any, name: str, first_row: int, options: ReadOptions) -> np.ndarray:
    from pyarrow import types

    if is_arrow_number(column.type) or types.is_boolean(column.type):
        return arrow_numbers(column)
    if types.is_null(column.type):
        return np.full(len(column), np.nan)
    if options.every_column or not _is_text(column.type):
        raise ValueError(f"column {quoted(name)} has type {column.type}, and holds no numbers.")
    return read_text(column.to_pylist(), partial(_cell, first_row, name), options)


def _cell(first_row: int, name: str, row: int) -> str:
    return f"row {first_row + row}, column {quoted(name)}"

"""Tables that come as Arrow batches: columns of numbers, or one column of vectors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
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
from mvarray.data._formats._columns import choose_variables, missing_value_error, unique_names
from mvarray.data._formats._contents import Batch, Contents, Identifiers, rows_at_once
from mvarray.data._formats._embeddings import (
    SAMPLE_ROWS,
    Form,
    choose_vectors,
    form_of_values,
    parse_vectors,
)
from mvarray.data._formats._options import ReadOptions, Spelling
from mvarray_backends.tiles import spans

ReadColumns = Callable[[list[int]], Iterable[Sequence[Any]]]
"""Gives the arrays at these places, some rows at a time."""


def table_contents(
    head: Any, read: ReadColumns, options: ReadOptions, n_rows: int | None = None
) -> Contents:
    """``head`` is a batch of the table's first rows."""
    from pyarrow import nulls, types

    names, kinds = unique_names(head.schema.names), head.schema.types
    vectors = choose_vectors(names, options, lambda j: _form(names[j], head.column(j)), named=True)
    chosen = _choose_variables(head.schema, names, options) if vectors is None else [vectors]
    used = tuple(names[j] for j in chosen)

    def pieces() -> Iterator[np.ndarray]:
        column, start = VectorColumn(f"column {quoted(used[0])}"), 0
        for arrays in read(chosen):
            if not len(arrays[0]):
                continue
            if vectors is None:
                pairs = zip(arrays, used, strict=True)
                yield np.stack([_numbers(*pair, start, options.spelling) for pair in pairs], axis=1)
            elif is_arrow_vector(arrays[0].type):
                yield from _matrices(column, arrays[0])
            else:
                yield parse_vectors(column, arrays[0].to_pylist())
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
    return Contents(
        pieces(), used, vectors is None, Identifiers([empty].copy, batches, tuple(empty))
    )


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
        return form_of_values(name, column[:SAMPLE_ROWS].to_pylist())
    except (ValueError, OverflowError):  # such as times that Python cannot hold
        return None


def _choose_variables(schema: Any, names: list[str], options: ReadOptions) -> list[int]:
    if options.every_column:
        return list(range(len(names)))
    index, kinds = (schema.pandas_metadata or {}).get("index_columns", []), schema.types
    return choose_variables(
        names, options, lambda j: is_arrow_number(kinds[j]) and names[j] not in index, named=True
    )


def _numbers(column: Any, name: str, first_row: int, spelling: Spelling) -> np.ndarray:
    from pyarrow import types

    if not (is_arrow_number(column.type) or types.is_boolean(column.type)):
        raise ValueError(f"column {quoted(name)} has type {column.type}, and holds no numbers.")
    if column.null_count:
        raise missing_value_error(f"row {first_row + first_null(column)}", name, spelling)
    return arrow_numbers(column)

"""Parquet files: columns of numbers, or one column of lists of them."""

from pathlib import Path
from typing import Any

import numpy as np

from mvarray._extras import require
from mvarray._text import listed, quoted
from mvarray.data._formats._columns import (
    choose_variables,
    find_identifiers,
    unique_names,
    warn_of_row_numbers,
)
from mvarray.data._formats._dataset import Dataset
from mvarray.data._formats._options import ReadOptions, Spelling


def read(path: str, options: ReadOptions) -> Dataset:
    parquet = require("pyarrow.parquet", "Reading Parquet")
    import pyarrow

    try:
        with open(path, "rb") as file:  # pyarrow would take some names for addresses
            table = parquet.ParquetFile(file).read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is truncated or damaged ({error}).") from error
    if table.num_rows == 0:
        raise ValueError("the file has no rows of data.")
    names, types = unique_names(table.column_names), table.schema.types
    chosen, spelling = _choose_columns(table, names, options), options.spelling
    identifiers = {
        name: table.column(j)
        for j, name in enumerate(names)
        if j not in chosen and not pyarrow.types.is_nested(types[j])
    }
    used = tuple(names[j] for j in chosen)
    if any(_is_embedding(types[j]) for j in chosen):
        if len(chosen) > 1:
            raise ValueError(
                f"a list column is used alone. Name one of {listed(used)} with {spelling.columns}."
            )
        values = _embeddings(table.column(chosen[0]), used[0], spelling)
        return Dataset(path, values, used, False, identifiers)
    values = np.stack([_numbers(table.column(j), names[j], 1, spelling) for j in chosen], axis=1)
    if not options.columns:
        warn_of_row_numbers(values, used, spelling)
    return Dataset(path, values, used, True, identifiers)


def write(path: Path, identifiers: dict[str, Any], results: dict[str, np.ndarray]) -> None:
    parquet = require("pyarrow.parquet", "Writing Parquet")
    import pyarrow

    arrays = [
        c.tolist() if isinstance(c, np.ndarray) and c.dtype.kind == "T" else c
        for c in (*identifiers.values(), *results.values())
    ]
    table = pyarrow.table(arrays, names=unique_names([*identifiers, *results]))
    with path.open("wb") as file:
        parquet.write_table(table, file)


def _choose_columns(table: Any, names: list[str], options: ReadOptions) -> list[int]:
    types = table.schema.types
    excluded = find_identifiers(names, options)
    lists = [j for j, kind in enumerate(types) if _is_embedding(kind) and j not in excluded]
    if lists and not options.columns and not options.model_columns:
        return lists
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return choose_variables(
        names, options, lambda j: _is_number(types[j]) and names[j] not in index, named=True
    )


def _is_number(kind: Any) -> bool:
    from pyarrow import types

    return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)


def _is_embedding(kind: Any) -> bool:
    from pyarrow import types

    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return is_list and _is_number(kind.value_type)


def _embeddings(column: Any, name: str, spelling: Spelling) -> np.ndarray:
    from pyarrow import compute

    lengths = compute.list_value_length(column).fill_null(0).to_numpy()
    if not lengths.all():
        raise _missing_value_error(int(lengths.argmin()), name, spelling)
    if row := int((lengths != lengths[0]).argmax()):
        raise ValueError(
            f"column {quoted(name)} has {lengths[row]} numbers in row {row}, but {lengths[0]} in "
            "row 0. Give all its lists one length."
        )
    flat = _numbers(compute.list_flatten(column), name, int(lengths[0]), spelling)
    return flat.reshape(len(column), -1)


def _numbers(column: Any, name: str, per_row: int, spelling: Spelling) -> np.ndarray:
    from pyarrow import types

    if not (_is_number(column.type) or types.is_boolean(column.type)):
        raise ValueError(f"column {quoted(name)} has type {column.type}, and holds no numbers.")
    if column.null_count:
        raise _missing_value_error(
            int(column.is_null().to_numpy().argmax()) // per_row, name, spelling
        )
    return (column.cast("float64") if types.is_decimal(column.type) else column).to_numpy()


def _missing_value_error(row: int, name: str, spelling: Spelling) -> ValueError:
    return ValueError(
        f"row {row}, column {quoted(name)} has a missing value. Fill it in, remove the row, "
        f"or keep the column out of the analysis with {spelling.identifiers}."
    )

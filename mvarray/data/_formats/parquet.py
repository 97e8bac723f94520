"""Read Parquet files: columns of numbers, or one column of lists of them."""

from typing import Any

import numpy as np

from mvarray._extras import require
from mvarray._text import listed, quoted
from mvarray.data._formats.columns import (
    choose_variables,
    distinct,
    find_columns,
    warn_of_row_numbers,
)
from mvarray.data._formats.dataset import Dataset, Request


def read_parquet(path: str, request: Request) -> Dataset:
    parquet = require("pyarrow.parquet", "Reading Parquet")
    import pyarrow

    try:
        with open(path, "rb") as file:  # pyarrow would take some names for addresses
            table = parquet.ParquetFile(file).read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is truncated or damaged ({error}).") from error
    if table.num_rows == 0:
        raise ValueError("the file has no rows of data.")
    names, types = distinct(table.column_names), table.schema.types
    chosen = _choose(table, names, request)
    identifiers = {
        name: table.column(j)
        for j, name in enumerate(names)
        if j not in chosen and not pyarrow.types.is_nested(types[j])
    }
    used = tuple(names[j] for j in chosen)
    if any(_is_embedding(types[j]) for j in chosen):
        if len(chosen) > 1:
            raise ValueError(
                f"a list column is used alone. Name one of {listed(used)} with --columns."
            )
        return Dataset(_embeddings(table.column(chosen[0]), used[0]), used, False, identifiers)
    values = np.stack([_numbers(table.column(j), names[j], 1) for j in chosen], axis=1)
    if not request.columns:
        warn_of_row_numbers(values, used)
    return Dataset(values, used, True, identifiers)


def _choose(table: Any, names: list[str], request: Request) -> list[int]:
    types = table.schema.types
    excluded = find_columns(names, request.identifiers, "--id names")
    lists = [j for j, kind in enumerate(types) if _is_embedding(kind) and j not in excluded]
    if lists and not request.columns and not request.expected:
        return lists
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return choose_variables(
        names, request, lambda j: _is_number(types[j]) and names[j] not in index, named=True
    )


def _is_number(kind: Any) -> bool:
    from pyarrow import types

    return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)


def _is_embedding(kind: Any) -> bool:
    from pyarrow import types

    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return is_list and _is_number(kind.value_type)


def _embeddings(column: Any, name: str) -> np.ndarray:
    from pyarrow import compute

    lengths = compute.list_value_length(column).fill_null(0).to_numpy()
    if not lengths.all():
        raise _missing(int(lengths.argmin()), name)
    if row := int((lengths != lengths[0]).argmax()):
        raise ValueError(
            f"column {quoted(name)} has {lengths[row]} numbers in row {row}, but {lengths[0]} in "
            "row 0. Give all its lists one length."
        )
    return _numbers(compute.list_flatten(column), name, int(lengths[0])).reshape(len(column), -1)


def _numbers(column: Any, name: str, per_row: int) -> np.ndarray:
    from pyarrow import types

    if not (_is_number(column.type) or types.is_boolean(column.type)):
        raise ValueError(f"column {quoted(name)} has type {column.type}, and holds no numbers.")
    if column.null_count:
        raise _missing(int(column.is_null().to_numpy().argmax()) // per_row, name)
    return (column.cast("float64") if types.is_decimal(column.type) else column).to_numpy()


def _missing(row: int, name: str) -> ValueError:
    return ValueError(
        f"row {row}, column {quoted(name)} has a missing value. "
        "Fill it in, remove the row, or keep the column out of the analysis with --id."
    )

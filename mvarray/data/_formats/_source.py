"""Read paths, a table or Arrow batches as one ``Dataset``."""

import itertools
import os
from collections.abc import Iterable, Iterator, Set
from functools import partial
from typing import Any

import numpy as np

from mvarray._extras import require
from mvarray.data._checks.convert import as_array
from mvarray.data._checks.frames import is_frame
from mvarray.data._checks.kinds import is_arrow_table, is_path
from mvarray.data._formats._arrow_tables import columns_of, table_contents
from mvarray.data._formats._columns import refuse_names, refuse_sheet
from mvarray.data._formats._contents import Contents, NoRowsError, as_matrix, check_matrix
from mvarray.data._formats._dataset import Dataset
from mvarray.data._formats._listing import natural_key
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._reading import assemble, read_dataset


def read_source(
    source: Any, options: ReadOptions, name: str = "source", *, every_column: bool = False
) -> Dataset:
    """``every_column`` holds for tables in memory, and never for files."""
    if is_path(source):
        return read_dataset(source, options)
    if is_frame(source):
        source = _as_table(source)
    if is_held := is_arrow_table(source):
        source = [source]
    elif hasattr(source, "to_batches"):
        source = source.to_batches()
    elif hasattr(source, "__array__"):
        refuse_sheet(options)
        return assemble(name, [(name, partial(_array_contents, source))], options)
    elif isinstance(source, Set) and all(map(is_path, source)):
        source = sorted(map(os.fspath, source), key=natural_key)
    elif callable(source):
        source = source()
    items = iter(source if isinstance(source, Iterable) else [source])
    if (first := next(items, None)) is None:
        raise NoRowsError(f"{name} is empty: it gave no files and no rows.")
    items = itertools.chain([first], items)
    if is_path(first):
        return read_dataset(items, options)
    if not is_arrow_table(first):
        raise TypeError(
            f"{name} must be paths, a table or Arrow batches, but holds {type(first).__name__}. "
            "Arrays, and streams of them, need no opening: pass them as X."
        )
    refuse_sheet(options)
    options = options._replace(every_column=every_column)
    return assemble(name, [(name, partial(_stream_contents, items, is_held))], options)


def _as_table(frame: Any) -> Any:
    pyarrow = require("pyarrow", "Choosing among a frame's columns")
    try:
        return pyarrow.table(frame)
    except (pyarrow.ArrowInvalid, pyarrow.ArrowTypeError):  # pandas lets numbers and words mix
        mixed = [
            name
            for name, column in frame.items()
            if column.dtype == object and any(isinstance(value, str) for value in column)
        ]
        return pyarrow.table(frame.astype(dict.fromkeys(mixed, "string")))


def _array_contents(source: Any, options: ReadOptions) -> Contents:
    refuse_names("one array or column", options)
    array = np.asarray(as_array(source, "the column"))
    check_matrix(array.shape, array.dtype, "the array")
    return Contents([as_matrix(array)], mapped=True)


def _stream_contents(tables: Iterator[Any], is_held: bool, options: ReadOptions) -> Contents:
    parts = (table.to_batches() if hasattr(table, "to_batches") else [table] for table in tables)
    batches = filter(len, itertools.chain.from_iterable(parts))
    if (head := next(batches, None)) is None:
        raise NoRowsError("there are no rows of data.")
    every = [head, *batches] if is_held else itertools.chain([head], batches)
    return table_contents(head, partial(columns_of, every), options, once=not is_held)

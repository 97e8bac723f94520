"""Arrow's files and streams, Feather among them. Uncompressed vectors are used in place."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mvarray._extras import require
from mvarray.data._formats._arrow_tables import columns_of, table_contents
from mvarray.data._formats._contents import Contents, NoRowsError
from mvarray.data._formats._embeddings import SAMPLE_ROWS
from mvarray.data._formats._options import ReadOptions


def read(path: str, options: ReadOptions) -> Contents:
    contents = table_contents(
        _head(path), lambda places: columns_of(_batches(path), places), options
    )
    pieces = iter(contents.pieces)
    first = next(pieces)
    mapped = _is_in_place(first)
    return replace(contents, pieces=itertools.chain([first], pieces), mapped=mapped)


def _head(path: str) -> Any:
    """The first rows as one batch, however short the file's own are."""
    first, n_rows = [], 0
    for batch in filter(len, _batches(path)):
        first.append(batch[: SAMPLE_ROWS - n_rows])
        if (n_rows := n_rows + len(batch)) >= SAMPLE_ROWS:
            break
    if not first:
        raise NoRowsError("the file has no rows of data.")
    if len(first) == 1:
        return first[0]
    import pyarrow

    return pyarrow.Table.from_batches(first).combine_chunks().to_batches()[0]


def _batches(path: str) -> Iterator[Any]:
    pyarrow = require("pyarrow", "Reading Arrow files")
    n_rows = 0
    try:
        with pyarrow.memory_map(path) as file:
            is_stream = file.read_at(6, 0) != b"ARROW1"
            file.seek(0)
            if is_stream:
                batches = pyarrow.ipc.open_stream(file)
            else:
                reader = pyarrow.ipc.open_file(file)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            for batch in batches:
                batch.validate()
                yield batch
                n_rows += len(batch)
    except MemoryError:
        raise
    except (pyarrow.ArrowException, OSError) as error:
        where = f" from row {n_rows}" if n_rows else ""
        raise ValueError(f"the Arrow file is truncated or damaged{where} ({error}).") from error


def _is_in_place(piece: np.ndarray) -> bool:
    """A read-only map gives buffers that cannot be changed, and a decompressor ones that can."""
    owner: Any = piece
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return hasattr(owner, "buffers") and not owner.buffers()[1].is_mutable

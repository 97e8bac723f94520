"""Parquet files, decoded a part of a row group at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mvarray._extras import require
from mvarray.data._formats._arrow_tables import table_contents
from mvarray.data._formats._contents import Contents, NoRowsError, rows_at_once
from mvarray.data._formats._embeddings import SAMPLE_ROWS
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._table import Table, as_arrow, common_type

_BUFFER_BYTES = 2**20


def read(path: str, options: ReadOptions) -> Contents:
    with _opened(path) as file:
        if not (n_rows := file.metadata.num_rows):
            raise NoRowsError("the file has no rows of data.")
        head = next(file.iter_batches(SAMPLE_ROWS, use_threads=False))
    names = head.schema.names
    row_bytes = [column.nbytes // len(head) + 16 for column in head.columns]

    def read_columns(places: list[int]) -> Iterator[list[Any]]:
        # A name that is there twice cannot be asked for.
        wanted = [names[j] for j in places] if len(set(names)) == len(names) else None
        size, start = rows_at_once(sum(row_bytes[j] for j in places)), 0
        with _opened(path) as file:
            for group in range(file.num_row_groups):
                with _called_damaged(f" from row {start}"):
                    for batch in file.iter_batches(size, [group], wanted, use_threads=False):
                        yield [batch.column(key) for key in wanted or places]
                        start += len(batch)

    return table_contents(head, read_columns, options, n_rows)


def write(path: Path, table: Table) -> None:
    parquet = require("pyarrow.parquet", "Writing Parquet")
    import pyarrow

    kinds = [common_type(as_arrow(c).type for c in column) for column in table.types()]
    schema = pyarrow.schema(zip(table.names, kinds, strict=True))
    with path.open("wb") as file, parquet.ParquetWriter(file, schema) as writer:
        for columns in table.batches():
            arrays = [as_arrow(c).cast(kind) for c, kind in zip(columns, kinds, strict=True)]
            writer.write_batch(pyarrow.record_batch(arrays, schema=schema))


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "Reading Parquet")
    # pyarrow would take some names for addresses, and without a buffer reads whole row groups.
    with open(path, "rb") as file, _called_damaged(""):
        yield parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)


@contextmanager
def _called_damaged(where: str) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except MemoryError:
        raise
    except (pyarrow.ArrowException, OSError) as error:
        cause = str(error).strip()
        raise ValueError(f"the Parquet file is truncated or damaged{where} ({cause}).") from error

"""Write CSV and TSV files that are safe to open in a spreadsheet."""

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np

from mvarray._text import printable
from mvarray.data._formats._table import Table
from mvarray_backends.tiles import spans

# A spreadsheet may split at semicolons or tabs, whatever the file's own separator is.
_FORMULA_START = re.compile(r'(^|[;\t])(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])')
_SIGNED_NUMBER = re.compile(r"[-+][0-9.,]*([0-9][eE][-+]?[0-9]+)?")
_CELLS_AT_ONCE = 200_000


def write(path: Path, table: Table, separator: str = ",") -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=separator)
        writer.writerow(map(_escaped, table.names))
        for columns in table.batches():
            for span in spans(len(columns[0]), max(1, _CELLS_AT_ONCE // len(columns))):
                writer.writerows(zip(*(_cells(column[span]) for column in columns), strict=True))


def _cells(column: Any) -> list[Any]:
    if not isinstance(column, np.ndarray):
        if str(column.type).startswith("timestamp"):  # Python's own have no nanoseconds
            column = column.cast("string")
        return [_escaped(value) for value in column.to_pylist()]
    if column.dtype.kind in "fM":
        return column.astype(str).tolist()  # float32 keeps its own shortest digits
    return column.tolist() if column.dtype.kind in "biu" else list(map(_escaped, column.tolist()))


def _escaped(value: Any) -> str:
    """Text that neither a spreadsheet nor a terminal will act on."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "backslashreplace")
    text = "" if value is None else printable(str(value), keep="\t\r\n")
    return text if _SIGNED_NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", text)

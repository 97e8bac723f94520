"""Write a result for each row, after the row's identifiers."""

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np

from mvarray._extras import require
from mvarray._text import printable
from mvarray.data._formats.columns import distinct
from mvarray_backends.tiles import spans

SUFFIXES = (".csv", ".tsv", ".parquet", ".npy")

# A spreadsheet may split at semicolons or tabs, whatever the file's own separator is.
_FORMULA_START = re.compile(r'(^|[;\t])(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])')
_SIGNED_NUMBER = re.compile(r"[-+][0-9.,]*([0-9][eE][-+]?[0-9]+)?")
_CELLS_AT_ONCE = 200_000


def write_results(
    path: Path, suffix: str, identifiers: dict[str, Any], results: dict[str, np.ndarray]
) -> None:
    """``suffix`` gives the format. A .npy file holds just the labels (n,) or the scores (n, k)."""
    computed = list(results.values())
    names, columns = distinct([*identifiers, *results]), [*identifiers.values(), *computed]
    if suffix == ".npy":
        is_labels = computed[0].dtype.kind in "iu"
        with path.open("wb") as file:
            np.save(file, computed[0] if is_labels else np.stack(computed, axis=1))
    elif suffix == ".parquet":
        _write_parquet(path, names, columns)
    else:
        _write_text(path, names, columns, "\t" if suffix == ".tsv" else ",")


def _write_parquet(path: Path, names: list[str], columns: list[Any]) -> None:
    parquet = require("pyarrow.parquet", "Writing Parquet")
    import pyarrow

    arrays = [
        c.tolist() if isinstance(c, np.ndarray) and c.dtype.kind == "T" else c for c in columns
    ]
    with path.open("wb") as file:
        parquet.write_table(pyarrow.table(arrays, names=names), file)


def _write_text(path: Path, names: list[str], columns: list[Any], separator: str) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=separator)
        writer.writerow(map(_inert, names))
        for span in spans(len(columns[0]), max(1, _CELLS_AT_ONCE // len(columns))):
            writer.writerows(zip(*(_cells(column[span]) for column in columns), strict=True))


def _cells(column: Any) -> list[Any]:
    if not isinstance(column, np.ndarray):
        if str(column.type).startswith("timestamp"):  # Python's own have no nanoseconds
            column = column.cast("string")
        return [_inert(value) for value in column.to_pylist()]
    if column.dtype.kind in "fM":
        return column.astype(str).tolist()  # float32 keeps its own shortest digits
    return column.tolist() if column.dtype.kind in "biu" else list(map(_inert, column.tolist()))


def _inert(value: Any) -> str:
    """Text that neither a spreadsheet nor a terminal will act on."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "backslashreplace")
    text = "" if value is None else printable(str(value), keep="\t\r\n")
    return text if _SIGNED_NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", text)

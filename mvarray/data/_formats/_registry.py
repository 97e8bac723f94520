"""The table of formats. A file is read by its first bytes, and written by its suffix."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvarray._extras import require
from mvarray.data._formats import npy, npz, parquet, safetensors
from mvarray.data._formats._dataset import Dataset
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats.delimited import reader as text_reader
from mvarray.data._formats.delimited import writer as text_writer

Reader = Callable[[str, ReadOptions], Dataset]
"""Its errors leave the file's name to ``read_dataset``."""
Writer = Callable[[Path, dict[str, Any], dict[str, np.ndarray]], None]
"""Writes the identifiers and then the results of each row."""


class Format(NamedTuple):
    name: str
    signature: bytes | None
    """A pattern for a file's first bytes. Files that match none are read as text."""
    read: Reader
    suffix: str | None = None
    write: Writer | None = None
    package: str | None = None
    """What the format needs beyond a base install."""
    weak_signature: bytes | None = None
    """First bytes that text may have too, and so count only with the suffix."""


_FORMATS = (
    Format("safetensors", rb".{5}\0\0\0\{", safetensors.read),  # a length, then a JSON header
    Format("CSV", None, text_reader.read, ".csv", text_writer.write),
    Format("TSV", None, text_reader.read, ".tsv", partial(text_writer.write, separator="\t")),
    Format("Parquet", rb"PAR1\x15", parquet.read, ".parquet", parquet.write, "pyarrow", b"PAR1"),
    Format(".npy", rb"\x93NUMPY", npy.read, ".npy", npy.write),
    Format(".npz", rb"PK\x03\x04", npz.read),
)
WRITERS = {row.suffix: row.write for row in _FORMATS if row.suffix and row.write}

_REFUSALS = {
    (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is compressed. Unpack it first",
    (b"\xd0\xcf\x11\xe0",): "is an Excel workbook. Save the sheet as CSV",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "is a pickle, which could run code. Save the data as .npy, Parquet or CSV"
    ),
    (b"\x89HDF", b"ARROW1"): "is HDF5 or Feather. Save the data as .npy or Parquet",
    (b"version https://git-lfs",): "is a Git LFS pointer. Fetch the data with git lfs pull",
}


def read_dataset(path: str, options: ReadOptions) -> Dataset:
    """The data in ``path``, or a ``ValueError`` that begins with the file's name."""
    try:
        return _reader(path)(path, options)
    except ValueError as error:
        if str(error).startswith(f"{path} is ") or str(error).startswith(f"{path} holds "):
            raise
        raise ValueError(f"{path}: {error}") from error


def require_writer(suffix: str) -> None:
    """Fail now if writing such a file would fail for want of a package."""
    for row in _FORMATS:
        if row.suffix == suffix and row.package:
            require(row.package, f"Writing {row.name}")


def _reader(path: str) -> Reader:
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError("this is a folder, a pipe or a device. Name one regular file.")
    with open(path, "rb") as file:
        start = file.read(32)
    for row in _FORMATS:
        has_suffix = row.suffix and path.lower().endswith(row.suffix)
        signature = row.weak_signature if row.weak_signature and has_suffix else row.signature
        if signature and re.match(signature, start, re.DOTALL):
            return row.read
    for signatures, refusal in _REFUSALS.items():
        if start.startswith(signatures):
            raise ValueError(f"this file {refusal}.")
    return text_reader.read

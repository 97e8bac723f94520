"""The table of formats. A file is read by its first bytes, and written by its suffix."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mvarray._extras import require
from mvarray.data._formats import (
    arrow,
    excel,
    hdf5,
    json_lines,
    npy,
    npz,
    parquet,
    pytorch,
    safetensors,
    spss,
    vecs,
)
from mvarray.data._formats._columns import refuse_sheet
from mvarray.data._formats._contents import Contents
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats._table import Table
from mvarray.data._formats.delimited import reader as text_reader
from mvarray.data._formats.delimited import writer as text_writer
from mvarray.data._formats.delimited.decoding import SAMPLE_BYTES

Reader = Callable[[str, ReadOptions], Contents]
"""Its errors leave the file's name to its caller."""
Writer = Callable[[Path, Table], None]


class Format(NamedTuple):
    name: str
    signature: bytes | None
    """A pattern for a file's first bytes. Files that match none are read as text."""
    read: Reader
    suffixes: tuple[str, ...]
    """Those of its files in a folder. The first is the one that is written."""
    write: Writer | None = None
    package: str | None = None
    """What writing needs beyond a base install."""
    weak_signature: bytes | None = None
    """First bytes that other files may have too, and so count only with the suffix."""
    is_aside: bool = False
    """Whether its files are passed over beside shards of another format, as a codebook is."""


def _read_text(path: str, options: ReadOptions) -> Contents:
    with open(path, "rb") as file:
        is_json = json_lines.is_json(file.read(SAMPLE_BYTES), options)
    is_json = is_json or path.lower().endswith(_JSON_SUFFIXES)
    return (json_lines.read if is_json else text_reader.read)(path, options)


_NO_POINTER = b"(?!version https)"  # anything but a pointer of Git LFS
_LONGEST_SIGNATURE = 10
_JSON_SUFFIXES = (".jsonl", ".ndjson")
_FORMATS = (
    Format(".fvecs", None, vecs.read_vecs, tuple(vecs.VECS_TYPES), weak_signature=_NO_POINTER),
    Format(".fbin", None, vecs.read_bin, tuple(vecs.BIN_TYPES), weak_signature=_NO_POINTER),
    # A length, then a JSON header.
    Format("safetensors", rb".{5}\0\0\0\{", safetensors.read, (".safetensors",)),
    Format("CSV", None, _read_text, (".csv",), text_writer.write),
    Format("TSV", None, _read_text, (".tsv",), partial(text_writer.write, separator="\t")),
    Format("JSON lines", None, _read_text, _JSON_SUFFIXES),
    Format(
        "Parquet",
        rb"PAR1\x15",
        parquet.read,
        (".parquet", ".pq"),
        parquet.write,
        "pyarrow",
        b"PAR1",
    ),
    Format("Arrow", rb"ARROW1|\xff{4}", arrow.read, (".arrow", ".arrows", ".feather", ".ipc")),
    Format(".npy", rb"\x93NUMPY", npy.read, (".npy",), npy.write),
    Format(".npz", rb"PK\x03\x04", npz.read, (".npz",)),  # it hands on PyTorch's archives
    Format("PyTorch", rb"\x80\x02\x8a\x0al\xfc\x9cF", pytorch.read, (".pt", ".pth")),
    Format("HDF5", rb"\x89HDF", hdf5.read, (".h5", ".hdf5", ".hdf")),
    # The signature is that of .xls, and of a workbook with a password. The others are zip files.
    Format("Excel", rb"\xd0\xcf\x11\xe0", excel.read, excel.SUFFIXES, is_aside=True),
    Format("SPSS", rb"\$FL[23]@", spss.read, (".sav", ".zsav"), is_aside=True),
)
FORMAT_OF_SUFFIX = {suffix: row for row in _FORMATS for suffix in row.suffixes}
WRITERS = {row.suffixes[0]: row.write for row in _FORMATS if row.write}

_REFUSALS = {
    (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is compressed. Unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "is a pickle, which could run code. Save the data as .npy, Parquet or CSV"
    ),
    (b"<stata_dta>", b"HEADER RECORD*******", bytes(12) + b"\xc2\xea\x81\x60"): (
        "is Stata's or SAS's. Export the table as CSV, Excel or SPSS"
    ),
    (b"version https://git-lfs",): "is a Git LFS pointer. Fetch the data with git lfs pull",
}


def require_writer(suffix: str) -> None:
    """Fail now if writing such a file would fail for want of a package."""
    if (row := FORMAT_OF_SUFFIX[suffix]).package:
        require(row.package, f"Writing {row.name}")


def read_file(path: str, options: ReadOptions) -> Contents:
    reader = _find_reader(path, is_shard=options.is_shard)
    if reader is npz.read and excel.is_workbook(path):
        reader = excel.read
    if reader is not excel.read:
        refuse_sheet(options)
    return reader(path, options)


def _find_reader(path: str, *, is_shard: bool) -> Reader:
    """A shard that is not what its suffix says is taken for damaged, and not for text."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError("this is a pipe or a device. Name a regular file.")
    with open(path, "rb") as file:
        start = file.read(32)
    claimed = FORMAT_OF_SUFFIX.get(Path(path).suffix.lower())
    for row in _FORMATS:
        signature = row.weak_signature if row.weak_signature and row is claimed else row.signature
        if signature and re.match(signature, start, re.DOTALL):
            return row.read
    for signatures, refusal in _REFUSALS.items():
        if start.startswith(signatures):
            raise ValueError(f"this file {refusal}.")
    if claimed and claimed.signature and (is_shard or len(start) < _LONGEST_SIGNATURE):
        raise ValueError(
            f"this is not a {Path(path).suffix} file, or is truncated or damaged. Write it again."
        )
    return _read_text

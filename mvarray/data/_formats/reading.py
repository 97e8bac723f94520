"""Tell a file's format from its first bytes, and read it."""

import os
from collections.abc import Callable

from mvarray.data._formats.arrays import read_npy, read_npz, read_safetensors
from mvarray.data._formats.dataset import Dataset, Request
from mvarray.data._formats.delimited import read_delimited
from mvarray.data._formats.parquet import read_parquet

Reader = Callable[[str, Request], Dataset]

_READERS: dict[bytes, Reader] = {
    b"\x93NUMPY": read_npy,
    b"PK\x03\x04": read_npz,
    b"PAR1\x15": read_parquet,
}
_REFUSALS = {
    (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is compressed. Unpack it first",
    (b"\xd0\xcf\x11\xe0",): "is an Excel workbook. Save the sheet as CSV",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "is a pickle, which could run code. Save the data as .npy, Parquet or CSV"
    ),
    (b"\x89HDF", b"ARROW1"): "is HDF5 or Feather. Save the data as .npy or Parquet",
    (b"version https://git-lfs",): "is a Git LFS pointer. Fetch the data with git lfs pull",
}


def read_dataset(path: str, request: Request) -> Dataset:
    """The data in ``path``, or a ``ValueError`` that begins with the file's name."""
    try:
        return _reader(path)(path, request)
    except ValueError as error:
        if str(error).startswith(f"{path} is ") or str(error).startswith(f"{path} holds "):
            raise
        raise ValueError(f"{path}: {error}") from error


def _reader(path: str) -> Reader:
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError("this is a folder, a pipe or a device. Name one regular file.")
    with open(path, "rb") as file:
        start = file.read(32)
    if start[5:9] == b"\0\0\0{":  # the length of a JSON header, and its first character
        return read_safetensors
    for signatures, refusal in _REFUSALS.items():
        if start.startswith(signatures):
            raise ValueError(f"this file {refusal}.")
    if start.startswith(b"PAR1") and path.lower().endswith(".parquet"):
        return read_parquet
    return next((read for mark, read in _READERS.items() if start.startswith(mark)), read_delimited)

"""NumPy's ``.npz`` archives, read without pickle, and mapped unless they are compressed."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from mvarray.data._formats import pytorch
from mvarray.data._formats._contents import Contents
from mvarray.data._formats._mapping import map_array
from mvarray.data._formats._named_arrays import StoredArray, choose_matrix, in_pieces
from mvarray.data._formats._options import ReadOptions
from mvarray.data._formats.npy import read_header
from mvarray_backends.tiles import spans

_LOCAL_HEADER = struct.Struct("<26xHH")  # it ends with the lengths of the name and of the extras


def read(path: str, options: ReadOptions) -> Contents:
    with _opened(path) as archive:
        names = archive.namelist()
        members = [name for name in names if name.endswith(".npy")]
        arrays = {name.removesuffix(".npy"): _stored(path, archive, name) for name in members}
    if arrays:
        return choose_matrix(arrays, options)
    if any(name.endswith("/data.pkl") for name in names):
        return pytorch.read(path, options)
    raise ValueError(
        "this zip archive holds neither arrays nor a spreadsheet. "
        "Unpack it, or save the table as CSV, or the array as .npy or safetensors."
    )


@contextmanager
def _opened(path: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"the archive is truncated or damaged ({error}).") from error


def _stored(path: str, archive: zipfile.ZipFile, member: str) -> StoredArray:
    with archive.open(member) as file:
        (shape, fortran, dtype), start = read_header(file), file.tell()
    info, row_bytes = archive.getinfo(member), math.prod(shape[1:]) * dtype.itemsize
    if not dtype.hasobject and info.file_size < start + math.prod(shape) * dtype.itemsize:
        raise ValueError(f"the archive is truncated or damaged ({member} is too short).")

    def decode(size: int) -> Iterator[np.ndarray]:
        with _opened(path) as again, again.open(member) as file:
            file.read(start)
            if fortran:
                yield from in_pieces(np.frombuffer(file.read(), dtype).reshape(shape[::-1]).T, size)
                return
            for span in spans(shape[0], size):
                content = file.read((span.stop - span.start) * row_bytes)
                yield np.frombuffer(content, dtype).reshape(-1, *shape[1:])

    if info.compress_type != zipfile.ZIP_STORED:
        return StoredArray(shape, dtype, decode)
    with open(path, "rb") as file:
        file.seek(info.header_offset)
        lengths = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
    offset = info.header_offset + _LOCAL_HEADER.size + sum(lengths) + start
    return StoredArray(
        shape, dtype, decode, partial(map_array, path, offset, shape, dtype, fortran=fortran)
    )

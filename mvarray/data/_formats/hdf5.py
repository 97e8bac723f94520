"""HDF5 files. A dataset that lies in one piece is mapped."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from mvarray._extras import require
from mvarray.data._formats._contents import Contents
from mvarray.data._formats._mapping import map_array
from mvarray.data._formats._named_arrays import StoredArray, choose_matrix, in_pieces
from mvarray.data._formats._options import ReadOptions

_CHUNK_CACHE_BYTES = 2**26  # pieces cut across chunks, which should be unpacked only once


def read(path: str, options: ReadOptions) -> Contents:
    h5py, arrays = require("h5py", "Reading HDF5"), {}

    def visit(name: str, node: Any) -> None:
        if "pandas_type" in node.attrs:
            raise ValueError("this is a pandas store. Save the frame with to_parquet.")
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            arrays[name] = _stored(h5py, path, name, node)

    with _opened(h5py, path) as file:
        file.visititems(visit)
    return choose_matrix(arrays, options)


@contextmanager
def _opened(h5py: Any, path: str) -> Iterator[Any]:
    try:
        with h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES) as file:
            yield file
    except BlockingIOError as error:
        raise ValueError("the HDF5 file is open for writing. Close it first.") from error
    except (OSError, RuntimeError) as error:
        raise ValueError(f"the HDF5 file is truncated or damaged ({error}).") from error


def _stored(h5py: Any, path: str, name: str, dataset: Any) -> StoredArray:
    shape, dtype, offset = dataset.shape, dataset.dtype, dataset.id.get_offset()
    is_plain = dtype.kind in "iuf" and dataset.id.get_type() == h5py.h5t.py_create(dtype)
    if is_plain and offset is not None and not dataset.file.userblock_size:
        return StoredArray.mapped(shape, dtype, partial(map_array, path, offset, shape, dtype))
    is_text = h5py.check_string_dtype(dtype) is not None
    dtype = np.dtypes.StringDType() if is_text else dtype

    def decode(size: int) -> Iterator[np.ndarray]:
        with _opened(h5py, path) as file:
            source = file[name].asstr("utf-8", "backslashreplace") if is_text else file[name]
            for piece in in_pieces(source, size):
                yield piece.astype(dtype, copy=False)

    return StoredArray(shape, dtype, decode)

"""The bare formats of nearest-neighbour benchmarks, which only their suffixes tell apart."""

import os
from pathlib import PurePath

import numpy as np

from mvarray.data._formats._columns import refuse_names
from mvarray.data._formats._contents import Contents, NoRowsError, check_matrix, rows_at_once
from mvarray.data._formats._mapping import map_array
from mvarray.data._formats._options import ReadOptions
from mvarray_backends.tiles import spans

VECS_TYPES = {".fvecs": "<f4", ".bvecs": "u1", ".ivecs": "<i4"}
BIN_TYPES = {".fbin": "<f4", ".f16bin": "<f2", ".u8bin": "u1", ".i8bin": "i1", ".ibin": "<i4"}
_COUNT = np.dtype("<u4")


def read_vecs(path: str, options: ReadOptions) -> Contents:
    """Each row follows its own length."""
    dtype, size = _type_of(path, VECS_TYPES, options), os.path.getsize(path)
    if not size:
        raise NoRowsError("the file is empty.")
    width = int(map_array(path, 0, (1,), _COUNT)[0])
    row_bytes = _COUNT.itemsize + width * dtype.itemsize
    content = map_array(path, 0, (size,), np.dtype("u1"))
    n_begun = (size - _COUNT.itemsize) // row_bytes + 1
    widths = np.ndarray((n_begun,), _COUNT, content, strides=(row_bytes,))
    for span in spans(n_begun, rows_at_once(row_bytes)):
        for row in span.start + np.flatnonzero(widths[span] != width)[:1]:
            raise ValueError(
                f"row {row} has {widths[row]} numbers, but row 0 has {width}. "
                "Give all rows one length."
            )
    records = map_array(path, 0, (-(-size // row_bytes), row_bytes // dtype.itemsize), dtype)
    values = records[:, _COUNT.itemsize // dtype.itemsize :]
    check_matrix(values.shape, dtype, "the array")
    return Contents([values], mapped=True)


def read_bin(path: str, options: ReadOptions) -> Contents:
    """The matrix follows its shape."""
    dtype, start = _type_of(path, BIN_TYPES, options), 2 * _COUNT.itemsize
    shape = tuple(map_array(path, 0, (1, 2), _COUNT)[0].tolist())
    values = map_array(path, start, shape, dtype)
    if extra := os.path.getsize(path) - start - values.nbytes:
        raise ValueError(
            f"the header gives the shape {shape}, but {extra:,} more bytes follow such an array "
            f"of {dtype}. Correct the header, or the suffix."
        )
    check_matrix(shape, dtype, "the array")
    return Contents([values], mapped=True)


def _type_of(path: str, types: dict[str, str], options: ReadOptions) -> np.dtype:
    suffix = PurePath(path).suffix.lower()
    refuse_names(f"a {suffix} file", options)
    return np.dtype(types[suffix])

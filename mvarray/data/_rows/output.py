"""Put a result for each row where ``out=`` says, piece by piece."""

import itertools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from mvarray.data._replacing import replacing


def write_rows(pieces: Iterator[np.ndarray], n_rows: int, out: Any) -> np.ndarray:
    """Put consecutive ``pieces`` in the array ``out``, or in a new ``.npy`` file and map that."""
    first = next(pieces)
    shape, pieces = (n_rows, *first.shape[1:]), itertools.chain([first], pieces)
    if isinstance(out, str | os.PathLike):
        with replacing(out) as temporary, temporary.open("wb") as file:
            header = {"descr": first.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for piece in pieces:
                file.write(np.ascontiguousarray(piece).data)
        return np.lib.format.open_memmap(out, mode="r")
    _check_target(out, shape, first.dtype)
    start, limit = 0, float((np.finfo if out.dtype.kind == "f" else np.iinfo)(out.dtype).max)
    for piece in pieces:
        if (largest := np.abs(piece).max().item()) > limit and np.isfinite(largest):
            raise ValueError(f"The result {largest} does not fit out's type {out.dtype}.")
        out[start : start + len(piece)] = piece
        start += len(piece)
    if isinstance(out, np.memmap):
        out.flush()
    return out


def _check_target(out: Any, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if not isinstance(out, np.ndarray) or not out.flags.writeable:
        raise TypeError("out must be a writable NumPy array or memory map, or a .npy file's path.")
    if out.shape != shape:
        raise ValueError(f"out must have shape {shape}, but has shape {out.shape}.")
    if out.dtype.kind not in ("f" if dtype.kind == "f" else "iuf"):
        raise TypeError(f"out has type {out.dtype}, which cannot hold results of type {dtype}.")

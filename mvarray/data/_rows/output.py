"""Put a result for each row where ``out=`` says, piece by piece."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mvarray.data._replacing import replacing


def write_rows(pieces: Iterator[np.ndarray], n_rows: int, out: Any) -> np.ndarray:
    """Put consecutive ``pieces`` in the array ``out``, or in a new ``.npy`` file and map that."""
    if isinstance(out, str | os.PathLike):
        with replacing(out) as temporary:
            write_npy(pieces, n_rows, temporary)
        return np.lib.format.open_memmap(out, mode="r")
    first = next(pieces)
    shape, pieces = (n_rows, *first.shape[1:]), itertools.chain([first], pieces)
    _check_target(out, shape, first.dtype)
    start, limit = 0, float((np.finfo if out.dtype.kind == "f" else np.iinfo)(out.dtype).max)
    for piece in pieces:
        if (largest := np.abs(piece).max(initial=0).item()) > limit and np.isfinite(largest):
            raise ValueError(f"The result {largest} does not fit out's type {out.dtype}.")
        if out.dtype.kind == "u" and piece.min() < 0:
            raise ValueError(f"The label -1 does not fit out's type {out.dtype}. Use a signed one.")
        out[start : start + len(piece)] = piece
        start += len(piece)
    if isinstance(out, np.memmap):
        out.flush()
    return out


def write_npy(pieces: Iterator[np.ndarray], n_rows: int, path: Path) -> None:
    first = next(pieces)
    header = {"descr": first.dtype.str, "fortran_order": False, "shape": (n_rows, *first.shape[1:])}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for piece in itertools.chain([first], pieces):
            file.write(np.ascontiguousarray(piece).data)


def _check_target(out: Any, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if not isinstance(out, np.ndarray) or not out.flags.writeable:
        raise TypeError("out must be a writable NumPy array or memory map, or a .npy file's path.")
    if out.shape != shape:
        raise ValueError(f"out must have shape {shape}, but has shape {out.shape}.")
    if out.dtype.kind not in ("f" if dtype.kind == "f" else "iuf"):
        raise TypeError(f"out has type {out.dtype}, which cannot hold results of type {dtype}.")

"""Hand kernels their rows in one layout, so that each compiles once per float type."""

from typing import NamedTuple

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.tiles import spans

_CHUNK_BYTES = 4 * 2**20
_LEAST_CHUNKS = 8
_LEAST_CHUNK_ROWS = 384
_MOST_ACCUMULATORS = 32


class Chunk(NamedTuple):
    """Some rows of one problem, or several whole problems."""

    problems: slice
    rows: slice


def chunks(
    shape: tuple[int, ...], row_bytes: int, *, most_rows: int = 2**31, multiple: int = 1
) -> list[Chunk]:
    """Cut (b, n, ...) into tasks of cache size. The cut does not depend on the thread count."""
    n_problems, n_rows = shape[:2]
    shared_out = max(_LEAST_CHUNK_ROWS, -(-n_problems * n_rows // _LEAST_CHUNKS))
    fitting = min(_CHUNK_BYTES, settings.working_bytes() // 32) // row_bytes
    size = max(1, min(fitting, shared_out, most_rows))
    if size >= n_rows:
        return [Chunk(span, slice(0, n_rows)) for span in spans(n_problems, size // n_rows)]
    evened = -(-n_rows // -(-n_rows // size))
    size = -(-evened // multiple) * multiple
    return [Chunk(slice(b, b + 1), span) for b in range(n_problems) for span in spans(n_rows, size)]


def deal(
    row_chunks: list[Chunk], n_problems: int, most: int
) -> tuple[int, list[tuple[int, list[Chunk]]]]:
    """Deal each problem's chunks to at ``most`` accumulators. Give their count, and the tasks."""
    each = max(1, len(row_chunks) // n_problems)
    count = max(1, min(_MOST_ACCUMULATORS, each, most))
    return count, [
        (accumulator, row_chunks[span][accumulator::count])
        for span in spans(len(row_chunks), each)
        for accumulator in range(count)
    ]


def read_only(array: np.ndarray, dtype: np.typing.DTypeLike | None = None) -> np.ndarray:
    """``array`` as an aligned, C-ordered, read-only array: a view where that is possible."""
    array = np.asarray(array, dtype, order="C")
    view = array.view() if array.flags.aligned else array.copy()
    view.setflags(write=False)
    return view


def read_chunk(
    X: np.ndarray, chunk: Chunk, dtype: np.dtype, row_scale: np.ndarray | None = None
) -> np.ndarray:
    """A chunk of ``X`` (b, n, p) as ``dtype``, each row times its ``row_scale`` (b, n)."""
    rows = X[chunk]
    if rows.dtype == np.float16 and (kernels := compiled("halves", np.float32, work=X.size)):
        wide = np.empty(rows.shape, np.float32)
        kernels.widen(read_only(rows).view(np.uint16).reshape(-1), wide.reshape(-1))
        rows = wide
    if row_scale is not None:
        rows = np.multiply(rows, row_scale[chunk][..., None], dtype=dtype, order="C")
    return read_only(rows, dtype)

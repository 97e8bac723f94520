"""What the passes of k-means share: the pruned searches for nearest centres, and the sums."""

from collections.abc import Callable
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.chunks import Chunk, chunks, read_only
from mvarray_backends.portable.nearest_products import rounding_slack

Bounds = TypeVar("Bounds")

_LEAST_THREADED_WORK = 2**23  # about half a millisecond


class Search(NamedTuple, Generic[Bounds]):
    """One pass, ready to run. ``bounds`` are valid once ``assign`` has had all the ``chunks``."""

    assign: Callable[[Chunk], None]
    chunks: list[Chunk]
    bounds: Bounds
    kernels: Any = None


def search_work(centers: np.ndarray) -> int:
    """The operations of one row's search, with its bookkeeping counted as more of them."""
    return (centers.shape[1] + 16) * (centers.shape[2] + 8)


def center_drift(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """An upper bound (b, k) on each move. It is 0 only for a centre that has not moved at all."""
    moves = new - old
    drift = np.sqrt(np.einsum("bkp,bkp->bk", moves, moves)) * (1 + rounding_slack(new))
    # A move so small that its square vanishes must still count as one.
    return drift + (new != old).any(axis=2) * np.sqrt(np.finfo(new.dtype).tiny * new.shape[2])


def pass_chunks(shape: tuple[int, ...], dtype: np.dtype, row_work: int, **cut: int) -> list[Chunk]:
    """``chunks`` of rows read as ``dtype``, or a single one if threads would not be repaid."""
    n_problems, n_rows, n_columns = shape
    count, row_bytes = n_problems * n_rows, n_columns * dtype.itemsize
    if (
        count * row_work < _LEAST_THREADED_WORK
        and count * row_bytes < settings.working_bytes() / 32
    ):
        return [Chunk(slice(0, n_problems), slice(0, n_rows))]
    return chunks(shape, row_bytes, **cut)


def read_weights(weights: np.ndarray | None, chunk: Chunk, dtype: np.dtype) -> np.ndarray:
    """A chunk's weights as the kernels take them: empty for all ones."""
    return _no_weights(dtype) if weights is None else read_only(weights[chunk], dtype)


@cache
def _no_weights(dtype: np.dtype) -> np.ndarray:
    return read_only(np.empty((0, 0), dtype))

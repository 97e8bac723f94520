"""The smallest entries of each row, by insertion, or by partitioning where there is no kernel."""

import numpy as np

from mvarray_backends.cpu.chunks import Chunk, chunks, read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.selection import merge_smallest

_MOST_INSERTED = 512


def keep_smallest(
    block: np.ndarray, first_column: int, values: np.ndarray, indices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    k = values.shape[2]
    work = 4 * block.size * min(k, 8)
    if k > _MOST_INSERTED or not (
        kernels := compiled("selection", block.dtype, work, least_work=0)
    ):
        if k >= block.shape[2]:
            return NotImplemented
        smallest, columns = _first_smallest(block, k)
        return merge_smallest(values, indices, smallest, columns + first_column)
    values, indices = np.ascontiguousarray(values), np.ascontiguousarray(indices)

    def insert(chunk: Chunk) -> None:
        rows = read_only(block[chunk]).reshape(-1, block.shape[2])
        kernels.insert_smallest(
            rows, first_column, values[chunk].reshape(-1, k), indices[chunk].reshape(-1, k)
        )

    run_tasks(insert, chunks(block.shape, block.shape[2] * block.itemsize))
    return values, indices


def _first_smallest(block: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ``count`` smallest and their columns, which ascend. The earlier of equals wins."""
    rows, shape = block.reshape(-1, block.shape[2]), (*block.shape[:2], count)
    last = np.partition(rows, count - 1)[:, count - 1 : count].copy()
    is_kept = rows <= last
    if np.count_nonzero(is_kept) > len(rows) * count:
        excess = np.count_nonzero(is_kept, axis=1) - count
        (tied,) = np.nonzero(excess)
        is_last = (rows == last)[tied, ::-1]
        is_cut = is_last & (np.cumsum(is_last, axis=1, dtype=np.int32) <= excess[tied, None])
        is_kept[tied] &= ~is_cut[:, ::-1]
    places = np.flatnonzero(is_kept).reshape(shape)
    return rows.take(places), places % block.shape[2]

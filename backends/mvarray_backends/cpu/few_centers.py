"""The search among few, short centres, where a row's bookkeeping outweighs its arithmetic.

Rows sit side by side in the vector lanes and meet every centre by direct differences. Between
passes a row keeps one lower bound for all other centres, and is skipped while its own centre rests
and that bound holds. Each piece of rows keeps its sums, and redoes only those of clusters that
moved or changed members, so the results are those of a search with no memory, bit for bit.
"""

from typing import NamedTuple

import numpy as np

from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import Chunk, chunks, read_chunk, read_only
from mvarray_backends.cpu.drift import center_drift
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.nearest import rounding_slack
from mvarray_backends.search_state import SearchState

_MOST_COLUMNS = 64
_MOST_WORK_PER_ROW = 3072
_PIECE_ROWS = 4096  # stays in the second-level cache between the search and the sums


class Memory(NamedTuple):
    """The state of all rows after a pass. The next pass updates it in place."""

    centers: np.ndarray  # (b, k, p)
    labels: np.ndarray  # (b, n)
    squares: np.ndarray  # (b, n)
    lower: np.ndarray  # (b, n)
    sums: np.ndarray  # (b, pieces, k, p)
    totals: np.ndarray  # (b, pieces, k)
    inertia: np.ndarray  # (b, pieces, k)
    changes: np.ndarray  # (b, pieces)


class _Pass(NamedTuple):
    drift: np.ndarray  # (b, k)
    is_warm: bool
    summarize: bool
    shrink: float


class _Scratch(NamedTuple):
    todo: np.ndarray
    columns: np.ndarray
    found: np.ndarray
    stale: np.ndarray


def suits(centers: np.ndarray) -> bool:
    n_centers, n_columns = centers.shape[1:]
    return n_columns <= _MOST_COLUMNS and n_centers * (n_columns + 4) <= _MOST_WORK_PER_ROW


def nearest_center(
    X: np.ndarray, centers: np.ndarray, row_scale: np.ndarray | None, state: SearchState | None
) -> tuple[np.ndarray, np.ndarray]:
    memory = None if state is None else state.bounds
    if isinstance(memory, Memory) and np.array_equal(memory.centers, centers):
        return memory.labels.copy(), memory.squares.copy()
    memory = search(X, centers, None, row_scale, None, summarize=False)
    return NotImplemented if memory is None else (memory.labels, memory.squares)


def search(
    X: np.ndarray,
    centers: np.ndarray,
    weights: np.ndarray | None,
    row_scale: np.ndarray | None,
    state: SearchState | None,
    *,
    summarize: bool,
) -> Memory | None:
    """The state after a pass, or None if the job is too small for a compiled kernel."""
    (_, n_centers, n_columns), dtype = centers.shape, centers.dtype
    kernels = compiled("few_centers", work=X.size * n_centers)
    if kernels is None:
        return None
    state = state or SearchState()
    # Out of the state until the pass is complete, so that an interrupted one is not trusted.
    old, state.bounds, is_warm = state.bounds, None, True
    if not isinstance(old, Memory) or old.centers.shape != centers.shape:
        old, is_warm = _blank_memory(X.shape[1], centers, summarize), False
    memory = old._replace(centers=read_only(centers))
    memory.changes[:] = not is_warm
    this = _Pass(center_drift(old.centers, centers), is_warm, summarize, 1 - rounding_slack(X))
    at_rest = (this.drift.max(axis=1) == 0) & is_warm
    no_weights = read_only(np.empty((0, 0), dtype))

    def assign(chunk: Chunk) -> None:
        scratch = _Scratch(
            np.empty(_PIECE_ROWS + lane_count(dtype), np.uintp),
            aligned_empty((n_columns, lane_count(dtype)), dtype),
            aligned_empty((3, lane_count(dtype)), dtype),
            np.empty(n_centers, np.uint8),
        )
        shares = no_weights if weights is None else read_only(weights[chunk], dtype)
        rows, corner = (
            read_chunk(X, chunk, dtype, row_scale),
            (chunk.problems.start, chunk.rows.start),
        )
        kernels.assign_rows(rows, shares, *corner, _PIECE_ROWS, this, memory, scratch)

    pieces = chunks(X.shape, n_columns * dtype.itemsize, multiple=_PIECE_ROWS)
    run_tasks(assign, [chunk for chunk in pieces if not at_rest[chunk.problems].all()])
    state.bounds = memory
    return memory


def _blank_memory(n_rows: int, centers: np.ndarray, summarize: bool) -> Memory:
    n_problems, n_centers, n_columns = centers.shape
    n_pieces = -(-n_rows // _PIECE_ROWS)
    summed = (n_problems, n_pieces if summarize else 0, n_centers)
    return Memory(
        centers=centers,
        labels=np.zeros((n_problems, n_rows), np.intp),
        squares=np.empty((n_problems, n_rows), centers.dtype),
        lower=np.empty((n_problems, n_rows), centers.dtype),
        sums=aligned_empty((*summed, n_columns), np.dtype(np.float64)),
        totals=np.empty(summed),
        inertia=np.empty(summed),
        changes=np.empty((n_problems, n_pieces)),
    )

"""Hamerly's search, for few centres or few rows, where preparing products would not be repaid.

As in Hamerly (2010), a row keeps one lower bound on its distance to all centres but its own, which
falls by the largest drift in each pass. It departs from the paper in three ways:

- A row keeps its exact distance in place of an upper bound, as the inertia needs it, and there is
  no test on the gaps between centres.
- Short rows are skipped only while their own centre rests. The others sit side by side in the
  vector lanes, and meet every centre. A long row meets its own centre first, and has the squared
  distances of the Yinyang search, bit for bit.
- Each tile of rows keeps its sums, and redoes those of clusters that moved or changed members,
  where the paper adds and subtracts rows. So the results are a full search's, bit for bit.

G. Hamerly (2010). Making k-means even faster. SIAM International Conference on Data Mining.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import Chunk, read_chunk, read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.pruning import Search, pass_chunks, read_weights, search_work
from mvarray_backends.portable.nearest_products import rounding_slack
from mvarray_backends.search_state import HamerlyBounds, SearchState

# For rows to sit in the lanes.
_MOST_COLUMNS = 64
_MOST_VECTORS_PER_ROW = 384
# For longer rows: within any of these, products cost more than they save.
_FEW_CENTERS, _FEW_ROWS, _LITTLE_WORK = 8, 24, 2**22
_MOST_CENTERS = 2**24  # the kernel holds labels as floats
_PAIR_OVERHEAD = 96  # in columns
# A tile stays in the second-level cache between the search and the sums.
_TILE_BYTES, _LEAST_TILE_ROWS, _MOST_TILE_ROWS = 2**19, 256, 4096


class _Pass(NamedTuple):
    centers: np.ndarray  # (b, k, p)
    is_warm: bool
    summarize: bool
    tile_rows: int
    slack: float
    least_drift: float  # a move so small that its square vanishes must still count as one


class _Scratch(NamedTuple):
    todo: np.ndarray
    columns: np.ndarray  # empty for long rows
    found: np.ndarray
    stale: np.ndarray
    moved: np.ndarray


class _Layout(NamedTuple):
    in_lanes: bool
    tile_rows: int
    slack: float
    least_drift: float


@lru_cache
def _layout(n_centers: int, n_columns: int, dtype: np.dtype) -> _Layout:
    n_vectors = n_centers * (n_columns + 4) / lane_count(dtype)
    in_lanes = n_columns <= _MOST_COLUMNS and n_vectors <= _MOST_VECTORS_PER_ROW
    fitting = max(_LEAST_TILE_ROWS, _TILE_BYTES // (n_columns * dtype.itemsize))
    return _Layout(
        in_lanes,
        _MOST_TILE_ROWS if in_lanes else min(fitting, _MOST_TILE_ROWS),
        rounding_slack(np.empty((0, n_columns), dtype)),
        math.sqrt(float(np.finfo(dtype).tiny) * n_columns),
    )


def suits(
    X: np.ndarray, centers: np.ndarray, state: SearchState | None, *, summarize: bool = True
) -> bool:
    n_rows, (_, n_centers, n_columns) = X.shape[1], centers.shape
    layout = _layout(n_centers, n_columns, centers.dtype)
    if layout.in_lanes:
        return True
    work = n_rows * n_centers * (n_columns + _PAIR_OVERHEAD)
    is_small = (n_rows <= _FEW_ROWS or work <= _LITTLE_WORK) and n_centers <= _MOST_CENTERS
    if n_centers > _FEW_CENTERS and (not is_small or settings.current().always_compile):
        return False
    room = (1 if state is None else state.share) * settings.working_bytes() / 4
    return not summarize or 8 * centers.size * -(-n_rows // layout.tile_rows) <= room


def prepare(
    X: np.ndarray,
    centers: np.ndarray,
    weights: np.ndarray | None,
    row_scale: np.ndarray | None,
    state: SearchState | None,
    *,
    summarize: bool,
) -> Search[HamerlyBounds] | None:
    """The next pass, or None if it is to use portable code."""
    (_, n_centers, n_columns), dtype = centers.shape, centers.dtype
    kernels = compiled("hamerly", dtype, work=X.size * n_centers, least_work=0)
    if kernels is None:
        return None
    in_lanes, tile_rows, slack, least_drift = _layout(n_centers, n_columns, dtype)
    centers, state, width = read_only(centers), state or SearchState(), lane_count(dtype)
    # Out of the state until the pass is complete, so that an interrupted one is not trusted.
    old, state.bounds, is_warm = state.bounds, None, True
    if not isinstance(old, HamerlyBounds) or old.centers.shape != centers.shape:
        n_tiles = -(-X.shape[1] // tile_rows)
        old, is_warm = _blank_bounds(X.shape[1], n_tiles, centers, summarize), False
    this = _Pass(centers, is_warm, summarize, tile_rows, slack, least_drift)

    def assign(chunk: Chunk) -> None:
        scratch = _Scratch(
            np.empty(tile_rows + width, np.uintp),
            np.empty((n_columns if in_lanes else 0, width), dtype),
            np.empty((3, width), dtype),
            np.empty(n_centers, np.uint8),
            np.empty(n_centers, np.uint8),
        )
        rows, shares = read_chunk(X, chunk, dtype, row_scale), read_weights(weights, chunk, dtype)
        kernels.assign_rows(
            rows, shares, chunk.problems.start, chunk.rows.start, this, old, scratch
        )

    tasks = pass_chunks(X.shape, dtype, search_work(centers), multiple=tile_rows)
    return Search(assign, tasks, HamerlyBounds(centers, *old[1:]), kernels)


def _blank_bounds(n_rows: int, n_tiles: int, centers: np.ndarray, summarize: bool) -> HamerlyBounds:
    n_problems, n_centers, n_columns = centers.shape
    summed = (n_problems, n_tiles if summarize else 0, n_centers)
    allocate = aligned_empty if summarize else np.empty
    return HamerlyBounds(
        centers=centers,
        labels=np.zeros((n_problems, n_rows), np.intp),
        squares=np.empty((n_problems, n_rows), centers.dtype),
        lower=np.empty((n_problems, n_rows), centers.dtype),
        sums=allocate((*summed, n_columns), np.dtype(np.float64)),
        totals=np.empty(summed),
        inertia=np.empty(summed),
        changes=np.empty((n_problems, n_tiles)),
    )

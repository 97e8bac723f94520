"""Elkan's search, for long rows whose bounds fit the memory.

Each row keeps a lower bound on its distance to every centre (Elkan 2003). A bound falls only by its
own centre's drift, so far fewer pairs are left to measure than under the bounds of groups. It
departs from the paper in these ways:

- A row keeps its exact distance in place of an upper bound, and gaps between centres go unused.
- A bound is stored with the distance that its centre had travelled by then. So a pass only reads
  the bounds, and writes just those of the pairs that it measures.
- A row that is no farther from its centre than before looks only at the centres that have moved.
- The first pass, and any that would measure many pairs, is one of ``whole_products``.

Pairs are measured as in the Yinyang search, whose labels and distances these are, bit for bit.

C. Elkan (2003). Using the triangle inequality to accelerate k-means. ICML.
"""

from typing import NamedTuple

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu import whole_products
from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import Chunk, read_chunk
from mvarray_backends.cpu.loader import load
from mvarray_backends.cpu.pruning import Search, center_drift, pass_chunks, search_work
from mvarray_backends.portable.nearest_products import rounding_slack
from mvarray_backends.search_state import ElkanBounds

_LEAST_CENTERS = 32
# Shorter rows do not repay a pair's bookkeeping.
_LEAST_COLUMNS, _LEAST_COLUMNS_IF_INSISTING = 384, 96
_MOST_OPEN_SHARE = 0.25  # a pair's differences cost about four times its share of a product
_SAMPLE_ROWS = 32


class _Plan(NamedTuple):
    centers: np.ndarray  # (k, p), aligned
    drift: np.ndarray  # (k,)
    travel: np.ndarray  # (slots,)
    present: np.ndarray  # for each vector of slots, a bit for each centre
    moved: np.ndarray  # the same for those that have moved
    shrink: np.floating  # allows for rounding
    least_reach: np.floating  # allows for underflow


def prepare(
    X: np.ndarray, centers: np.ndarray, row_scale: np.ndarray | None, old: object, share: float
) -> Search[ElkanBounds] | None:
    """The next pass, which uses up the ``old`` bounds. None if the search does not suit."""
    (_, n_rows, n_columns), n_centers, dtype = X.shape, centers.shape[1], centers.dtype
    if not isinstance(old, ElkanBounds) or old.centers.shape != centers.shape:
        least = _LEAST_COLUMNS_IF_INSISTING if settings.current().always_compile else _LEAST_COLUMNS
        if n_columns < least or n_centers < _LEAST_CENTERS:
            return None
        n_slots = -(-n_centers // lane_count(dtype)) * lane_count(dtype)
        fits = n_rows * n_slots * dtype.itemsize <= share * settings.working_bytes() / 2
        if not (fits and whole_products.suits(centers)):
            return None
        return _afresh(X, centers, row_scale, aligned_empty((1, n_rows, n_slots), dtype))

    drift, travel = center_drift(old.centers, centers)[0], old.travel.copy()
    # Rounded up, so that it gains no less than the drift.
    np.nextafter(travel[:n_centers] + drift, np.inf, out=travel[:n_centers], where=drift > 0)
    new = ElkanBounds(centers, old.labels.copy(), old.squares.copy(), old.lower, travel)
    if _open_share(new, drift) > _MOST_OPEN_SHARE and whole_products.suits(centers):
        return _afresh(X, centers, row_scale, old.lower)

    kernels = load("elkan")
    plan = _Plan(
        aligned_empty(centers.shape[1:], dtype),
        drift,
        travel,
        _bits(np.ones(n_centers, bool), travel),
        _bits(drift > 0, travel),
        dtype.type(1 - rounding_slack(centers)),
        np.sqrt(4 * n_columns * np.finfo(dtype).tiny),
    )
    plan.centers[:] = centers[0]

    def assign(chunk: Chunk) -> None:
        rows = read_chunk(X, chunk, dtype, row_scale)[0]
        kernels.assign_rows(rows, chunk.rows.start, plan, new, np.empty(n_centers, np.intp))

    return Search(assign, pass_chunks(X.shape, dtype, search_work(centers) // 8), new)


def _afresh(
    X: np.ndarray, centers: np.ndarray, row_scale: np.ndarray | None, lower: np.ndarray
) -> Search[ElkanBounds]:
    labels, squares = np.empty(X.shape[:2], np.intp), np.empty(X.shape[:2], centers.dtype)
    bounds = ElkanBounds(centers, labels, squares, lower, np.zeros(lower.shape[2], centers.dtype))
    whole_products.search(X, row_scale, bounds, np.arange(centers.shape[1]), 1)
    return Search(lambda _: None, [], bounds)


def _open_share(bounds: ElkanBounds, drift: np.ndarray) -> float:
    """About what share of the pairs the bounds leave to be measured, in a sample of the rows."""
    sample = slice(None, None, max(1, bounds.labels.shape[1] // _SAMPLE_ROWS))
    reach = np.sqrt(bounds.squares[0, sample, None]) + bounds.travel[: len(drift)]
    is_open = (bounds.lower[0, sample, : len(drift)] <= reach) & (drift > 0)
    return int(np.count_nonzero(is_open)) / is_open.size


def _bits(flags: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """A word for each vector of ``slots``, with a bit for each of the centres' ``flags``."""
    padded, width = np.zeros(len(slots), np.intp), lane_count(slots.dtype)
    padded[: len(flags)] = flags
    return padded.reshape(-1, width) @ (1 << np.arange(width))

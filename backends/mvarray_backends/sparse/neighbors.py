"""The nearest sparse rows, from bands of distances that stay in the cache."""

from functools import partial

import numpy as np

from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.neighbors import Best, Masks, Search
from mvarray_backends.portable.selection import keep_smallest
from mvarray_backends.sparse.pairs import Measure, measurer, row_tasks, without_empty_columns
from mvarray_backends.sparse.values import SparseValues
from mvarray_backends.tiles import even_spans, tile_bytes

_MOST_POINTS = 2**11
_BAND_BYTES = 2**21
_LEAST_ROWS = 64  # fewer do not repay turning the points over


def keep_nearest(
    X: SparseValues,
    Y: SparseValues,
    kind: str,
    values: np.ndarray,
    indices: np.ndarray,
    *,
    power: float = 2.0,
    first_index: int = 0,
    own_index: int | None = None,
    directionless: Masks = (None, None),
) -> Best:
    if X.shape[1] < min(_LEAST_ROWS, Y.shape[1]):
        return NotImplemented
    X, Y = without_empty_columns(X, Y)
    best, n_points, (of_rows, of_points) = (values, indices), Y.shape[1], directionless
    for columns in even_spans(n_points, _MOST_POINTS):
        masks = of_rows, None if of_points is None else of_points[:, columns]
        first = first_index + columns.start
        part = Search(X, Y[:, columns, :], kind, power, first, own_index, *masks)
        if (measure := measurer(X, part.Y, kind)) is None:
            best = part.by_tiles(best)
        else:
            run_tasks(partial(_merge, part, measure, best), row_tasks(X, part.Y))
    return best


def _merge(search: Search, measure: Measure, best: Best, span: slice) -> None:
    """Change these rows of ``best`` in place."""
    (values, indices), n_points = best, search.Y.shape[1]
    bands = even_spans(
        span.stop - span.start, min(_BAND_BYTES, tile_bytes(values)) // (8 * n_points)
    )
    room = np.empty((bands[0].stop, n_points))
    for band in bands:
        rows = slice(span.start + band.start, span.start + band.stop)
        tile = room[: band.stop - band.start]
        measure(rows, tile)
        if search.directionless_rows is not None:
            tile[search.directionless_rows[0, rows]] = 1
        if search.directionless_points is not None:
            tile[:, search.directionless_points[0]] = 1
        if search.own_index is not None:
            offset = search.own_index + rows.start - search.first_index
            np.fill_diagonal(tile[max(0, -offset) :, max(0, offset) :], np.inf)
        block = tile.astype(values.dtype, copy=False)[None]
        kept = keep_smallest(block, search.first_index, values[:, rows], indices[:, rows])
        values[:, rows], indices[:, rows] = kept

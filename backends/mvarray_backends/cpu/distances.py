"""Distance matrices in tiles that are computed, finished and mirrored while they are in cache."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import LEAST_COMPILED_WORK, compiled, load
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.distances import COORDINATE_KINDS, PRODUCT_KINDS
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.tiles import spans

_PANEL_BYTES = 256 * 2**10  # the packed side of a task stays in the second-level cache
_TASK_WORK = 2**26
_MOST_DIRECT_COLUMNS = 12
# Many problems with less work than this each are faster as one array operation.
_LEAST_TASK_WORK, _MANY_PROBLEMS = 2**13, 64


class _Tile(NamedTuple):
    problem: int
    left: slice
    right: slice


def panel_count(n_points: int, n_columns: int, dtype: np.dtype) -> int:
    """How many panels of points to pack at a time."""
    width = lane_count(dtype)
    return min(max(1, _PANEL_BYTES // (n_columns * width * dtype.itemsize)), -(-n_points // width))


def coordinate_distances(X: np.ndarray, Y: np.ndarray, kind: str, power: float = 2.0) -> np.ndarray:
    return distance_matrix(X, Y, kind, power)


def distance_matrix(
    X: np.ndarray, Y: np.ndarray | None, kind: str, power: float = 2.0, margin: int = 0
) -> np.ndarray:
    symmetric, others = Y is None, X if Y is None else Y
    (n_problems, n_left, n_columns), n_right = X.shape, others.shape[1]
    work = X.size * n_right
    if kind == "jaccard" or (n_problems > _MANY_PROBLEMS and work < n_problems * _LEAST_TASK_WORK):
        return NotImplemented
    module = "euclidean" if kind in PRODUCT_KINDS else "coordinates"
    kernels = compiled(module, X.dtype, work, least_work=0 if symmetric else LEAST_COMPILED_WORK)
    if kernels is None:
        return NotImplemented
    finishing = load("finishing")
    out = np.empty((n_problems, n_left + margin, n_right + margin), X.dtype)
    has_origin = kind in PRODUCT_KINDS and n_columns > _MOST_DIRECT_COLUMNS
    origins = read_only((central_row(others) if has_origin else others)[:, 0])
    width = lane_count(X.dtype)
    n_panels = min(panel_count(n_right, n_columns, X.dtype), 512 // width if symmetric else 128)

    def fill(tile: _Tile) -> None:
        b, left, right = tile
        rows, points, corner = read_only(X[b, left]), others[b, right], (left.start, right.start)
        if kind in PRODUCT_KINDS:
            _fill_squares(kernels, rows, points, origins[b], out[b], corner, n_panels)
        else:
            panels = aligned_empty((n_panels, n_columns, width), X.dtype)
            lines = np.empty((kernels.ROWS_AT_ONCE, n_panels * width), X.dtype)
            code = COORDINATE_KINDS.index(kind)
            kernels.fill(
                rows, read_only(points), code, float(power), out[b], *corner, panels, lines
            )
        bounds = (left.start, left.stop, right.start, right.stop)
        if kind in ("euclidean", "cosine"):
            finishing.from_squares(out[b], *bounds, kind == "cosine")
        if symmetric:
            finishing.mirror(out[b], *bounds)

    columns_each = n_panels * width
    rows_each = _TASK_WORK // (columns_each * max(n_columns, 32))
    if kind == "minkowski":
        rows_each //= 16
    if symmetric:
        tiles = _upper_tiles(n_left, rows_each // 2, columns_each)
    else:
        tiles = [(a, b) for a in spans(n_left, rows_each) for b in spans(n_right, columns_each)]
    run_tasks(fill, [_Tile(b, *tile) for b in range(n_problems) for tile in tiles])
    return out


def _upper_tiles(count: int, height: int, width: int) -> list[tuple[slice, slice]]:
    """Tiles above the diagonal, and whole squares on it, so that no two write the same mirror."""
    tiles = [(a, b) for b in spans(count, width) for a in (*spans(b.start, height), b)]
    # Threads that mirror into the same fresh rows would each have the system clear those pages.
    return sorted(tiles, key=lambda tile: tile[0].start if tile[0] != tile[1] else 0)


def _fill_squares(
    kernels: ModuleType,
    rows: np.ndarray,
    points: np.ndarray,
    origin: np.ndarray,
    out: np.ndarray,
    corner: tuple[int, int],
    n_panels: int,
) -> None:
    dtype, n_columns, width = rows.dtype, rows.shape[1], lane_count(rows.dtype)
    if n_columns <= _MOST_DIRECT_COLUMNS:
        kernels.fill_directly(rows, read_only(points.T), out, *corner)
        return
    scratch = (
        aligned_empty((n_panels, n_columns, width), dtype),
        np.empty(n_panels * width, dtype),
        np.empty((kernels.ROWS_AT_ONCE, n_columns), dtype),
        np.empty(kernels.ROWS_AT_ONCE, dtype),
        np.empty((kernels.ROWS_AT_ONCE, n_panels * width), dtype),
    )
    kernels.fill_squared_distances(rows, read_only(points), origin, out, *corner, scratch)

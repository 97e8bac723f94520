"""Distance matrices in tiles that are computed, finished and mirrored while they are in cache."""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu.buffers import aligned_empty, lane_count
from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.contingency import BOOLEAN_KINDS
from mvarray_backends.portable.distances import PRODUCT_KINDS
from mvarray_backends.portable.euclidean import central_sample
from mvarray_backends.tiles import spans

_PANEL_BYTES = 256 * 2**10  # the packed side of a task stays in the second-level cache
_LEAST_TASK_WORK, _TASK_WORK = 2**24, 2**27
_PAIR_WORK = 48  # finishing and storing a pair takes as long as so many columns
_SIDE, _LEAST_SIDE = 256, 32  # of tiles that repay packing, and of those that cost any less
_MOST_DIRECT_COLUMNS = 16
_FEW_COUNTED_ROWS, _FEW_COUNTED_COLUMNS = 32, 32
_THIN_TASK_SIZE = 2**18  # reading so many values repays the start of a task, however few its rows
# About how many times as long as "manhattan" a column takes.
_COLUMN_COSTS = {
    "minkowski": 16,
    "braycurtis": 2,
    "canberra": 8,
    "jensenshannon": 16,
    "haversine": 4,
} | dict.fromkeys(BOOLEAN_KINDS, 3)


class _Tile(NamedTuple):
    """Part of one problem's matrix, or the whole of several."""

    problems: slice
    left: slice
    right: slice


def panel_count(n_points: int, n_columns: int, dtype: np.dtype) -> int:
    """How many panels of points to pack at a time."""
    width = lane_count(dtype)
    return min(max(1, _PANEL_BYTES // (n_columns * width * dtype.itemsize)), -(-n_points // width))


def coordinate_distances(X: np.ndarray, Y: np.ndarray, kind: str, power: float = 2.0) -> np.ndarray:
    return distance_matrix(X, Y, kind, power)


def distance_matrix(
    X: np.ndarray,
    Y: np.ndarray | None,
    kind: str,
    power: float = 2.0,
    margin: int = 0,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    if Y is not None and (Y.dtype != X.dtype or Y.shape[::2] != X.shape[::2]):
        return NotImplemented  # the kernels neither promote nor broadcast
    (n_problems, n_left, _), n_right = X.shape, (X if Y is None else Y).shape[1]
    by_products = kind in PRODUCT_KINDS and weights is None
    if (kernels := matrix_kernels(X, n_right, kind, by_products)) is None:
        return NotImplemented
    out = np.empty((n_problems, n_left + margin, n_right + margin), X.dtype)
    if not by_products:
        if Y is None:
            fill_by_coordinates(kernels, X, X, weights, kind, power, out, kernels.MIRRORED)
        elif kind in _COLUMN_COSTS and n_right < lane_count(X.dtype) < n_left:
            # So few points would leave lanes idle.
            turned = np.empty((n_problems, n_right, n_left), X.dtype)
            fill_by_coordinates(kernels, Y, X, weights, kind, power, turned, kernels.WHOLE)
            out[:, :n_left, :n_right] = turned.mT
        else:
            fill_by_coordinates(kernels, X, Y, weights, kind, power, out, kernels.WHOLE)
    elif Y is None:
        fill_from_squares(kernels, X, X, kind, out, kernels.MIRRORED)
    elif _is_thin(min(n_left, n_right), X.shape[2]):
        _fill_thin(kernels, X, Y, kind, out)
    else:
        fill_from_squares(kernels, X, Y, kind, out, kernels.WHOLE)
    return out


def matrix_kernels(X: np.ndarray, n_right: int, kind: str, by_products: bool) -> ModuleType | None:
    """Those that measure ``X`` against so many rows, if any do and are worth the wait."""
    work = X.size * n_right * (4 if kind == "jensenshannon" else 1)
    if X.dtype.kind != "f" or not work:
        return None
    if kind in BOOLEAN_KINDS and _counts_by_products(X.shape[1], n_right, X.shape[2]):
        return None
    return compiled("euclidean" if by_products else "coordinates", X.dtype, work, least_work=0)


def _counts_by_products(n_left: int, n_right: int, n_columns: int) -> bool:
    """Whether a product repays its passes over masks and counts, or must keep those exact."""
    is_large = min(n_left, n_right) > _FEW_COUNTED_ROWS and n_columns > _FEW_COUNTED_COLUMNS
    return is_large or n_columns > 2**24


def fill_from_squares(
    kernels: ModuleType, X: np.ndarray, Y: np.ndarray, kind: str, out: np.ndarray, layout: int
) -> None:
    """Fill ``out`` (b, ., .), which has one of the kernels' layouts, with a product kind."""
    n_columns, code = X.shape[2], PRODUCT_KINDS.index(kind)
    stride = X.shape[1] if layout == kernels.CONDENSED else out.shape[2]
    strip = _SIDE if n_columns * X.itemsize > 512 else 2 * _SIDE
    origins = np.empty((len(X), 0), X.dtype)
    if n_columns > _MOST_DIRECT_COLUMNS:
        sample = np.array(central_sample(Y), X.dtype, order="C")
        kernels.sort_lower_half(sample)
        origins = sample[:, sample.shape[1] // 2].copy()

    def fill(tile: _Tile) -> None:
        b, left, right = tile
        rows, points = read_only(X[b, left]), read_only(Y[b, right])
        scratch = kernels.new_scratch(
            rows.shape[1], min(strip, points.shape[1]), n_columns, X.dtype
        )
        place = (layout, stride, left.start, right.start)
        kernels.fill(rows, points, origins[b], code, out[b], place, *scratch)

    tiles = _tiles(X, Y, strip if layout == kernels.MIRRORED else None)
    if layout == kernels.CONDENSED:
        tiles = [
            _Tile(b, left, slice(max(left.start, right.start), right.stop))
            for b, left, right in tiles
            if right.stop > left.start
        ]
    run_tasks(fill, tiles)


def _is_thin(n_rows: int, n_columns: int) -> bool:
    """Whether differences beat packing: for 9 long rows, or fewer where summing lanes counts."""
    return n_columns > _MOST_DIRECT_COLUMNS and n_rows * (n_columns + 200) < 10 * (n_columns + 40)


def _fill_thin(
    kernels: ModuleType, X: np.ndarray, Y: np.ndarray, kind: str, out: np.ndarray
) -> None:
    code, stride, flat = PRODUCT_KINDS.index(kind), out.shape[2], out.reshape(len(out), -1)
    many, few, steps = (X, Y, (stride, 1)) if X.shape[1] > Y.shape[1] else (Y, X, (1, stride))

    def fill(tile: _Tile) -> None:
        b, span, others = tile
        rows, points = read_only(many[b, span]), read_only(few[b, others])
        first = span.start * steps[0] + others.start * steps[1]
        kernels.fill_thin(rows, points, code, flat[b], (first, *steps))

    run_tasks(fill, _tiles(many, few))


def _tiles(X: np.ndarray, Y: np.ndarray, mirrored_width: int | None = None) -> list[_Tile]:
    (n_problems, n_left, n_columns), n_right = X.shape, Y.shape[1]
    pair_work = n_columns + _PAIR_WORK
    pairs = max(n_left, _LEAST_SIDE) * max(n_right, _LEAST_SIDE)
    pairs_each = min(_TASK_WORK, max(_LEAST_TASK_WORK, n_problems * pairs * pair_work // 8))
    pairs_each //= pair_work
    # Rows in another layout are copied a tile at a time.
    most_copied = max(1, settings.working_bytes() // (16 * n_columns * X.itemsize))
    if pairs <= pairs_each and max(n_left, n_right) <= most_copied:
        count = min(pairs_each // pairs, most_copied // max(n_left, n_right))
        return [_Tile(b, slice(0, n_left), slice(0, n_right)) for b in spans(n_problems, count)]

    tallest, widest = (x.shape[1] if x[0].flags.c_contiguous else most_copied for x in (X, Y))
    if mirrored_width:
        half = -(-n_left // (2 * _LEAST_SIDE)) * _LEAST_SIDE
        width = min(mirrored_width, half, widest)
        tiles = _upper_tiles(n_left, min(tallest, max(width, pairs_each // width // 2)), width)
    else:
        n_bands = -(-n_left // max(_SIDE, pairs_each // max(n_right, _LEAST_SIDE)))
        height = min(tallest, n_left if n_bands == 1 else -(-n_left // (n_bands + n_bands % 2)))
        width = max(_SIDE // 2 if n_bands == 1 else _SIDE, pairs_each // height)
        width = min(widest, width + -width % _LEAST_SIDE)
        tiles = [(a, b) for b in spans(n_right, width) for a in spans(n_left, height)]
    return [_Tile(b, *tile) for b in spans(n_problems, 1) for tile in tiles]


def _upper_tiles(count: int, height: int, width: int) -> list[tuple[slice, slice]]:
    """Tiles above the diagonal, and whole squares on it, so that no two write the same mirror."""
    tiles = [(a, b) for b in spans(count, width) for a in (*spans(b.start, height), b)]
    # Threads that mirror into the same fresh rows would each have the system clear those pages.
    return sorted(tiles, key=lambda tile: tile[0].start if tile[0] != tile[1] else 0)


def fill_by_coordinates(
    kernels: ModuleType,
    X: np.ndarray,
    Y: np.ndarray,
    weights: np.ndarray | None,
    kind: str,
    power: float,
    out: np.ndarray,
    layout: int,
) -> None:
    """Fill ``out`` (b, ., .), which has one of the kernels' layouts, with one of their kinds."""
    (n_problems, n_left, n_columns), n_right = X.shape, Y.shape[1]
    width, code, symmetric = lane_count(X.dtype), kernels.KINDS.index(kind), layout != kernels.WHOLE
    n_panels = min(panel_count(n_right, n_columns, X.dtype), 512 // width if symmetric else 128)

    def fill(tile: _Tile) -> None:
        b, left, right = tile
        rows, points = read_only(X[b, left]), read_only(Y[b, right])
        own = read_only(np.ones((len(rows), n_columns), X.dtype) if weights is None else weights[b])
        panels = aligned_empty((n_panels, n_columns, width), X.dtype)
        lines = np.empty((kernels.ROWS_AT_ONCE, n_panels * width), X.dtype)
        place, order = (layout, n_left, left.start, right.start), np.empty(width, np.intp)
        kernels.fill(rows, points, own, code, float(power), out[b], place, panels, lines, order)

    columns_each = n_panels * width
    rows_each = _TASK_WORK // (2 * columns_each * max(n_columns * _COLUMN_COSTS.get(kind, 1), 32))
    if symmetric:
        tiles = _upper_tiles(n_left, rows_each // 2, columns_each)
    else:
        rounds = min(rows_each // n_left, _THIN_TASK_SIZE // (columns_each * n_columns))
        columns_each *= max(1, rounds if n_left < _LEAST_SIDE else 1)
        tiles = [(a, b) for a in spans(n_left, rows_each) for b in spans(n_right, columns_each)]
    work_each = math.prod(max(side, _LEAST_SIDE) for side in (n_left, n_right, n_columns))
    groups = spans(n_problems, _LEAST_TASK_WORK // work_each)
    run_tasks(fill, [_Tile(b, *tile) for b in groups for tile in tiles])

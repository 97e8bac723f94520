"""Distances between rows that hold NaN, over the coordinates that both of a pair have.

Sums over those coordinates are products with masks of ones and zeros. As for complete rows, a pair
that cancellation would spoil is measured again from its own values.
"""

import functools
import math
import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from mvarray_backends.arrays import (
    Array,
    cast,
    detach,
    full,
    item_bytes,
    join,
    namespace,
    on_accelerator,
    tracks_gradients,
    widest_float,
)
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.contingency import BOOLEAN_KINDS, dissimilarities, table_by_cells
from mvarray_backends.portable.directions import unit_rows
from mvarray_backends.portable.distances import (
    RATIO_KINDS,
    coordinate_distances,
    distance_matrix,
    from_squares,
    reduce_terms,
    root,
)
from mvarray_backends.portable.euclidean import CANCELLATION_SHARE, central_sample
from mvarray_backends.portable.indexing import gather, scatter_assign
from mvarray_backends.portable.matrix_tiles import empty, fill_by_tiles, tile_shape, working_bytes
from mvarray_backends.tiles import read_rows, tiles

_Paired = Callable[[Array, Array, Array], Array]

_ARRAYS_A_TILE, _ARRAYS_A_COSINE_TILE, _COPIES_OF_ROWS = 6, 14, 12
_REPAIR_BYTES = 40  # for each pair, should all be spoiled
_MOST_DIRECT_COLUMNS = 4
_SUMS = ("euclidean", "sqeuclidean", "manhattan", "minkowski", "canberra", "hamming")
# Measuring a pair again is slow here, so float64 may cancel down to 13 digits, or to float32's.
_FLOAT64_SHARE, _WIDENED_SHARE = 2.0**-10, 2.0**-26
_MANY_SPOILED = 1 / 16


def least_shared(kind: str) -> int:
    """How many coordinates a pair must share to have a distance."""
    return 2 if kind == "correlation" else 1


def observed_center(Y: Array) -> Array:
    """A point (b, 1, p) of values that ``Y`` (b, m, p) holds, or 0 in a column that has none.

    It is the median of a few rows where those have a value, so that integers stay integers.
    """
    xp, Y = namespace(Y), detach(Y)

    def top(span: slice) -> Array:
        rows = read_rows(Y, span)
        return xp.max(xp.where(xp.isnan(rows), -xp.inf, rows), axis=1, keepdims=True)

    sample = read_rows(central_sample(Y), slice(None))
    ordered = xp.sort(xp.where(xp.isnan(sample), xp.inf, sample), axis=1, stable=False)
    counts = xp.count_nonzero(ordered < xp.inf, axis=1, keepdims=True)
    center = xp.take_along_axis(ordered, counts // 2, axis=1)
    if on_accelerator(Y) or not xp.all(counts > 0):
        row_spans = tiles(Y.shape[1], 3 * Y.shape[0] * Y.shape[2] * item_bytes(Y), Y)
        center = xp.where(counts > 0, center, functools.reduce(xp.maximum, map(top, row_spans)))
    return xp.where(xp.isfinite(center), center, 0.0)


@primitive
def shared_distances(
    X: Array, Y: Array | None, kind: str, power: float = 2.0, margin: int = 0
) -> Array:
    """``distance_matrix`` over shared coordinates, and NaN with fewer than ``least_shared``.

    Sums of differences are scaled by p over their count. "cosine" and "correlation" take the rows
    as they are. Without ``Y`` the diagonal is zero, even for a row that is all NaN.
    """
    others = X if Y is None else Y
    (n_problems, n_left, n_columns), n_right = X.shape, others.shape[1]
    is_angle = kind in ("cosine", "correlation")
    dtype = widest_float(X) if is_angle else X.dtype

    def tile(left: slice, right: slice) -> Array:
        pair = _Tile(cast(X[:, left, :], dtype), cast(others[:, right, :], dtype))
        return cast(pair.distances(kind, power), X.dtype)

    number_bytes = n_problems * item_bytes(X, dtype)
    arrays = _ARRAYS_A_COSINE_TILE if is_angle else _ARRAYS_A_TILE
    height, width = tile_shape(
        n_left, n_right, arrays * number_bytes + n_problems * _REPAIR_BYTES, X
    )
    most = max(1, working_bytes(X) // (8 * _COPIES_OF_ROWS * n_columns * number_bytes))
    out = empty((n_problems, n_left + margin, n_right + margin), X, X.dtype)
    size = min(height, most), min(width, most)
    return fill_by_tiles(out, tile, (n_left, n_right), size, symmetric=Y is None)


class _Tile:
    """The pairs of the rows ``X`` (b, n, p) and ``Y`` (b, m, p)."""

    def __init__(self, X: Array, Y: Array) -> None:
        self.X, self.Y, self.xp = X, Y, namespace(X)
        self.x_seen, self.y_seen = X == X, Y == Y
        self.x_mask, self.y_mask = cast(self.x_seen, X.dtype), cast(self.y_seen, X.dtype)
        self.counts = self.x_mask @ self.y_mask.mT
        self._share = CANCELLATION_SHARE if X.dtype == self.xp.float32 else _FLOAT64_SHARE

    def distances(self, kind: str, power: float) -> Array:
        xp = self.xp
        if kind in _SUMS and not (tracks_gradients(self.X) or tracks_gradients(self.Y)):
            with np.errstate(invalid="ignore", divide="ignore"):  # 0 / 0 marks a pair at no cost
                return self._scaled_sums(kind, power, self.counts)
        is_measured = self.counts >= least_shared(kind)
        if kind in _SUMS:
            found = self._scaled_sums(kind, power, xp.where(is_measured, self.counts, 1.0))
        elif kind in ("chebyshev", "braycurtis"):
            found = self._by_terms(kind, power)
        elif kind in BOOLEAN_KINDS:
            found = self._booleans(kind)
        else:
            found = self._angles(kind, is_measured)
        return xp.where(is_measured, found, xp.nan)

    def _scaled_sums(self, kind: str, power: float, counts: Array) -> Array:
        if kind == "hamming":
            return self._mismatches() / counts
        if kind == "minkowski":
            return self._by_terms(kind, power) * (self.X.shape[2] / counts) ** (1 / power)
        if kind == "canberra":
            return self._by_terms(kind, power) * self.X.shape[2] / counts
        sums = self._manhattan() if kind == "manhattan" else self._squares()
        sums *= self.X.shape[2]  # first, so that equal ratios of integers tie
        sums /= counts
        return root(sums) if kind == "euclidean" else sums

    def _filled(self, value: Array) -> tuple[Array, Array]:
        return self.xp.where(self.x_seen, self.X, value), self.xp.where(self.y_seen, self.Y, value)

    @functools.cached_property
    def _zeroed(self) -> tuple[Array, Array]:
        return self._filled(0.0)

    def _sums(self, x: Array, y_mask: Array, x_mask: Array, y: Array) -> Array:
        """For each pair, the sum of ``x`` under ``y_mask`` and of ``y`` under ``x_mask``."""
        return join([x, x_mask], axis=2) @ join([y_mask, y], axis=2).mT

    def _squares(self, share: float | None = None) -> Array:
        xp, X = self.xp, self.X
        if X.shape[2] <= _MOST_DIRECT_COLUMNS and not on_accelerator(X):
            return functools.reduce(operator.iadd, map(self._column_squares, range(X.shape[2])))
        origin = observed_center(self.Y)
        x, y = (rows - origin for rows in self._filled(origin))
        norms = self._sums(x * x, self.y_mask, self.x_mask, y * y)
        squares = (-2 * x) @ y.mT
        squares += norms
        norms *= share or self._share
        spoiled = squares < norms
        del norms
        # Among many close pairs, float64 products cost a CPU less than measuring those again.
        can_widen = X.dtype != widest_float(X) and not on_accelerator(X)
        if can_widen and int(xp.count_nonzero(spoiled)) > _MANY_SPOILED * math.prod(spoiled.shape):
            del squares, spoiled
            wide = _Tile(cast(X, xp.float64), cast(self.Y, xp.float64))
            return cast(wide._squares(_WIDENED_SHARE), X.dtype)
        return self._repaired(squares, spoiled, _paired_squares)

    def _column_squares(self, j: int) -> Array:
        (x, y), column = self._zeroed, (..., slice(j, j + 1))
        gaps = self._sums(x[column], self.y_mask[column], -self.x_mask[column], y[column])
        gaps **= 2
        return gaps

    def _manhattan(self) -> Array:
        """The distances with the gaps filled, less what the filling has added."""
        xp, origin = self.xp, observed_center(self.Y)
        x, y = self._filled(origin)
        whole = distance_matrix(x, y, "manhattan")
        added = self._sums(xp.abs(x - origin), 1 - self.y_mask, 1 - self.x_mask, xp.abs(y - origin))
        sums = whole - added
        return self._repaired(sums, sums < self._share * whole, _paired_manhattan)

    def _mismatches(self) -> Array:
        x, y = self._zeroed
        whole = self.xp.round(distance_matrix(x, y, "hamming") * x.shape[2])
        x_true, y_true = cast(x != 0, x.dtype), cast(y != 0, x.dtype)
        return whole - self._sums(x_true, 1 - self.y_mask, 1 - self.x_mask, y_true)

    def _booleans(self, kind: str) -> Array:
        x, y = (cast(rows != 0, rows.dtype) for rows in self._zeroed)
        return dissimilarities(table_by_cells(x, self.x_mask - x, y, self.y_mask - y), kind)

    def _by_terms(self, kind: str, power: float) -> Array:
        xp, (n_problems, n_left, p), n_right = self.xp, self.X.shape, self.Y.shape[1]
        (x, y), zeros = self._zeroed, full((n_problems, 1, p), 0, self.X)

        def part(left: slice, right: slice) -> Array:
            shared = x[:, left, None, :] * self.y_mask[:, None, right, :]
            others = self.x_mask[:, left, None, :] * y[:, None, right, :]
            if kind in RATIO_KINDS:
                return reduce_terms(shared, others, kind)
            gaps = shared - others
            del shared, others
            lengths = coordinate_distances(
                zeros, xp.reshape(gaps, (n_problems, -1, p)), kind, power
            )
            return xp.reshape(lengths, gaps.shape[:3])

        size = tile_shape(n_left, n_right, 16 * n_problems * p * item_bytes(x), x)
        out = empty(self.counts.shape, x, x.dtype)
        return fill_by_tiles(out, part, (n_left, n_right), size, symmetric=False)

    def _angles(self, kind: str, is_measured: Array) -> Array:
        xp, centered = self.xp, kind == "correlation"
        share = self._share
        x, y = self._zeroed
        x, y = _directions(x, self.x_seen, centered)[0], _directions(y, self.y_seen, centered)[0]
        products, x_squares, y_squares = (
            x @ y.mT,
            (x * x) @ self.y_mask.mT,
            self.x_mask @ (y * y).mT,
        )
        x_least = y_least = share**2  # a row's rounding is relative to its whole length of 1
        if centered:  # about the means of the shared coordinates, which must not be large
            x_sums, y_sums = x @ self.y_mask.mT, self.x_mask @ y.mT
            counts = xp.where(is_measured, self.counts, 1.0)
            x_least, y_least = x_least + x_squares / 2, y_least + y_squares / 2
            products = products - x_sums * y_sums / counts
            x_squares, y_squares = x_squares - x_sums**2 / counts, y_squares - y_sums**2 / counts
        is_sound = (x_squares > x_least) & (y_squares > y_least)
        found = 1 - products / root(xp.where(is_sound, x_squares * y_squares, 1.0))
        spoiled = is_measured & (~is_sound | (found < share))
        found = xp.where(found > 2, 2.0, found)
        return self._repaired(found, spoiled, partial(_paired_angles, centered))

    def _repaired(self, values: Array, spoiled: Array, paired: _Paired) -> Array:
        """``paired`` takes two sets of rows (t, p), and the ones (t, p) where both have a value."""
        xp = self.xp
        (places,) = xp.nonzero(xp.reshape(spoiled, (-1,)))
        if places.shape[0] == 0:
            return values
        (_, n_left, n_right), p = values.shape, self.X.shape[2]
        arrays, parts = (*self._zeroed, self.x_mask, self.y_mask), []
        X, Y, x_mask, y_mask = (xp.reshape(x, (-1, p)) for x in arrays)
        for span in tiles(places.shape[0], 4 * _COPIES_OF_ROWS * p * item_bytes(X), X):
            left = places[span] // n_right
            right = left // n_left * n_right + (places[span] - left * n_right)
            shared = gather(x_mask, left) * gather(y_mask, right)
            parts.append(paired(gather(X, left), gather(Y, right), shared))
        flat = scatter_assign(xp.reshape(values, (-1,)), places, join(parts, axis=0))
        return xp.reshape(flat, values.shape)


def _directions(rows: Array, seen: Array, centered: bool) -> tuple[Array, Array]:
    """``unit_rows`` of the coordinates ``seen``, for ``rows`` (b, n, p) that are 0 elsewhere."""
    if centered:
        xp = namespace(rows)
        top = xp.max(xp.where(seen, detach(rows), -xp.inf), axis=2, keepdims=True)
        rows = unit_rows(xp.where(seen, rows / 2 - top / 2, 0.0))[0]  # a constant row is exactly 0
        counts = xp.sum(cast(seen, rows.dtype), axis=2, keepdims=True)
        means = xp.sum(rows, axis=2, keepdims=True) / xp.where(counts > 0, counts, 1.0)
        rows = xp.where(seen, rows - means, 0.0)
    return unit_rows(rows)


def _paired_squares(left: Array, right: Array, shared: Array) -> Array:
    gaps = (left - right) * shared
    return namespace(gaps).vecdot(gaps, gaps)


def _paired_manhattan(left: Array, right: Array, shared: Array) -> Array:
    xp = namespace(left)
    return xp.vecdot(xp.abs(left - right), shared)


def _paired_angles(centered: bool, left: Array, right: Array, shared: Array) -> Array:
    xp, shared = namespace(left), shared[None, ...]
    (x, x_is_zero), (y, y_is_zero) = (
        _directions(rows * shared, shared > 0, centered) for rows in (left, right)
    )
    found = from_squares(xp.sum((x - y) ** 2, axis=2), "cosine")
    return xp.where(x_is_zero | y_is_zero, 1.0, found)[0, :]

"""Rows at length one, less a point amid them.

Directions that are close together share their leading digits, so each is carried in float64, or as
a sum of two floats, until the point has been taken from it. The products of such sums are Dekker's
(1971), *A floating-point technique for extending the available precision*.
"""

import math

from mvarray_backends.arrays import Array, cast, detach, item_bytes, join, namespace, widest_float
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.matrix_tiles import empty, put
from mvarray_backends.portable.pairs import halves
from mvarray_backends.tiles import tiles

_LEAST_EXPONENT = -150.0  # below any float32


def near_one(rows: Array) -> Array:
    """Each of ``rows`` (b, n, p) times a power of two that brings its largest value near 1."""
    xp = namespace(rows)
    largest = xp.max(xp.abs(detach(rows)), axis=2, keepdims=True)
    exponents = xp.floor(xp.log2(xp.where(largest > 0, largest, 0.5))) + 1
    most = int(math.log2(xp.finfo(rows.dtype).max)) - 4.0
    return rows * 2.0 ** xp.clip(-exponents, -most, most)


def unit_rows(rows: Array, *, centered: bool = False) -> tuple[Array, Array]:
    """``rows`` (b, n, p) at length one in the widest float, and which (b, n) are all zeros."""
    xp = namespace(rows)
    squares_fit = rows.dtype == xp.float32 != widest_float(rows)
    rows = cast(rows, widest_float(rows))
    if not squares_fit:
        rows = near_one(rows)
    # Sums round by the layout, so this puts all rows in one, and equal rows stay equal.
    rows = xp.reshape(xp.reshape(rows, (-1,)), rows.shape)
    if centered:
        rows = rows - detach(rows[:, :, :1])  # leaves a constant row exactly zero
        rows = rows - xp.mean(rows, axis=2, keepdims=True)
    squares = xp.vecdot(rows, rows)
    return rows / xp.sqrt(xp.where(squares > 0, squares, 1.0))[..., None], squares == 0


@primitive
def unit_offsets(
    rows: Array, origin: Array | None, centered: bool, narrow: bool
) -> tuple[Array, Array]:
    """What ``unit_rows`` gives, less any ``origin`` (b, 1, p), then as float32 if ``narrow``."""
    dtype = namespace(rows).float32 if narrow else widest_float(rows)
    n_problems, n_rows, n_columns = rows.shape
    out, masks = empty(rows.shape, rows, dtype), []
    for span in tiles(n_rows, 8 * n_problems * n_columns * item_bytes(rows, dtype), rows):
        directions, directionless = unit_rows(rows[:, span, :], centered=centered)
        offsets = cast(directions if origin is None else directions - origin, dtype)
        out = offsets if offsets.shape[1] == n_rows else put(out, (slice(None), span, ...), offsets)
        masks.append(directionless)
    return out, join(masks, axis=1) if masks else empty(rows.shape[:2], rows, namespace(rows).bool)


def direction_offsets(rows: Array, origin: Array) -> tuple[Array, Array]:
    """The same to float32's last digits, with no float64 copy of ``rows``.

    Both arrays are float32, on a device that has float64. Equal rows give equal bits.
    """
    xp = namespace(rows)
    rows = _as_large_as_sums_allow(rows)
    high, low = halves(rows)
    # Sums of integers do not depend on their order, which on a GPU varies with a row's place.
    squares = cast(high * high, xp.int64)
    squares += cast(low * (rows + high), xp.int64)
    squares = xp.sum(squares, axis=2, keepdims=True)
    wide_factors = cast(xp.clip(squares, min=1), xp.float64) ** -0.5
    factors = cast(wide_factors, xp.float32)
    upper, lower = halves(factors)
    rounded = rows * factors
    lost = high * upper - rounded + high * lower + low * upper + low * lower
    lost += rows * cast(wide_factors - factors, xp.float32)
    return rounded - origin + lost, squares[:, :, 0] == 0


def _as_large_as_sums_allow(rows: Array) -> Array:
    """Each row times a power of two, such that its sum of squares just fits an int64."""
    xp = namespace(rows)
    top = (62 - rows.shape[2].bit_length()) // 2
    largest = xp.max(xp.abs(rows), axis=2, keepdims=True)
    # The whole factor might not fit a float32.
    exponents = (top - xp.clip(xp.log2(largest), min=_LEAST_EXPONENT)) // 2
    # A GPU's power may be off in its last bits, which narrowing rounds away.
    half = cast(2.0 ** cast(exponents, xp.float64), xp.float32)
    return rows * half * half

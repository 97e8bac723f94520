"""Moments of float32, half-precision and byte rows as float64 would give them, without using it.

Only p×p and per-row numbers are float64. ``shares`` are as in ``moments``.
"""

import functools
import operator
from collections.abc import Callable
from functools import partial

from mvarray_backends.arrays import Array, cast, full, holds_bytes, namespace
from mvarray_backends.dispatch import primitive
from mvarray_backends.nested import map_leaves
from mvarray_backends.portable import pieces
from mvarray_backends.portable.moments import averages, column_extents
from mvarray_backends.portable.pairs import Pair
from mvarray_backends.portable.runs import in_runs, partial_bytes, run_products, run_sums, run_tiles

_Sums = tuple[Array, Array]


@primitive
def narrow_moments(
    X: Array, shares: Array | None, *, precise: bool, diagonal: bool
) -> tuple[Array, Array, Array, Array]:
    """An origin and a unit (b, p), then ``shifted_moments`` about them, all in float64.

    Unless ``precise``, those of unweighted float rows are only good for rounding to float32.
    """
    if holds_bytes(X) and shares is None:
        return _of_bytes(X, diagonal)
    xp, n_rows = namespace(X), X.shape[1]
    # Weights round every entry, and in a nearly constant column the mean's square then cancels.
    paired = precise or shares is not None
    count = pieces.FOR_FLOAT64 if paired else pieces.FOR_FLOAT32
    low, middle, high = column_extents(X, shares)
    if shares is not None:
        used = low <= high  # false if no row has weight
        low, middle, high = (xp.where(used, x, 0.0) for x in (low, middle, high))
    if holds_bytes(X):
        middle, unit = xp.round(middle), xp.ones_like(middle)
    else:  # the last term keeps a constant column finite in its unit
        unit = pieces.grid_step(cast(high, xp.float64) - low + xp.abs(middle) * 2.0**-19)
    step = cast(unit, xp.float32)[:, None, :]
    origin = cast(middle, xp.float32)[:, None, :] / step

    if shares is None:
        # With no finer bits than the largest offsets have, it takes no bias into their rounding.
        origin = xp.trunc(origin * 2.0**16) * 2.0**-16
        of_tile, total = partial(_sums, X, origin, step, count, diagonal), n_rows
    else:
        roots = xp.sqrt(shares)[..., None]
        of_tile, total = partial(_weighted_sums, X, roots, origin, step, count, diagonal), 1
    sums = _over_tiles(
        of_tile, X, pieces.entry_bytes(count, paired=paired), pieces.run_for(count), diagonal
    )
    return origin[:, 0, :] * unit, unit, *averages(*sums, total, diagonal)


def _sums(X: Array, origin: Array, step: Array, count: int, diagonal: bool, span: slice) -> _Sums:
    rows = in_runs(cast(X[:, span, :], step.dtype) / step, pieces.run_for(count), origin)
    origin = origin[:, None, :, :]
    high = rows - origin
    low = None if count == pieces.FOR_FLOAT32 else rows - (high + origin)
    del rows
    z = pieces.cut(Pair(high, low), count)
    del high, low
    return pieces.column_sums(z), pieces.products(z, diagonal=diagonal)


def _weighted_sums(
    X: Array, roots: Array, origin: Array, step: Array, count: int, diagonal: bool, span: slice
) -> _Sums:
    root = Pair.of(roots[:, span, :])
    rows = namespace(X).where(root.high > 0, cast(X[:, span, :], step.dtype), origin * step) / step
    z = Pair(rows - origin) if holds_bytes(X) else Pair(rows).minus(Pair(origin))
    del rows
    weighted = pieces.split(z.times(root), count)
    del z
    first = pieces.products(pieces.split(root, count), weighted)[:, 0, :]
    return first, pieces.products(weighted, diagonal=diagonal)


def _of_bytes(X: Array, diagonal: bool) -> tuple[Array, Array, Array, Array]:
    """A byte is a single piece, so all is exact up to the last division."""
    xp, n_rows = namespace(X), X.shape[1]
    middle = 128 if X.dtype == xp.uint8 else 0

    def of_tile(span: slice) -> _Sums:
        rows = cast(X[:, span, :], xp.float32)
        rows = in_runs(rows - middle if middle else rows, pieces.RUN)
        return run_sums(rows), run_products(rows, rows, diagonal=diagonal)

    first, second = _over_tiles(of_tile, X, 12, pieces.RUN, diagonal)
    shift = xp.round(first / n_rows)
    shifted = first - n_rows * shift
    both = first + shifted
    second = second - (shift * both if diagonal else shift[:, :, None] * both[:, None, :])
    return shift + middle, full(shift.shape, 1, X), *averages(shifted, second, n_rows, diagonal)


def _over_tiles(
    of_tile: Callable[[slice], _Sums], X: Array, entry_bytes: int, run: int, diagonal: bool
) -> _Sums:
    n_problems, n_rows, n_columns = X.shape
    n_products = n_columns if diagonal else n_columns**2
    row_bytes = n_problems * (n_columns * entry_bytes + partial_bytes(n_products, run))
    parts = map(of_tile, run_tiles(n_rows, row_bytes, X, run))
    return functools.reduce(partial(map_leaves, operator.add), parts)

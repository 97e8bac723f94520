"""From one row to a panel of points, the distances that take a division or a series.

The row is at ``start`` in ``X``, and the panel (p, lanes) at ``at`` in ``panels``. The formulas are
those of the portable ``ratios``, ``contingency`` and ``sphere``.
"""

import math
from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.series import arctangent, entropy_gap, log, sine
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    element,
    filled,
    fma,
    lanes,
    load,
    maximum,
    minimum,
    sqrt,
    where_less,
)
from mvarray_backends.portable.contingency import RATIOS
from mvarray_backends.portable.sphere import LATITUDE, LONGITUDE, RADIUS, SMALL_HALF_GAP, magnifier

_MAGNIFIERS = magnifier(32), magnifier(64)
# The two cells in which rows differ count alike.
_CELLS = np.array(list(RATIOS.values()), np.float32)[:, :, [0, 1, 3]].copy()
_TWO_LN2 = 2 * math.log(2)


@step
def canberra(X: np.ndarray, start: int, panels: np.ndarray, at: int, weights: np.ndarray) -> Any:
    total = zero = filled(X, 0)
    for column in range(X.shape[1]):
        x, y = filled(X, element(X, start + column)), load(panels, at + column * lanes(X))
        size = absolute(x) + absolute(y)
        term = where_less(zero, size, absolute(x - y) / size, zero)
        total = fma(filled(X, element(weights, column)), term, total)
    return total


@step
def bray_curtis(X: np.ndarray, start: int, panels: np.ndarray, at: int, weights: np.ndarray) -> Any:
    gaps = sums = zero = filled(X, 0)
    for column in range(X.shape[1]):
        x, y = filled(X, element(X, start + column)), load(panels, at + column * lanes(X))
        weight = filled(X, element(weights, column))
        gaps, sums = fma(weight, absolute(x - y), gaps), fma(weight, absolute(x + y), sums)
    return where_less(zero, gaps, gaps / sums, zero)


@step
def boolean(
    X: np.ndarray, start: int, panels: np.ndarray, at: int, weights: np.ndarray, kind: int
) -> Any:
    """``kind`` is a place in ``BOOLEAN_KINDS``."""
    both = left_only = right_only = neither = zero = filled(X, 0)
    for column in range(X.shape[1]):
        x, y = filled(X, element(X, start + column)), load(panels, at + column * lanes(X))
        weight = filled(X, element(weights, column))
        x_true = where_less(zero, absolute(x), weight, zero)
        y_true = where_less(zero, absolute(y), filled(X, 1), zero)
        x_false, y_false = weight - x_true, filled(X, 1) - y_true
        both, left_only = fma(x_true, y_true, both), fma(x_true, y_false, left_only)
        right_only, neither = fma(x_false, y_true, right_only), fma(x_false, y_false, neither)
    if kind == len(_CELLS):
        discordant = left_only * right_only
        part, whole = discordant + discordant, both * neither + discordant
    else:
        part, whole = zero, zero
        counts = both, left_only + right_only, neither
        for cell in range(3):
            part = fma(filled(X, element(_CELLS, 6 * kind + cell)), counts[cell], part)
            whole = fma(filled(X, element(_CELLS, 6 * kind + 3 + cell)), counts[cell], whole)
    return where_less(zero, whole, part / whole, zero)


@kernel
def split_shares(rows: np.ndarray, out: np.ndarray) -> None:
    p = rows.shape[2]
    for b in range(len(rows)):
        for i in range(rows.shape[1]):
            row, heads, tails = rows[b, i], out[b, i], out[b, i, p:]
            unit = 1.0
            total = _sum(row, unit)
            if not 2.0**-500 < total < 2.0**500:
                unit = 2.0**-600 if total > 1 else 2.0**600
                total = _sum(row, unit) or 1.0
            upper = _upper_half(total)
            for j in range(p):
                x = row[j] * unit
                heads[j] = head = out.dtype.type(_upper_half(x / total))
                tails[j] = (x - head * upper - head * (total - upper)) / total


@step
def _sum(row: np.ndarray, unit: float) -> float:
    total = 0.0
    for j in range(len(row)):
        total += row[j] * unit
    return total


@step
def _upper_half(value: float) -> float:
    grown = value * (2.0**27 + 1)
    return grown - (grown - value)


@step
def jensen_shannon(X: np.ndarray, start: int, panels: np.ndarray, at: int) -> Any:
    p, total, one = X.shape[1] // 2, filled(X, 0), filled(X, 1)
    for column in range(p):
        y, y_rest = load(panels, at + column * lanes(X)), load(panels, at + (p + column) * lanes(X))
        if element(X, start + column) == 0:  # as most are, in counts of words or species
            total = fma(y + y_rest, filled(X, _TWO_LN2), total)
            continue
        x, x_rest = filled(X, element(X, start + column)), filled(X, element(X, start + p + column))
        sums = (x + y) + (x_rest + y_rest)
        t = minimum(absolute((x - y) + (x_rest - y_rest)) / sums, one)
        up, down = one + t, one - t
        term = where_less(t, filled(X, 0.5), entropy_gap(t), up * log(up) + down * log(down))
        total = fma(sums, term, total)
    return sqrt(total) * filled(X, 0.5)


@step
def _half_angles(X: np.ndarray, start: int, panels: np.ndarray, at: int) -> Any:
    """Of two angles: the sine and cosine of half their gap, and the sine of half their sum."""
    x_sine, x_cosine = filled(X, element(X, start + 1)), filled(X, element(X, start + 2))
    y_sine, y_cosine = load(panels, at + lanes(X)), load(panels, at + 2 * lanes(X))
    half = absolute(filled(X, element(X, start)) - load(panels, at)) * filled(X, 0.5)
    one_way, other_way = x_sine * y_cosine, x_cosine * y_sine
    gap_sine = where_less(half, filled(X, SMALL_HALF_GAP), sine(half), one_way - other_way)
    return gap_sine, x_cosine * y_cosine + x_sine * y_sine, one_way + other_way


@step
def haversine(X: np.ndarray, start: int, panels: np.ndarray, at: int) -> Any:
    north, _, far_north = _half_angles(X, start + LATITUDE, panels, at + LATITUDE * lanes(X))
    east, far_east, _ = _half_angles(X, start + LONGITUDE, panels, at + LONGITUDE * lanes(X))
    radii = filled(X, element(X, start + RADIUS)) * load(panels, at + RADIUS * lanes(X))
    zero, factor = filled(X, 0), _MAGNIFIERS[X.itemsize // 8]
    north, east = north * filled(X, factor), east * filled(X, factor)
    near = sqrt(maximum(north * north + radii * east * east, zero)) * filled(X, 1 / factor)
    far = sqrt(maximum(far_north * far_north + radii * far_east * far_east, zero))
    # These are the sine and cosine of half the angle, and this is the tangent of half of that.
    angle = filled(X, 4) * arctangent(minimum(near, far) / (filled(X, 1) + maximum(near, far)))
    return where_less(far, near, filled(X, math.pi) - angle, angle)

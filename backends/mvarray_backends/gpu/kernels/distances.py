"""Distances from differences, a square of pairs to a program. ``X`` and ``Y`` are (b, p, rows)."""

import triton
import triton.language as tl

_LONGEST_SUM = tl.constexpr(128)  # long sums are made of several, which round less


@triton.jit
def _reduce_gaps(
    left, right, has_left, has_right, n_left, n_right, n_columns, unit, power,
    KIND: tl.constexpr, SIDE: tl.constexpr,
):  # fmt: skip
    dtype = left.dtype.element_ty
    total = tl.zeros((SIDE, SIDE), dtype)
    for first in range(0, n_columns, _LONGEST_SUM):
        part = tl.zeros((SIDE, SIDE), dtype)
        for _ in range(first, tl.minimum(first + _LONGEST_SUM, n_columns)):
            x, y = tl.load(left, has_left, other=0), tl.load(right, has_right, other=0)
            left += n_left
            right += n_right
            if KIND == "hamming":
                part += (x != y).to(dtype)
            elif KIND == "chebyshev":
                part = tl.maximum(part, tl.abs(x - y))
            elif KIND == "manhattan":
                part += tl.abs(x - y)
            elif KIND == "minkowski":
                part += _raise(tl.abs(x - y) / unit, power)
            else:
                part += (x - y) * (x - y)
        total = tl.maximum(total, part) if KIND == "chebyshev" else total + part
    return total


@triton.jit
def _raise(base, power):
    return tl.where(base > 0, tl.exp2(power * tl.log2(tl.where(base > 0, base, 1.0))), 0.0)


@triton.jit(do_not_specialize=["n_left", "n_right", "n_columns"])
def pair_distances(
    X, Y, out, parameter, left_norms, right_norms, n_left, n_right, n_columns,
    KIND: tl.constexpr, SIDE: tl.constexpr,
):  # fmt: skip
    """``parameter`` is Minkowski's power, or for "mend" the share at which a square is spoilt.

    "mend" finds inner products in ``out``, and measures a square only if it holds a spoilt pair.
    """
    program = tl.program_id(0).to(tl.int64)
    across, down = tl.cdiv(n_right, SIDE), tl.cdiv(n_left, SIDE)
    problem = program // across // down
    i = program // across % down * SIDE + tl.arange(0, SIDE)[:, None]
    j = program % across * SIDE + tl.arange(0, SIDE)[None, :]
    has_i, has_j = i < n_left, j < n_right
    left, right = X + problem * n_columns * n_left + i, Y + problem * n_columns * n_right + j
    places = out + (problem * n_left + i) * n_right + j
    value = tl.load(parameter)
    if KIND == "mend":
        norms = tl.load(left_norms + problem * n_left + i, has_i, other=0)
        norms += tl.load(right_norms + problem * n_right + j, has_j, other=0)
        result = norms - 2 * tl.load(places, has_i & has_j, other=0)
        spoilt = result < value * norms
        if tl.max(tl.max(spoilt.to(tl.int32), axis=1), axis=0) > 0:
            direct = _reduce_gaps(
                left, right, has_i, has_j, n_left, n_right, n_columns, 1, 2, "squares", SIDE
            )
            result = tl.where(spoilt, direct, result)
    elif KIND == "minkowski":
        # As shares of the largest gap, powers neither overflow nor all vanish.
        largest = _reduce_gaps(
            left, right, has_i, has_j, n_left, n_right, n_columns, 1, 1, "chebyshev", SIDE
        )
        unit = tl.where(largest > 0, largest, 1.0)
        powers = _reduce_gaps(
            left, right, has_i, has_j, n_left, n_right, n_columns, unit, value, KIND, SIDE
        )
        result = unit * _raise(powers, 1 / value)
    else:
        result = _reduce_gaps(
            left, right, has_i, has_j, n_left, n_right, n_columns, 1, 1, KIND, SIDE
        )
    tl.store(places, result, has_i & has_j)

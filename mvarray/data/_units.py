"""Work in units where squares neither overflow nor vanish."""

import numpy as np

from mvarray_backends.arrays import Array, compute_dtype, namespace


def safe_scale(largest: np.ndarray, like: Array, *, aim_high: bool = False) -> np.ndarray:
    """The power of two to multiply each problem by, given its ``largest`` magnitude.

    It is 1 for ordinary data. Multiplying by a power of two is exact, so results convert back
    without rounding. Other data are brought near 1, or with ``aim_high`` as high as sums of
    squares allow, which keeps small rows distinct beside a huge one.
    """
    top_exponent = int(np.log2(float(namespace(like).finfo(compute_dtype(like)).max)))
    exponents = np.frexp(largest)[1]
    # Leaves room for squares of rounding-sized gaps, and for sums over billions of squares.
    ordinary = np.abs(exponents) <= top_exponent // 5
    limit = top_exponent - 4
    aim = top_exponent // 3 if aim_high else 0
    return np.ldexp(1.0, np.where(ordinary, 0, np.clip(aim - exponents, -limit, limit)))

"""Work in units where squares neither overflow nor vanish."""

import numpy as np

from mvarray_backends.arrays import Array, compute_dtype, namespace


def safe_scale(largest: np.ndarray, like: Array) -> np.ndarray:
    """The power of two to multiply each problem by, given its ``largest`` magnitude.

    It is 1 for ordinary data. Multiplying by a power of two is exact, so results convert back
    without rounding.
    """
    top_exponent = int(np.log2(float(namespace(like).finfo(compute_dtype(like)).max)))
    exponents = np.frexp(largest)[1]
    # Leaves room for squares of rounding-sized gaps, and for sums over billions of squares.
    ordinary = np.abs(exponents) <= top_exponent // 5
    limit = top_exponent - 4
    return np.ldexp(1.0, np.where(ordinary, 0, np.clip(-exponents, -limit, limit)))

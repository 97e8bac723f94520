"""Work at sizes where squares neither overflow nor vanish."""

import math

import numpy as np

from mvarray._batches import trailing
from mvarray_backends.arrays import (
    Array,
    compute_dtype,
    from_host,
    namespace,
)

# Leaves room for squares of rounding-sized gaps, and for sums over billions of squares.
_ORDINARY = 1 / 5


def safe_scale(
    largest: Array, like: Array, *, ordinary: float = _ORDINARY, aim_high: bool = False
) -> Array:
    """The power of two to multiply by, for each ``largest`` magnitude of data of ``like``'s type.

    Multiplying by a power of two is exact, so results convert back without rounding. It is 1 for
    zero, and within the ``ordinary`` share of the type's exponents. Other data are brought just
    below 1, or with ``aim_high`` as high as sums of squares allow, which keeps small rows
    distinct beside a huge one. ``largest`` may be on the host or on a device.
    """
    xp = namespace(largest)
    top = int(math.log2(namespace(like).finfo(compute_dtype(like)).max))
    if isinstance(largest, np.ndarray) and largest.size and largest.dtype.kind == "f":
        # The usual answer, in a fraction of the time.
        low, high = (
            [largest.item()] * 2 if largest.size == 1 else (xp.min(largest), xp.max(largest))
        )
        bound = 2.0 ** (top * ordinary - 2)
        if 1 / bound <= float(low) and float(high) <= bound:
            return np.ones_like(largest)
    exponents = xp.floor(xp.log2(xp.where(largest > 0, largest, 0.5))) + 1
    shifts = xp.clip((top // 3 if aim_high else 0) - exponents, 4.0 - top, top - 4.0)
    return 2.0 ** xp.where(xp.abs(exponents) <= top * ordinary, 0.0, shifts)


def scaled(values: Array, factors: np.ndarray) -> Array:
    """``values`` (b, ...) times each problem's factor on the host."""
    if (factors == 1).all():
        return values
    return values * from_host(trailing(factors, values), values)

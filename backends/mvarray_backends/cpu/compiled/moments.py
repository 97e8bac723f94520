"""One pass over a chunk of rows (b, n, p) for its extents, and one to centre it.

``shares`` is (b, n). Rows whose share is zero are skipped. ``X`` may hold the bits of float16.
"""

import numpy as np

from mvarray_backends.cpu.compiled.halves import as_float
from mvarray_backends.cpu.compiled.jit import kernel


@kernel
def extend(
    X: np.ndarray, shares: np.ndarray, low: np.ndarray, half_mean: np.ndarray, high: np.ndarray
) -> None:
    for b in range(X.shape[0]):
        for i in range(X.shape[1]):
            if shares[b, i] > 0:
                half_share = low.dtype.type(shares[b, i] / 2)
                for j in range(X.shape[2]):
                    value, least, greatest = as_float(X[b, i, j]), low[b, j], high[b, j]
                    low[b, j] = value if value < least else least
                    high[b, j] = value if value > greatest else greatest
                    half_mean[b, j] += half_share * value


@kernel
def center(
    X: np.ndarray,
    shares: np.ndarray,
    origin: np.ndarray,
    scale: np.ndarray,
    out: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For z = x × scale − origin, write z √share to ``out`` and add z × share to ``sums``."""
    for b in range(X.shape[0]):
        for i in range(X.shape[1]):
            share = shares[b, i]
            root = out.dtype.type(np.sqrt(share))
            if share > 0:
                for j in range(X.shape[2]):
                    z = as_float(X[b, i, j]) * scale[b, j] - origin[b, j]
                    out[b, i, j] = z * root
                    sums[b, j] += z * share
            else:
                for j in range(X.shape[2]):
                    out[b, i, j] = 0

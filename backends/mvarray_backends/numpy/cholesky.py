"""Cholesky factors by LAPACK, which needs no scaling and reports its own failures."""

import numpy as np

from mvarray_backends.arrays import epsilon
from mvarray_backends.portable.cholesky import factor_or_zero

_LARGEST_SOLVED = 16
_PIVOT_ROUNDING = 3  # in epsilons: a root, a reciprocal and a product, squared


def cholesky_with_inverse(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = A.shape[-1]
    lower = factor_or_zero(A.reshape(-1, size, size), np.linalg.cholesky).reshape(A.shape)
    # LAPACK accepts a pivot that is only the rounding of a square root, as in [[2, 2], [2, 2]].
    # Whatever is not finite in a row reaches the diagonal, and fails this comparison too.
    noise = _PIVOT_ROUNDING * epsilon(A) * np.abs(A.diagonal(0, -2, -1))
    fine = np.logical_and.reduce(np.square(lower.diagonal(0, -2, -1)) > noise, axis=-1)
    if np.count_nonzero(fine) < fine.size:
        lower[~fine] = np.eye(size)
    return lower, _upper_inverse(lower.mT).mT, fine


def _upper_inverse(upper: np.ndarray) -> np.ndarray:
    """NumPy has only the general inverse. It never pivots here, but it works through the zeros."""
    size = upper.shape[-1]
    if size <= _LARGEST_SOLVED:
        return np.linalg.inv(upper)
    # The two diagonal blocks are one batch. If the size is odd, they overlap by an entry.
    half, side = size // 2, size - size // 2
    first, last = _upper_inverse(np.array([upper[..., :side, :side], upper[..., half:, half:]]))
    first, inverse = first[..., :half, :half], np.zeros(upper.shape, upper.dtype)
    inverse[..., :half, :half], inverse[..., half:, half:] = first, last
    np.matmul(-first @ upper[..., :half, half:], last, out=inverse[..., :half, half:])
    return inverse

"""Scratch arrays for the vector kernels."""

import math

import numpy as np

_CACHE_LINE = 64


def lane_count(dtype: np.dtype) -> int:
    """Elements in one vector of ``compiled.simd``, which is one cache line."""
    return _CACHE_LINE // dtype.itemsize


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)

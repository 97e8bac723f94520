"""Scratch arrays for the vector kernels."""

import ctypes
import math

import numpy as np

_CACHE_LINE = 64


def lane_count(dtype: np.dtype) -> int:
    """Elements in one vector of ``compiled.simd``, which is one cache line."""
    return _CACHE_LINE // dtype.itemsize


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that starts on a cache line, so that no vector load straddles two."""
    raw = np.empty(math.prod(shape) * dtype.itemsize + _CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))  # ``raw.ctypes`` is far slower
    return np.ndarray(shape, dtype, raw, -address % _CACHE_LINE)

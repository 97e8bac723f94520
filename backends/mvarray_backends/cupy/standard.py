"""CuPy's standard namespace: array-api-compat's, but for what is slow there."""

from typing import Any

import array_api_compat.cupy
import cupy


def __getattr__(name: str) -> Any:
    return getattr(array_api_compat.cupy, name)


def vecdot(x1: cupy.ndarray, x2: cupy.ndarray, /, *, axis: int = -1) -> cupy.ndarray:
    """One reduction, in place of a batch of as many matrix products as there are rows."""
    return cupy.sum(x1 * x2, axis=axis)

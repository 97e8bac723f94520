"""How the kernels are compiled.

Kernels allocate nothing: callers pass scratch arrays. That lets them drop Numba's reference
counting, whose atomic operations on shared arrays would make the threads wait for each other.
"""

from collections.abc import Callable
from typing import Any

import numba

from mvarray_backends.cpu.compiled.cache import cached_kernel

_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the machine code on disk."""
    try:
        return cached_kernel(function, _OPTIONS)
    except (RuntimeError, OSError, AttributeError):  # no folder or source, or a changed Numba
        return numba.njit(**_OPTIONS)(function)


def step(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and inline it there."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)

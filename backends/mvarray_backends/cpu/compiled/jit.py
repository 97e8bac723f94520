"""How the kernels are compiled.

Kernels allocate nothing: callers pass scratch arrays. That lets them drop Numba's reference
counting, whose atomic operations on shared arrays would make the threads wait for each other.
"""

from collections.abc import Callable
from typing import Any

import numba

from mvarray_backends.cpu import patience
from mvarray_backends.cpu.compiled.cache import KernelCache
from mvarray_backends.notices import LongWait

_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_COMPILING = LongWait(
    "compiling kernels for this CPU. They are kept, and `mvarray warmup` compiles all beforehand."
)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the machine code on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    # If Numba ever names these otherwise, each process compiles anew and in silence.
    compiled._cache = KernelCache(function)
    compiled.compile = patience.uncounted(_COMPILING.announced(compiled.compile))
    return compiled


def step(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and inline it there."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)

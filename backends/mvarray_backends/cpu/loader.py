"""Load the Numba kernels only for jobs that repay the wait."""

import importlib
import warnings
from functools import cache
from types import ModuleType

from mvarray_backends import settings

# Below about a millisecond of array work, importing Numba costs more than a whole fit saves.
LEAST_COMPILED_WORK = 2**20


def compiled(module: str, work: int) -> ModuleType | None:
    """The kernels in ``compiled/<module>.py``, or None if the job is small or Numba cannot load.

    ``work`` is about the number of arithmetic operations in this call. The choice rests on it
    alone, never on what is loaded already, so that a repeated call gives the same bits.
    """
    if work < LEAST_COMPILED_WORK and not settings.current().always_compile:
        return None
    if not _numba_loads():
        return None
    return importlib.import_module(f"mvarray_backends.cpu.compiled.{module}")


@cache
def _numba_loads() -> bool:
    try:
        numba = importlib.import_module("numba")
    except Exception as error:  # a mismatched NumPy or LLVM fails in many ways
        message = f"Numba could not be loaded ({error}), so slower portable code runs instead."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    return not numba.config.DISABLE_JIT

"""Load the Numba kernels only for jobs that repay the wait."""

import importlib
import logging  # noqa: F401 - its fork hook must run after ours, as importing Numba takes its lock
import os
import sys
import threading
import warnings
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu import kernel_files, patience

# Below about a millisecond of array work, importing Numba costs more than a whole fit saves.
LEAST_COMPILED_WORK = 2**20

_lock = threading.RLock()


def compiled(
    module: str,
    dtype: np.typing.DTypeLike,
    work: int,
    *,
    least_work: int = LEAST_COMPILED_WORK,
    in_long_job: bool = False,
) -> ModuleType | None:
    """The kernels in ``compiled/<module>.py``, or None if the step is to use portable code.

    ``work`` is about the number of arithmetic operations in this step, in floats of ``dtype``.
    A kernel that replaces a long run of small array operations lowers ``least_work``.
    """
    insist = settings.current().always_compile
    if work < least_work and not insist:
        return None
    with _lock:
        if not patience.is_repaid(module, np.dtype(dtype).char, work, insist=insist or in_long_job):
            return None
        return load(module) if numba_loads() else None


@cache
@patience.uncounted
def load(module: str) -> ModuleType:
    """Kernels that only serve beside others, which ``compiled`` has given."""
    with _lock:
        return importlib.import_module(f"{kernel_files.PACKAGE}.{module}")


@cache
@patience.uncounted
def numba_loads() -> bool:
    try:
        numba = importlib.import_module("numba")
    except Exception as error:  # a mismatched NumPy or LLVM fails in many ways
        message = f"Numba could not be loaded ({error}), so slower portable code runs instead."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    return not numba.config.DISABLE_JIT


_held_for_fork: list[Any] = []


def _hold_locks() -> None:
    """A fork waits for any import or compilation, whose locks no thread of the child would free."""
    _lock.acquire()
    _held_for_fork.append(_lock)
    numba_locks = sys.modules.get("numba.core.compiler_lock")
    if compiler := getattr(numba_locks, "global_compiler_lock", None):
        compiler.acquire()
        _held_for_fork.append(compiler)


def _release_locks() -> None:
    held, _held_for_fork[:] = _held_for_fork[::-1], []
    for lock in held:
        lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_hold_locks, after_in_parent=_release_locks, after_in_child=_release_locks
    )

"""The settings of the calling thread."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

_DEFAULT_MEBIBYTES = 256


@dataclass(frozen=True)
class Settings:
    kernels: str = "tuned"
    working_memory: float | None = None
    n_threads: int | None = None
    tf32: bool = False
    # If set, it collects (primitive, backend) for every call of a primitive.
    served: set[tuple[str, str]] | None = field(default=None, compare=False)
    # The last three let tests reach, with small CPU arrays, the code of large or GPU arrays.
    always_compile: bool = False
    as_accelerator: bool = False
    interpret_gpu_kernels: bool = False


class _ThreadState(threading.local):
    settings = Settings()


_state = _ThreadState()


def current() -> Settings:
    return _state.settings


@contextmanager
def using(settings: Settings | None = None, /, **changes: Any) -> Iterator[None]:
    """Apply ``changes`` to ``settings`` (by default the current ones) inside the block."""
    previous = _state.settings
    _state.settings = replace(settings or previous, **changes)
    try:
        yield
    finally:
        _state.settings = previous


def working_bytes() -> int:
    return int((current().working_memory or _DEFAULT_MEBIBYTES) * 2**20)


def thread_count() -> int:
    chosen = current().n_threads
    if chosen is not None:
        return chosen
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # joblib and Dask set this in their workers to share out the cores.
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit() and int(limit) > 0:
        return min(int(limit), usable or 1)
    return usable or 1

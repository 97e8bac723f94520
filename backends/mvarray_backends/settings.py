"""The settings of the calling thread."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Settings:
    kernels: str = "tuned"
    working_memory: float = 256
    n_threads: int | None = None
    # The last two let tests reach, with small CPU arrays, the code that large or GPU arrays take.
    always_compile: bool = False
    as_accelerator: bool = False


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
    return int(current().working_memory * 2**20)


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

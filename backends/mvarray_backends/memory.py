"""Free memory, and the size of tiles on a GPU: set by what is free, and cut when that runs out."""

import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from mvarray_backends import settings
from mvarray_backends.adapters import ADAPTERS
from mvarray_backends.arrays import Array

R = TypeVar("R")

_LEAST_BYTES = 2**18
_MOST_BYTES = 2**31  # larger tiles save no launches that matter
_SHARE_OF_FREE = 4
_CUT = 4
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class _Call(threading.local):
    """What the outermost running call has learnt. The next call starts afresh."""

    running = False
    limit: int | None = None


_call = _Call()


@contextmanager
def one_call() -> Iterator[None]:
    if _call.running:
        yield
        return
    _call.running = True
    try:
        yield
    finally:
        _call.running, _call.limit = False, None


def device_tile_bytes(like: Array) -> int:
    if _call.limit is not None:
        return _call.limit
    limit = settings.working_bytes() // 2
    if (free := ADAPTERS[type(like)].free_device_bytes(like)) is not None:
        # A power of two rarely changes between calls, and with it the order of sums.
        share = 1 << (max(free // _SHARE_OF_FREE, _LEAST_BYTES).bit_length() - 1)
        limit = min(share, _MOST_BYTES if settings.current().working_memory is None else limit)
    if _call.running:
        _call.limit = limit
    return limit


def retrying(work: Callable[..., R], args: tuple[Any, ...], kwargs: dict[str, Any]) -> R:
    """``work(*args, **kwargs)``, again with smaller tiles each time that a GPU's memory runs out.

    Use it inside ``one_call``, for the rest of which the smaller size holds.
    """
    while True:
        before = _call.limit
        try:
            return work(*args, **kwargs)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error) or not _shrink_below(before):
                raise


def is_out_of_memory(error: BaseException) -> bool:
    return type(error).__name__ == "OutOfMemoryError"  # as each GPU library calls it


def _shrink_below(before: int | None) -> bool:
    """Whether another attempt would have smaller tiles than one that began with ``before``."""
    if _call.limit is None:  # nothing was tiled, so nothing can shrink
        return False
    if _call.limit > _LEAST_BYTES:
        _call.limit = max(_LEAST_BYTES, _call.limit // _CUT)
        return True
    return before is None or before > _call.limit


def free_bytes(like: Array) -> int | None:
    """The bytes that a new array where ``like`` is could take, or None if unknown."""
    adapter = ADAPTERS[type(like)]
    return _free_host_bytes() if adapter.uses_host_memory(like) else adapter.free_device_bytes(like)


def _free_host_bytes() -> int | None:
    limits = [int(text) for text in map(_read, _CGROUP_LIMITS) if text.isdigit()]
    if available := re.search(r"MemAvailable:\s*(\d+) kB", _read("/proc/meminfo")):
        limits.append(int(available[1]) * 1024)
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=None)


def _read(path: str) -> str:
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""

"""How much memory a device has left."""

import os
import re
from pathlib import Path

from mvarray_backends.arrays import Array, library

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_bytes(like: Array) -> int | None:
    """The bytes that a new array beside ``like`` could take, or None if that cannot be told."""
    name = library(like)
    if name == "cupy":
        import cupy

        with like.device:
            return like.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()
    if name == "torch" and like.device.type == "cuda":
        from torch import cuda

        cached = cuda.memory_reserved(like.device) - cuda.memory_allocated(like.device)
        return cuda.mem_get_info(like.device)[0] + cached
    if name == "torch" and like.device.type not in ("cpu", "mps"):
        return None
    return _free_host_bytes()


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

"""How much more of the host's memory this process may take."""

import os
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import PurePosixPath
from typing import NamedTuple


class _Files(NamedTuple):
    """What one version of Linux's control groups calls things."""

    mount: str
    limit: str
    usage: str
    reclaimable: tuple[str, ...]
    """Entries of memory.stat: caches, which count as used but give way."""


_VERSION_1 = _Files(
    "sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_VERSION_2 = _Files(
    "sys/fs/cgroup",
    "memory.max",
    "memory.current",
    ("active_file", "inactive_file", "slab_reclaimable"),
)
_NO_LIMIT = 2**62  # version 1 writes a number above this
_LONGEST_FILE = 2**14


def free_host_bytes(root: str = "/") -> int | None:
    """The least that the machine, a container and ``ulimit`` leave, or None if all are unknown."""
    rooms = [*_machine_room(root), *_container_rooms(root), *_process_rooms(root)]
    return max(0, min(rooms)) if rooms else None


def _machine_room(root: str) -> Iterator[int]:
    if (available := _entry(_read(f"{root}/proc/meminfo"), "MemAvailable:")) is not None:
        yield available * 1024
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _container_rooms(root: str) -> Iterator[int]:
    for folder, files in _groups(root):
        limit = _read(f"{folder}/{files.limit}")
        if limit.isdigit() and int(limit) < _NO_LIMIT:
            usage, counts = _read(f"{folder}/{files.usage}"), _read(f"{folder}/memory.stat")
            caches = sum(_entry(counts, name) or 0 for name in files.reclaimable)
            yield int(limit) - (max(0, int(usage) - caches) if usage.isdigit() else 0)


@cache
def _groups(root: str) -> list[tuple[str, _Files]]:
    """The folders of this process's group and of those above it, any of which can set a limit."""
    paths = {_VERSION_1: "/", _VERSION_2: "/"}
    for controllers, path in re.findall(r"(?m)^\d+:(.*?):(/.*)", _read(f"{root}/proc/self/cgroup")):
        if not controllers or "memory" in controllers.split(","):
            paths[_VERSION_1 if controllers else _VERSION_2] = path
    # A container may see its own group at the mount, and none of the folders that the path names.
    return [
        (folder, files)
        for files, path in paths.items()
        for group in (path, *PurePosixPath(path).parents)
        if _read(f"{(folder := f'{root}/{files.mount}{group}')}/{files.limit}")
    ]


def _process_rooms(root: str) -> Iterator[int]:
    """Under ``ulimit -v`` and ``ulimit -d``."""
    if sys.platform == "linux":  # other systems do not enforce them
        import resource

        for kind, taken in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - 1024 * (_entry(_read(f"{root}/proc/self/status"), taken) or 0)


def _entry(text: str, name: str) -> int | None:
    found = re.search(rf"\n{name}\s+(\d+)", "\n" + text)
    return int(found[1]) if found else None


def _read(path: str) -> str:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read(_LONGEST_FILE).decode(errors="replace").strip()
    except OSError:
        return ""

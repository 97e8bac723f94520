"""Refuse a result that cannot fit, before any work is done on it."""

from mvarray_backends import memory
from mvarray_backends.arrays import Array

_LEAST_CHECKED_BYTES = 2**24


class TooLargeError(MemoryError, ValueError):
    """It is both a lack of memory and a bad choice of arguments, so either name catches it."""


def fits_in_memory(n_bytes: int, like: Array) -> bool:
    free = None if n_bytes < _LEAST_CHECKED_BYTES else memory.free_bytes(like)
    return free is None or n_bytes <= free


def check_memory(what: str, n_bytes: int, like: Array, remedy: str) -> None:
    if not fits_in_memory(n_bytes, like):
        free = memory.free_bytes(like) or 0
        raise TooLargeError(
            f"{what} needs {n_bytes:,} bytes ({n_bytes / 1e9:,.1f} GB), "
            f"but {free / 1e9:,.1f} GB of memory are free. {remedy}"
        )

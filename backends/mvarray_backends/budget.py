"""The size of tiles on a GPU: set by its free memory, and cut when that runs out."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from mvarray_backends import memory, settings
from mvarray_backends.arrays import Array, device, library
from mvarray_backends.search_state import SearchState

R = TypeVar("R")

_LEAST_BYTES = 2**18
_MOST_BYTES = 2**31  # larger tiles save no launches that matter
_SHARE_OF_FREE = 4
_CUT = 4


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
    if (free := _free_device_bytes(like)) is not None:
        # A power of two rarely changes between calls, and with it the order of sums.
        share = 1 << (max(free // _SHARE_OF_FREE, _LEAST_BYTES).bit_length() - 1)
        limit = min(share, _MOST_BYTES if settings.current().working_memory is None else limit)
    if _call.running:
        _call.limit = limit
    return limit


def _free_device_bytes(like: Array) -> int | None:
    is_cuda = library(like) == "cupy" or getattr(device(like), "type", None) == "cuda"
    return memory.free_bytes(like) if is_cuda else None


def retrying(work: Callable[..., R], args: tuple[Any, ...], kwargs: dict[str, Any]) -> R:
    """``work(*args, **kwargs)``, again with smaller tiles each time that a GPU's memory runs out.

    Use it inside ``one_call``, for the rest of which the smaller size holds.
    """
    state = kwargs.get("state")
    remembered = dict(vars(state)) if isinstance(state, SearchState) else {}
    while True:
        before = _call.limit
        try:
            return work(*args, **kwargs)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error) or not _shrink_below(before):
                raise
        # Only outside the handler are the failed attempt's arrays released.
        if remembered:
            vars(state).update(remembered)


def is_out_of_memory(error: BaseException) -> bool:
    return type(error).__name__ == "OutOfMemoryError"  # in both PyTorch and CuPy


def _shrink_below(before: int | None) -> bool:
    """Whether another attempt would have smaller tiles than one that began with ``before``."""
    if _call.limit is None:  # nothing was tiled, so nothing can shrink
        return False
    if _call.limit > _LEAST_BYTES:
        _call.limit = max(_LEAST_BYTES, _call.limit // _CUT)
        return True
    return before is None or before > _call.limit

"""Free memory, and a GPU's tiles and stocks: set by what is free, and cut when that runs out."""

import threading
import traceback
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from mvarray_backends import settings
from mvarray_backends.adapters import ADAPTERS
from mvarray_backends.arrays import Array
from mvarray_backends.host_memory import free_host_bytes
from mvarray_backends.libraries import LIBRARIES

R = TypeVar("R")

_LEAST_BYTES = 2**18
_MOST_BYTES = 2**31  # larger tiles save no launches that matter
_SHARE_OF_FREE = 4
_CUT = 4
_SHARE_NOT_STOCKED = 8  # beside the tiles: for blocks on their way, samples and results


class Stock:
    """Copies that stay on a device to save sending them again, as far as there is room."""

    def __init__(self, room: int) -> None:
        self.room, self.n_bytes = room, 0
        self._items: dict[Hashable, tuple[Any, int]] = {}

    def __len__(self) -> int:
        return len(self._items)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._items

    def __getitem__(self, key: Hashable) -> Any:
        return self._items[key][0]

    def offer(self, key: Hashable, item: Any, n_bytes: int) -> None:
        if key not in self._items and self.n_bytes + n_bytes <= self.room:
            self._items[key] = item, n_bytes
            self.n_bytes += n_bytes

    def shrink_to(self, room: int) -> None:
        self.room = room
        while self.n_bytes > room:
            self.n_bytes -= self._items.popitem()[1][1]


class _Call(threading.local):
    """What the outermost running call has learnt. The next call starts afresh."""

    running = False
    limit: int | None = None
    stocks: WeakKeyDictionary[Any, Stock] | None = None
    stock_limit: int | None = None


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
        for stock in (_call.stocks or {}).values():
            stock.shrink_to(0)  # a traceback may still refer to it
        _call.running, _call.limit, _call.stocks, _call.stock_limit = False, None, None, None


def device_tile_bytes(like: Array) -> int:
    if _call.limit is not None:
        return _call.limit
    limit = settings.working_bytes() // 2
    if (free := ADAPTERS[type(like)].free_device_bytes(like)) is not None:
        share = steady_share(free, _SHARE_OF_FREE)
        limit = min(share, _MOST_BYTES if settings.current().working_memory is None else limit)
    if _call.running:
        _call.limit = limit
    return limit


def steady_share(free: int, parts: int) -> int:
    """A power of two, which rarely changes between calls, and with it the order of sums."""
    return 1 << (max(free // parts, _LEAST_BYTES * _SHARE_OF_FREE // parts).bit_length() - 1)


def stock_of(owner: Any, like: Array) -> Stock:
    """What ``owner`` keeps on the device of ``like``, until the outermost running call ends."""
    if not _call.running:
        return Stock(0)
    if _call.stocks is None:
        _call.stocks = WeakKeyDictionary()
    if owner not in _call.stocks:
        free = ADAPTERS[type(like)].free_device_bytes(like)
        room = 0 if free is None else free - free // _SHARE_NOT_STOCKED - device_tile_bytes(like)
        limit = _call.stock_limit
        _call.stocks[owner] = Stock(room if limit is None else min(room, limit))
    return _call.stocks[owner]


def retrying(work: Callable[..., R], args: tuple[Any, ...], kwargs: dict[str, Any]) -> R:
    """``work(*args, **kwargs)``, again with smaller tiles each time that a GPU's memory runs out.

    The stocks are halved too. Use it inside ``one_call``, for the rest of which both sizes hold.
    """
    while True:
        before = _call.limit
        try:
            return work(*args, **kwargs)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error) or not any([_halve_stocks(), _shrink_below(before)]):
                raise


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a GPU's memory has run out. Smaller tiles would not help if the host's has."""
    if type(error) is MemoryError:  # a GPU library's sort may raise this, as does Python
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        package = frames[-1].f_globals.get("__name__", "").partition(".")[0] if frames else ""
        return package in LIBRARIES and LIBRARIES[package].for_gpus is not None
    return type(error).__name__ == "OutOfMemoryError"  # as each GPU library calls it


def _halve_stocks() -> bool:
    """Whether that has freed any memory."""
    held = [stock for stock in (_call.stocks or {}).values() if stock.n_bytes]
    for stock in held:
        _call.stock_limit = stock.n_bytes // 2
        stock.shrink_to(_call.stock_limit)
    return bool(held)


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
    return free_host_bytes() if adapter.uses_host_memory(like) else adapter.free_device_bytes(like)

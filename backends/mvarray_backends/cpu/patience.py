"""Wait for a compilation only where it is repaid, and keep the bits of a repeated call.

Kernels that an earlier process wanted are used at once. Others are wanted when one step is large,
or when the portable code in their place has taken half as long as compiling would. Whatever
steps of a public call went to the portable code before then go there again in this process.
The clock is the calling thread's, and stands still while other kernels load or compile. So neither
they, nor a slow disk, nor a busy machine starts a compilation.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from mvarray_backends.cpu import kernel_files
from mvarray_backends.cpu.digests import machine_digest
from mvarray_backends.notices import tell

P = ParamSpec("P")
R = TypeVar("R")

_SAMPLED = 61  # entries of an array that tell one call from another


class Price(NamedTuple):
    seconds: float
    """About how long the module's kernels take to compile for one type."""
    large_work: int
    """The work of one step from which a typical job repays that."""


PRICES = {
    "agglomeration": Price(2, 2**29),
    "bisection": Price(6, 2**25),
    "coordinates": Price(6, 2**29),
    "eigh": Price(10, 2**28),
    "euclidean": Price(9, 2**32),
    "forests": Price(2, 2**26),
    "gaussian": Price(11, 2**28),
    "halves": Price(1, 2**25),
    "hamerly": Price(6, 2**25),
    "kdtree_neighbors": Price(6, 2**31),
    "kdtree_partners": Price(4, 2**27),
    "leaf_paths": Price(3, 2**28),
    "linked_centers": Price(6, 2**26),
    "linked_lengths": Price(3, 2**26),
    "merging": Price(12, 2**30),
    "moments": Price(8, 2**28),
    "partners": Price(7, 2**31),
    "quantized": Price(8, 2**32),
    "relocation": Price(1, 2**21),
    "runners_up": Price(3, 2**34),
    "scan": Price(5, 2**31),
    "seeding": Price(2, 2**26),
    "segments": Price(1, 2**27),
    "selection": Price(1, 2**26),
    "shortlists": Price(1, 2**25),
    "sparse_bisection": Price(2, 2**20),
    "sparse_centers": Price(3, 2**27),
    "sparse_pairs": Price(3, 2**28),
    "sparse_squares": Price(1, 2**24),
    "triangles": Price(2, 2**26),
    "yinyang": Price(13, 2**28),
}


@dataclass(eq=False)
class _Kernels:
    """What this process knows of one module's kernels, for one float type."""

    module: str
    mark: str
    is_wanted: bool
    lost_seconds: float = 0.0
    declined: dict[tuple[int, int], int] = field(default_factory=dict)
    """By a call's data and a step's work: how many of its first such steps are portable."""

    def want(self) -> None:
        if not self.is_wanted:
            self.is_wanted = True
            kernel_files.write(self.module, self.mark, b"wanted")

    def is_overdue(self, more_seconds: float = 0.0) -> bool:
        return self.lost_seconds + more_seconds > PRICES[self.module].seconds / 2


class _Progress:
    """That of one public call through the steps that it may decline."""

    def __init__(self, arguments: Iterable[Any]) -> None:
        arrays = [x for x in arguments if isinstance(x, np.ndarray) and x.dtype.kind in "fiub"]
        self.data = hash(tuple(x.flat[:: max(1, x.size // _SAMPLED)].tobytes() for x in arrays))
        self.steps: Counter[tuple[_Kernels, int]] = Counter()
        self.first_declined: dict[_Kernels, float] = {}


class _Calls(threading.local):
    def __init__(self) -> None:
        # For each running call, its arguments until it needs a ``_Progress``.
        self.stack: list[tuple[Any, ...] | _Progress] = []
        self.uncounted_seconds = 0.0


_known: dict[tuple[str, str], _Kernels] = {}
_calls = _Calls()
_wants_all = False


def want_all() -> None:
    """Behave from now on as if the cache were full."""
    global _wants_all
    _wants_all = True


def _clock() -> float:
    return time.thread_time() - _calls.uncounted_seconds


def uncounted(function: Callable[P, R]) -> Callable[P, R]:
    """``function``, whose time is not laid to the portable code around it."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        began = _clock()
        try:
            return function(*args, **kwargs)
        finally:
            _calls.uncounted_seconds += _clock() - began

    return call


def begin_call(arguments: tuple[Any, ...]) -> None:
    _calls.stack.append(arguments)


def end_call() -> None:
    if isinstance(progress := _calls.stack.pop(), _Progress):
        for kernels, since in progress.first_declined.items():
            kernels.lost_seconds += _clock() - since
            if kernels.is_overdue() and not kernels.is_wanted:
                kernels.want()
                _advise_once()


def is_repaid(module: str, float_type: str, work: int, *, insist: bool = False) -> bool:
    """Whether the step should use the kernels. The caller holds the loader's lock."""
    if (kernels := _known.get((module, float_type))) is None:
        mark = f"{float_type}-{machine_digest()}.nbi"
        is_wanted = kernel_files.read(module, mark) is not None
        kernels = _known[module, float_type] = _Kernels(module, mark, is_wanted)
    # Outside a public call, the step is a Dask task or one of many in an iterator.
    if _calls.stack and not (insist or _wants_all) and _declines(kernels, work):
        return False
    kernels.want()
    return True


def _declines(kernels: _Kernels, work: int) -> bool:
    if kernels.is_wanted and not kernels.declined:
        return False
    if not isinstance(call := _calls.stack[-1], _Progress):
        call = _calls.stack[-1] = _Progress(call)
    call.steps[kernels, work] += 1
    now = _clock()
    if (step := call.steps[kernels, work]) > kernels.declined.get((call.data, work), 0):
        is_large = work >= PRICES[kernels.module].large_work
        waited = now - call.first_declined.get(kernels, now)
        if kernels.is_wanted or is_large or kernels.is_overdue(waited):
            return False
        kernels.declined[call.data, work] = step
    call.first_declined.setdefault(kernels, now)
    return True


@cache
def _advise_once() -> None:
    tell("calls like these are faster with compiled kernels, which `mvarray warmup` prepares.")

"""What the array API standard leaves to each library, and the adapter that supplies it."""

import importlib
import importlib.util
from collections.abc import Callable, Hashable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import array_api_compat
import numpy as np

from mvarray_backends.doctor import DoctorSupport
from mvarray_backends.libraries import LIBRARIES

Upload = Callable[[Any], Callable[[], Any]]


@dataclass(frozen=True, eq=False)
class Overrides:
    """A package of faster primitives. ``through(override, *args, **kwargs)`` may make the calls."""

    name: str
    package: str
    through: Callable[..., Any] | None = None


class Target(NamedTuple):
    """A device for the doctor. ``array`` puts host values on it, as the named type."""

    library: str
    device: str
    description: str
    dtypes: tuple[str, ...]
    array: Callable[[np.ndarray, str], Any]


class KernelDriver(Protocol):
    """What the kernels of ``gpu`` need of a library. Its ``driver.py`` is one."""

    def strides(self, x: Any) -> tuple[int, ...]:
        """In elements."""

    def address(self, x: Any) -> int: ...

    def is_contiguous(self, x: Any) -> bool: ...

    def copy(self, x: Any) -> Any:
        """In C order."""

    def strided(self, flat: Any, shape: tuple[int, ...], steps: tuple[int, ...]) -> Any:
        """A view that begins with the first entry of ``flat``."""

    def run(self, kernel: Any, n_programs: int, args: list[Any], options: dict[str, Any]) -> None:
        """Launch on the device of the first argument, in that device's current stream."""


def overlap_by_address(driver: KernelDriver, x: Any, y: Any) -> bool:
    """``may_overlap`` for the arrays of a library that has a ``driver``."""

    def bounds(array: Any) -> tuple[int, int]:
        steps = zip(array.shape, driver.strides(array), strict=True)
        reaches = [(count - 1) * step * array.itemsize for count, step in steps]
        first = driver.address(array) + sum(reach for reach in reaches if reach < 0)
        return first, first + sum(map(abs, reaches)) + array.itemsize

    if 0 in (*x.shape, *y.shape):
        return False
    starts, ends = zip(bounds(x), bounds(y), strict=True)
    return bool(max(starts) < min(ends))


class StandardAdapter:
    """The defaults, which serve any conforming library. An ``adapter.py`` has a subclass."""

    host_only = False  # if so, ``device=`` borrows another library
    fixed_dtypes = False  # some libraries switch their 64-bit types on and off
    dense_method = "toarray"

    def __init__(self, name: str) -> None:
        entry = LIBRARIES.get(name)
        self.name, self.scoped = name, entry is not None and entry.scoped
        self.own_overrides = (Overrides(name, entry.folder),) if entry else ()

    def overrides(self, x: Any) -> tuple[Overrides, ...]:
        """Where to look for a primitive, in order, before its portable version."""
        return self.own_overrides

    def kernel_driver(self) -> KernelDriver:
        """Asked only of a library whose ``overrides`` name the kernels of ``gpu``."""
        raise NotImplementedError

    def namespace(self, x: Any) -> Any:
        return array_api_compat.array_namespace(x)

    def device(self, x: Any) -> Any:
        return array_api_compat.device(x)

    def widest_dtypes(self, xp: Any, x: Any) -> tuple[Any, Any]:
        """The widest float type and the index type on the device of ``x``."""
        ask = _remember_dtypes if self.fixed_dtypes else _ask_dtypes
        return ask(xp, array_api_compat.device(x))

    def is_sparse(self, x: Any) -> bool:
        return False

    def detach(self, x: Any) -> Any:
        return x

    def tracks_gradients(self, x: Any) -> bool:
        return False

    def eigh_with_gradients(self, A: Any, eps: float) -> tuple[Any, Any]:
        """For matrices that track gradients, and whose entries were rounded to ``eps``."""
        return tuple(self.namespace(A).linalg.eigh(A))

    def to_host(self, x: Any) -> np.ndarray:
        return np.asarray(x)

    def may_overlap(self, x: Any, y: Any) -> bool:
        return np.may_share_memory(self.to_host(x), self.to_host(y))

    def sender(self, xp: Any, like: Any, dtype: Any) -> Callable[[np.ndarray], Any]:
        return partial(xp.asarray, dtype=dtype, device=array_api_compat.device(like))

    def uploader(self, like: Any) -> Upload | None:
        """A ``transfer.uploader`` that copies while the device works, if the library has one."""
        return None

    def empty_on(self, device: Any, dtype: np.dtype) -> Any | None:
        """An empty array, if the library's ``device=`` cannot be trusted to place one."""
        return None

    def device_name(self, device: Any) -> str | None:
        """The string that stands for one of the library's device objects in a model file."""
        return None

    def on_accelerator(self, x: Any) -> bool:
        return False

    def synchronize(self, x: Any) -> None:
        """Wait for the work on the device of ``x``."""

    def uses_host_memory(self, x: Any) -> bool:
        return True

    def free_device_bytes(self, x: Any) -> int | None:
        return None

    def computing(self, x: Any | None) -> AbstractContextManager[Any]:
        """The state that a ``scoped`` library must be in. ``x`` is None if no array is in sight."""
        return nullcontext()

    def state_key(self, x: Any | None) -> Hashable:
        """Equal for arrays that one ``computing`` serves."""
        return None

    def targets(self) -> Iterable[Target]:
        return ()

    def doctor_support(self) -> DoctorSupport | None:
        """The ``doctor.py`` in the library's folder, if any. No other caller needs it loaded."""
        name = f"{LIBRARIES[self.name].folder}.doctor"
        is_there = importlib.util.find_spec(name, __package__)
        return importlib.import_module(name, __package__) if is_there else None


def _ask_dtypes(xp: Any, device: Any) -> tuple[Any, Any]:
    info = xp.__array_namespace_info__()
    floats = info.dtypes(device=device, kind="real floating")
    return floats.get("float64", xp.float32), info.default_dtypes(device=device)["indexing"]


_remember_dtypes = cache(_ask_dtypes)


@cache
def package_of(kind: type) -> str:
    """The package that defines ``kind``, or the array type that it derives from."""
    roots = [base.__module__.partition(".")[0] for base in kind.__mro__]
    known = {root for name, entry in LIBRARIES.items() for root in (name, *entry.also)}
    return next((root for root in roots if root in known), roots[0])


@cache
def adapter_named(package: str) -> StandardAdapter:
    """This imports the library, if it has an adapter."""
    for name, entry in LIBRARIES.items():
        if package in (name, *entry.also):
            return importlib.import_module(f"{entry.folder}.adapter", __package__).Adapter(name)
    return StandardAdapter(package)


class _ByType(dict[type, StandardAdapter]):
    def __missing__(self, kind: type) -> StandardAdapter:
        return self.setdefault(kind, adapter_named(package_of(kind)))


ADAPTERS = _ByType()
"""``ADAPTERS[type(x)]`` serves ``x``. It is asked too often to be a function."""

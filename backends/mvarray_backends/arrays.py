"""Devices, types and trips to the host, for an array of any library."""

from typing import Any, TypeAlias

import numpy as np

from mvarray_backends import settings
from mvarray_backends.adapters import ADAPTERS, package_of

Array: TypeAlias = Any
DType: TypeAlias = Any
Namespace: TypeAlias = Any

_namespaces: dict[type, Namespace] = {}


def namespace(x: Array) -> Namespace:
    """The standard namespace of ``x``."""
    kind = type(x)
    if kind not in _namespaces:
        _namespaces[kind] = ADAPTERS[kind].namespace(x)
    return _namespaces[kind]


def library(x: Array) -> str:
    """The name of the package that ``x`` belongs to."""
    kind: type = type(x)
    return package_of(kind)


def device(x: Array) -> Any:
    return ADAPTERS[type(x)].device(x)


def place(x: Array) -> str:
    """The library and device of ``x``, as error messages give them."""
    return f"{library(x)} on {device(x)}"


def on_accelerator(x: Array) -> bool:
    """Whether launches and host reads cost more than cache misses for this array."""
    return settings.current().as_accelerator or ADAPTERS[type(x)].on_accelerator(x)


def widest_float(like: Array) -> DType:
    """float64, or float32 on a device without it."""
    return ADAPTERS[type(like)].widest_dtypes(namespace(like), like)[0]


def index_dtype(like: Array) -> DType:
    return ADAPTERS[type(like)].widest_dtypes(namespace(like), like)[1]


def compute_dtype(x: Array) -> DType:
    """The type that arithmetic on ``x`` uses, and that its results have."""
    xp = namespace(x)
    if x.dtype == xp.float32 or x.dtype == xp.float64:
        return x.dtype
    if xp.isdtype(x.dtype, "real floating") and xp.finfo(x.dtype).bits <= 32:
        return xp.float32
    return widest_float(x)


def holds_bytes(x: Array) -> bool:
    xp = namespace(x)
    return x.dtype == xp.uint8 or x.dtype == xp.int8


def avoids_float64(x: Array) -> bool:
    """Whether the rows ``x`` fit float32, on a device whose float64 may be 64 times slower."""
    if not on_accelerator(x):
        return False
    narrow = namespace(x).float32
    return widest_float(x) != narrow and (holds_bytes(x) or compute_dtype(x) == narrow)


def item_bytes(like: Array, dtype: DType | None = None) -> int:
    """Bytes of one number of ``dtype``, by default the compute type of ``like``."""
    return namespace(like).finfo(compute_dtype(like) if dtype is None else dtype).bits // 8


def epsilon(like: Array) -> float:
    return float(namespace(like).finfo(compute_dtype(like)).eps)


def cast(x: Array, dtype: DType) -> Array:
    """``x`` as ``dtype``, with no copy if it already is."""
    return x if x.dtype == dtype else namespace(x).astype(x, dtype)


def detach(x: Array) -> Array:
    return ADAPTERS[type(x)].detach(x)


def tracks_gradients(x: Array) -> bool:
    return ADAPTERS[type(x)].tracks_gradients(x)


def to_host(x: Array) -> np.ndarray:
    """``x`` as a NumPy array, which may share its memory. On a GPU this waits for the device."""
    return ADAPTERS[type(x)].to_host(x)


def may_overlap(x: Array, y: Array) -> bool:
    """Whether the stretches of memory that hold two arrays of one library and device meet."""
    return ADAPTERS[type(x)].may_overlap(x, y)


def to_host_together(*arrays: Array) -> list[np.ndarray]:
    """Arrays of one shape and type on the host, for one wait on a GPU."""
    if not on_accelerator(arrays[0]):
        return [to_host(x) for x in arrays]
    return list(to_host(namespace(arrays[0]).stack(arrays)))


def from_host(values: Any, like: Array, dtype: DType | None = None) -> Array:
    """Host ``values`` in the library and on the device of ``like``.

    Without ``dtype``, floats take the compute type of ``like`` and integers its index type.
    """
    host = np.asarray(values)
    xp = namespace(like)
    if dtype is None:
        kind = host.dtype.kind
        dtype = (
            xp.bool if kind == "b" else index_dtype(like) if kind in "iu" else compute_dtype(like)
        )
    # Some libraries refuse negative strides and warn of read-only memory.
    if not (host.flags.c_contiguous and host.flags.writeable):
        host = host.copy()
    return ADAPTERS[type(like)].sender(xp, like, dtype)(host)


def full(shape: tuple[int, ...], value: float, like: Array, dtype: DType | None = None) -> Array:
    """A filled array where ``like`` is, by default of its compute type."""
    dtype = compute_dtype(like) if dtype is None else dtype
    return namespace(like).full(shape, value, dtype=dtype, device=device(like))


def arange(count: int, like: Array) -> Array:
    return namespace(like).arange(count, dtype=index_dtype(like), device=device(like))


def join(parts: list[Array], axis: int) -> Array:
    """Concatenate, with no copy of a single part."""
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts, axis=axis)

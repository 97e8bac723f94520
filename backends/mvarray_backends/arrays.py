"""What the array API standard leaves to each library: devices, types and trips to the host."""

import importlib
from functools import cache
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

from mvarray_backends import settings

Array: TypeAlias = Any
DType: TypeAlias = Any
Namespace: TypeAlias = Any

_namespaces: dict[type, Namespace] = {}


def namespace(x: Array) -> Namespace:
    """The standard namespace of ``x``."""
    kind = type(x)
    if kind not in _namespaces:
        _namespaces[kind] = (
            importlib.import_module("mvarray_backends.cupy.standard")
            if library(x) == "cupy"
            else array_api_compat.array_namespace(x)
        )
    return _namespaces[kind]


@cache
def _library_of(kind: type) -> str:
    roots = [base.__module__.partition(".")[0] for base in kind.__mro__]
    known = [root for root in roots if root in ("numpy", "torch", "cupy")]
    return known[0] if known else roots[0]


def library(x: Array) -> str:
    """The name of the package that ``x`` belongs to."""
    kind: type = type(x)
    return _library_of(kind)


def device(x: Array) -> Any:
    return array_api_compat.device(x)


def place(x: Array) -> str:
    """The library and device of ``x``, as error messages give them."""
    return f"{library(x)} on {device(x)}"


def on_accelerator(x: Array) -> bool:
    """Whether launches and host reads cost more than cache misses for this array."""
    if settings.current().as_accelerator:
        return True
    name = library(x)
    return name == "cupy" or (name == "torch" and x.device.type != "cpu")


def _ask_dtypes(xp: Namespace, where: Any) -> tuple[DType, DType]:
    info = xp.__array_namespace_info__()
    floats = info.dtypes(device=where, kind="real floating")
    return floats.get("float64", xp.float32), info.default_dtypes(device=where)["indexing"]


_remember_dtypes = cache(_ask_dtypes)


def _device_dtypes(like: Array) -> tuple[DType, DType]:
    xp, name = namespace(like), library(like)
    if name == "cupy":  # CuPy's devices cannot be hashed, and all have both
        return xp.float64, xp.int64
    # Other libraries may switch their 64-bit types on and off.
    fixed = name in ("numpy", "torch", "array_api_strict")
    return (_remember_dtypes if fixed else _ask_dtypes)(xp, device(like))


def widest_float(like: Array) -> DType:
    """float64, or float32 on a device without it."""
    return _device_dtypes(like)[0]


def index_dtype(like: Array) -> DType:
    return _device_dtypes(like)[1]


def compute_dtype(x: Array) -> DType:
    """The type that arithmetic on ``x`` uses, and that its results have."""
    xp = namespace(x)
    if x.dtype == xp.float32 or x.dtype == xp.float64:
        return x.dtype
    if xp.isdtype(x.dtype, "real floating") and xp.finfo(x.dtype).bits <= 32:
        return xp.float32
    return widest_float(x)


def item_bytes(like: Array, dtype: DType | None = None) -> int:
    """Bytes of one number of ``dtype``, by default the compute type of ``like``."""
    return namespace(like).finfo(compute_dtype(like) if dtype is None else dtype).bits // 8


def epsilon(like: Array) -> float:
    return float(namespace(like).finfo(compute_dtype(like)).eps)


def cast(x: Array, dtype: DType) -> Array:
    """``x`` as ``dtype``, with no copy if it already is."""
    return x if x.dtype == dtype else namespace(x).astype(x, dtype)


def detach(x: Array) -> Array:
    return x.detach() if library(x) == "torch" else x


def tracks_gradients(x: Array) -> bool:
    if library(x) != "torch" or not x.requires_grad:
        return False
    import torch

    return torch.is_grad_enabled()


def to_host(x: Array) -> np.ndarray:
    """``x`` as a NumPy array, which may share its memory. On a GPU this waits for the device."""
    name = library(x)
    if name == "torch":
        x = x.detach().cpu()
        return (x.float() if x.dtype == namespace(x).bfloat16 else x).numpy(force=True)
    if name == "cupy":
        return x.get()
    if name == "array_api_strict":
        x = x.to_device(namespace(x).Device("CPU_DEVICE"))
    return np.asarray(x)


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
    # PyTorch refuses negative strides and warns of read-only memory.
    host = np.require(host, requirements=("C", "W"))
    return xp.asarray(host, dtype=dtype, device=device(like))


def full(shape: tuple[int, ...], value: float, like: Array, dtype: DType | None = None) -> Array:
    """A filled array beside ``like``, by default of its compute type."""
    dtype = compute_dtype(like) if dtype is None else dtype
    return namespace(like).full(shape, value, dtype=dtype, device=device(like))


def arange(count: int, like: Array) -> Array:
    return namespace(like).arange(count, dtype=index_dtype(like), device=device(like))


def join(parts: list[Array], axis: int) -> Array:
    """Concatenate, with no copy of a single part."""
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts, axis=axis)

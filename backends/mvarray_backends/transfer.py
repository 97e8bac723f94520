"""Send blocks of host rows to a device while it works on the previous one."""

import importlib
import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mvarray_backends.arrays import Array, DType, compute_dtype, device, library, namespace, to_host


def empty_on(target: Any, home: Array) -> Array:
    """An empty array on the device ``target``, for data that are like ``home``.

    A device object names its library. A string keeps the library of ``home`` if that has such a
    device, and otherwise means PyTorch, or CuPy where PyTorch is missing.
    """
    name = library(target)
    if isinstance(target, str):
        name = library(home)
        if name == "numpy" and target != "cpu":
            has_torch = importlib.util.find_spec("torch") is not None
            name = "torch" if has_torch or not importlib.util.find_spec("cupy") else "cupy"
    try:
        if name == "cupy":
            return _empty_in_cupy(target, to_host(home).dtype)
        xp = namespace(importlib.import_module(name).asarray(0))
        probe = xp.asarray([0], dtype=xp.int32, device=target)
        narrow = to_host(home).dtype.itemsize == 4
        return xp.empty(0, dtype=xp.float32 if narrow else compute_dtype(probe), device=target)
    except (
        ImportError,
        RuntimeError,
        AssertionError,
        AttributeError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"device={target!r} cannot be used ({str(error).splitlines()[0]}). Pass 'cuda' or "
            "'cuda:N' with a GPU build of PyTorch or CuPy installed, or leave device out."
        ) from error


def _empty_in_cupy(target: Any, dtype: Any) -> Array:
    import cupy

    if isinstance(target, str):
        kind, _, index = target.partition(":")
        if kind != "cuda":
            raise ValueError("CuPy has only CUDA devices")
        target = cupy.cuda.Device(int(index) if index else None)
    with target:
        return cupy.empty(0, dtype)


def uploader(like: Array) -> Callable[[Array], Callable[[], Array]]:
    """``stage(rows)`` starts a copy to the device of ``like`` and may run on another thread.

    The function that it returns gives the copy, ready for work on the calling thread's stream.
    """
    if library(like) == "torch" and like.device.type == "cuda":
        return _torch_uploader(like)
    if library(like) == "cupy":
        return _cupy_uploader(like)

    def stage(rows: Array) -> Callable[[], Array]:
        host, xp = to_host(rows), namespace(like)
        kept = host.dtype.name in ("float16", "uint8") and hasattr(xp, host.dtype.name)
        host = host.copy() if kept else host.astype(f"f{xp.finfo(like.dtype).bits // 8}")
        copy = xp.asarray(host, device=device(like))
        return lambda: copy

    return stage


def _torch_uploader(like: Array) -> Callable[[Array], Callable[[], Array]]:
    import torch

    copy_stream = torch.cuda.Stream(like.device)

    def stage(rows: Array) -> Callable[[], Array]:
        host = to_host(rows)
        # PyTorch keeps a pinned buffer from reuse until the copy out of it has finished.
        dtype = getattr(torch, host.dtype.name)
        pinned = torch.empty(host.shape, dtype=dtype, device="cpu", pin_memory=True)
        pinned.numpy()[...] = host
        with torch.cuda.stream(copy_stream):
            copy = pinned.to(like.device, non_blocking=True)
            copied = copy_stream.record_event()

        def ready() -> Array:
            working = torch.cuda.current_stream(like.device)
            working.wait_event(copied)
            copy.record_stream(working)
            return copy

        return ready

    return stage


def _cupy_uploader(like: Array) -> Callable[[Array], Callable[[], Array]]:
    import cupy
    import cupyx

    with like.device:
        copy_stream = cupy.cuda.Stream(non_blocking=True)
        working = cupy.cuda.get_current_stream()

    def stage(rows: Array) -> Callable[[], Array]:
        host = to_host(rows)
        pinned = cupyx.empty_pinned(host.shape, host.dtype)
        pinned[...] = host
        with like.device:
            # CuPy's pool orders reuse by stream: allocate on the working one, and wait for it.
            with working:
                copy = cupy.empty(host.shape, host.dtype)
            copy_stream.wait_event(working.record())
            copy.set(pinned, copy_stream)
            copy_stream.synchronize()  # the pinned buffer is freed on return
        return lambda: copy

    return stage


def sender(like: Array, dtype: DType) -> Callable[[np.ndarray], Array]:
    """A function that puts writable, C-ordered host values beside ``like``, as ``dtype``."""
    if library(like) == "numpy":
        return partial(np.asarray, dtype=dtype)
    return partial(namespace(like).asarray, dtype=dtype, device=device(like))

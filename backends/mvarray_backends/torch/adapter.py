"""PyTorch: gradients, devices, memory and streams."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from mvarray_backends.adapters import (
    KernelDriver,
    StandardAdapter,
    Target,
    Upload,
    overlap_by_address,
)
from mvarray_backends.arrays import to_host
from mvarray_backends.torch import driver, routes, state
from mvarray_backends.torch.eigenpairs import Eigenpairs

_MOST_PINNED_BYTES = 2**24  # PyTorch never gives pinned memory back


class Adapter(StandardAdapter):
    fixed_dtypes = True
    dense_method = "to_dense"
    may_overlap = staticmethod(partial(overlap_by_address, driver))
    overrides = staticmethod(routes.overrides)
    computing = staticmethod(state.computing)

    def kernel_driver(self) -> KernelDriver:
        return driver

    def is_sparse(self, x: Any) -> bool:
        return "sparse" in str(getattr(x, "layout", ""))

    def detach(self, x: torch.Tensor) -> torch.Tensor:
        return x.detach()

    def tracks_gradients(self, x: torch.Tensor) -> bool:
        return x.requires_grad and torch.is_grad_enabled()

    def eigh_with_gradients(self, A: torch.Tensor, eps: float) -> tuple[Any, Any]:
        return Eigenpairs.apply(A, eps)

    def to_host(self, x: torch.Tensor) -> np.ndarray:
        x = x.detach().cpu()
        return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)

    def sender(self, xp: Any, like: torch.Tensor, dtype: Any) -> Callable[[np.ndarray], Any]:
        if not like.is_cuda:
            return super().sender(xp, like, dtype)
        return partial(_send, dtype=dtype, device=like.device)

    def uploader(self, like: torch.Tensor) -> Upload | None:
        if like.device.type != "cuda":
            return None
        copy_stream = copy_stream_of(like.device)

        def stage(rows: Any) -> Callable[[], torch.Tensor]:
            host = to_host(rows)
            # PyTorch keeps a pinned buffer from reuse until the copy out of it has finished.
            dtype = getattr(torch, host.dtype.name)
            pinned = torch.empty(host.shape, dtype=dtype, device="cpu", pin_memory=True)
            pinned.numpy()[...] = host
            with torch.cuda.stream(copy_stream):
                copy = pinned.to(like.device, non_blocking=True)
                copied = copy_stream.record_event()

            def ready() -> torch.Tensor:
                working = torch.cuda.current_stream(like.device)
                working.wait_event(copied)
                copy.record_stream(working)
                return copy

            return ready

        return stage

    def device_name(self, device: torch.device) -> str:
        return str(device)

    def on_accelerator(self, x: torch.Tensor) -> bool:
        return x.device.type != "cpu"

    def synchronize(self, x: torch.Tensor) -> None:
        if x.is_cuda:
            torch.cuda.synchronize(x.device)
        elif x.device.type == "mps":
            torch.mps.synchronize()

    def uses_host_memory(self, x: torch.Tensor) -> bool:
        return x.device.type in ("cpu", "mps")

    def free_device_bytes(self, x: torch.Tensor) -> int | None:
        if x.device.type != "cuda":
            return None
        cached = torch.cuda.memory_reserved(x.device) - torch.cuda.memory_allocated(x.device)
        return torch.cuda.mem_get_info(x.device)[0] + cached

    def targets(self) -> Iterator[Target]:
        def array(device: str, values: np.ndarray, dtype: str) -> torch.Tensor:
            return torch.tensor(values, dtype=getattr(torch, dtype), device=device)

        yield Target("torch", "cpu", "", ("float32", "float64"), partial(array, "cpu"))
        for index in range(torch.cuda.device_count()):
            card, device = torch.cuda.get_device_properties(index), f"cuda:{index}"
            about = f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB"
            dtypes = ("float32", "float64", "float16", "bfloat16")
            yield Target("torch", device, about, dtypes, partial(array, device))
        if torch.backends.mps.is_available():
            yield Target("torch", "mps", "", ("float32",), partial(array, "mps"))


@cache
def copy_stream_of(device: torch.device) -> torch.cuda.Stream:
    """PyTorch reuses memory only within a stream, so each new one would allocate its own blocks."""
    return torch.cuda.Stream(device)


def _send(values: np.ndarray, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """Only a copy out of pinned memory is sure not to wait for the stream. CuPy does so itself."""
    host = torch.asarray(values, dtype=dtype, device="cpu")
    if host.nbytes > _MOST_PINNED_BYTES:
        return host.to(device)
    # A buffer of our own, as the caller may write to ``values`` before the copy has run.
    pinned = torch.empty(host.shape, dtype=dtype, device="cpu", pin_memory=True)
    return pinned.copy_(host).to(device, non_blocking=True)

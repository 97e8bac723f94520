"""CuPy: devices, memory and streams."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import cupy
import cupyx
import numpy as np

from mvarray_backends.adapters import (
    KernelDriver,
    Overrides,
    StandardAdapter,
    Target,
    Upload,
    overlap_by_address,
)
from mvarray_backends.arrays import to_host
from mvarray_backends.cupy import driver, standard, state
from mvarray_backends.gpu import toolchain


class Adapter(StandardAdapter):
    computing = staticmethod(state.computing)
    may_overlap = staticmethod(partial(overlap_by_address, driver))

    def overrides(self, x: cupy.ndarray) -> tuple[Overrides, ...]:
        if toolchain.serves(driver.capability(x.device.id)):
            return toolchain.KERNELS, *self.own_overrides
        return self.own_overrides

    def kernel_driver(self) -> KernelDriver:
        return driver

    def state_key(self, x: cupy.ndarray | None) -> int | None:
        return None if x is None else x.device.id  # new arrays go to the current device

    def namespace(self, x: cupy.ndarray) -> Any:
        return standard

    def widest_dtypes(self, xp: Any, x: cupy.ndarray) -> tuple[Any, Any]:
        return xp.float64, xp.int64  # its devices cannot be hashed, and all have both

    def to_host(self, x: cupy.ndarray) -> np.ndarray:
        return x.get()

    def uploader(self, like: cupy.ndarray) -> Upload:
        with like.device:
            copy_stream = _copy_stream_of(like.device.id)
            working = cupy.cuda.get_current_stream()

        def stage(rows: Any) -> Callable[[], cupy.ndarray]:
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

    def empty_on(self, device: Any, dtype: np.dtype) -> cupy.ndarray:
        if isinstance(device, str):
            kind, _, index = device.partition(":")
            if kind != "cuda":
                raise ValueError("CuPy has only CUDA devices")
            device = cupy.cuda.Device(int(index) if index else None)
        with device:
            return cupy.empty(0, dtype)

    def device_name(self, device: cupy.cuda.Device) -> str:
        return f"cuda:{device.id}"

    def on_accelerator(self, x: cupy.ndarray) -> bool:
        return True

    def synchronize(self, x: cupy.ndarray) -> None:
        x.device.synchronize()

    def uses_host_memory(self, x: cupy.ndarray) -> bool:
        return False

    def free_device_bytes(self, x: cupy.ndarray) -> int:
        with x.device:
            return x.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes()

    def targets(self) -> Iterator[Target]:
        def array(index: int, values: np.ndarray, dtype: str) -> cupy.ndarray:
            with cupy.cuda.Device(index):
                return cupy.asarray(values.astype(dtype))

        for index in range(cupy.cuda.runtime.getDeviceCount()):
            about = f"sm_{cupy.cuda.Device(index).compute_capability}"
            dtypes = ("float32", "float64", "float16")
            yield Target("cupy", f"cuda:{index}", about, dtypes, partial(array, index))


@cache
def _copy_stream_of(index: int) -> Any:
    with cupy.cuda.Device(index):
        return cupy.cuda.Stream(non_blocking=True)

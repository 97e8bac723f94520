"""The array libraries and devices that this machine has."""

import importlib
import importlib.util
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mvarray_backends.arrays import Array

ARRAY_LIBRARIES = ("numpy", "torch", "cupy")
_COMPILERS = {"numpy": "numba", "torch": "triton"}
_FULL_TYPES = ("float32", "float64")


@dataclass(frozen=True)
class Target:
    library: str
    device: str
    description: str
    dtypes: tuple[str, ...]
    array: Callable[[np.ndarray, str], Array]
    """Host values on this device, as the named type."""


def discover(libraries: Collection[str]) -> tuple[dict[str, str], list[Target]]:
    """Each library's version, or why it cannot be used, and every device that they offer."""
    states: dict[str, str] = {}
    targets: list[Target] = []
    for library in libraries:
        for name in filter(None, (library, _COMPILERS.get(library))):
            if importlib.util.find_spec(name) is None:
                states[name] = "not installed"
                continue
            states[name] = "installed"
            try:
                module = importlib.import_module(name)
                states[name] = module.__version__
                if name == library:
                    targets += _FINDERS[name](module)
            except Exception as error:  # missing drivers and mismatched builds fail in many ways
                states[name] += f", but unusable: {' '.join(str(error).split())}"
    return states, targets


def _numpy_targets(_: Any) -> Iterator[Target]:
    yield Target("numpy", "cpu", "", _FULL_TYPES, np.array)


def _torch_targets(torch: Any) -> Iterator[Target]:
    def array(device: str, values: np.ndarray, dtype: str) -> Array:
        return torch.tensor(values, dtype=getattr(torch, dtype), device=device)

    yield Target("torch", "cpu", "", _FULL_TYPES, partial(array, "cpu"))
    for index in range(torch.cuda.device_count()):
        card, device = torch.cuda.get_device_properties(index), f"cuda:{index}"
        about = f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB"
        dtypes = (*_FULL_TYPES, "float16", "bfloat16")
        yield Target("torch", device, about, dtypes, partial(array, device))
    if torch.backends.mps.is_available():
        yield Target("torch", "mps", "", ("float32",), partial(array, "mps"))


def _cupy_targets(cupy: Any) -> Iterator[Target]:
    def array(index: int, values: np.ndarray, dtype: str) -> Array:
        with cupy.cuda.Device(index):
            return cupy.asarray(values.astype(dtype))

    for index in range(cupy.cuda.runtime.getDeviceCount()):
        about = f"sm_{cupy.cuda.Device(index).compute_capability}"
        dtypes = (*_FULL_TYPES, "float16")
        yield Target("cupy", f"cuda:{index}", about, dtypes, partial(array, index))


_FINDERS = {"numpy": _numpy_targets, "torch": _torch_targets, "cupy": _cupy_targets}

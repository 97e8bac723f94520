"""NumPy: one device, and no state."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mvarray_backends.adapters import Overrides, StandardAdapter, Target
from mvarray_backends.numpy import standard

_OVERRIDES = (Overrides("cpu", ".cpu"), Overrides("numpy", ".numpy"))
_WIDEST_DTYPES = np.dtype(np.float64), np.dtype(np.intp)


class Adapter(StandardAdapter):
    host_only = True

    def overrides(self, x: np.ndarray) -> tuple[Overrides, ...]:
        return _OVERRIDES

    def namespace(self, x: np.ndarray) -> Any:
        return standard

    def device(self, x: np.ndarray) -> str:
        return "cpu"

    def widest_dtypes(self, xp: Any, x: np.ndarray) -> tuple[Any, Any]:
        return _WIDEST_DTYPES

    def sender(self, xp: Any, like: np.ndarray, dtype: Any) -> Callable[[np.ndarray], np.ndarray]:
        return partial(np.asarray, dtype=dtype)

    def targets(self) -> Iterator[Target]:
        yield Target("numpy", "cpu", "", ("float32", "float64"), np.array)

"""NumPy: one device, and no state."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mvarray_backends.adapters import Overrides, StandardAdapter, Target

_OVERRIDES = (Overrides("cpu", ".cpu"), Overrides("numpy", ".numpy"))


class Adapter(StandardAdapter):
    host_only = fixed_dtypes = True

    def overrides(self, x: np.ndarray) -> tuple[Overrides, ...]:
        return _OVERRIDES

    def sender(self, xp: Any, like: np.ndarray, dtype: Any) -> Callable[[np.ndarray], np.ndarray]:
        return partial(np.asarray, dtype=dtype)

    def targets(self) -> Iterator[Target]:
        yield Target("numpy", "cpu", "", ("float32", "float64"), np.array)

"""array-api-strict, whose mock devices refuse to be read by NumPy."""

from typing import Any

import numpy as np

from mvarray_backends.adapters import StandardAdapter
from mvarray_backends.arrays import namespace


class Adapter(StandardAdapter):
    fixed_dtypes = True

    def to_host(self, x: Any) -> np.ndarray:
        return np.asarray(x.to_device(namespace(x).Device("CPU_DEVICE")))

    def may_overlap(self, x: Any, y: Any) -> bool:
        return np.may_share_memory(np.from_dlpack(x), np.from_dlpack(y))  # to_host would copy

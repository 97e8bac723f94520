"""``SparseValues`` count as NumPy, and have primitives of their own."""

from typing import Any

import numpy as np

from mvarray_backends.adapters import Overrides
from mvarray_backends.numpy import adapter

_OVERRIDES = (Overrides("sparse", ".sparse"),)


class Adapter(adapter.Adapter):
    def overrides(self, x: Any) -> tuple[Overrides, ...]:
        return _OVERRIDES

    def to_host(self, x: Any) -> np.ndarray:
        return x.matrix.toarray()[None]

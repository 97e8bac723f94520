"""JAX, whose products are at reduced precision by default on an accelerator."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from mvarray_backends import settings
from mvarray_backends.adapters import StandardAdapter


class Adapter(StandardAdapter):
    def computing(self, x: Any) -> AbstractContextManager[Any]:
        return nullcontext() if settings.current().tf32 else jax.default_matmul_precision("highest")

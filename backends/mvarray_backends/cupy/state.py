"""CuPy on the input's device, with full-precision products and solvers that report failure."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import cupy
import cupyx

# CuPy has no public switch for what CUPY_TF32=1 turns on.
from cupy._core import _routines_linalg as products

from mvarray_backends import settings
from mvarray_backends.scope import SharedOverride


@contextmanager
def computing(x: cupy.ndarray | None) -> Iterator[None]:
    with ExitStack() as stack:
        if x is not None:  # array-api-compat ignores device= when it makes a CuPy array
            stack.enter_context(cupy.cuda.Device(x.device.id))
        stack.enter_context(cupyx.errstate(linalg="raise"))
        if not settings.current().tf32:
            stack.enter_context(_full_precision)
        yield


def _demand_full_precision() -> Callable[[], None] | None:
    previous = products.get_compute_type(cupy.float32)
    if previous == products.COMPUTE_TYPE_DEFAULT:
        return None
    products.set_compute_type(cupy.float32, products.COMPUTE_TYPE_DEFAULT)
    return partial(products.set_compute_type, cupy.float32, previous)


_full_precision = SharedOverride(_demand_full_precision)

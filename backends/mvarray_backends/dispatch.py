"""Route a primitive to the fastest version that accepts its arguments."""

import importlib
import importlib.util
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from mvarray_backends import settings
from mvarray_backends.arrays import Array, library, on_accelerator, tracks_gradients

P = ParamSpec("P")
R = TypeVar("R")


def primitive(portable: Callable[P, R]) -> Callable[P, R]:
    """Declare ``portable`` as the definition of a primitive.

    The first argument picks the backends. A backend overrides the primitive by defining a
    function of the same name in a module of the same name, and declines a call by returning
    ``NotImplemented``.
    """
    module = portable.__module__.rpartition(".")[2]

    @wraps(portable)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> R:
        if settings.current().kernels == "tuned":
            lead = args[0]
            for backend in _backends_for(lead):
                override = _find_override(backend, module, portable.__name__)
                if override is None:
                    continue
                if backend == "cpu" and library(lead) == "torch":
                    result = _call_on_shared_memory(override, args, kwargs)
                else:
                    result = override(*args, **kwargs)
                if result is not NotImplemented:
                    return result
        return portable(*args, **kwargs)

    return dispatch


def _backends_for(x: Array) -> tuple[str, ...]:
    name = library(x)
    if name == "numpy":
        return ("cpu",)
    if name == "torch":
        return ("torch",) if on_accelerator(x) else ("cpu", "torch")
    return ("cupy",) if name == "cupy" else ()


@cache
def _find_override(backend: str, module: str, name: str) -> Callable[..., Any] | None:
    path = f"mvarray_backends.{backend}.{module}"
    if importlib.util.find_spec(path) is None:
        return None
    return getattr(importlib.import_module(path), name, None)


def _call_on_shared_memory(
    override: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Run a NumPy override on views of CPU tensors, unless NumPy would lose a type or gradient."""
    import torch

    for value in (*args, *kwargs.values()):
        if isinstance(value, torch.Tensor) and (
            value.dtype == torch.bfloat16 or tracks_gradients(value)
        ):
            return NotImplemented

    def to_numpy(value: Any) -> Any:
        return value.numpy(force=True) if isinstance(value, torch.Tensor) else value

    def to_tensor(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return torch.from_numpy(np.asarray(value))
        if isinstance(value, tuple):
            items = [to_tensor(item) for item in value]
            return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
        return value

    views = {name: to_numpy(value) for name, value in kwargs.items()}
    return to_tensor(override(*map(to_numpy, args), **views))

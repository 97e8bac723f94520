"""Route a primitive to the fastest version that accepts its arguments."""

import importlib
import importlib.util
import warnings
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from mvarray_backends import budget, scope, settings
from mvarray_backends.arrays import Array, library, on_accelerator, tracks_gradients

P = ParamSpec("P")
R = TypeVar("R")

USE_PORTABLE: Any = object()
"""An override returns this to skip the other backends too."""
# These cannot start again after running out of memory half-way.
_OVERWRITE_WHAT_THEY_READ = frozenset({"compact_costs"})


def primitive(portable: Callable[P, R]) -> Callable[P, R]:
    """Declare ``portable`` as the definition of a primitive.

    The first argument picks the backends. A backend overrides the primitive by defining a
    function of the same name in a module of the same name, and declines a call by returning
    ``NotImplemented``.
    """
    module = portable.__module__.rpartition(".")[2]
    name = portable.__name__

    def route(*args: Any, **kwargs: Any) -> R:
        lead, chosen = args[0], settings.current()
        for backend in _backends_for(lead) if chosen.kernels == "tuned" else ():
            override = _find_override(backend, module, name)
            if override is None:
                continue
            if backend == "cpu" and library(lead) == "torch":
                result = _call_on_shared_memory(override, args, kwargs)
            else:
                result = override(*args, **kwargs)
            if result is USE_PORTABLE:
                break
            if result is not NotImplemented:
                if chosen.served is not None:
                    chosen.served.add((name, backend))
                return result
        if chosen.served is not None:
            chosen.served.add((name, "portable"))
        return portable(*args, **kwargs)

    @wraps(portable)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> R:
        if library(args[0]) == "numpy":
            return route(*args, **kwargs)
        with scope.around(args[0]):
            if name in _OVERWRITE_WHAT_THEY_READ or not on_accelerator(args[0]):
                return route(*args, **kwargs)
            return budget.retrying(route, args, kwargs)

    return dispatch


def _backends_for(x: Array) -> tuple[str, ...]:
    name = library(x)
    if name == "numpy":
        return ("cpu",)
    if name != "torch":
        return ("cupy",) if name == "cupy" else ()
    if settings.current().interpret_triton or (x.is_cuda and _triton_serves(x.device)):
        return ("triton", "torch")
    return ("torch",) if on_accelerator(x) else ("cpu", "torch")


@cache
def _triton_serves(device: Any) -> bool:
    """Whether Triton loads, and ``device`` is an NVIDIA GPU as recent as the kernels' targets."""
    import torch

    if torch.version.hip or torch.cuda.get_device_capability(device) < (8, 0):
        return False
    if importlib.util.find_spec("triton") is None:
        return False
    try:
        importlib.import_module("triton.language")
    except Exception as error:  # a mismatched build fails in many ways
        message = f"Triton could not be loaded ({error}), so slower PyTorch code runs instead."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    return True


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

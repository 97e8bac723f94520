"""Hold a kernel to the portable primitive before it is trusted with a caller's data."""

import threading
import warnings
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any

import numpy as np
import torch

from mvarray_backends import memory, settings
from mvarray_backends.arrays import to_host, tracks_gradients
from mvarray_backends.dispatch import USE_PORTABLE
from mvarray_backends.torch.state import computing

Example = tuple[tuple[Any, ...], dict[str, Any]]

_TOLERANCES = {False: 2e-4, True: 1e-10}  # by whether the data are float64

_lock = threading.RLock()
_passed: set[Hashable] = set()
_failed: set[tuple[str, torch.device]] = set()


def checked(
    primitive: Callable[..., Any],
    variant: Callable[..., Hashable | None],
    example: Callable[[Any, "Draw"], Example],
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a launcher the override of ``primitive``.

    ``variant`` takes the primitive's arguments, and names the launch configuration that serves
    them, or gives None to decline. On each device, a variant first runs on its ``example``.
    """
    name = primitive.__name__

    def decorate(launcher: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(launcher)
        def override(*args: Any, **kwargs: Any) -> Any:
            lead, chosen = args[0], variant(*args, **kwargs)
            tensors = [x for x in (*args, *kwargs.values()) if isinstance(x, torch.Tensor)]
            if chosen is None or any(tracks_gradients(x) or x.numel() == 0 for x in tensors):
                return NotImplemented
            if (name, lead.device) in _failed:
                return USE_PORTABLE
            try:
                if (key := (name, lead.device, lead.dtype, chosen)) not in _passed:
                    with _lock:
                        if key not in _passed:
                            _compare(launcher, primitive, example(chosen, Draw(lead)))
                            _passed.add(key)
                # Triton compiles again for new alignments, so any later launch can fail too.
                return launcher(*args, **kwargs)
            except Exception as error:
                if memory.is_out_of_memory(error):
                    raise
                _give_up(name, lead.device, error)
                return USE_PORTABLE

        return override

    return decorate


class Draw:
    """Makes an example's tensors, the same each time, with the type and device of ``like``."""

    def __init__(self, like: torch.Tensor) -> None:
        self.rng, self._like = np.random.default_rng(0), like

    def data(self, values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(values).to(self._like.device, self._like.dtype)

    def parameter(self, values: np.ndarray) -> torch.Tensor:
        """In the compute type."""
        dtype = torch.promote_types(self._like.dtype, torch.float32)
        return torch.from_numpy(values).to(self._like.device, dtype)

    def labels(self, values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(values).to(self._like.device, torch.int64)


def _compare(launcher: Callable[..., Any], primitive: Callable[..., Any], example: Example) -> None:
    args, kwargs = example
    with settings.using(served=None):
        found = launcher(*args, **kwargs)
        with settings.using(kernels="portable", tf32=False), computing(args[0]):
            expected = primitive(*args, **kwargs)
    tolerance = _TOLERANCES[args[0].dtype == torch.float64]
    for ours, theirs in zip(_leaves(found), _leaves(expected), strict=True):
        if ours.shape != theirs.shape or ours.dtype != theirs.dtype:
            raise ArithmeticError("its result has the wrong shape or type")
        error = np.abs(ours - theirs).max()
        if not error <= tolerance * np.abs(theirs).max():
            raise ArithmeticError(f"it disagrees with the portable version by {error:.3g}")


def _leaves(result: Any) -> list[np.ndarray]:
    if isinstance(result, tuple):
        return [leaf for part in result for leaf in _leaves(part)]
    return [to_host(result)]


def _give_up(name: str, device: torch.device, error: Exception) -> None:
    with _lock:
        if (name, device) in _failed:
            return
        _failed.add((name, device))
    warnings.warn(
        f"The Triton kernel for {name} failed on {device} ({type(error).__name__}: {error}), so "
        "slower portable code runs instead. Please report the output of python -m mvarray doctor.",
        RuntimeWarning,
        stacklevel=2,
    )

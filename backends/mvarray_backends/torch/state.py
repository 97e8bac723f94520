"""PyTorch with float32 products at full precision, and without autocast."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from mvarray_backends import settings
from mvarray_backends.scope import SharedOverride

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def computing(x: torch.Tensor | None) -> Iterator[None]:
    with ExitStack() as stack:
        for kind in _AUTOCAST_DEVICES:
            if torch.is_autocast_enabled(kind):
                torch.set_autocast_enabled(kind, False)
                stack.callback(torch.set_autocast_enabled, kind, True)
        if not settings.current().tf32:
            stack.enter_context(_full_precision)
        yield


def _switches() -> list[Any]:
    """The settings by backend that PyTorch 2.9 added to the overall one."""
    if not hasattr(torch.backends, "fp32_precision"):
        return []
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]


def _demand_full_precision() -> Callable[[], None] | None:
    by_backend = [switch.fp32_precision for switch in _switches()]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # PyTorch refuses to say once the two kinds of setting disagree
        overall = "highest"
    if overall == "highest" and set(by_backend) <= {"none", "ieee"}:
        return None
    torch.set_float32_matmul_precision("highest")  # sets both kinds, so that they agree

    def undo() -> None:
        torch.set_float32_matmul_precision(overall)
        for switch, value in zip(_switches(), by_backend, strict=True):
            switch.fp32_precision = "none"  # a value that was inherited stays inherited
            if switch.fp32_precision != value:
                switch.fp32_precision = value

    return undo


_full_precision = SharedOverride(_demand_full_precision)

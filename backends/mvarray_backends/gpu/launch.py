"""Start a kernel where its data are."""

from contextlib import nullcontext
from typing import Any

import torch

FULL_TYPES = (torch.float32, torch.float64)
HALF_TYPES = (torch.float16, torch.bfloat16)


def launch(kernel: Any, n_programs: int, lead: torch.Tensor, *args: Any, **constants: Any) -> None:
    """Run on the device of ``lead``, the kernel's first argument, in that device's current stream.

    Triton takes both from PyTorch's current device, and not from the tensors.
    """
    with torch.cuda.device(lead.device) if lead.is_cuda else nullcontext():
        kernel[(n_programs,)](lead, *args, **constants, enable_fp_fusion=True)


def blocks(count: int, size: int) -> int:
    return -(-count // size)


def row_factors(factors: torch.Tensor | None, X: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """``factors`` (b, n), or ones that take no memory, so that one compiled kernel serves both."""
    if factors is None:
        return torch.ones((), dtype=dtype, device=X.device).expand(X.shape[:2])
    return factors.to(dtype).expand(X.shape[:2])


def by_column(X: torch.Tensor) -> torch.Tensor:
    """``X`` (b, n, p) as a contiguous (b, p, n), in which neighbouring threads read neighbours."""
    return X.mT.contiguous()

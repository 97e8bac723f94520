"""Eigenpairs whose gradients pass by repeated eigenvalues.

The derivative turns each pair of vectors at a rate of 1 / (λⱼ − λᵢ). Where λ repeats and the loss
does not care how the pair is turned, PyTorch's formula divides 0 by 0, or rounding by rounding.
"""

from typing import Any

import torch
from torch import Tensor

_ROUNDING = 16  # in epsilons, times the root of the size


class Eigenpairs(torch.autograd.Function):
    """``apply(A, eps)``, for matrices ``A`` (b, p, p) that were rounded to ``eps``."""

    generate_vmap_rule = True

    @staticmethod
    def forward(A: Tensor, eps: float) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(A)
        return values, vectors

    @staticmethod
    def setup_context(
        ctx: Any, inputs: tuple[Tensor, float], output: tuple[Tensor, Tensor]
    ) -> None:
        ctx.rounding = _ROUNDING * inputs[0].shape[-1] ** 0.5 * inputs[1]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output)
        ctx.save_for_forward(*output)

    @staticmethod
    def backward(
        ctx: Any, of_values: Tensor | None, of_vectors: Tensor | None
    ) -> tuple[Tensor | None, None]:
        values, vectors = ctx.saved_tensors
        if of_vectors is None:
            if of_values is None:
                return None, None
            return (vectors * of_values[..., None, :]) @ vectors.mT, None
        pulls = vectors.mT @ of_vectors
        idle = _idle_pairs(values, pulls, of_values, ctx.rounding)
        inner = _over_gaps((pulls - pulls.mT) / 2, values, idle)
        if of_values is not None:
            inner = inner + torch.diag_embed(of_values)
        return vectors @ inner @ vectors.mT, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None) -> tuple[Tensor, Tensor]:
        values, vectors = ctx.saved_tensors
        inner = vectors.mT @ change @ vectors
        turns = _over_gaps(inner, values, _diagonal(values))
        return inner.diagonal(dim1=-2, dim2=-1), vectors @ turns


def _idle_pairs(values: Tensor, pulls: Tensor, of_values: Tensor | None, rounding: float) -> Tensor:
    """(b, p, p): the diagonal, and the tied pairs whose turning leaves the loss as it is."""
    tied = _gaps(values).abs() <= rounding * values.abs().amax(dim=-1)[..., None, None]
    sizes = pulls.abs().amax(dim=-2)
    noise = rounding * (sizes[..., :, None] + sizes[..., None, :])
    idle = tied & ((pulls - pulls.mT).abs() <= noise)
    if of_values is not None:
        # A function of the matrix, such as its root, owes such a pair a term that the gradients
        # at hand do not determine. To leave it out would give a wrong number in silence.
        used = of_values != 0
        idle = idle & ~((used[..., :, None] | used[..., None, :]) & (pulls + pulls.mT != 0))
    return idle | _diagonal(values)


def _over_gaps(matrix: Tensor, values: Tensor, left_out: Tensor) -> Tensor:
    return torch.where(left_out, 0.0, matrix / torch.where(left_out, 1.0, _gaps(values)))


def _gaps(values: Tensor) -> Tensor:
    return values[..., None, :] - values[..., :, None]


def _diagonal(values: Tensor) -> Tensor:
    return torch.eye(values.shape[-1], dtype=torch.bool, device=values.device)

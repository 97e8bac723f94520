"""Gathers and scatters by PyTorch's integer indexing."""

import torch

from mvarray_backends.arrays import tracks_gradients


def take_rows(X: torch.Tensor, indices: torch.Tensor) -> torch.Tensor:
    return X[torch.arange(len(X), device=X.device)[:, None], indices]


def scatter_assign(
    target: torch.Tensor, indices: torch.Tensor, values: torch.Tensor
) -> torch.Tensor:
    if tracks_gradients(target) or tracks_gradients(values):
        return target.index_copy(0, indices, values)
    return target.index_copy_(0, indices, values)

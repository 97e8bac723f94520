"""Binned sums by ``index_add_``. Its additions come one by one, which only float64 survives."""

import torch


def binned_sums(values: torch.Tensor, bins: torch.Tensor, n_bins: int) -> torch.Tensor:
    if values.dtype != torch.float64:
        return NotImplemented
    return values.new_zeros((len(values), n_bins)).index_add_(1, bins, values)

"""Segment sums by ``index_add_``."""

import torch

from mvarray_backends.arrays import tracks_gradients, widest_float
from mvarray_backends.tiles import read_rows, tiles


def segment_sums(
    X: torch.Tensor,
    labels: torch.Tensor,
    origins: torch.Tensor,
    *,
    weights: torch.Tensor | None = None,
    row_scale: torch.Tensor | None = None,
) -> tuple[torch.Tensor, torch.Tensor]:
    # index_add_ adds one row at a time, which only float64 survives over many rows.
    if widest_float(X) != torch.float64 or tracks_gradients(X):
        return NotImplemented
    n_problems, n_rows, n_columns = X.shape
    n_labels = origins.shape[1]
    flat_origins = origins.reshape(-1, n_columns).double()
    sums = torch.zeros_like(flat_origins)
    totals = sums.new_zeros(len(sums))
    first_slot = n_labels * torch.arange(n_problems, device=X.device)[:, None]
    for span in tiles(n_rows, 4 * 8 * n_problems * n_columns, X):
        slots = (labels[:, span] + first_slot).reshape(-1)
        offsets = read_rows(X, span, row_scale).reshape(-1, n_columns) - flat_origins[slots]
        if weights is None:
            shares = sums.new_ones(len(slots))
        else:
            shares = weights[:, span].reshape(-1).double()
            offsets *= shares[:, None]
        sums.index_add_(0, slots, offsets)
        totals.index_add_(0, slots, shares)
    return sums.reshape(origins.shape), totals.reshape(n_problems, n_labels)

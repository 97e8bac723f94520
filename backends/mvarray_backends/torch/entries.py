"""The stored entries of a sparse tensor, with no dense copy."""

import torch

from mvarray_backends.arrays import to_host
from mvarray_backends.portable.entries import Entries


def nonzero_entries(matrix: torch.Tensor) -> Entries:
    if matrix.layout == torch.strided or matrix.dense_dim():
        return NotImplemented
    stored = matrix.detach().to_sparse_coo().coalesce()
    rows, columns = to_host(stored.indices())
    return rows, columns, to_host(stored.values())

"""The entries of a matrix that are not zero."""

from typing import Any, TypeAlias

import numpy as np

from mvarray_backends.adapters import ADAPTERS
from mvarray_backends.arrays import namespace, to_host
from mvarray_backends.dispatch import primitive
from mvarray_backends.tiles import tiles

Entries: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]
"""On the host: the rows, the columns and the values."""

_ENTRY_BYTES = 32


@primitive
def nonzero_entries(matrix: Any) -> Entries:
    """Those of a dense or sparse ``matrix`` (n, m), with any zeros that a sparse one stores."""
    if hasattr(matrix, "tocoo"):  # SciPy's interface, which other libraries copy
        stored = matrix.tocoo()
        if (stored.data < 0).any():  # repeated entries stand for their sum, which may then be 0
            stored = stored.tocsr().tocoo()
        return to_host(stored.row), to_host(stored.col), to_host(stored.data)
    if (adapter := ADAPTERS[type(matrix)]).is_sparse(matrix):
        matrix = getattr(matrix, adapter.dense_method)()
    xp, parts = namespace(matrix), []
    for span in tiles(matrix.shape[0], _ENTRY_BYTES * matrix.shape[1], matrix):
        rows, columns = xp.nonzero(band := matrix[span, :])
        parts.append((to_host(rows) + span.start, to_host(columns), to_host(band[rows, columns])))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values

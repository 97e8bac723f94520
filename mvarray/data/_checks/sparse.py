"""SciPy's sparse matrices, for the calls that follow their non-zeros."""

import sys
from typing import Any

import numpy as np

from mvarray.data._checks.gaps import REFUSED, Gaps
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._checks.values import not_finite_error
from mvarray_backends import settings
from mvarray_backends.arrays import compute_dtype
from mvarray_backends.sparse.values import SparseValues


def can_stay_sparse(X: Any) -> bool:
    """Not under ``kernels="portable"``, as the standard has no sparse arrays."""
    chosen = settings.current()
    return X.ndim == 2 and chosen.kernels == "tuned" and not chosen.as_accelerator


def as_sparse_values(
    X: Any, name: str = "X", gaps: Gaps = REFUSED
) -> tuple[SparseValues, np.ndarray]:
    """Check a matrix of any format, or NumPy's. Return it and its largest magnitude (1,).

    NaN is always refused here: ``gaps`` only gives the remedy.
    """
    dtype = compute_dtype(as_matrices(np.broadcast_to(np.zeros((), X.dtype), X.shape), name))
    # A new object, which shares the arrays of a CSR matrix but none of the flags that it caches.
    csr_array = sys.modules["scipy.sparse"].csr_array
    if getattr(X, "format", None) == "csc":  # its conversion writes where the indices point
        _check_indices(X, name)
    rows = csr_array(X.astype(dtype, copy=False)) if isinstance(X, np.ndarray) else X.tocsr()
    _check_indices(rows, name)
    matrix = csr_array((rows.data, rows.indices, rows.indptr), shape=rows.shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()  # in the stored type, as ``toarray`` adds them
    values = SparseValues(matrix).astype(dtype, copy=False)
    data = values.matrix.data
    largest = np.maximum(data.max(initial=0), -data.min(initial=0))
    if not np.isfinite(largest):
        entry = int(np.argmin(np.isfinite(data)))
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        where = f"row {row}, column {matrix.indices[entry]}"
        raise not_finite_error(name, data[entry], where, gaps)
    return values, np.array([largest], np.float64)


def _check_indices(X: Any, name: str) -> None:
    """SciPy's constructors trust the indices that they are given, and so would the kernels."""
    axis, size = ("column", X.shape[1]) if X.format == "csr" else ("row", X.shape[0])
    indices = X.indices[: X.indptr[-1]]
    low, high = indices.min(initial=0), indices.max(initial=0)
    if low < 0 or high >= size:
        raise ValueError(
            f"{name} has {size} {axis}s, but an entry in {axis} {low if low < 0 else high}. "
            "Build the sparse matrix with a shape that holds all its indices."
        )
    if (X.indptr[1:] < X.indptr[:-1]).any():
        raise ValueError(f"The indptr of {name} decreases. Build the sparse matrix again.")

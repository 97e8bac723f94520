"""``metric="precomputed"`` between two sets of rows, where no law of symmetry holds."""

import sys
from typing import Any

import numpy as np

from mvarray._batches import flatten_batch
from mvarray._reporting import name_problems
from mvarray.data._checks.convert import as_array
from mvarray.data._checks.gaps import ALLOWED, Gaps
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._checks.sparse import as_sparse_values
from mvarray.data._checks.values import check_finite, survey_values
from mvarray.data._sources import gathered
from mvarray.distance._precomputed import check_not_condensed
from mvarray.distance._rounding import tolerance
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    detach,
    item_bytes,
    namespace,
    to_host,
)
from mvarray_backends.tiles import read_rows, tiles


def as_given(X: Any, Y: Any, gaps: Gaps, *, allows_infinity: bool = False) -> tuple[Array, bool]:
    """Check the distances ``X`` (..., n, m) to the m rows of ``Y``. Tell if any may be NaN."""
    array = as_array(gathered(X, gaps=ALLOWED)[0])
    check_not_condensed(array, "X")
    _check_shape(tuple(as_matrices(array).shape), Y)
    has_gaps = allows_infinity or survey_values(array, gaps=gaps)[1]
    return _not_negative(array, has_gaps), has_gaps


def as_given_sparse(X: Any, Y: Any) -> Any:
    """The same for a SciPy sparse matrix. Return it as CSR, in floats."""
    sparse = sys.modules["scipy.sparse"]
    matrix = as_sparse_values(X)[0].matrix
    _check_shape(matrix.shape, Y)
    if matrix.nnz:
        matrix.data = _not_negative(matrix.data[None], False)[0]
    return sparse.csr_matrix(matrix) if isinstance(X, sparse.spmatrix) else matrix


def _check_shape(shape: tuple[int, ...], Y: Any) -> None:
    if Y is None:
        if shape[-1] != shape[-2]:
            raise ValueError(
                f"With metric='precomputed' and no Y, X must be square, but its shape is {shape}. "
                "For distances to other rows, pass those as Y."
            )
        return
    sizes = (len(Y),) if isinstance(Y, list | tuple) else np.shape(gathered(Y, "Y", ALLOWED)[0])
    if shape[-1] != (count := sizes[-2:][0] if sizes else 0):
        raise ValueError(
            f"With metric='precomputed', X must have the shape (n_queries, n_indexed), with a "
            f"column for each of the {count} rows of Y, but its shape is {shape}."
        )


def _not_negative(array: Array, has_gaps: bool) -> Array:
    """``array`` itself, or a copy with 0 for what rounding has left below 0."""
    xp, flat = namespace(array), flatten_batch(detach(array))
    lows = []
    for span in tiles(flat.shape[1], flat.shape[0] * flat.shape[2] * item_bytes(flat), flat):
        part = read_rows(flat, span)
        lows.append(xp.min(xp.where(part < 0, part, 0.0) if has_gaps else part, axis=(1, 2)))
    lowest = to_host(xp.stack(lows)).min(axis=0)
    if lowest.min() >= 0:
        return array
    if has_gaps:
        flat = cast(flat, compute_dtype(flat))
        flat = xp.where(xp.isfinite(flat), flat, 0.0)
    if (affected := lowest < -tolerance(flat, check_finite(flat), roots=False)).any():
        raise ValueError(
            f"Precomputed distances need non-negative values, but X holds {lowest[affected][0]}"
            f"{name_problems(affected, tuple(array.shape[:-2]))}. "
            "Turn similarities into distances first."
        )
    array = cast(array, compute_dtype(array))
    return xp.where(array < 0, 0.0, array)

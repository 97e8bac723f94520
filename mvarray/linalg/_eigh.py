"""Eigenvalues and eigenvectors of batches of real symmetric matrices."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from mvarray._batches import flatten_batch, restore_batch
from mvarray._options import check_choice
from mvarray._public import result_class
from mvarray._reporting import name_problems
from mvarray.data._checks.convert import as_array
from mvarray.linalg._symmetry import check_symmetric
from mvarray_backends.arrays import Array, cast, compute_dtype, from_host, full, namespace, to_host
from mvarray_backends.portable.eigh import symmetric_eigh, symmetric_eigvalsh


@result_class
class EighResult(NamedTuple):
    eigenvalues: Array
    """(..., p), ascending."""
    eigenvectors: Array
    """(..., p, p), one in each column. Its largest entry in magnitude is positive."""


def eigh(A: Any, *, errors: Literal["raise", "nan"] = "raise") -> EighResult:
    """Eigenvalues and eigenvectors of real symmetric matrices.

    Parameters
    ----------
    A : array of shape (..., p, p)
        Symmetric to within rounding. A clearly asymmetric matrix is always an error.
    errors : "raise" or "nan"
        What a matrix gets if it holds NaN or infinity, or if its eigenvalues overflow: an error
        that gives its index, or NaN results that leave the rest of the batch alone.

    Returns
    -------
    EighResult
        ``eigenvalues`` (..., p) ascending, and ``eigenvectors`` (..., p, p) in columns. Each
        vector's largest entry in magnitude is positive; the first wins a tie.
    """
    return EighResult(*_solve(A, errors, with_vectors=True))


def eigvalsh(A: Any, *, errors: Literal["raise", "nan"] = "raise") -> Array:
    """The ascending eigenvalues (..., p) of real symmetric ``A`` (..., p, p), as in ``eigh``."""
    return _solve(A, errors, with_vectors=False)[0]


def _solve(value: Any, errors: str, *, with_vectors: bool) -> list[Array]:
    check_choice("errors", errors, ("raise", "nan"))
    A = as_array(value, "A")
    shape = tuple(A.shape)
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"A must hold square matrices, shape (..., p, p), but has shape {shape}.")
    if 0 in shape:
        return [full(shape[:-1], 0, A), full(shape, 0, A)]
    xp, batch_shape, size = namespace(A), shape[:-2], shape[-1]
    A = flatten_batch(A)
    largest = check_symmetric(A, "A", batch_shape)

    bad = ~np.isfinite(largest)
    if bad.any():
        if errors == "raise":
            raise ValueError(
                f"A contains NaN or infinity{name_problems(bad, batch_shape)}. Replace the value, "
                'or pass errors="nan" to get NaN for such matrices alone.'
            )
        # Distinct eigenvalues keep the stand-in's gradient finite.
        stand_in = from_host(np.diag(np.arange(float(size))), A)
        A = xp.where(from_host(bad, A)[:, None, None], stand_in, cast(A, compute_dtype(A)))

    with np.errstate(over="ignore"):
        results = list(symmetric_eigh(A)) if with_vectors else [symmetric_eigvalsh(A)]

    if (largest > np.finfo(largest.dtype).max / (2 * size)).any():
        overflowed = ~to_host(xp.all(xp.isfinite(results[0]), axis=1))
        if overflowed.any() and errors == "raise":
            raise ValueError(
                f"The eigenvalues of A overflow {largest.dtype}"
                f"{name_problems(overflowed, batch_shape)}. Divide A by a constant first."
            )
        bad |= overflowed
    if bad.any():
        mask = from_host(bad, A)
        masks = (mask[:, None], mask[:, None, None])
        results = [xp.where(m, math.nan, x) for m, x in zip(masks, results, strict=False)]
    return [restore_batch(result, batch_shape) for result in results]

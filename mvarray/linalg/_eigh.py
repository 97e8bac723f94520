"""Eigenvalues and eigenvectors of batches of real symmetric matrices."""

import math
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from mvarray._batches import flatten_batch, restore_batch, trailing
from mvarray._options import check_choice
from mvarray._public import result_class
from mvarray._reporting import name_problems
from mvarray._types import ArrayLike
from mvarray.data._checks.convert import as_array
from mvarray.linalg._symmetry import check_symmetric
from mvarray_backends.arrays import Array, cast, compute_dtype, from_host, full, namespace, to_host
from mvarray_backends.portable.eigh import narrow_eigh, symmetric_eigvalsh

Errors: TypeAlias = Literal["raise", "nan"]


@result_class
class EighResult(NamedTuple):
    """The result of ``eigh``: a named tuple.

    Attributes
    ----------
    eigenvalues : array of shape (..., p)
        In ascending order.
    eigenvectors : array of shape (..., p, p)
        Orthonormal columns. Each one's largest entry in magnitude is positive; the first wins
        a tie.

    Examples
    --------
    >>> import mvarray
    >>> result = mvarray.eigh([[2.0, 1.0], [1.0, 2.0]])
    >>> result.eigenvectors[:, -1].round(3).tolist()
    [0.707, 0.707]
    """

    eigenvalues: Array
    eigenvectors: Array


def eigh(A: ArrayLike, *, errors: Errors = "raise") -> EighResult:
    """Eigenvalues and eigenvectors of real symmetric matrices.

    Parameters
    ----------
    A : array of shape (..., p, p)
        Symmetric to within rounding. A clearly asymmetric matrix is always an error.
    errors : {"raise", "nan"}, default "raise"
        What a matrix gets if it holds NaN or infinity, or if its eigenvalues overflow: an error
        that gives its index, or NaN results that leave the rest of the batch alone.

    Returns
    -------
    EighResult
        ``eigenvalues`` (..., p) ascending, and ``eigenvectors`` (..., p, p) in columns.

    Examples
    --------
    >>> import mvarray
    >>> values, vectors = mvarray.eigh([[5.0, 2.0], [2.0, 2.0]])
    >>> values.round(3).tolist()
    [1.0, 6.0]
    >>> vectors.round(3).tolist()
    [[-0.447, 0.894], [0.894, 0.447]]
    """
    return EighResult(*_solve(A, errors, with_vectors=True))


def eigvalsh(A: ArrayLike, *, errors: Errors = "raise") -> Array:
    """Eigenvalues of real symmetric matrices.

    Parameters
    ----------
    A : array of shape (..., p, p)
        Symmetric to within rounding. A clearly asymmetric matrix is always an error.
    errors : {"raise", "nan"}, default "raise"
        What a matrix gets if it holds NaN or infinity, or if its eigenvalues overflow: an error
        that gives its index, or NaN results that leave the rest of the batch alone.

    Returns
    -------
    array of shape (..., p)
        In ascending order.

    Examples
    --------
    >>> import mvarray
    >>> batch = [[[5.0, 2.0], [2.0, 2.0]], [[float("nan"), 0.0], [0.0, 1.0]]]
    >>> mvarray.eigvalsh(batch, errors="nan").round(3).tolist()
    [[1.0, 6.0], [nan, nan]]
    """
    return _solve(A, errors, with_vectors=False)[0]


def _solve(value: ArrayLike, errors: Errors, *, with_vectors: bool) -> list[Array]:
    check_choice("errors", errors, get_args(Errors))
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
        results = list(narrow_eigh(A)) if with_vectors else [symmetric_eigvalsh(A)]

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
        results = [xp.where(trailing(mask, x), math.nan, x) for x in results]
    return [restore_batch(result, batch_shape) for result in results]

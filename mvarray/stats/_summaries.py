"""Means, covariances and correlations of the columns."""

from typing import Any

import numpy as np

from mvarray._options import check_number
from mvarray.data._sources import as_rows
from mvarray.stats._moments import moments
from mvarray.stats._scaling import (
    check_enough_weight,
    check_no_constant_column,
    common_scaling,
    correlation_matrix,
    identity,
    narrow,
    standard_scaling,
)
from mvarray.stats._shrinkage import check_shrinkage, shrink, shrinkage_intensity
from mvarray_backends.arrays import Array, cast, namespace


def mean(X: Any, *, sample_weight: Any = None, device: Any = None) -> Array:
    """The column means (..., p) of ``X`` (..., n, p), under weights (n,) or (..., n)."""
    rows = as_rows(X, sample_weight, device=device, keep_gradients=True)
    return rows.to_home(rows.restore(cast(moments(rows, diagonal=True).mean, rows.like.dtype)))


def covariance(
    X: Any,
    *,
    correction: float = 1,
    sample_weight: Any = None,
    shrinkage: str | float | None = None,
    device: Any = None,
) -> Array:
    """The covariance matrix (..., p, p) of the columns.

    Parameters
    ----------
    X : array of shape (..., n, p)
        One observation a row.
    correction : float
        The divisor is n minus this. 0 gives the maximum-likelihood estimate.
    sample_weight : array of shape (n,) or (..., n)
        How many times each row counts. Their sum takes the place of n.
    shrinkage : "ledoit-wolf", "oas" or a number from 0 to 1
        How far to move towards the mean variance times the identity.
    device : str or device
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    """
    correction = check_number("correction", correction)
    rule = check_shrinkage(shrinkage)
    rows = as_rows(X, sample_weight, device=device, keep_gradients=True)
    found = moments(rows)
    check_enough_weight(found, rows, correction, ", or pass correction=0")
    with np.errstate(over="ignore", invalid="ignore"):
        S = found.covariance(correction)
        if rule is not None:
            S = shrink(S, shrinkage_intensity(rule, common_scaling(found, rows.like), rows))
        return rows.to_home(rows.restore(narrow(S, rows, "covariances")))


def correlation(
    X: Any, *, sample_weight: Any = None, shrinkage: str | float | None = None, device: Any = None
) -> Array:
    """Pearson's correlation matrix (..., p, p) of the columns of ``X`` (..., n, p).

    The options are those of ``covariance``; shrinkage acts on the standardised columns, so it
    moves towards the identity. A constant column is an error.
    """
    rule = check_shrinkage(shrinkage)
    rows = as_rows(X, sample_weight, device=device, keep_gradients=True)
    found = moments(rows)
    check_no_constant_column(found, rows)
    scaling = standard_scaling(found)
    R = correlation_matrix(scaling)
    if rule is not None:
        kept = 1 - shrinkage_intensity(rule, scaling, rows)
        R = namespace(R).where(identity(R) > 0, 1.0, kept[:, None, None] * R)
    return rows.to_home(rows.restore(cast(R, rows.like.dtype)))

"""Means, covariances and correlations of the columns."""

import numpy as np

from mvarray._options import check_number
from mvarray._types import Data, Device, Weights
from mvarray.data._sources import as_rows
from mvarray.linalg._matrices import identity
from mvarray.stats._moments import moments
from mvarray.stats._output import finite_like_input, is_narrow, like_input
from mvarray.stats._scaling import (
    check_enough_weight,
    check_no_constant_column,
    common_scaling,
    correlation_matrix,
    standard_scaling,
)
from mvarray.stats._shrinkage import Shrinkage, check_shrinkage, shrink, shrinkage_intensity
from mvarray_backends.arrays import Array, namespace


def mean(X: Data, *, sample_weight: Weights | None = None, device: Device | None = None) -> Array:
    """The means of the columns.

    Parameters
    ----------
    X : array of shape (..., n, p)
        One observation a row. Also a frame, ``.npy`` files, a source of blocks or a Dask array.
    sample_weight : array of shape (n,) or (..., n), optional
        How many times each row counts. Their sum takes the place of n.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.

    Returns
    -------
    array of shape (..., p)
        The weighted means.

    Examples
    --------
    >>> import mvarray
    >>> mvarray.mean([[0.0, 1.0], [4.0, 5.0]]).tolist()
    [2.0, 3.0]
    >>> mvarray.mean([[0.0, 1.0], [4.0, 5.0]], sample_weight=[3, 1]).tolist()
    [1.0, 2.0]
    """
    rows = as_rows(X, sample_weight, device=device, keep_gradients=True)
    return rows.to_home(like_input(moments(rows, diagonal=True).mean, rows))


def covariance(
    X: Data,
    *,
    correction: float = 1,
    sample_weight: Weights | None = None,
    shrinkage: Shrinkage | float | None = None,
    device: Device | None = None,
) -> Array:
    """The covariance matrix of the columns.

    Parameters
    ----------
    X : array of shape (..., n, p)
        One observation a row. Also a frame, ``.npy`` files, a source of blocks or a Dask array.
    correction : float, default 1
        The divisor is n minus this. 0 gives the maximum-likelihood estimate.
    sample_weight : array of shape (n,) or (..., n), optional
        How many times each row counts. Their sum takes the place of n.
    shrinkage : {"ledoit-wolf", "oas"} or float, optional
        How far to move towards the mean variance times the identity: a share from 0 to 1,
        Ledoit and Wolf's estimate of it (also spelt ``"ledoit_wolf"``), or the oracle
        approximating estimate for Gaussian data. The default is no shrinkage.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.

    Returns
    -------
    array of shape (..., p, p)
        Exactly symmetric. Entries too large for the type of ``X`` are an error.

    References
    ----------
    Ledoit, O. and Wolf, M. (2004). A well-conditioned estimator for large-dimensional covariance
    matrices. Journal of Multivariate Analysis 88, 365–411.

    Chen, Y., Wiesel, A., Eldar, Y. C. and Hero, A. O. (2010). Shrinkage algorithms for MMSE
    covariance estimation. IEEE Transactions on Signal Processing 58, 5016–5029.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0, 0.0], [1.0, 4.0], [2.0, 2.0]]
    >>> mvarray.covariance(X).round(3).tolist()
    [[1.0, 1.0], [1.0, 4.0]]
    >>> mvarray.covariance(X, shrinkage=0.5).round(3).tolist()
    [[1.75, 0.5], [0.5, 3.25]]
    """
    correction = check_number("correction", correction)
    rule = check_shrinkage(shrinkage)
    rows = as_rows(X, sample_weight, device=device, keep_gradients=True)
    found = moments(rows)
    check_enough_weight(found, rows, correction, ", or pass correction=0")
    with np.errstate(over="ignore", invalid="ignore"):
        S = found.covariance(correction, narrow=rule is None and is_narrow(rows))
        if rule is not None:
            S = shrink(S, shrinkage_intensity(rule, common_scaling(found, rows.like), rows))
        return rows.to_home(finite_like_input(S, rows, "covariances"))


def correlation(
    X: Data,
    *,
    sample_weight: Weights | None = None,
    shrinkage: Shrinkage | float | None = None,
    device: Device | None = None,
) -> Array:
    """Pearson's correlation matrix of the columns. A constant column is an error.

    Parameters
    ----------
    X : array of shape (..., n, p)
        One observation a row. Also a frame, ``.npy`` files, a source of blocks or a Dask array.
    sample_weight : array of shape (n,) or (..., n), optional
        How many times each row counts. Their sum takes the place of n.
    shrinkage : {"ledoit-wolf", "oas"} or float, optional
        How far to move the correlations towards the identity: a share from 0 to 1,
        Ledoit and Wolf's estimate of it (also spelt ``"ledoit_wolf"``), or the oracle
        approximating estimate for Gaussian data. The default is no shrinkage.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.

    Returns
    -------
    array of shape (..., p, p)
        Exactly symmetric, within ±1, and exactly 1 on the diagonal.

    References
    ----------
    Ledoit, O. and Wolf, M. (2004). A well-conditioned estimator for large-dimensional covariance
    matrices. Journal of Multivariate Analysis 88, 365–411.

    Chen, Y., Wiesel, A., Eldar, Y. C. and Hero, A. O. (2010). Shrinkage algorithms for MMSE
    covariance estimation. IEEE Transactions on Signal Processing 58, 5016–5029.

    Examples
    --------
    >>> import mvarray
    >>> mvarray.correlation([[0.0, 0.0], [1.0, 4.0], [2.0, 2.0]]).round(3).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """
    rule = check_shrinkage(shrinkage)
    rows = as_rows(X, sample_weight, device=device, keep_gradients=True)
    found = moments(rows)
    check_no_constant_column(found, rows)
    scaling = standard_scaling(found)
    R = correlation_matrix(scaling, narrow=rule is None and is_narrow(rows))
    if rule is not None:
        kept = 1 - shrinkage_intensity(rule, scaling, rows)
        R = namespace(R).where(identity(R) > 0, 1.0, kept[:, None, None] * R)
    return rows.to_home(like_input(R, rows))

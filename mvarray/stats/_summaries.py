"""Means, covariances and correlations of the columns."""

from typing import get_args

import numpy as np

from mvarray._options import check_number
from mvarray._types import Data, Device, Weights
from mvarray.data._checks.frames import with_ranked_categories
from mvarray.data._checks.gaps import Gaps, Missing, check_missing
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.linalg._matrices import identity
from mvarray.stats._estimates import (
    Correlation,
    check_correlation,
    incomplete_moments,
    refuse_gradients,
)
from mvarray.stats._incomplete.pairs import observed_pairs
from mvarray.stats._moments import Moments, check_room, moments
from mvarray.stats._ordinal import ordinal_correlations
from mvarray.stats._output import finite_like_input, is_narrow, like_input
from mvarray.stats._scaling import (
    check_no_constant_column,
    common_scaling,
    correlation_matrix,
    standard_scaling,
)
from mvarray.stats._shrinkage import (
    Shrinkage,
    check_shrinkage,
    refuse_estimated_intensity,
    shrink,
    shrinkage_intensity,
)
from mvarray.stats._weights import check_enough_weight, warn_if_shares
from mvarray_backends.arrays import Array, namespace, to_host

_MISSING = get_args(Missing)


def mean(
    X: Data,
    *,
    sample_weight: Weights | None = None,
    device: Device | None = None,
    missing: Missing = "raise",
) -> Array:
    """The means of the columns.

    Parameters
    ----------
    X : array of shape (..., n, p)
        One observation a row. Also a frame, ``.npy`` files, a source of blocks or a Dask array.
    sample_weight : array of shape (n,) or (..., n), optional
        How many times each row counts. Their sum takes the place of n.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    missing : {"raise", "drop", "pairwise", "ml"}, default "raise"
        What to do about NaN: refuse it, use the complete rows, average each column's observed
        values, or find the Gaussian maximum likelihood of all observed values by EM.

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
    >>> mvarray.mean([[0.0, 1.0], [4.0, float("nan")]], missing="pairwise").tolist()
    [2.0, 1.0]
    """
    gaps = check_missing(missing, _MISSING)
    rows = as_rows(X, sample_weight, device=device, keep_gradients=True, gaps=gaps)
    if not rows.has_gaps:
        found = moments(rows, diagonal=True)
    elif gaps.missing == "pairwise":
        found = observed_pairs(rows, diagonal=True).columns
    else:
        found = incomplete_moments(rows, gaps)
    return rows.to_home(like_input(found.mean, rows))


def covariance(
    X: Data,
    *,
    correction: float = 1,
    sample_weight: Weights | None = None,
    shrinkage: Shrinkage | float | None = None,
    device: Device | None = None,
    missing: Missing = "raise",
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
    missing : {"raise", "drop", "pairwise", "ml"}, default "raise"
        What to do about NaN: refuse it, use the complete rows, use the rows that have both columns
        with their own means and their own n, or find the Gaussian maximum likelihood of all
        observed values by EM. Pairwise matrices can be indefinite. For the last two, ``shrinkage``
        must be a number, and for ``"ml"`` n counts the rows that have any value.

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

    Dempster, A. P., Laird, N. M. and Rubin, D. B. (1977). Maximum likelihood from incomplete data
    via the EM algorithm. Journal of the Royal Statistical Society B 39, 1–38.

    Examples
    --------
    >>> import mvarray
    >>> X = [[0.0, 0.0], [1.0, 4.0], [2.0, 2.0]]
    >>> mvarray.covariance(X).round(3).tolist()
    [[1.0, 1.0], [1.0, 4.0]]
    >>> mvarray.covariance(X, shrinkage=0.5).round(3).tolist()
    [[1.75, 0.5], [0.5, 3.25]]
    >>> mvarray.covariance([*X, [5.0, float("nan")]], missing="pairwise").round(3).tolist()
    [[4.667, 1.0], [1.0, 4.0]]
    """
    correction = check_number("correction", correction)
    rule = check_shrinkage(shrinkage)
    gaps = check_missing(missing, _MISSING)
    rows = as_rows(X, sample_weight, device=device, keep_gradients=True, gaps=gaps)
    found = _full_moments(rows, gaps, rule, correction, standardize=False)
    sizes = check_enough_weight(found, rows, correction, ", or pass correction=0")
    if isinstance(rule, str):
        warn_if_shares(rows, "the shrinkage", sizes)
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
    method: Correlation = "pearson",
    missing: Missing = "raise",
) -> Array:
    """The correlation matrix of the columns. A constant column is an error.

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
    method : {"pearson", "spearman", "polychoric"}, default "pearson"
        Correlate the values, their ranks (ties share their mean rank), or the normal variables
        that are supposed to lie behind ordered categories, such as a survey's answers. For the
        last two, a frame may hold ordered or numeric categories, ``shrinkage`` must be a number,
        and no gradients flow.
    missing : {"raise", "drop", "pairwise", "ml"}, default "raise"
        What to do about NaN: refuse it, use the complete rows, use the rows that have both columns
        with their own means and variances, or find the Gaussian maximum likelihood of all observed
        values by EM (Pearson's only). Pairwise matrices can be indefinite. For the last two,
        ``shrinkage`` must be a number.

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

    Olsson, U. (1979). Maximum likelihood estimation of the polychoric correlation coefficient.
    Psychometrika 44, 443–460.

    Examples
    --------
    >>> import mvarray
    >>> mvarray.correlation([[0.0, 0.0], [1.0, 4.0], [2.0, 2.0]]).round(3).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    >>> X = [[0.0, 0.0], [1.0, 1.0], [2.0, 9.0], [3.0, float("nan")]]
    >>> mvarray.correlation(X, method="spearman", missing="pairwise").round(3).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """
    rule = check_shrinkage(shrinkage)
    gaps = check_missing(missing, _MISSING)
    method = check_correlation("method", method, gaps)
    X = X if method == "pearson" else with_ranked_categories(X)
    rows = as_rows(X, sample_weight, device=device, keep_gradients=True, gaps=gaps)
    intensity: Array = rule
    if method != "pearson":
        refuse_estimated_intensity(rule, f"to method={method!r}")
        refuse_gradients(rows, f"method={method!r}")
        check_room(rows)
        R = ordinal_correlations(rows, method)
    else:
        found = _full_moments(rows, gaps, rule, 0, standardize=True)
        check_no_constant_column(found, rows)
        scaling = standard_scaling(found)
        R = correlation_matrix(scaling, narrow=rule is None and is_narrow(rows))
        if isinstance(rule, str):
            if sample_weight is not None:
                warn_if_shares(rows, "the shrinkage", to_host(found.weight))
            intensity = shrinkage_intensity(rule, scaling, rows)[:, None, None]
    if rule:
        R = namespace(R).where(identity(R) > 0, 1.0, (1 - intensity) * R)
    return rows.to_home(like_input(R, rows))


def _full_moments(
    rows: Rows, gaps: Gaps, rule: str | float | None, correction: float, *, standardize: bool
) -> Moments:
    check_room(rows)  # before a stream is searched for gaps
    if not rows.has_gaps:
        return moments(rows)
    refuse_estimated_intensity(rule, f"under missing={gaps.missing!r}")
    return incomplete_moments(rows, gaps, correction, standardize=standardize)

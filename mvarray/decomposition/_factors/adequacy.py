"""Whether a correlation matrix is worth factoring."""

from dataclasses import dataclass
from typing import get_args

import numpy as np

from mvarray._public import result_class
from mvarray._reporting import name_problems
from mvarray._types import Data, Weights
from mvarray.data._checks.gaps import Missing, check_missing
from mvarray.decomposition._factors.correlations import Correlations, chi2_test, correlations_of
from mvarray.decomposition._sample import Sample, read_sample
from mvarray.linalg._matrices import identity
from mvarray.stats._estimates import Correlation
from mvarray.stats._output import like_input
from mvarray_backends.arrays import Array, namespace


@result_class
@dataclass(frozen=True, eq=False)
class KMOResult:
    """The result of ``kmo``. Measures run from 0 to 1, and higher suits factor analysis better.

    Attributes
    ----------
    overall : array of shape (...)
        The measure over all pairs of variables.
    per_variable : array of shape (..., p)
        The measure over the pairs that hold each variable.
    feature_names : tuple of str, or None
        The names of the columns, if ``X`` was a frame.

    Examples
    --------
    >>> import mvarray
    >>> R = [[1.0, 0.72, 0.63], [0.72, 1.0, 0.56], [0.63, 0.56, 1.0]]
    >>> mvarray.kmo(R, precomputed=True).per_variable.round(2).tolist()
    [0.66, 0.7, 0.79]
    """

    overall: Array
    per_variable: Array
    feature_names: tuple[str, ...] | None


@result_class
@dataclass(frozen=True, eq=False)
class SphericityResult:
    """The result of ``bartlett_sphericity``.

    Attributes
    ----------
    chi2 : array of shape (...)
        The statistic, −(n − 1 − (2p + 5) / 6) log det R.
    dof : int
        The degrees of freedom, p (p − 1) / 2.
    p_value : array of shape (...)
        Of the hypothesis that the variables are uncorrelated.

    Examples
    --------
    >>> import mvarray
    >>> test = mvarray.bartlett_sphericity([[1, 0.3], [0.3, 1]], precomputed=True, n_samples=50)
    >>> round(float(test.chi2), 2), test.dof, round(float(test.p_value), 3)
    (4.48, 1, 0.034)
    """

    chi2: Array
    dof: int
    p_value: Array


def kmo(
    X: Data,
    *,
    precomputed: bool = False,
    sample_weight: Weights | None = None,
    missing: Missing = "raise",
    correlation: Correlation = "pearson",
) -> KMOResult:
    """The Kaiser-Meyer-Olkin measure of sampling adequacy.

    It is the share that squared correlations have of their sum with the squared partial
    correlations. Where both vanish it is 0.5, its limit. It needs two or more columns of full rank.

    Parameters
    ----------
    X : array of shape (..., n, p), or (..., p, p) if ``precomputed``
        One observation a row. Also a frame, ``.npy`` files, a source of blocks or a Dask array.
    precomputed : bool, default False
        ``X`` is a covariance or correlation matrix.
    sample_weight : array of shape (n,) or (..., n), optional
        How many times each row counts. Their sum takes the place of n.
    missing : {"raise", "drop", "pairwise", "ml"}, default "raise"
        Refuse NaN, or use the complete rows, the observed pairs, or maximum likelihood.
    correlation : {"pearson", "spearman", "polychoric"}, default "pearson"
        The kind of correlation, as in ``correlation``.

    Returns
    -------
    KMOResult
        The measure ``overall`` (...) and ``per_variable`` (..., p).

    References
    ----------
    Kaiser, H. F. and Rice, J. (1974). Little Jiffy, Mark IV. Educational and Psychological
    Measurement 34, 111–117.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_wine
    >>> X = load_wine().data
    >>> round(float(mvarray.kmo(X).overall), 2)
    0.78
    """
    correlations = _invertible("kmo", X, sample_weight, precomputed, None, missing, correlation)
    R, rows = correlations.matrix, correlations.sample.rows
    xp, inverse = namespace(R), correlations.inverse()
    diagonal, off_diagonal = xp.linalg.diagonal(inverse), 1 - identity(R)
    plain = xp.sum(R * R * off_diagonal, axis=2)
    partial = xp.sum(inverse**2 * off_diagonal / diagonal[:, None, :], axis=2) / diagonal

    def share(plain: Array, partial: Array) -> Array:
        return like_input(
            xp.where(plain > 0, plain / xp.where(plain > 0, plain + partial, 1.0), 0.5), rows
        )

    overall = share(xp.sum(plain, axis=1), xp.sum(partial, axis=1))
    return KMOResult(overall, share(plain, partial), rows.column_names)


def bartlett_sphericity(
    X: Data,
    *,
    precomputed: bool = False,
    n_samples: int | None = None,
    sample_weight: Weights | None = None,
    missing: Missing = "raise",
    correlation: Correlation = "pearson",
) -> SphericityResult:
    """Bartlett's test that the columns are uncorrelated, for normal data.

    It needs two or more columns of full rank, and n above 1 + (2p + 5) / 6. The statistic
    treats the matrix as Pearson's from n complete rows. With gaps that are not dropped, n counts
    every row that has a value. The p-value is then too small, as it is for polychoric correlations.

    Parameters
    ----------
    X : array of shape (..., n, p), or (..., p, p) if ``precomputed``
        One observation a row. Also a frame, ``.npy`` files, a source of blocks or a Dask array.
    precomputed : bool, default False
        ``X`` is a covariance or correlation matrix.
    n_samples : int, optional
        The number of rows behind a precomputed matrix. Such a matrix needs it.
    sample_weight : array of shape (n,) or (..., n), optional
        How many times each row counts. Their sum takes the place of n.
    missing : {"raise", "drop", "pairwise", "ml"}, default "raise"
        Refuse NaN, or use the complete rows, the observed pairs, or maximum likelihood.
    correlation : {"pearson", "spearman", "polychoric"}, default "pearson"
        The kind of correlation, as in ``correlation``.

    Returns
    -------
    SphericityResult
        The statistic ``chi2``, its ``dof`` and the ``p_value``.

    References
    ----------
    Bartlett, M. S. (1950). Tests of significance in factor analysis. British Journal of Psychology,
    Statistical Section 3, 77–85.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_wine
    >>> X = load_wine().data
    >>> test = mvarray.bartlett_sphericity(X)
    >>> round(float(test.chi2)), test.dof
    (1317, 78)
    """
    correlations = _invertible(
        "bartlett_sphericity", X, sample_weight, precomputed, n_samples, missing, correlation
    )
    p, sizes = correlations.matrix.shape[1], sample_sizes(correlations.sample, "Bartlett's test")
    rows, least = correlations.sample.rows, 1 + (2 * p + 5) / 6
    if (few := sizes <= least).any():
        raise ValueError(
            f"Bartlett's test of {p} variables needs more than {least:.3g} samples, but X has "
            f"{sizes[few][0]:g}{name_problems(few, rows.batch_shape)}. Check "
            "n_samples, or pass sample_weight through mvarray.sampling_weights."
        )
    statistic = -(sizes - least) * correlations.log_determinant()
    dof = p * (p - 1) // 2
    chi2, p_value = chi2_test(statistic, dof, correlations.sample)
    return SphericityResult(chi2, dof, p_value)


def sample_sizes(sample: Sample, needed_by: str) -> np.ndarray:
    if sample.sizes is None:
        raise ValueError("With precomputed=True, pass n_samples: the rows that the matrix is from.")
    sample.warn_if_shares(needed_by)
    return sample.sizes


def _invertible(
    needed_by: str,
    X: Data,
    sample_weight: Weights | None,
    precomputed: bool,
    n_samples: int | None,
    missing: Missing,
    correlation: Correlation,
) -> Correlations:
    sample = read_sample(
        X,
        sample_weight,
        precomputed,
        n_samples,
        gaps=check_missing(missing, get_args(Missing)),
        correlation=correlation,
        standardize=True,
    )
    correlations = correlations_of(sample)
    if correlations.matrix.shape[1] < 2:
        raise ValueError(f"{needed_by} needs at least two variables, but X has one column.")
    correlations.check_full_rank(needed_by)
    return correlations

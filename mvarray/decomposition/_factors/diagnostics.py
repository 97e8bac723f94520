"""Whether a correlation matrix is worth factoring, and into how many factors."""

import math
from dataclasses import dataclass

import numpy as np

from mvarray._options import check_count, check_number
from mvarray._public import result_class
from mvarray._random import host_generator
from mvarray._reporting import name_problems
from mvarray._types import Data, RandomState, Weights
from mvarray.decomposition._factors.correlations import Correlations, chi2_test, correlations_of
from mvarray.decomposition._sample import read_sample
from mvarray.linalg._matrices import identity
from mvarray.stats._output import like_input
from mvarray_backends.arrays import Array, from_host, join, namespace, to_host
from mvarray_backends.portable.eigh import symmetric_eigvalsh
from mvarray_backends.tiles import tiles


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


@result_class
@dataclass(frozen=True, eq=False)
class ParallelAnalysisResult:
    """The result of ``parallel_analysis``.

    Attributes
    ----------
    n_factors : integer array of shape (...)
        How many leading eigenvalues exceed their thresholds.
    eigenvalues : array of shape (..., p)
        Of the correlation matrix, falling.
    thresholds : array of shape (..., p)
        The quantile of each eigenvalue for independent normal columns.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris().data
    >>> result = mvarray.parallel_analysis(X, random_state=0)
    >>> result.eigenvalues.round(2).tolist()
    [2.92, 0.91, 0.15, 0.02]
    >>> (result.eigenvalues > result.thresholds).tolist()
    [True, False, False, False]
    """

    n_factors: Array
    eigenvalues: Array
    thresholds: Array


def kmo(X: Data, *, precomputed: bool = False, sample_weight: Weights | None = None) -> KMOResult:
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
    correlations = _invertible(X, sample_weight, precomputed, None, "kmo")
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
) -> SphericityResult:
    """Bartlett's test that the columns are uncorrelated, for normal data.

    It needs two or more columns of full rank, and n above 1 + (2p + 5) / 6.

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
    correlations = _invertible(X, sample_weight, precomputed, n_samples, "bartlett_sphericity")
    p = correlations.matrix.shape[1]
    rows, least = correlations.sample.rows, 1 + (2 * p + 5) / 6
    if (few := _sizes(correlations) <= least).any():
        raise ValueError(
            f"Bartlett's test of {p} variables needs more than {least:.3g} samples, but X has "
            f"{_sizes(correlations)[few][0]:g}{name_problems(few, rows.batch_shape)}. Check "
            "n_samples, or scale sample_weight so that it sums to the sample size."
        )
    statistic = -(_sizes(correlations) - least) * correlations.log_determinant()
    dof = p * (p - 1) // 2
    chi2, p_value = chi2_test(statistic, dof, correlations.sample)
    return SphericityResult(chi2, dof, p_value)


def parallel_analysis(
    X: Data,
    *,
    n_draws: int = 100,
    quantile: float = 0.95,
    precomputed: bool = False,
    n_samples: int | None = None,
    sample_weight: Weights | None = None,
    random_state: RandomState = None,
) -> ParallelAnalysisResult:
    """Horn's count of factors: the leading eigenvalues that exceed those of random data.

    The eigenvalues are those of the correlation matrix. The random data are samples of the same
    size with independent normal columns.

    Parameters
    ----------
    X : array of shape (..., n, p), or (..., p, p) if ``precomputed``
        One observation a row. Also a frame, ``.npy`` files, a source of blocks or a Dask array.
    n_draws : int, default 100
        The number of random samples.
    quantile : float, default 0.95
        The quantile over those samples that each eigenvalue must exceed.
    precomputed : bool, default False
        ``X`` is a covariance or correlation matrix.
    n_samples : int, optional
        The number of rows behind a precomputed matrix. Such a matrix needs it.
    sample_weight : array of shape (n,) or (..., n), optional
        How many times each row counts. Their sum takes the place of n.
    random_state : int, Generator or RandomState, optional
        The seed of the random samples.

    Returns
    -------
    ParallelAnalysisResult
        The count ``n_factors``, with the ``eigenvalues`` and their ``thresholds``.

    References
    ----------
    Horn, J. L. (1965). A rationale and test for the number of factors in factor analysis.
    Psychometrika 30, 179–185.

    Glorfeld, L. W. (1995). An improvement on Horn's parallel analysis methodology for selecting the
    correct number of factors to retain. Educational and Psychological Measurement 55, 377–393.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_wine
    >>> X = load_wine().data
    >>> int(mvarray.parallel_analysis(X, random_state=0).n_factors)
    3
    """
    n_draws, quantile = check_count("n_draws", n_draws), check_number("quantile", quantile, most=1)
    correlations = correlations_of(read_sample(X, sample_weight, precomputed, n_samples))
    rows, sizes = correlations.sample.rows, _sizes(correlations)
    seed = int(host_generator(random_state).integers(2**63))
    distinct, which = np.unique(sizes, return_inverse=True)
    draws = (_null_eigenvalues(n, n_draws, seed, correlations.matrix) for n in distinct)
    thresholds = np.stack([np.quantile(values, quantile, axis=0) for values in draws])[which, ::-1]
    eigenvalues = correlations.eigenvalues[:, ::-1]
    counts = np.cumprod((eigenvalues > thresholds) & (eigenvalues > 0), axis=1).sum(axis=1)
    return ParallelAnalysisResult(
        *(rows.restore(from_host(x, rows.like)) for x in (counts, eigenvalues, thresholds))
    )


def _null_eigenvalues(n: float, n_draws: int, seed: int, like: Array) -> np.ndarray:
    """Ascending eigenvalues (n_draws, p) of the correlations of n independent normal rows.

    Bartlett's triangular factor of a Wishart matrix stands for the rows, so n costs nothing.
    """
    p, rng = like.shape[1], np.random.default_rng(seed)
    freedom = n - 1 - np.arange(min(p, math.ceil(n - 1)))
    diagonals = np.sqrt(rng.chisquare(freedom, (n_draws, len(freedom))))
    parts = []
    for span in tiles(n_draws, 16 * p * p, like):
        factor = np.triu(rng.standard_normal((span.stop - span.start, len(freedom), p)))
        np.einsum("bii->bi", factor[:, :, : len(freedom)])[...] = diagonals[span]
        factor = from_host(factor / np.linalg.norm(factor, axis=1, keepdims=True), like)
        parts.append(symmetric_eigvalsh(factor.mT @ factor))
    return np.maximum(to_host(join(parts, axis=0)), 0)


def _invertible(
    X: Data, sample_weight: Weights | None, precomputed: bool, n_samples: int | None, needed_by: str
) -> Correlations:
    correlations = correlations_of(read_sample(X, sample_weight, precomputed, n_samples))
    if correlations.matrix.shape[1] < 2:
        raise ValueError(f"{needed_by} needs at least two variables, but X has one column.")
    correlations.check_full_rank(needed_by)
    return correlations


def _sizes(correlations: Correlations) -> np.ndarray:
    if correlations.sample.sizes is None:
        raise ValueError("With precomputed=True, pass n_samples: the rows that the matrix is from.")
    return correlations.sample.sizes

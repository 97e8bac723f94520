"""Parallel analysis: how many factors stand out from those of random data."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from mvarray._options import MOST_REPEATS, check_choice, check_count, check_number
from mvarray._public import result_class
from mvarray._random import host_generator
from mvarray._types import Data, RandomState, Weights
from mvarray.data._checks.gaps import Missing, check_missing
from mvarray.decomposition._factors.adequacy import sample_sizes
from mvarray.decomposition._factors.correlations import correlations_of
from mvarray.decomposition._factors.criteria import least_squares
from mvarray.decomposition._factors.extraction import minimize
from mvarray.decomposition._factors.reference import Reference
from mvarray.decomposition._factors.subspace import Implicit, Subspace, is_wide
from mvarray.decomposition._sample import read_sample
from mvarray.linalg._matrices import identity
from mvarray.stats._estimates import Correlation
from mvarray_backends.arrays import Array, from_host, join, namespace, to_host
from mvarray_backends.portable.eigh import symmetric_eigvalsh

Counted: TypeAlias = Literal["components", "factors"]

_MOST_ITERATIONS = 100
_TOLERANCE = 1e-7
_TOLERANCE_OF_DRAWS = 1e-4  # far below the noise in their quantiles


@result_class
@dataclass(frozen=True, eq=False)
class ParallelAnalysisResult:
    """The result of ``parallel_analysis``.

    Attributes
    ----------
    n_factors : integer array of shape (...)
        How many leading eigenvalues exceed their thresholds.
    eigenvalues : array of shape (..., p)
        Of the correlation matrix, falling. For ``method="factors"`` it has communalities on its
        diagonal, and the last eigenvalues are negative.
    thresholds : array of shape (..., p)
        The quantile of each eigenvalue for independent columns.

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


def parallel_analysis(
    X: Data,
    *,
    n_draws: int = 100,
    quantile: float = 0.95,
    precomputed: bool = False,
    n_samples: int | None = None,
    sample_weight: Weights | None = None,
    random_state: RandomState = None,
    method: Counted = "components",
    missing: Missing = "raise",
    correlation: Correlation = "pearson",
) -> ParallelAnalysisResult:
    """Horn's count of factors: the leading eigenvalues that exceed those of random data.

    The random data have the size and the gaps of ``X``, and independent columns: normal ones for
    Pearson's correlations, and otherwise those of ``X``, each shuffled. Their correlations are
    pairwise, also under ``missing="ml"``.

    Parameters
    ----------
    X : array of shape (..., n, p), or (..., p, p) if ``precomputed``
        One observation a row. Also a frame, ``.npy`` files, a source of blocks or a Dask array.
    n_draws : int, default 100
        The number of random samples, at most 100,000.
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
    method : {"components", "factors"}, default "components"
        Compare the eigenvalues of the correlation matrix, or of that matrix with the communalities
        of one common factor on its diagonal, as psych's ``fa.parallel`` does. The first tends to
        miss factors that are correlated. The second needs three columns.
    missing : {"raise", "drop", "pairwise", "ml"}, default "raise"
        Refuse NaN, or use the complete rows, the observed pairs, or maximum likelihood.
    correlation : {"pearson", "spearman", "polychoric"}, default "pearson"
        The kind of correlation, as in ``correlation``.

    Returns
    -------
    ParallelAnalysisResult
        The count ``n_factors``, with the ``eigenvalues`` and their ``thresholds``.

    References
    ----------
    Horn, J. L. (1965). A rationale and test for the number of factors in factor analysis.
    Psychometrika 30, 179–185.

    Humphreys, L. G. and Montanelli, R. G. (1975). An investigation of the parallel analysis
    criterion for determining the number of common factors. Multivariate Behavioral Research 10,
    193–205.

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
    n_draws = check_count("n_draws", n_draws, most=MOST_REPEATS)
    quantile = check_number("quantile", quantile, most=1)
    is_reduced = check_choice("method", method, get_args(Counted)) == "factors"
    sample = read_sample(
        X,
        sample_weight,
        precomputed,
        n_samples,
        gaps=check_missing(missing, get_args(Missing)),
        correlation=correlation,
        standardize=True,
        indefinite="keep",  # as the random matrices are
    )
    rows, sizes = sample.rows, sample_sizes(sample, "parallel analysis")
    if is_reduced and rows.n_columns < 3:
        raise ValueError(
            f'method="factors" needs at least three variables, but X has {rows.n_columns}. '
            'Pass method="components".'
        )
    correlations = correlations_of(sample)
    R, seed = correlations.matrix, int(host_generator(random_state).integers(2**63))
    reference = Reference(rows, sizes, correlation, n_draws, seed, R)

    def thresholds_of(problem: int) -> np.ndarray:
        draws = reference.draws(problem)
        matrices = (_reduced(draw, _TOLERANCE_OF_DRAWS) for draw in draws) if is_reduced else draws
        values = to_host(join([symmetric_eigvalsh(part) for part in matrices], axis=0))
        return np.quantile(values if is_reduced else np.maximum(values, 0), quantile, axis=0)

    _, problems, which = np.unique(reference.kinds(), return_index=True, return_inverse=True)
    thresholds = np.stack([thresholds_of(problem) for problem in problems.tolist()])[which, ::-1]
    eigenvalues = correlations.eigenvalues[:, ::-1]
    if is_reduced:
        eigenvalues = to_host(symmetric_eigvalsh(_reduced(R, _TOLERANCE)))[:, ::-1]
    counts = np.cumprod((eigenvalues > thresholds) & (eigenvalues > 0), axis=1).sum(axis=1)
    return ParallelAnalysisResult(
        *(rows.restore(from_host(x, rows.like)) for x in (counts, eigenvalues, thresholds))
    )


def _reduced(R: Array, tol: float) -> Array:
    """``R`` (b, p, p) with the communalities of one factor, by least squares, on its diagonal."""
    xp = namespace(R)
    ones, zeros = xp.ones_like(R[:, 0, :]), xp.zeros_like(R[:, 0, :])
    S = Subspace(Implicit(R, False, ones, zeros, ones), 1, tol) if is_wide(R.shape[1], 1) else R
    # In noise the best factor is often one variable alone, whose eigenvalue of 1 would hide weak
    # common factors. This floor binds only if a variable has over half of the factor's variance.
    floor = xp.clip(1 - xp.linalg.vector_norm(R - identity(R), axis=2), min=0.0)
    found = minimize(least_squares, S, 1, ones, floor, _MOST_ITERATIONS, tol)
    return R - found.uniquenesses[:, :, None] * identity(R)

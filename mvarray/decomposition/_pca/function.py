"""``pca``: check the options, pick a solver, and repeat it with more care if rounding shows."""

import math
from typing import Literal

import numpy as np

from mvarray._random import host_generator
from mvarray._types import Data, Device, RandomState, Weights
from mvarray.data._checks.gaps import Missing
from mvarray.data._rows.array import sparse_block
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.decomposition._pca import solvers
from mvarray.decomposition._pca.assembly import assemble
from mvarray.decomposition._pca.effective_rows import (
    effective_rows_of_data,
    effective_rows_of_matrix,
)
from mvarray.decomposition._pca.few import by_lanczos, has_dear_passes
from mvarray.decomposition._pca.incomplete import check_likelihood_is_bounded, nearest_spectrum
from mvarray.decomposition._pca.plan import NComponents, Plan, Solver, make_plan
from mvarray.decomposition._pca.result import PCAResult
from mvarray.decomposition._pca.room import check_room
from mvarray.decomposition._pca.selection import count_for_share
from mvarray.decomposition._sample import Sample, read_sample, with_covariances
from mvarray.stats._moments import MOST_PRECISE_COLUMNS
from mvarray.stats._scaling import Scaling, check_no_constant_column
from mvarray_backends.arrays import DType, epsilon, to_host, widest_float
from mvarray_backends.sparse.centered import has_few_pairs
from mvarray_backends.sparse.csr import Csr

# Variances of columns that differ by less than this factor cannot drown each other.
_UNLIKE_VARIANCES = 1e4
_WITHOUT_MATRIX = 'Only rows with gaps need it: use fewer columns, or pass missing="drop".'


def pca(
    X: Data,
    n_components: NComponents = None,
    *,
    standardize: bool = False,
    precomputed: bool = False,
    n_samples: int | None = None,
    sample_weight: Weights | None = None,
    whiten: bool = False,
    svd_solver: Solver = "auto",
    iterated_power: int | Literal["auto"] = "auto",
    n_oversamples: int = 10,
    random_state: RandomState = None,
    device: Device | None = None,
    missing: Missing = "raise",
) -> PCAResult:
    """Principal components of the covariance or correlation matrix.

    Parameters
    ----------
    X : array of shape (..., n, p), or (..., p, p) if ``precomputed``
        One observation a row. Also a frame, ``.npy`` files, a source of blocks, a Dask array, or
        a SciPy sparse matrix, which is centred without being made dense.
    n_components : int, float or "mle", optional
        A count from 0; a share of the variance between 0 and 1, for the fewest components that
        reach it; or Minka's choice, which needs n ≥ p. The default is all min(n, p).
    standardize : bool, default False
        Analyse the correlation matrix.
    precomputed : bool, default False
        ``X`` is a covariance or correlation matrix.
    n_samples : int, optional
        The number of rows behind a precomputed matrix. ``"mle"`` needs it.
    sample_weight : array of shape (n,) or (..., n), optional
        How many times each row counts. Their sum takes the place of n.
    whiten : bool, default False
        Have ``transform`` give scores of variance 1.
    svd_solver : {"auto", "covariance_eigh", "full", "gram", "randomized"}, default "auto"
        The eigenpairs of the p×p matrix; the SVD of the data; the eigenpairs of the n×n inner
        products; or subspace iteration, which is approximate and needs a count. ``"auto"``
        chooses by shape among the exact three and Lanczos iteration, which runs to convergence.
        ``"arpack"`` is accepted as such a choice. A precomputed matrix takes ``"auto"`` or
        ``"covariance_eigh"``.
    iterated_power : int or "auto", default "auto"
        The iterations of ``"randomized"``: by default 7, or 4 if k is at least min(n, p) / 10.
    n_oversamples : int, default 10
        The directions that ``"randomized"`` follows beyond the k that are wanted.
    random_state : int, Generator or RandomState, optional
        The seed of ``"randomized"``.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    missing : {"raise", "drop", "pairwise", "ml"}, default "raise"
        What NaN in rows means: an error; that the row is left out; or that the matrix comes from
        the observed pairs, or from all observed values by maximum likelihood, which needs n > p.
        These two solve that matrix whatever ``svd_solver`` says. It governs new rows as well.

    Returns
    -------
    PCAResult
        The k components with their variances, and methods that score rows.

    References
    ----------
    Halko, N., Martinsson, P.-G. and Tropp, J. A. (2011). Finding structure with randomness:
    probabilistic algorithms for constructing approximate matrix decompositions. SIAM Review 53,
    217–288.

    Minka, T. P. (2000). Automatic choice of dimensionality for PCA. Advances in Neural Information
    Processing Systems 13, 598–604.

    Tipping, M. E. and Bishop, C. M. (1999). Probabilistic principal component analysis. Journal of
    the Royal Statistical Society, Series B 61, 611–622.

    Examples
    --------
    >>> import mvarray
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris().data
    >>> result = mvarray.pca(X, 2)
    >>> result.explained_variance_ratio.round(3).tolist()
    [0.925, 0.053]
    >>> int(mvarray.pca(X, 0.99, standardize=True).n_components)
    3
    """
    plan = make_plan(
        n_components,
        standardize,
        whiten,
        svd_solver,
        iterated_power,
        n_oversamples,
        random_state,
        missing,
    )
    if precomputed:
        rows = as_rows(X, device=device)
    else:
        rows = as_rows(X, sample_weight, device=device, sparse=True, gaps=plan.gaps)
    return rows.to_home(fit(rows, sample_weight, precomputed, n_samples, plan)[0])


def fit(
    rows: Rows,
    sample_weight: Weights | None,
    precomputed: bool,
    n_samples: int | None,
    plan: Plan,
    first_solver: str | None = None,
) -> tuple[PCAResult, Sample]:
    """``first_solver`` takes the place of the choice by shape, and may still give way."""
    if precomputed or rows.has_gaps:
        sample = _read_matrix(rows, sample_weight, precomputed, n_samples, plan)
        return fit_to_moments(sample, plan), sample

    solver, wide = first_solver or _choose_solver(rows, plan), widest_float(rows.like)
    check_room(solver, rows, plan)
    # The last components are the ones that rounding reaches, so a fit of all starts wide.
    precise = (
        plan.n_components in (None, "mle")
        or min(rows.n_rows, rows.n_columns) <= MOST_PRECISE_COLUMNS
        or (solver == "lanczos" and sparse_block(rows) is not None)
    )
    by_matrix = solver in ("full", "randomized", "lanczos") and solvers.prefers_matrix(rows)
    if by_matrix and (solver == "full" or rows.like.dtype == wide):
        precise = True
    diagonal = solver != "covariance_eigh" and not (by_matrix and precise)
    sample = read_sample(
        rows, None, False, n_samples, diagonal=diagonal, precise=precise or diagonal
    )
    if plan.standardize:
        check_no_constant_column(sample.moments, rows)
    effective_rows = effective_rows_of_data(sample)
    count = _count_to_solve(rows, effective_rows, plan.n_components)
    if solver == "gram" and count > rows.n_rows:  # weights can stand for more rows than there are
        check_room(solver := "full", rows, plan)

    fallback = _direct_solver(rows)
    while True:
        scaling, dtype = sample.scaling(plan.standardize), wide if precise else rows.like.dtype
        spectrum = _solve(solver, rows, scaling, count, dtype, plan, by_matrix)
        if spectrum is None:
            check_room(solver := fallback, rows, plan, 'Pass svd_solver="randomized".')
            if diagonal and solver == "covariance_eigh":
                sample, diagonal = with_covariances(sample, precise=precise), False
            continue
        if solver == "full" or not _lost_in_rounding(spectrum, scaling, sample, plan, rows.n_rows):
            break
        if dtype != wide:
            precise = True
            if by_matrix or not diagonal:
                sample = with_covariances(sample, precise=True)
        elif dtype == rows.like.dtype and plan.solver == "auto" and solver != "lanczos":
            solver, fallback = "lanczos" if sparse_block(rows) else "full", "full"
        else:
            break
    return assemble(sample, scaling, spectrum, effective_rows, plan), sample


def _read_matrix(
    rows: Rows, sample_weight: Weights | None, precomputed: bool, n_samples: int | None, plan: Plan
) -> Sample:
    """A given matrix, or one that is estimated from rows with gaps."""
    if precomputed and plan.solver not in ("auto", "covariance_eigh"):
        raise ValueError(
            f"svd_solver={plan.solver!r} needs rows of data. With precomputed=True, omit it."
        )
    if precomputed and rows.n_rows == rows.n_columns:
        check_room("covariance_eigh", rows, plan, "Pass the rows of data instead.")
    if not precomputed:
        check_room("covariance_eigh", rows, plan, _WITHOUT_MATRIX)
        if plan.gaps.missing == "ml":
            check_likelihood_is_bounded(rows)
    sample = read_sample(
        rows,
        sample_weight if precomputed else None,
        precomputed,
        n_samples,
        gaps=plan.gaps,
        standardize=plan.standardize,
        indefinite="keep any estimate",  # few rows leave the leading components sound
    )
    if plan.standardize:
        check_no_constant_column(sample.moments, sample.rows)
    return sample


def fit_to_moments(sample: Sample, plan: Plan, *, is_last: bool = True) -> PCAResult:
    """For a covariance matrix whose rows cannot be read again."""
    scaling, effective_rows = sample.scaling(plan.standardize), effective_rows_of_matrix(sample)
    if not is_last and isinstance(plan.n_components, int):
        count = max(1, plan.n_components)  # the rows that give it rank may be yet to come
    else:
        count = _count_to_solve(sample.rows, effective_rows, plan.n_components)
    if sample.is_indefinite:
        spectrum, doubt = nearest_spectrum(sample.rows, scaling, count)
        return assemble(sample, scaling, spectrum, effective_rows, plan, doubt)
    spectrum = solvers.by_covariance(scaling, count, scaling.factor.dtype)
    columns = to_host(scaling.variances)
    unlike = (columns > 0) & (_UNLIKE_VARIANCES * columns < columns.max(axis=1, keepdims=True))
    if unlike.any() and _lost_in_rounding(spectrum, scaling, sample, plan, effective_rows):
        spectrum = solvers.by_square_root(scaling, count)
    return assemble(sample, scaling, spectrum, effective_rows, plan)


def _choose_solver(rows: Rows, plan: Plan) -> str:
    if plan.solver not in ("auto", "arpack"):
        return plan.solver
    k, smaller = plan.n_components, min(rows.n_rows, rows.n_columns)
    if not isinstance(k, int):
        return _direct_solver(rows)
    # Beyond these sizes, forming the matrix costs more than the passes of an iteration.
    if block := sparse_block(rows):
        is_large = smaller > max(400, 10 * k) or _has_dear_matrix(block.values.matrix, k)
    else:
        # The p×p matrix has a further use, in partial_fit.
        least = 1000 if rows.n_rows >= rows.n_columns or has_dear_passes(rows) else 0
        is_large = plan.solver == "auto" and smaller > max(least, 40 * (k + 10))
    return "lanczos" if is_large else _direct_solver(rows)


def _has_dear_matrix(matrix: Csr, k: int) -> bool:
    """Whether many sparse rows would be multiplied as dense tiles, which are mostly zeros."""
    n, p = matrix.shape
    is_long = n >= 20 * p and p > max(150, 30 * k)
    return is_long and 4 * matrix.nnz <= n * p and not has_few_pairs(matrix)


def _direct_solver(rows: Rows) -> str:
    if rows.n_rows >= rows.n_columns:
        return "covariance_eigh"
    return "gram" if solvers.gram_fits(rows) else "full"


def _count_to_solve(rows: Rows, effective_rows: np.ndarray, n_components: NComponents) -> int:
    n, p = int(effective_rows.max()), rows.n_columns
    if not isinstance(n_components, int):
        return min(n, p)
    n = max(n, rows.n_rows)
    if n_components > min(n, p):
        raise ValueError(
            f"n_components={n_components} must be between 0 and min(n_samples, n_features)="
            f"{min(n, p)} with svd_solver='full' or any other: with n_features={p}, the rank can "
            f"be no more. Ask for at most {min(n, p)}."
        )
    return max(1, n_components)  # a model with none still takes its rounding error from the first


def _solve(
    solver: str, rows: Rows, scaling: Scaling, count: int, dtype: DType, plan: Plan, by_matrix: bool
) -> solvers.Spectrum | None:
    if solver == "lanczos":
        return by_lanczos(rows, scaling, count, dtype)
    if solver == "covariance_eigh":
        return solvers.by_covariance(scaling, count, dtype)
    if solver == "gram":
        return solvers.by_gram(rows, scaling, count, dtype)
    if solver == "full":
        if by_matrix and solvers.survives_squaring(scaling, rows.like):
            return solvers.by_square_root(scaling, count)
        return solvers.by_svd(rows, scaling, count)
    shape = (rows.n_columns, min(rows.n_columns, count + plan.n_oversamples))
    start = host_generator(plan.random_state).standard_normal(shape)
    usual = 7 if 10 * count < min(rows.n_rows, rows.n_columns) else 4
    n_iterations = usual if plan.n_iterations is None else plan.n_iterations
    return solvers.by_random_subspace(rows, scaling, count, dtype, start, n_iterations)


def _lost_in_rounding(
    spectrum: solvers.Spectrum,
    scaling: Scaling,
    sample: Sample,
    plan: Plan,
    n_rows: int | np.ndarray,
) -> bool:
    """Whether a kept variance, or what they leave over, may have under half its digits right."""
    variances, eps = to_host(spectrum.variances), epsilon(sample.rows.like)
    enough = variances[:, 0] * (spectrum.error / math.sqrt(eps))
    if variances.shape[1] == sample.rows.n_columns and (variances[:, -1] > enough).all():
        return False
    columns = to_host(scaling.variances)
    total = columns.sum(axis=1, keepdims=True)
    if (np.minimum(variances[:, -1], total[:, 0] - variances.sum(axis=1)) > enough).all():
        return False
    ratios = variances / np.where(total > 0, total, 1)
    counts = np.full(len(ratios), ratios.shape[1])
    if isinstance(plan.n_components, float):
        counts = count_for_share(ratios, plan.n_components, eps)
    # Centring and constant columns make some variances 0 for certain.
    rank = np.minimum((columns > 0).sum(axis=1), n_rows - 1)
    kept = np.arange(ratios.shape[1]) < np.minimum(counts, rank)[:, None]
    left_over = np.where(counts < rank, 1 - np.sum(ratios * kept, axis=1), 1)
    least = np.minimum(np.where(kept, ratios, 1).min(axis=1), left_over)
    return bool((least * math.sqrt(eps) < spectrum.error * ratios[:, 0]).any())

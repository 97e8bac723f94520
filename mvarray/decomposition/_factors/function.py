"""``factor_analysis``: check the options, extract, rotate and test."""

from typing import Literal

from mvarray._options import check_count
from mvarray._reporting import name_problems, warn_convergence
from mvarray._types import Data, Device, Weights
from mvarray.data._checks.gaps import Missing
from mvarray.decomposition._factors import criteria, extraction
from mvarray.decomposition._factors.assembly import assemble
from mvarray.decomposition._factors.correlations import Correlations
from mvarray.decomposition._factors.full_information import full_information
from mvarray.decomposition._factors.plan import Method, Plan, too_many_factors
from mvarray.decomposition._factors.restarts import best_of_restarts
from mvarray.decomposition._factors.result import FactorAnalysisResult
from mvarray.decomposition._factors.subspace import Subspace, are_comparable
from mvarray.decomposition._factors.wide import (
    WideCorrelations,
    correlations_for_factors,
    made_definite,
    read_for_factors,
    unexplained_by_others,
)
from mvarray.decomposition._rotation.function import Rotation
from mvarray.linalg._matrices import outer
from mvarray.stats._estimates import Correlation
from mvarray_backends.arrays import Array, epsilon, namespace, to_host


def factor_analysis(
    X: Data,
    n_factors: int,
    *,
    method: Method = "ml",
    rotation: Rotation | None = None,
    normalize: bool | None = None,
    standardize: bool = False,
    correction: float = 1,
    precomputed: bool = False,
    n_samples: int | None = None,
    sample_weight: Weights | None = None,
    min_uniqueness: float | None = None,
    max_iter: int = 1000,
    tol: float = 1e-7,
    device: Device | None = None,
    missing: Missing = "raise",
    correlation: Correlation = "pearson",
    n_init: int | Literal["auto"] = "auto",
) -> FactorAnalysisResult:
    """Fit Σ = L Lᵀ + Ψ, with ``n_factors`` columns in L and Ψ diagonal.

    Maximum likelihood needs data of full rank. A constant column is an error.

    Parameters
    ----------
    X : array of shape (..., n, p), or (..., p, p) if ``precomputed``
        One observation a row. Also a frame, ``.npy`` files, a source of blocks or a Dask array.
    n_factors : int
        The count m, or 0 for independent variables. Except for ``"principal"``, it must not leave
        negative degrees of freedom.
    method : {"ml", "minres", "iterated", "principal"}, default "ml"
        Maximum likelihood; least squares off the diagonal; iterated principal factors; or the
        leading principal components.
    rotation : {"varimax", "quartimax", "equamax", "promax", "oblimin"}, optional
        A method of ``rotate``. The default leaves the factors unrotated.
    normalize : bool, optional
        Kaiser's normalisation while rotating. The default is True for varimax and promax alone.
    standardize : bool, default False
        Analyse the correlation matrix, as R does.
    correction : float, default 1
        The covariance matrix of data divides by n minus this, which is from 0 to 1.
    precomputed : bool, default False
        ``X`` is a covariance or correlation matrix.
    n_samples : int, optional
        The number of rows behind a precomputed matrix. The χ² test needs it.
    sample_weight : array of shape (n,) or (..., n), optional
        How many times each row counts. Their sum takes the place of n.
    min_uniqueness : float, optional
        The floor of a uniqueness, as a share of its variable's variance, above 0 and at most 0.5.
        The default is 1e-6, or 1e-3 on a device without float64. R's is 0.005.
    max_iter : int, default 1000
        The most iterations of the extraction.
    tol : float, default 1e-7
        The relative size of the gradient at which to stop, or for ``"iterated"`` that of the
        change in the communalities.
    device : str or device, optional
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.
    missing : {"raise", "drop", "pairwise", "ml"}, default "raise"
        Refuse gaps; fit the complete rows; fit the matrix of observed pairs; or use all observed
        values by maximum likelihood, which with ``method="ml"`` is that of the factor model itself.
    correlation : {"pearson", "spearman", "polychoric"}, default "pearson"
        Of the values, of their ranks, or of the normal variables behind ordinal items. The last two
        imply ``standardize=True``, and exclude ``missing="ml"``.
    n_init : int or "auto", default "auto"
        The number of starts of ``"ml"`` and ``"minres"``, which are the same on every call.
        ``"auto"`` makes more than one only if the first fit may be a local optimum.

    Returns
    -------
    FactorAnalysisResult
        The loadings, uniquenesses and test of fit, and methods that score rows.

    References
    ----------
    Jöreskog, K. G. (1967). Some contributions to maximum likelihood factor analysis. Psychometrika
    32, 443–482.

    Harman, H. H. and Jones, W. H. (1966). Factor analysis by minimizing residuals (minres).
    Psychometrika 31, 351–368.

    Bartlett, M. S. (1950). Tests of significance in factor analysis. British Journal of Psychology,
    Statistical Section 3, 77–85.

    Examples
    --------
    >>> import mvarray
    >>> R = [[1.0, 0.72, 0.63], [0.72, 1.0, 0.56], [0.63, 0.56, 1.0]]
    >>> result = mvarray.factor_analysis(R, 1, precomputed=True)
    >>> result.loadings.round(2).tolist()
    [[0.9], [0.8], [0.7]]
    >>> result.uniquenesses.round(2).tolist()
    [0.19, 0.36, 0.51]
    """
    m = check_count("n_factors", n_factors, least=0)
    extracting = min_uniqueness, max_iter, tol, missing, correlation, n_init
    plan = Plan(method, rotation, normalize, standardize, correction, *extracting)
    sample = read_for_factors(X, sample_weight, precomputed, n_samples, m, plan, device)
    p = sample.rows.n_columns
    if m > p and method == "principal":
        raise ValueError(f"n_factors={m} must be at most the number of variables, {p}.")
    if message := too_many_factors("n_factors", m, p, method):
        raise ValueError(message)
    return sample.rows.to_home(fit(correlations_for_factors(sample, m), m, plan, any_rank=False))


def fit(
    correlations: Correlations | WideCorrelations,
    m: int,
    plan: Plan,
    start: Array | None = None,
    *,
    any_rank: bool,
) -> FactorAnalysisResult:
    """``start`` (b, p) holds the first uniquenesses, as shares of the variances."""
    sample, given = correlations.sample, correlations
    uses_rows = plan.method == plan.missing == "ml" and sample.is_estimated
    if plan.method == "ml":
        correlations = made_definite(given, m)
        if not (any_rank or uses_rows or m == 0):
            correlations.check_full_rank('method="ml"', ', or use method="minres"')
    if start is None and plan.method != "principal" and m > 0:
        start = unexplained_by_others(given)  # smoothing would leave them all near 0
        start = start if plan.method == "iterated" else start * (1 - m / (2 * start.shape[1]))
    least = float(plan.min_uniqueness or (1e-6 if epsilon(sample.moments.offset) < 1e-10 else 1e-3))

    found, heywood = _extract(correlations, m, plan, start, least)
    observed = None
    if uses_rows:
        observed = full_information(correlations, found, least, plan)
        correlations, found = observed.correlations, observed.found
        heywood = found.uniquenesses <= least
    if not (done := to_host(found.converged)).all():
        warn_convergence(
            f"The factors did not converge in {plan.max_iter} iterations"
            f"{name_problems(~done, sample.rows.batch_shape)}. Raise max_iter, or fit fewer."
        )
    return assemble(correlations, found, heywood, least, plan, observed)


def _extract(
    correlations: Correlations | WideCorrelations,
    m: int,
    plan: Plan,
    start: Array,
    least: float,
) -> tuple[extraction.Extraction, Array]:
    """The factors of the standardised variables, and which uniquenesses are at their floor."""
    sample, like = correlations.sample, correlations.sample.moments.offset
    xp = namespace(like)
    if m == 0:
        return extraction.independence(like), xp.zeros_like(like, dtype=xp.bool)
    # The likelihood does not depend on the units, so it is maximised in the best ones.
    as_correlations = plan.in_standard_units or plan.method == "ml"
    variances = xp.ones_like(like) if as_correlations else sample.scaling(False).variances
    deviations, floor = xp.sqrt(variances), least * variances
    S: Array | Subspace
    if isinstance(correlations, WideCorrelations):
        matrix = correlations.matrix.scaled(deviations)
        S = Subspace(matrix, m, float(plan.tol)) if are_comparable(variances) else matrix.to_solve()
    else:
        S = correlations.matrix * outer(deviations)

    if plan.method == "principal":
        found = extraction.principal(S, m)
    else:
        start = xp.where(sample.moments.variances_in_units > 0, start, 1.0)
        start = xp.clip(start, min=least, max=1.0) * extraction.diagonal_of(S)
        problem = (S, m, start, floor, plan.max_iter, float(plan.tol))
        if plan.method == "iterated":
            found = extraction.iterated(*problem)
        else:
            found = extraction.minimize(criteria.CRITERIA[plan.method], *problem)
            found = best_of_restarts(correlations, S, found, floor, plan)

    divisor = xp.where(variances > 0, variances, 1.0)
    return found._replace(
        loadings=found.loadings / xp.sqrt(divisor)[:, :, None],
        uniquenesses=found.uniquenesses / divisor,
    ), found.uniquenesses <= floor

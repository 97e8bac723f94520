"""``factor_analysis``: check the options, extract, rotate and test."""

from typing import Any

from mvarray._options import check_count
from mvarray._reporting import name_problems, warn_convergence
from mvarray.decomposition._factors import criteria, extraction
from mvarray.decomposition._factors.assembly import assemble
from mvarray.decomposition._factors.correlations import Correlations, correlations_of
from mvarray.decomposition._factors.plan import Plan, describe_excess
from mvarray.decomposition._factors.result import FactorAnalysisResult
from mvarray.decomposition._sample import read_sample
from mvarray_backends.arrays import Array, epsilon, from_host, namespace, to_host


def factor_analysis(
    X: Any,
    n_factors: int,
    *,
    method: str = "ml",
    rotation: str | None = None,
    normalize: bool | None = None,
    standardize: bool = False,
    correction: float = 1,
    precomputed: bool = False,
    n_samples: int | None = None,
    sample_weight: Any = None,
    min_uniqueness: float | None = None,
    max_iter: int = 1000,
    tol: float = 1e-7,
    device: Any = None,
) -> FactorAnalysisResult:
    """Fit Σ = L Lᵀ + Ψ, with ``n_factors`` columns in L and Ψ diagonal.

    Parameters
    ----------
    X : array of shape (..., n, p), or (..., p, p) if ``precomputed``
    n_factors : int
    method : "ml", "minres", "iterated" or "principal"
        Maximum likelihood; least squares off the diagonal; iterated principal factors; or the
        leading principal components.
    rotation, normalize
        None or a method of ``rotate``, and its choice of Kaiser's normalisation.
    standardize : bool
        Analyse the correlation matrix, as R does.
    correction : float
        The covariance matrix of data divides by n minus this.
    precomputed : bool
        ``X`` is a covariance or correlation matrix. The χ² test then needs ``n_samples``.
    sample_weight : array of shape (n,) or (..., n)
        How many times each row counts.
    min_uniqueness : float
        The floor of a uniqueness, as a share of its variable's variance. The default is 1e-6, or
        1e-3 on a device without float64. R's is 0.005.
    max_iter, tol
        The most iterations, and the relative size of the gradient (for "iterated", of the change
        in the communalities) at which to stop.
    device : str or device
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.

    Returns
    -------
    FactorAnalysisResult
        With ``loadings`` (..., p, m), and ``communalities``, ``uniquenesses`` and ``heywood``
        (..., p).
    """
    m = check_count("n_factors", n_factors)
    plan = Plan(method, rotation, normalize, standardize, correction, min_uniqueness, max_iter, tol)
    sample = read_sample(X, sample_weight, precomputed, n_samples, device)
    p = sample.rows.n_columns
    if m > p and method == "principal":
        raise ValueError(f"n_factors={m} must be at most the number of variables, {p}.")
    if excess := describe_excess("n_factors", m, p, method):
        raise ValueError(excess)
    correlations = correlations_of(sample)
    if method == "ml":
        correlations.check_full_rank('method="ml"', ', or use method="minres"')
    return sample.rows.to_home(fit(correlations, m, plan))


def fit(
    correlations: Correlations, m: int, plan: Plan, start: Array | None = None
) -> FactorAnalysisResult:
    """``start`` (b, p) holds the first uniquenesses, as shares of the variances."""
    R, sample = correlations.matrix, correlations.sample
    xp, p = namespace(R), R.shape[1]
    # The likelihood does not depend on the units, so it is maximised in the best ones.
    as_correlations = plan.standardize or plan.method == "ml"
    variances = xp.ones_like(R[:, 0, :]) if as_correlations else sample.scaling(False).variances
    deviations = xp.sqrt(variances)
    S = R * (deviations[:, :, None] * deviations[:, None, :])
    least = float(plan.min_uniqueness or (1e-6 if epsilon(R) < 1e-10 else 1e-3))

    if plan.method == "principal":
        found = extraction.principal(S, m)
    else:
        if start is None:
            start = _unexplained_by_others(correlations)
            start = start if plan.method == "iterated" else start * (1 - m / (2 * p))
        start = xp.where(sample.moments.variances_in_units > 0, start, 1.0)
        start = xp.clip(start, min=least, max=1.0) * xp.linalg.diagonal(S)
        problem = (S, m, start, least * variances, plan.max_iter, float(plan.tol))
        if plan.method == "iterated":
            found = extraction.iterated(*problem)
        else:
            criterion = criteria.likelihood if plan.method == "ml" else criteria.least_squares
            found = extraction.minimize(criterion, *problem)
    if not (done := to_host(found.converged)).all():
        warn_convergence(
            f"The factors did not converge in {plan.max_iter} iterations"
            f"{name_problems(~done, sample.rows.batch_shape)}. Raise max_iter, or fit fewer."
        )

    heywood = found.uniquenesses <= least * variances
    divisor = xp.where(variances > 0, variances, 1.0)
    found = found._replace(
        loadings=found.loadings / xp.sqrt(divisor)[:, :, None],
        uniquenesses=found.uniquenesses / divisor,
    )
    return assemble(correlations, found, heywood, least, plan)


def _unexplained_by_others(correlations: Correlations) -> Array:
    """One minus each squared multiple correlation (b, p), or a half where they are all 1."""
    R = correlations.matrix
    xp = namespace(R)
    singular = from_host(correlations.singular[:, None], R)
    return 1 / xp.where(singular, 2.0, xp.linalg.diagonal(correlations.inverse()))

"""From factors of the standardised variables to the result, in the units asked for."""

import math
from functools import partial

import numpy as np

from mvarray._batches import restore_batch, select
from mvarray._reporting import warn
from mvarray.data._checks.memory import TooLargeError
from mvarray.decomposition._factors.correlations import Correlations, chi2_test
from mvarray.decomposition._factors.extraction import Extraction
from mvarray.decomposition._factors.full_information import FullInformation
from mvarray.decomposition._factors.goodness import likelihood_value, misfits_of
from mvarray.decomposition._factors.plan import Plan, degrees_of_freedom
from mvarray.decomposition._factors.result import FactorAnalysisResult
from mvarray.decomposition._factors.subspace import Implicit
from mvarray.decomposition._factors.wide import WideCorrelations, made_definite
from mvarray.decomposition._latent import latent_model
from mvarray.decomposition._rotation.function import factor_variances, find_rotation
from mvarray.linalg._matrices import identity, outer
from mvarray.linalg._symmetry import rounding_allowance
from mvarray.stats._output import finite_like_input, like_input
from mvarray_backends import scope
from mvarray_backends.arrays import Array, DType, cast, epsilon, from_host, namespace, to_host
from mvarray_backends.portable.cholesky import cholesky_with_inverse

# In some direction, an estimated matrix that has less than this of the uniquenesses is too thin.
_LEAST_NOISE_SHARE = 0.1


def assemble(
    correlations: Correlations | WideCorrelations,
    found: Extraction,
    heywood: Array,
    floor: float,
    plan: Plan,
    observed: FullInformation | None,
) -> FactorAnalysisResult:
    R, sample, L = correlations.matrix, correlations.sample, found.loadings
    xp, rows, (_, p, m) = namespace(L), sample.rows, L.shape
    if m == 0:  # a factor with no loadings changes nothing, and is cut from the result
        L = xp.zeros_like(found.uniquenesses)[:, :, None]
    # A constant column has no loadings, and the lowest floor of the others as its uniqueness.
    uncorrected = sample.scaling(standardize=True).divisor
    varies = sample.moments.variances_in_units > 0
    smallest = xp.min(xp.where(varies, uncorrected, xp.inf), axis=1, keepdims=True)
    uncorrected = xp.where(varies, uncorrected, math.sqrt(floor) * smallest)
    L, heywood = xp.where(varies[:, :, None], L, 0.0), heywood | ~varies
    deviations = uncorrected * xp.sqrt(sample.correction_factor(plan.correction))
    units = xp.ones_like(deviations) if plan.in_standard_units else deviations
    relative = units / xp.max(units, axis=1, keepdims=True)

    rotation, correlation, rotation_converged = find_rotation(
        L * relative[:, :, None], rows, plan.rotation, plan.normalize
    )
    rotated = L @ rotation
    shares = factor_variances(rotated * relative[:, :, None], correlation)
    shares = shares[:, :m] / xp.sum(relative**2, axis=1, keepdims=True)
    residuals = partial(
        _residuals, R, L, found.uniquenesses, units, rows.like.dtype, rows.batch_shape
    )
    with np.errstate(over="ignore"):
        total = xp.sum(units**2, axis=1, keepdims=True)
        finite_like_input(total, rows, "variances")

    # With Ψ^-½ L = U s Vᵀ, both kinds of scores and the density have closed forms.
    noise = xp.sqrt(xp.clip(found.uniquenesses, min=floor))
    U, s, Vt = xp.linalg.svd(L / noise[:, :, None], full_matrices=False)
    nonzero = s > math.sqrt(epsilon(s)) * s[:, :1]
    bartlett = (U * xp.where(nonzero, 1 / xp.where(nonzero, s, 1.0), 0.0)[:, None, :]) @ Vt
    # Σ⁻¹L exists for any S, and at the maximum of the likelihood it equals S⁻¹L.
    regression = (U * xp.where(nonzero, s / (1 + s * s), 0.0)[:, None, :]) @ Vt / noise[:, :, None]
    if plan.method != "ml":
        regression = _regression_weights(correlations, L, noise, regression)
    regression, bartlett = (
        xp.where(varies[:, :, None], weights, 0.0) @ rotation @ correlation / deviations[:, :, None]
        for weights in (regression, bartlett / noise[:, :, None])
    )
    model = latent_model(
        rows,
        sample.moments,
        noise * deviations,
        U.mT,
        xp.sqrt(1 + s * s),
        xp.ones_like(s[:, :1]),
        plan.missing,
    )

    dof, history = degrees_of_freedom(p, m), None
    if observed is not None:
        history = like_input(observed.history, rows)
    elif plan.method == "ml" and found.history is not None:
        volume = xp.sum(xp.log(uncorrected), axis=1, keepdims=True)
        history = like_input(-(found.history + p * math.log(math.tau)) / 2 - volume, rows)
    chi2, p_value, statistics = None, None, None
    if dof > 0 or (dof == 0 and plan.method == "ml"):
        statistics = _statistics(correlations, found, (noise, U, s), varies, plan, observed)
    if statistics is not None and plan.method == "ml":
        chi2, p_value = chi2_test(statistics[:, 0], dof, sample)

    return FactorAnalysisResult(
        loadings=like_input(rotated[:, :, :m] * units[:, :, None], rows),
        communalities=like_input(xp.sum(L * L, axis=2) * units**2, rows),
        uniquenesses=like_input(found.uniquenesses * units**2, rows),
        factor_correlation=like_input(correlation[:, :m, :m], rows),
        heywood=rows.restore(heywood),
        chi2=chi2,
        dof=dof,
        p_value=p_value,
        explained_variance=like_input(shares * total, rows),
        explained_variance_ratio=like_input(shares, rows),
        residuals=residuals if isinstance(R, Implicit) else residuals(),
        mean=model.mean,
        scale=like_input(deviations / units, rows),
        n_samples=sample.n_samples(),
        n_iter=rows.restore(found.n_iter),
        converged=rows.restore(found.converged & rotation_converged),
        history=history,
        feature_names=rows.column_names,
        method=plan.method,
        rotation=plan.rotation,
        standardize=plan.in_standard_units,
        _regression_weights=like_input(regression[:, :, :m], rows),
        _bartlett_weights=like_input(bartlett[:, :, :m], rows),
        _model=model,
        correlation=plan.correlation,
        _statistics=None if statistics is None else rows.restore(from_host(statistics, rows.like)),
    )


def _regression_weights(
    correlations: Correlations | WideCorrelations, L: Array, noise: Array, by_model: Array
) -> Array:
    """R⁻¹L, unless R is not the rows' own and its inverse would blow their scores up."""
    R, sample, weights = correlations.matrix, correlations.sample, correlations.solve(L)
    if not (sample.is_estimated or sample.is_indefinite):
        return weights
    R = R.formed() if isinstance(R, Implicit) else R
    if sample.is_estimated:
        margin = _LEAST_NOISE_SHARE * noise[:, :, None] ** 2
    else:
        margin = -R.shape[1] * rounding_allowance(sample.rows.like)
    return select(cholesky_with_inverse(R - margin * identity(R))[2], weights, by_model)


def _statistics(
    correlations: Correlations | WideCorrelations,
    found: Extraction,
    whitened: tuple[Array, Array, Array],
    varies: Array,
    plan: Plan,
    observed: FullInformation | None,
) -> np.ndarray | None:
    """The χ² (b, 2) of the factors and of independence, unless no problem has them."""
    xp, sample, (_, p, m) = namespace(varies), correlations.sample, found.loadings.shape
    if sample.sizes is None:
        return None
    if observed is not None:
        factors = np.where(to_host(varies).all(axis=1), observed.misfits.factors, np.nan)
        misfits = observed.misfits._replace(factors=factors)
    elif (correlations := made_definite(correlations, m)).singular.all():
        return None
    elif plan.method == "ml" and found.history is not None:
        values = xp.where(xp.all(varies, axis=1), found.history[:, -1], math.nan)
        misfits = misfits_of(correlations, values)
    else:
        misfits = misfits_of(correlations, likelihood_value(correlations.matrix, *whitened))
    sample.warn_if_shares("the test and the indices of fit")
    statistics = misfits.statistics(sample.sizes, p, m)
    return None if np.isnan(statistics[:, 0]).all() else statistics


def _residuals(
    R: Array | Implicit,
    L: Array,
    uniquenesses: Array,
    units: Array,
    dtype: DType,
    batch_shape: tuple[int, ...],
) -> Array | None:
    with scope.around(L):  # this can run after the fit has returned
        if isinstance(R, Implicit):
            try:
                R.check_room("The residuals'", 4, "So residuals is None. Nothing else needs it.")
            except TooLargeError as error:  # saving, comparing and moving the result read it too
                warn(str(error))
                return None
            R = R.formed()
        residual = R - L @ L.mT - uniquenesses[:, :, None] * identity(R)
        return restore_batch(cast(residual * outer(units), dtype), batch_shape)

"""``pca``: check the options, pick a solver, and repeat it with more care if rounding shows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._options import check_choice, check_count, check_flag
from mvarray._random import host_generator
from mvarray._types import RandomState
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.decomposition._pca import solvers
from mvarray.decomposition._pca.assembly import assemble
from mvarray.decomposition._pca.extent import extent_of_moments, extent_of_rows
from mvarray.decomposition._pca.result import PCAResult
from mvarray.decomposition._pca.selection import Wanted, check_wanted, count_for_share
from mvarray.decomposition._sample import Sample, read_sample, with_covariances
from mvarray.stats._moments import MOST_PRECISE_COLUMNS
from mvarray.stats._scaling import Scaling, check_no_constant_column
from mvarray_backends import settings
from mvarray_backends.arrays import epsilon, to_host, widest_float

_SOLVERS = ("auto", "covariance_eigh", "full", "gram", "randomized", "arpack")
# Variances of columns that differ by less than this factor cannot drown each other.
_UNLIKE_VARIANCES = 1e4


def pca(
    X: Any,
    n_components: int | float | str | None = None,
    *,
    standardize: bool = False,
    precomputed: bool = False,
    n_samples: int | None = None,
    sample_weight: Any = None,
    whiten: bool = False,
    svd_solver: str = "auto",
    iterated_power: int | str = "auto",
    n_oversamples: int = 10,
    random_state: RandomState = None,
    device: Any = None,
) -> PCAResult:
    """Principal components of the covariance or correlation matrix.

    Parameters
    ----------
    X : array of shape (..., n, p), or (..., p, p) if ``precomputed``
    n_components : int, float, "mle" or None
        A count; a share of the variance to reach; Minka's choice; or all min(n, p).
    standardize : bool
        Analyse the correlation matrix.
    precomputed : bool
        ``X`` is a covariance or correlation matrix, of ``n_samples`` rows if that is given.
    sample_weight : array of shape (n,) or (..., n)
        How many times each row counts.
    whiten : bool
        Have the result's ``transform`` give scores of variance 1.
    svd_solver : "auto", "covariance_eigh", "full", "gram" or "randomized"
        "full" is the SVD of the data. "gram" suits far more columns than rows.
    iterated_power, n_oversamples, random_state
        The iterations, spare directions and seed of "randomized".
    device : str or device
        Stream the rows through this device, as in ``"cuda"``. Results come back to ``X``'s.

    Returns
    -------
    PCAResult
        With ``components`` (..., k, p), ``explained_variance`` and ``explained_variance_ratio``
        (..., k), and ``mean`` (..., p).
    """
    plan = make_plan(
        n_components, standardize, whiten, svd_solver, iterated_power, n_oversamples, random_state
    )
    rows = as_rows(X, None if precomputed else sample_weight, device=device)
    return rows.to_home(fit(rows, sample_weight, precomputed, n_samples, plan)[0])


@dataclass(frozen=True)
class Plan:
    wanted: Wanted
    standardize: bool
    whiten: bool
    solver: str
    n_iterations: int | None
    n_oversamples: int
    random_state: RandomState


def make_plan(
    n_components: Any,
    standardize: bool,
    whiten: bool,
    svd_solver: str,
    iterated_power: Any,
    n_oversamples: int,
    random_state: RandomState,
) -> Plan:
    wanted, solver = check_wanted(n_components), check_choice("svd_solver", svd_solver, _SOLVERS)
    if solver == "randomized" and isinstance(wanted, float | str):
        raise ValueError(
            f'svd_solver="randomized" needs a count, but n_components={wanted!r} rests on every '
            'variance. Pass an integer, or use svd_solver="auto".'
        )
    return Plan(
        wanted,
        check_flag("standardize", standardize),
        check_flag("whiten", whiten),
        solver,
        None
        if iterated_power == "auto"
        else check_count("iterated_power", iterated_power, least=0),
        check_count("n_oversamples", n_oversamples, least=0),
        0 if random_state is None and solver == "auto" else random_state,
    )


def fit(
    rows: Rows, sample_weight: Any, precomputed: bool, n_samples: int | None, plan: Plan
) -> tuple[PCAResult, Sample]:
    if precomputed:
        if plan.solver not in ("auto", "covariance_eigh"):
            raise ValueError(
                f"svd_solver={plan.solver!r} needs rows of data. With precomputed=True, omit it."
            )
        sample = read_sample(rows, sample_weight, precomputed, n_samples)
        if plan.standardize:
            check_no_constant_column(sample.moments, sample.rows)
        return fit_to_moments(sample, plan), sample

    solver, wide = _choose_solver(rows, plan), widest_float(rows.like)
    # The last components are the ones that rounding reaches, so a fit of all starts wide.
    precise = (
        plan.wanted in (None, "mle") or min(rows.n_rows, rows.n_columns) <= MOST_PRECISE_COLUMNS
    )
    diagonal = solver != "covariance_eigh"
    sample = read_sample(
        rows, None, False, n_samples, diagonal=diagonal, precise=precise or diagonal
    )
    if plan.standardize:
        check_no_constant_column(sample.moments, rows)
    extent = extent_of_rows(sample)
    count = _count_to_solve(rows, extent, plan.wanted)
    if solver == "gram" and count > rows.n_rows:  # weights can stand for more rows than there are
        solver = "full"

    while True:
        scaling, dtype = sample.scaling(plan.standardize), wide if precise else rows.like.dtype
        spectrum = _solve(solver, rows, scaling, count, dtype, plan)
        if solver == "full" or not _lost_in_rounding(spectrum, scaling, sample, plan, rows.n_rows):
            break
        if dtype != wide:
            precise = True
            sample = sample if diagonal else with_covariances(sample, precise=True)
        elif dtype == rows.like.dtype and plan.solver == "auto" and solver != "randomized":
            solver = "full"
        else:
            break
    result = assemble(sample, scaling, spectrum, extent, plan.wanted, plan.standardize, plan.whiten)
    return result, sample


def fit_to_moments(sample: Sample, plan: Plan) -> PCAResult:
    """For a covariance matrix whose rows cannot be read again."""
    scaling, extent = sample.scaling(plan.standardize), extent_of_moments(sample)
    if sample.from_data and isinstance(plan.wanted, int):
        count = plan.wanted  # the rows that give it rank may be yet to come
    else:
        count = _count_to_solve(sample.rows, extent, plan.wanted)
    spectrum = solvers.by_covariance(scaling, count, scaling.factor.dtype)
    columns = to_host(scaling.variances)
    unlike = (columns > 0) & (_UNLIKE_VARIANCES * columns < columns.max(axis=1, keepdims=True))
    if unlike.any() and _lost_in_rounding(spectrum, scaling, sample, plan, extent):
        spectrum = solvers.by_square_root(scaling, count)
    return assemble(sample, scaling, spectrum, extent, plan.wanted, plan.standardize, plan.whiten)


def _choose_solver(rows: Rows, plan: Plan) -> str:
    if plan.solver not in ("auto", "arpack"):
        return plan.solver
    # Nine passes with k + 10 directions cost what the exact product does at 40 times that size.
    smaller = min(rows.n_rows, rows.n_columns)
    large = isinstance(plan.wanted, int) and smaller > max(1000, 40 * (plan.wanted + 10))
    if large and plan.solver == "auto":
        return "randomized"
    if rows.n_rows >= rows.n_columns:
        return "covariance_eigh"
    return "gram" if solvers.gram_bytes(rows) <= settings.working_bytes() else "full"


def _count_to_solve(rows: Rows, extent: np.ndarray, wanted: Wanted) -> int:
    n, p = int(extent.max()), rows.n_columns
    if not isinstance(wanted, int):
        return min(n, p)
    n = max(n, rows.n_rows)
    if wanted > min(n, p):
        raise ValueError(
            f"n_components={wanted} is more than the rank can be: min(n_samples, n_features) "
            f"is {min(n, p)}, with n_features={p}. Ask for at most {min(n, p)}."
        )
    return wanted


def _solve(
    solver: str, rows: Rows, scaling: Scaling, count: int, dtype: Any, plan: Plan
) -> solvers.Spectrum:
    if solver == "covariance_eigh":
        return solvers.by_covariance(scaling, count, dtype)
    if solver == "gram":
        return solvers.by_gram(rows, scaling, count, dtype)
    if solver == "full":
        return solvers.by_svd(rows, scaling, count)
    shape = (rows.n_columns, min(rows.n_columns, count + plan.n_oversamples))
    start = host_generator(plan.random_state).standard_normal(shape)
    usual = 7 if 10 * count < min(rows.n_rows, rows.n_columns) else 4
    n_iterations = usual if plan.n_iterations is None else plan.n_iterations
    return solvers.by_random_subspace(rows, scaling, count, dtype, start, n_iterations)


def _lost_in_rounding(
    spectrum: solvers.Spectrum, scaling: Scaling, sample: Sample, plan: Plan, n_rows: Any
) -> bool:
    """Whether a kept variance, or what they leave over, may have under half its digits right."""
    variances, columns = to_host(spectrum.variances), to_host(scaling.variances)
    eps, total = epsilon(sample.rows.like), columns.sum(axis=1, keepdims=True)
    ratios = variances / np.where(total > 0, total, 1)
    counts = np.full(len(ratios), ratios.shape[1])
    if isinstance(plan.wanted, float):
        counts = count_for_share(ratios, plan.wanted, eps)
    # Centring and constant columns make some variances 0 for certain.
    rank = np.minimum((columns > 0).sum(axis=1), n_rows - 1)
    kept = np.arange(ratios.shape[1]) < np.minimum(counts, rank)[:, None]
    left_over = np.where(counts < rank, 1 - np.sum(ratios * kept, axis=1), 1)
    least = np.minimum(np.where(kept, ratios, 1).min(axis=1), left_over)
    return bool((least * math.sqrt(eps) < spectrum.error * ratios[:, 0]).any())

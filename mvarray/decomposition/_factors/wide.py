"""The correlations of many variables, with no p×p eigenproblem unless their rank is in doubt."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mvarray._options import check_flag
from mvarray._types import Data, Device, Weights
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.decomposition._factors.correlations import (
    Correlations,
    as_analysed,
    check_columns,
    correlations_of,
    relative_error,
    stored_errors,
    without_rounding,
)
from mvarray.decomposition._factors.plan import Plan
from mvarray.decomposition._factors.subspace import Implicit, fixed_directions, is_wide
from mvarray.decomposition._sample import Sample, read_sample, settle_indefinite, with_covariances
from mvarray.linalg._matrices import identity
from mvarray.linalg._symmetry import rounding_allowance
from mvarray_backends.arrays import (
    Array,
    avoids_float64,
    cast,
    epsilon,
    from_host,
    namespace,
    on_accelerator,
    to_host,
)
from mvarray_backends.portable.cholesky import cholesky_with_inverse
from mvarray_backends.portable.eigh import symmetric_eigh

# With so few rows for each column, float32 products seldom do, and save little if they do.
_MOST_PRECISE_ROWS = 8
_LARGEST_WHOLE_FACTOR = 96
_POWER_STEPS = 4


@dataclass(frozen=True)
class WideCorrelations:
    """What a fit asks of ``Correlations``, whose eigenpairs are found only if nothing else does."""

    sample: Sample
    matrix: Implicit
    whitener: Array | None
    """W (b, p, p), triangular with WᵀW = R⁻¹, if every matrix is clearly of full rank."""

    @property
    def singular(self) -> np.ndarray:
        if self.whitener is not None:
            return np.zeros(self.sample.rows.n_problems, bool)
        few = _has_few_rows(self.sample)
        return few if few.all() else self._spectrum.singular

    def solve(self, B: Array) -> Array:
        """R⁻¹B, with the pseudo-inverse where R is singular."""
        if (W := self.whitener) is not None:
            return W.mT @ (W @ B)
        if self.matrix.is_root and (W := self._whitener_of_rows()) is not None:
            Z = self.matrix.core
            return Z.mT @ (W.mT @ (W @ (W.mT @ (W @ (Z @ B)))))
        values, vectors = self._spectrum.eigenvalues, self._spectrum.eigenvectors
        inverses = from_host(1 / np.where(values > 0, values, np.inf)[:, :, None], B)
        return vectors @ (inverses * (vectors.mT @ B))

    def inverse_diagonal(self) -> Array:
        if (W := self.whitener) is None:
            return self._spectrum.inverse_diagonal()
        return namespace(W).sum(W * W, axis=1)

    def log_determinant(self) -> np.ndarray:
        if (W := self.whitener) is None:
            return self._spectrum.log_determinant()
        return -2 * np.log(to_host(namespace(W).linalg.diagonal(W)).astype(np.float64)).sum(axis=1)

    def check_full_rank(self, needed_by: str, remedy: str = "") -> None:
        if self.singular.any():
            self._spectrum.check_full_rank(needed_by, remedy)

    @cached_property
    def _spectrum(self) -> Correlations:
        if not self.matrix.is_root:
            return correlations_of(self.sample, allow_constant=True, is_precise=True)
        Z = self.matrix.core
        xp, (values, left) = namespace(Z), symmetric_eigh(Z @ Z.mT)
        vectors = Z.mT @ left
        lengths = xp.linalg.vector_norm(vectors, axis=1, keepdims=True)
        vectors = vectors / xp.where(lengths > 0, lengths, 1.0)
        values = to_host(values).astype(np.float64)
        values[:, 0] = 0  # centring takes one dimension
        return Correlations(
            self.sample, None, without_rounding(values, vectors, self.sample), vectors
        )

    def _whitener_of_rows(self) -> Array | None:
        """For ZZᵀ, filled in where centring and weights of zero leave it singular."""
        Z = self.matrix.core
        xp, gram = namespace(Z), Z @ Z.mT
        shares = self.sample.scaling(standardize=True).shares(self.sample.rows.whole())
        roots = xp.broadcast_to(xp.sqrt(shares), (*Z.shape[:2], 1))
        gram = gram + roots * roots.mT + cast(roots == 0, Z.dtype) * identity(gram)
        return _whitener(gram, self.sample, 0)


def read_for_factors(
    X: Data,
    sample_weight: Weights | None,
    precomputed: bool,
    n_samples: int | None,
    m: int,
    plan: Plan,
    device: Device | None = None,
) -> Sample:
    """``read_sample``, with no p×p matrix where the rows are the smaller form of it."""
    gaps = plan.gaps
    read = partial(
        read_sample,
        gaps=gaps,
        correlation=plan.correlation,
        standardize=plan.in_standard_units,
        indefinite="keep",
    )
    if check_flag("precomputed", precomputed) or n_samples is not None:
        return read(X, sample_weight, precomputed, n_samples, device)
    rows = as_rows(as_analysed(X, plan.correlation), sample_weight, device=device, gaps=gaps)
    is_estimated = (not gaps.are_refused and rows.has_gaps) or plan.correlation != "pearson"
    if is_estimated or not (is_wide(rows.n_columns, m) and _is_read_precisely(rows)):
        return read(rows, None, False, None)
    block = rows.resident()
    keeps_rows = (
        block is not None and rows.n_rows <= rows.n_columns and not avoids_float64(block.values)
    )
    sample = read(rows, None, False, None, precise=True, diagonal=keeps_rows)
    if keeps_rows and not _has_few_rows(sample).all():
        return with_covariances(sample, precise=True)
    return sample


def correlations_for_factors(
    sample: Sample, m: int, *, allow_constant: bool = False
) -> Correlations | WideCorrelations:
    rows = sample.rows
    if sample.is_indefinite or not is_wide(rows.n_columns, m):
        return correlations_of(sample, allow_constant=allow_constant)
    check_columns(sample, allow_constant=allow_constant)
    if sample.from_data and not sample.is_estimated and not _is_read_precisely(rows):
        eps = epsilon(rows.like)
        if eps > epsilon(sample.moments.spread):
            if (found := _wide_correlations(sample, math.sqrt(eps))).whitener is not None:
                return found
            sample = with_covariances(sample, precise=True)
    return _wide_correlations(sample, 0)


def made_definite(
    correlations: Correlations | WideCorrelations, m: int
) -> Correlations | WideCorrelations:
    """With any indefinite matrix smoothed, and a warning of that."""
    sample = correlations.sample
    if not sample.is_indefinite:
        return correlations
    title, allowance = "The matrix of X", None
    if not sample.from_data:
        title, allowance = "X", rounding_allowance(sample.rows.like)
    smoothed = settle_indefinite(replace(sample, is_indefinite=False), "smooth", title, allowance)
    return correlations_for_factors(smoothed, m, allow_constant=True)


def unexplained_by_others(correlations: Correlations | WideCorrelations) -> Array:
    """One minus each squared multiple correlation (b, p), or a half where they are all 1."""
    like, singular = correlations.sample.moments.offset, correlations.singular
    xp = namespace(like)
    if singular.all():
        return xp.full_like(like, 0.5)
    return 1 / xp.where(from_host(singular[:, None], like), 2.0, correlations.inverse_diagonal())


def _wide_correlations(sample: Sample, least_ratio: float) -> WideCorrelations:
    scaling, is_root = sample.scaling(standardize=True), sample.moments.is_diagonal
    xp, dtype = namespace(scaling.factor), scaling.factor.dtype
    if is_root:
        block = sample.rows.whole()
        core = scaling.apply(block, dtype)
        core *= xp.sqrt(scaling.shares(block))
    else:
        core = scaling.covariance()
    ones, constant = xp.ones_like(scaling.factor), cast(scaling.factor == 0, dtype)
    matrix = Implicit(core, is_root, ones, constant, ones)
    if _has_few_rows(sample).any():
        return WideCorrelations(sample, matrix, None)
    R = matrix.formed() if bool(xp.any(constant > 0)) else core
    return WideCorrelations(sample, matrix, _whitener(R, sample, least_ratio))


def _is_read_precisely(rows: Rows) -> bool:
    return rows.n_rows <= _MOST_PRECISE_ROWS * rows.n_columns


def _has_few_rows(sample: Sample) -> np.ndarray:
    """(b,): whether the count of rows alone makes the matrix singular."""
    n_varying = np.count_nonzero(to_host(sample.moments.variances_in_units), axis=1)
    return (sample.rows.n_rows <= n_varying) & (sample.from_data and not sample.is_estimated)


def _whitener(A: Array, sample: Sample, least_ratio: float) -> Array | None:
    """The inverse of A's Cholesky factor, if its eigenvalues are all far above rounding error.

    The smallest must also be ``least_ratio`` of the largest.
    """
    if (W := _inverse_factor(A)) is None:
        return None
    largest = _largest_eigenvalue(lambda x: x @ A, A)
    smallest = 1 / _largest_eigenvalue(lambda x: (x @ W.mT) @ W, A)
    ratio = max(16 * relative_error(sample), epsilon(A) ** (2 / 3), 2 * least_ratio)
    stored = (to_host(stored_errors(sample)) ** 2).max(axis=1)
    return W if (smallest > ratio * largest + 16 * stored).all() else None


def _inverse_factor(A: Array) -> Array | None:
    """By halves, as the standard has no triangular solver and products run fastest."""
    xp, size = namespace(A), A.shape[1]
    if size <= _LARGEST_WHOLE_FACTOR or on_accelerator(A):
        _, inverse, is_definite = cholesky_with_inverse(A)
        return inverse if bool(xp.all(is_definite)) else None
    half = size // 2
    if (first := _inverse_factor(A[:, :half, :half])) is None:
        return None
    below = A[:, half:, :half] @ first.mT
    if (second := _inverse_factor(A[:, half:, half:] - below @ below.mT)) is None:
        return None
    top = xp.concat([first, xp.zeros_like(A[:, :half, half:])], axis=2)
    return xp.concat([top, xp.concat([second @ (below @ -first), second], axis=2)], axis=1)


def _largest_eigenvalue(times: Callable[[Array], Array], like: Array) -> np.ndarray:
    """(b,), by the power method: too low, but by no more than a small factor."""
    xp, x = namespace(like), fixed_directions(2, like)
    for _ in range(_POWER_STEPS):
        x = times(x / xp.linalg.vector_norm(x, axis=2, keepdims=True))
    return to_host(xp.linalg.vector_norm(x, axis=2)).astype(np.float64).max(axis=1)

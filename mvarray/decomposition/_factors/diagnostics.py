"""Whether a correlation matrix is worth factoring, and into how many factors."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._options import check_count, check_number
from mvarray._public import result_class
from mvarray._random import host_generator
from mvarray._reporting import name_problems
from mvarray._types import RandomState
from mvarray.decomposition._factors.correlations import Correlations, chi2_test, correlations_of
from mvarray.decomposition._latent import publish
from mvarray.decomposition._sample import read_sample
from mvarray.stats._scaling import identity
from mvarray_backends.arrays import Array, from_host, join, namespace, to_host
from mvarray_backends.portable.eigh import symmetric_eigvalsh
from mvarray_backends.tiles import tiles


@result_class
@dataclass(frozen=True, eq=False)
class KMOResult:
    overall: Array
    """(...)"""
    per_variable: Array
    """(..., p)"""
    feature_names: tuple[str, ...] | None


@result_class
@dataclass(frozen=True, eq=False)
class SphericityResult:
    chi2: Array
    """(...)"""
    dof: int
    p_value: Array
    """(...)"""


@result_class
@dataclass(frozen=True, eq=False)
class ParallelAnalysisResult:
    n_factors: Array
    """(...): how many leading eigenvalues exceed their thresholds."""
    eigenvalues: Array
    """(..., p): of the correlation matrix, falling."""
    thresholds: Array
    """(..., p): the quantile of each eigenvalue for independent normal columns."""


def kmo(X: Any, *, precomputed: bool = False, sample_weight: Any = None) -> KMOResult:
    """The Kaiser-Meyer-Olkin measure of ``X`` (..., n, p), or of a ``precomputed`` (..., p, p).

    It is the share that squared correlations have of their sum with the squared partial
    correlations. Where both vanish it is 0.5, its limit.
    """
    correlations = _invertible(X, sample_weight, precomputed, None, "kmo")
    R, rows = correlations.matrix, correlations.sample.rows
    xp, inverse = namespace(R), correlations.inverse()
    diagonal, off_diagonal = xp.linalg.diagonal(inverse), 1 - identity(R)
    plain = xp.sum(R * R * off_diagonal, axis=2)
    partial = xp.sum(inverse**2 * off_diagonal / diagonal[:, None, :], axis=2) / diagonal

    def share(plain: Array, partial: Array) -> Array:
        return publish(
            xp.where(plain > 0, plain / xp.where(plain > 0, plain + partial, 1.0), 0.5), rows
        )

    overall = share(xp.sum(plain, axis=1), xp.sum(partial, axis=1))
    return KMOResult(overall, share(plain, partial), rows.column_names)


def bartlett_sphericity(
    X: Any, *, precomputed: bool = False, n_samples: int | None = None, sample_weight: Any = None
) -> SphericityResult:
    """Bartlett's test that the columns of ``X`` (..., n, p) are uncorrelated.

    A ``precomputed`` matrix (..., p, p) needs ``n_samples``.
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
    X: Any,
    *,
    n_draws: int = 100,
    quantile: float = 0.95,
    precomputed: bool = False,
    n_samples: int | None = None,
    sample_weight: Any = None,
    random_state: RandomState = None,
) -> ParallelAnalysisResult:
    """Horn's count of factors for ``X`` (..., n, p).

    The eigenvalues of the correlation matrix are compared with their ``quantile`` over ``n_draws``
    samples of independent normal columns. A ``precomputed`` matrix (..., p, p) needs ``n_samples``.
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
    X: Any, sample_weight: Any, precomputed: bool, n_samples: int | None, user: str
) -> Correlations:
    correlations = correlations_of(read_sample(X, sample_weight, precomputed, n_samples))
    if correlations.matrix.shape[1] < 2:
        raise ValueError(f"{user} needs at least two variables, but X has one column.")
    correlations.check_full_rank(user)
    return correlations


def _sizes(correlations: Correlations) -> np.ndarray:
    if correlations.sample.sizes is None:
        raise ValueError("With precomputed=True, pass n_samples: the rows that the matrix is from.")
    return correlations.sample.sizes

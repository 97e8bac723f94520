"""Covariances with their Cholesky factors, as matrices (b, k, p, p) or diagonals (b, k, p).

A CPU keeps a matrix that all components share only once, as (b, 1, p, p).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mvarray._batches import trailing
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import Array, arange, cast, namespace, on_accelerator, to_host
from mvarray_backends.portable.cholesky import cholesky_with_inverse

_ASYMMETRY = 1e-3


@stored_as("Gaussian factors")
class Factors(NamedTuple):
    covariances: Array
    roots: Array
    """Lower triangular, with covariance = root @ rootᵀ."""
    whiteners: Array
    """The transposed inverses of the roots."""
    log_volumes: Array
    """(b, k): the log-determinants over p."""


def may_hold(mask: Array) -> bool:
    """False if ``mask`` is false throughout, and that is known without waiting for a device."""
    return on_accelerator(mask) or bool(np.count_nonzero(to_host(mask)))


def shared_count(n_components: int, like: Array) -> int:
    """How many copies of a shared matrix are kept. A GPU's kernels want one for each component."""
    return n_components if on_accelerator(like) else 1


def factorize(covariances: Array) -> tuple[Factors, Array]:
    """The factors, and which covariances (b, k) are positive definite. Others get the identity."""
    xp = namespace(covariances)
    if covariances.ndim == 3:
        fine = xp.all(covariances > 0, axis=2)
        roots = xp.sqrt(xp.where(fine[..., None], covariances, 1.0))
        whiteners = 1 / roots
    else:
        covariances = (covariances + covariances.mT) * 0.5
        roots, inverses, fine = cholesky_with_inverse(covariances)
        whiteners = inverses.mT
    log_volumes = xp.sum(xp.log(diagonal_of(roots)), axis=2) * (2 / roots.shape[2])
    return Factors(covariances, roots, whiteners, log_volumes), fine


def checked_factors(matrices: Array) -> tuple[Factors, Array]:
    """As ``factorize``, for a caller's matrices, which must also be nearly symmetric."""
    xp, (factors, fine) = namespace(matrices), factorize(matrices)
    if matrices.ndim == 4:
        sizes = xp.sqrt(xp.abs(diagonal_of(matrices)))
        slack = _ASYMMETRY * sizes[..., None] * sizes[..., None, :]
        fine = fine & xp.all(xp.abs(matrices - factors.covariances) <= slack, axis=(2, 3))
    return factors, fine


def shaped_like(new: Factors, old: Factors) -> Factors:
    """``new`` with as many copies of a shared matrix as ``old`` has."""
    if new.roots.shape == old.roots.shape:
        return new
    return Factors(*map(namespace(new.roots).broadcast_to, new, [x.shape for x in old]))


def unwhiten(counts: Array, moments: Any, roots: Array, eps: float) -> tuple[Array, Array]:
    """The means and covariances of root @ z, from moments of z that were summed to ``eps``.

    Components that share a root get their pooled covariance.
    """
    xp, (sums, second) = namespace(roots), moments
    divisor = xp.where(counts > 0, counts, 1.0)[..., None]
    first = sums / divisor
    if is_shared := roots.shape[1] < first.shape[1]:
        divisor = xp.sum(counts, axis=1, keepdims=True)[..., None]
    second = second / (divisor if roots.ndim == 3 else divisor[..., None])
    # Outweighs the rounding of the sums, which could leave a variance below zero.
    margin = (4 + math.sqrt(first.shape[2])) * eps * diagonal_of(second)
    if roots.ndim == 3:
        return roots * first, xp.maximum(second - first * first, margin) * roots * roots
    if is_shared:
        between = (first.mT @ (sums / divisor))[:, None, ...]
    else:
        between = first[..., :, None] * first[..., None, :]
    centered = plus_diagonals(second - between, margin)
    return (roots @ first[..., None])[..., 0], roots @ centered @ roots.mT


def misfit_rise(new: Factors, old: Factors, scatters: Array) -> Array:
    """The change (b, k) of (log det Σ + tr Σ⁻¹ scatter) / p, which the M-step minimises."""
    xp, both = namespace(scatters), new.whiteners + old.whiteners
    terms = (new.whiteners - old.whiteners) * (
        scatters * both if both.ndim == 3 else scatters @ both
    )
    traces = xp.sum(terms, axis=2 if terms.ndim == 3 else (2, 3))
    return new.log_volumes - old.log_volumes + traces / scatters.shape[2]


def as_upper(factors: Array) -> Array:
    """The upper triangular U with U Uᵀ = F Fᵀ, for any ``factors`` F (p, p) or (k, p, p)."""
    xp = namespace(factors)
    index, used = arange(factors.shape[-1], factors), factors != 0
    used = xp.any(used, axis=0) if used.ndim == 3 else used
    if not bool(xp.any(used & (index[:, None] > index))):
        return factors
    upper = xp.flip(xp.linalg.qr(xp.flip(factors, axis=-2).mT)[1].mT, axis=(-2, -1))
    return upper * xp.sign(xp.linalg.diagonal(upper))[..., None, :]


def times_transpose(factors: Array) -> Array:
    if factors.ndim == 3:
        return factors * factors
    return factors @ namespace(factors).matrix_transpose(factors)


def diagonal_of(matrices: Array) -> Array:
    return matrices if matrices.ndim == 3 else namespace(matrices).linalg.diagonal(matrices)


def plus_diagonals(matrices: Array, diagonals: Array) -> Array:
    if matrices.ndim == 3:
        return matrices + diagonals
    xp, size = namespace(matrices), matrices.shape[2]
    entries = xp.reshape(matrices * 1, (*matrices.shape[:2], size * size))
    entries[..., :: size + 1] += diagonals
    return xp.reshape(entries, matrices.shape)


def times_rows(matrices: Array, factors: Array) -> Array:
    """With the row of each variable multiplied by its one of ``factors`` (b, p)."""
    return matrices * trailing(cast(factors, matrices.dtype)[:, None, :], matrices)


def times_both_sides(matrices: Array, factors: Array) -> Array:
    """With rows and columns multiplied by ``factors`` (b, p). Symmetry is kept to the last bit."""
    scaled = times_rows(matrices, factors)
    if matrices.ndim == 3:
        return times_rows(scaled, factors)
    scaled = times_rows(scaled.mT, factors)
    return scaled / 2 + scaled.mT / 2


def like_covariances(diagonals: Array, is_diagonal: bool) -> Array:
    """``diagonals`` (b, k, p) as they are if ``is_diagonal``, else as matrices."""
    if is_diagonal:
        return diagonals
    index = arange(diagonals.shape[2], diagonals)
    return namespace(diagonals).where(index[:, None] == index, diagonals[..., None], 0.0)

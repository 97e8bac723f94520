"""The two criteria that are minimised over the uniquenesses ψ, with the loadings solved out.

Both are sums over the eigenvalues that the factors leave unexplained (Jöreskog 1967, 1977).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from mvarray.linalg._matrices import identity, outer
from mvarray_backends.arrays import Array, arange, epsilon, namespace
from mvarray_backends.portable.eigh import symmetric_eigh


class Point(NamedTuple):
    """A criterion at one ψ. Derivatives are with respect to ψ / ``unit``."""

    uniquenesses: Array
    """(b, p)"""
    loadings: Array
    """(b, p, m)"""
    value: Array
    """(b,)"""
    rounding: Array
    """(b,): the error of the eigenvalues."""
    value_rounding: Array
    """(b,)"""
    unit: Array
    """(b, p)"""
    eigenvalues: Array
    """(b, p), ascending."""
    eigenvectors: Array
    """(b, p, p)"""
    discarded: Array
    """(b, p): 1 for the eigenpairs that no factor takes, and 0 for the others."""
    gradient_weights: Array
    """(b, p): of each eigenpair, in the gradient."""
    hessian_weights: Array
    """(b, p): in the Hessian's term for two discarded eigenpairs."""
    cross_weights: Array
    """(b, p): in its term for a discarded eigenpair and a factor's, before dividing by the gap."""

    def gradient(self) -> Array:
        return (self.eigenvectors**2 @ self.gradient_weights[:, :, None])[:, :, 0]

    def spectral(self, weights: Array) -> Array:
        return (self.eigenvectors * weights[:, None, :]) @ self.eigenvectors.mT

    def hessian(self, projector: Array) -> Array:
        """The exact one, given ``spectral(discarded)``. It takes a p×p product for each factor."""
        xp = namespace(projector)
        p, m = self.loadings.shape[1:]
        hessian = projector * self.spectral(self.hessian_weights)
        for k in range(p - m, p):
            gaps = self.eigenvalues[:, k : k + 1] - self.eigenvalues
            gaps = xp.maximum(gaps, self.rounding[:, None])
            vector = self.eigenvectors[:, :, k : k + 1] * (1 - self.discarded[:, None, k : k + 1])
            hessian = hessian + vector * vector.mT * self.spectral(self.cross_weights / gaps)
        return hessian


Criterion: TypeAlias = Callable[[Array, Array, int], Point]


def likelihood(S: Array, uniquenesses: Array, m: int) -> Point:
    """log det Σ + tr Σ⁻¹S, from the eigenpairs of Ψ^-½ S Ψ^-½."""
    xp, root = namespace(S), uniquenesses**0.5
    values, vectors = symmetric_eigh(S / outer(root))
    discarded = _discarded(values, m, least=1)
    terms = xp.where(discarded > 0, values, 1 + xp.log(xp.where(discarded > 0, 1.0, values)))
    rounding, gradient_weights = _rounding(values), (1 - values) * discarded
    return Point(
        uniquenesses,
        root[:, :, None] * principal_loadings(values - 1, vectors, m),
        xp.sum(terms + xp.log(uniquenesses), axis=1),
        rounding,
        rounding + 8 * epsilon(S) * xp.sum(terms - xp.log(uniquenesses), axis=1),
        uniquenesses,
        values,
        vectors,
        discarded,
        gradient_weights=gradient_weights,
        hessian_weights=(2 * values - 1) * discarded,
        cross_weights=2 * values * gradient_weights,
    )


def least_squares(S: Array, uniquenesses: Array, m: int) -> Point:
    """Half the sum of squares of S − Σ, whose diagonal vanishes at a minimum within the bounds."""
    xp = namespace(S)
    values, vectors = symmetric_eigh(S - uniquenesses[:, :, None] * identity(S))
    discarded = _discarded(values, m, least=0)
    rounding = _rounding(xp.linalg.diagonal(S)) + _rounding(values)
    gradient_weights = -values * discarded
    return Point(
        uniquenesses,
        principal_loadings(values, vectors, m),
        xp.sum(gradient_weights**2, axis=1) / 2,
        rounding,
        rounding * xp.sum(xp.abs(gradient_weights), axis=1),
        xp.ones_like(uniquenesses),
        values,
        vectors,
        discarded,
        gradient_weights=gradient_weights,
        hessian_weights=discarded,
        cross_weights=2 * gradient_weights,
    )


def principal_loadings(values: Array, vectors: Array, m: int) -> Array:
    """The last m eigenvectors, largest first, each times the root of its eigenvalue if positive."""
    xp, first = namespace(values), values.shape[1] - m
    lengths = xp.sqrt(xp.clip(values[:, None, first:], min=0.0))
    return xp.flip(vectors[:, :, first:] * lengths, axis=2)


def _discarded(values: Array, m: int, *, least: float) -> Array:
    p = values.shape[1]
    return namespace(values).astype((arange(p, values) < p - m) | (values <= least), values.dtype)


def _rounding(values: Array) -> Array:
    xp = namespace(values)
    return 8 * epsilon(values) * xp.max(xp.abs(values), axis=1)

"""The two criteria that are minimised over the uniquenesses ψ, with the loadings solved out.

Both are sums over the eigenvalues that the factors leave unexplained (Jöreskog 1967, 1977).
With many variables, such a sum is taken as the whole matrix's less the factors' part.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from mvarray.decomposition._factors.subspace import Leading, Subspace
from mvarray.linalg._matrices import identity, outer
from mvarray_backends.arrays import Array, arange, epsilon, namespace
from mvarray_backends.portable.eigh import symmetric_eigh


class Point(NamedTuple):
    """A criterion at one ψ. Derivatives are with respect to ψ / ``unit``."""

    uniquenesses: Array
    """(b, p)"""
    value: Array
    """(b,)"""
    rounding: Array
    """(b,): the error of the eigenvalues."""
    value_rounding: Array
    """(b,)"""
    unit: Array
    """(b, p)"""
    gradient: Array
    """(b, p)"""
    curvature_roots: Array
    """(b, p): the square roots of the diagonal of the expected Hessian."""
    excess: Array
    """(b, p), ascending: each eigenvalue, less what the uniquenesses explain of it."""
    eigenvectors: Array
    """(b, p, p)"""
    discarded: Array
    """(b, p): 1 for the eigenpairs that no factor takes, and 0 for the others."""
    rates: Array
    """(b, p): how fast each eigenvalue falls as all the uniquenesses rise."""

    def loadings(self, m: int) -> Array:
        return self.unit[:, :, None] ** 0.5 * principal_loadings(self.excess, self.eigenvectors, m)

    def spectral(self, weights: Array) -> Array:
        return (self.eigenvectors * weights[:, None, :]) @ self.eigenvectors.mT

    def hessian(self, projector: Array, m: int) -> Array:
        """The exact one, given ``spectral(discarded)``. It takes a p×p product for each factor."""
        xp, p = namespace(projector), projector.shape[1]
        hessian = projector * self.spectral((2 * self.rates - 1) * self.discarded)
        cross_weights = -2 * self.rates * self.excess * self.discarded
        for k in range(p - m, p):
            gaps = xp.maximum(self.excess[:, k : k + 1] - self.excess, self.rounding[:, None])
            vector = self.eigenvectors[:, :, k : k + 1] * (1 - self.discarded[:, None, k : k + 1])
            hessian = hessian + vector * vector.mT * self.spectral(cross_weights / gaps)
        return hessian


class LeadingPoint(NamedTuple):
    """As much of a ``Point`` as the factors' own eigenpairs tell."""

    uniquenesses: Array
    value: Array
    rounding: Array
    value_rounding: Array
    unit: Array
    gradient: Array
    curvature_roots: Array
    excess: Array
    """(b, m)"""
    factors: Array
    """(b, m, p): their eigenvectors, or zeros for those that are discarded."""
    slope_rounding: Array
    """(b, p): of the gradient."""
    settled: Array
    """(b,): whether the eigenpairs are accurate enough to stop at."""

    def loadings(self, m: int) -> Array:
        return self.unit[:, :, None] ** 0.5 * principal_loadings(self.excess, self.factors.mT, m)

    def expected_hessian(self) -> Callable[[Array], Array]:
        """The product of (I − VVᵀ) ∘ (I − VVᵀ) with x (b, p)."""
        xp, V = namespace(self.factors), self.factors
        diagonal = 1 - 2 * xp.sum(V * V, axis=1)
        return lambda x: diagonal * x + xp.sum((V * x[:, None, :]) @ V.mT @ V * V, axis=1)


Criterion: TypeAlias = Callable[[Array | Subspace, Array, int], Point | LeadingPoint]


def likelihood(S: Array | Subspace, uniquenesses: Array, m: int) -> Point | LeadingPoint:
    """log det Σ + tr Σ⁻¹S, from the eigenpairs of Ψ^-½ S Ψ^-½."""
    xp, root = namespace(uniquenesses), uniquenesses**0.5
    if isinstance(S, Subspace):
        scaled = S.matrix.scaled(1 / root)
        found = S.leading(scaled, 1.0)
        excess, logs = xp.clip(found.values - 1, min=0.0), xp.log(uniquenesses)
        explained = xp.sum(excess - xp.log1p(excess), axis=1)
        value = xp.sum(scaled.diagonal + logs, axis=1) - explained
        size = xp.sum(scaled.diagonal - logs, axis=1)
        point = _leading_point(found, excess, uniquenesses, scaled.diagonal, 1.0, value, size)
        return point._replace(unit=uniquenesses)
    values, vectors = symmetric_eigh(S / outer(root))
    excess, logs = values - 1, xp.log(uniquenesses)
    is_discarded = _is_discarded(excess, m)
    terms = xp.where(is_discarded, values, 1 + xp.log(xp.where(is_discarded, 1.0, values)))
    terms, logs, eps = xp.sum(terms, axis=1), xp.sum(logs, axis=1), epsilon(S)
    rounding, discarded = 8 * eps * values[:, -1], xp.astype(is_discarded, S.dtype)
    return Point(
        uniquenesses,
        terms + logs,
        rounding,
        rounding + 8 * eps * (terms - logs),
        uniquenesses,
        *_derivatives(excess, vectors, discarded),
        excess,
        vectors,
        discarded,
        rates=values,
    )


def least_squares(S: Array | Subspace, uniquenesses: Array, m: int) -> Point | LeadingPoint:
    """Half the sum of squares of S − Σ, whose diagonal vanishes at a minimum within the bounds."""
    xp = namespace(uniquenesses)
    if isinstance(S, Subspace):
        reduced, variances = S.matrix.reduced(uniquenesses), S.matrix.diagonal
        found = S.leading(reduced, uniquenesses)
        excess = xp.clip(found.values, min=0.0)
        # The squares off the diagonal of S are the same for every ψ, and are left out.
        explained = xp.sum(excess**2, axis=1)
        value = (xp.sum(reduced.diagonal**2, axis=1) - explained) / 2
        size = explained + xp.sum(variances**2, axis=1)
        return _leading_point(found, excess, uniquenesses, variances, uniquenesses, value, size)
    values, vectors = symmetric_eigh(S - uniquenesses[:, :, None] * identity(S))
    discarded, ones = xp.astype(_is_discarded(values, m), S.dtype), xp.ones_like(values)
    rounding, left = _rounding(xp.linalg.diagonal(S)) + _rounding(values), values * discarded
    return Point(
        uniquenesses,
        xp.sum(left * left, axis=1) / 2,
        rounding,
        rounding * xp.sum(xp.abs(left), axis=1),
        ones,
        *_derivatives(values, vectors, discarded),
        values,
        vectors,
        discarded,
        rates=ones,
    )


CRITERIA: dict[str, Criterion] = {"ml": likelihood, "minres": least_squares}


def principal_loadings(values: Array, vectors: Array, m: int) -> Array:
    """The last m eigenvectors, largest first, each times the root of its eigenvalue if positive."""
    xp, first = namespace(values), values.shape[1] - m
    lengths = xp.sqrt(xp.clip(values[:, None, first:], min=0.0))
    return xp.flip(vectors[:, :, first:] * lengths, axis=2)


def _leading_point(
    found: Leading,
    excess: Array,
    uniquenesses: Array,
    variances: Array,
    noise: Array | float,
    value: Array,
    size: Array,
) -> LeadingPoint:
    """In the eigenproblem's units, either gradient is the model's variances less the data's.

    ``excess`` (b, m) is each factor's variance, and ``size`` (b,) that of the terms of ``value``.
    """
    xp, eps = namespace(excess), epsilon(excess)
    factors = xp.where(excess[:, :, None] > 0, found.vectors.mT, 0.0)
    squares = factors * factors
    return LeadingPoint(
        uniquenesses,
        value,
        _rounding(variances) + _rounding(found.values),
        16 * eps * size,
        xp.ones_like(uniquenesses),
        (excess[:, None, :] @ squares)[:, 0, :] - variances + noise,
        xp.clip(1 - xp.sum(squares, axis=1), min=eps**0.5),
        excess,
        factors,
        16 * eps * variances,
        found.settled,
    )


def _derivatives(excess: Array, vectors: Array, discarded: Array) -> tuple[Array, Array]:
    """The gradient, and the diagonal of the projector on the discarded eigenvectors."""
    xp, squares = namespace(excess), vectors * vectors * discarded[:, None, :]
    diagonal = xp.clip(xp.sum(squares, axis=2), min=epsilon(excess) ** 0.5)
    return -(squares @ excess[:, :, None])[:, :, 0], diagonal


def _is_discarded(excess: Array, m: int) -> Array:
    p = excess.shape[1]
    return (arange(p, excess) < p - m) | (excess <= 0)


def _rounding(values: Array) -> Array:
    xp = namespace(values)
    return 8 * epsilon(values) * xp.max(xp.abs(values), axis=1)

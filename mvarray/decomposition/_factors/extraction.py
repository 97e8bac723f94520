"""The loops that find unrotated loadings for matrices S (b, p, p)."""

from typing import NamedTuple

from mvarray._batches import select
from mvarray.decomposition._factors.criteria import (
    Criterion,
    Point,
    least_squares,
    principal_loadings,
)
from mvarray.linalg._matrices import identity, outer
from mvarray_backends.arrays import Array, cast, epsilon, full, index_dtype, namespace
from mvarray_backends.portable.eigh import symmetric_eigh

# Scoring steps are cheap, and safe far from the optimum. Exact ones finish slow cases.
_SCORING_STEPS = 8
# A uniqueness that drops straight to its floor tends to stay there, at a worse optimum.
_MOST_SHRINKAGE = 0.1
_MOST_EXTRACTIONS = 50


class Extraction(NamedTuple):
    loadings: Array
    """(b, p, m)"""
    uniquenesses: Array
    """(b, p)"""
    n_iter: Array
    """(b,)"""
    converged: Array
    """(b,)"""
    history: Array | None = None
    """(b, iterations): the criterion after each."""


def principal(S: Array, m: int) -> Extraction:
    xp, b = namespace(S), S.shape[:1]
    loadings = principal_loadings(*symmetric_eigh(S, m), m)
    uniquenesses = xp.clip(xp.linalg.diagonal(S) - xp.sum(loadings**2, axis=2), min=0.0)
    return Extraction(
        loadings, uniquenesses, full(b, 1, S, index_dtype(S)), full(b, True, S, xp.bool)
    )


def iterated(
    S: Array, m: int, uniquenesses: Array, floor: Array, max_iter: int, tol: float
) -> Extraction:
    """Put the communalities on the diagonal and extract again, until they settle.

    That can take many thousands of rounds. Its fixed points are the stationary points of least
    squares, so Newton's steps finish the slow cases.
    """
    xp = namespace(S)
    variances = xp.linalg.diagonal(S)
    allowed = tol * variances + 8 * epsilon(S) * xp.sum(variances, axis=1, keepdims=True)
    n_iter, done = full(S.shape[:1], 0, S, index_dtype(S)), full(S.shape[:1], False, S, xp.bool)
    loadings = full((*S.shape[:2], m), 0, S)
    for _ in range(min(max_iter, _MOST_EXTRACTIONS)):
        reduced = S - uniquenesses[:, :, None] * identity(S)
        found = principal_loadings(*symmetric_eigh(reduced, m), m)
        loadings = xp.where(done[:, None, None], loadings, found)
        previous = uniquenesses
        uniquenesses = xp.maximum(variances - xp.sum(loadings**2, axis=2), floor)
        n_iter = n_iter + cast(~done, n_iter.dtype)
        done = xp.all(xp.abs(uniquenesses - previous) <= allowed, axis=1)
        if bool(xp.all(done)):
            break
    found = Extraction(loadings, uniquenesses, n_iter, done)
    if max_iter <= _MOST_EXTRACTIONS or bool(xp.all(done)):
        return found
    rest = minimize(least_squares, S, m, uniquenesses, floor, max_iter - _MOST_EXTRACTIONS, tol)
    rest = rest._replace(n_iter=n_iter + rest.n_iter)
    return Extraction(*select(done, found[:4], rest[:4]))


def minimize(
    criterion: Criterion, S: Array, m: int, start: Array, floor: Array, max_iter: int, tol: float
) -> Extraction:
    """Damped Newton steps on the uniquenesses, which stay at or above ``floor``."""
    xp = namespace(S)
    variances = xp.linalg.diagonal(S)
    point = criterion(S, start, m)
    damping = full(S.shape[:1], 1e-3, S)
    n_iter, done = full(S.shape[:1], 0, S, index_dtype(S)), full(S.shape[:1], False, S, xp.bool)
    history = []
    for iteration in range(max_iter):
        lowest = xp.maximum(floor, _MOST_SHRINKAGE * point.uniquenesses)
        change = _newton_step(point, lowest, damping, exact=iteration >= _SCORING_STEPS)
        trial = criterion(
            S, xp.maximum(xp.minimum(point.uniquenesses + change, variances), lowest), m
        )
        accepted = ~done & (trial.value <= point.value + point.value_rounding)
        point = select(accepted, trial, point)
        damping = xp.where(accepted | done, damping / 5, 10 * damping + 1e-4)
        damping = xp.clip(damping, min=1000 * epsilon(S), max=1e12)
        n_iter = n_iter + cast(~done, n_iter.dtype)
        history.append(point.value)
        done = _is_stationary(point, floor, variances, tol)
        if bool(xp.all(done)):
            break
    return Extraction(point.loadings, point.uniquenesses, n_iter, done, xp.stack(history, axis=1))


def _newton_step(point: Point, lowest: Array, damping: Array, *, exact: bool) -> Array:
    xp = namespace(lowest)
    projector, size = point.spectral(point.discarded), _curvature_roots(point)
    hessian = point.hessian(projector) if exact else projector * projector
    hessian, gradient = hessian / outer(size), point.gradient() / size
    # Those bound for their limit move alone, or the others would make up for a move never made.
    free = point.uniquenesses - point.unit * gradient / size > lowest
    hessian = xp.where(free[:, :, None] & free[:, None, :], hessian, identity(hessian))
    if exact:  # negative curvature is a way down too
        values, vectors = symmetric_eigh(hessian)
        along = (gradient[:, None, :] @ vectors)[:, 0, :] / (xp.abs(values) + damping[:, None])
        step = vectors @ along[:, :, None]
    else:
        damped = hessian + damping[:, None, None] * identity(hessian)
        step = xp.linalg.solve(damped, gradient[:, :, None])
    return -point.unit * step[:, :, 0] / size


def _curvature_roots(point: Point) -> Array:
    """The square roots (b, p) of the diagonal of the expected Hessian."""
    diagonal = (point.eigenvectors**2 @ point.discarded[:, :, None])[:, :, 0]
    return namespace(diagonal).clip(diagonal, min=epsilon(diagonal) ** 0.5)


def _is_stationary(point: Point, floor: Array, variances: Array, tol: float) -> Array:
    xp = namespace(floor)
    gradient, size = point.gradient(), _curvature_roots(point)
    stopped_by_floor = (point.uniquenesses <= floor) & (gradient > 0)
    stopped_by_variance = (point.uniquenesses >= variances) & (gradient < 0)
    flat = xp.abs(gradient) <= (tol * variances + point.rounding[:, None]) * size
    return xp.all(stopped_by_floor | stopped_by_variance | flat, axis=1)

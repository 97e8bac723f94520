"""The loops that find unrotated loadings for matrices S (b, p, p)."""

from typing import NamedTuple

from mvarray._batches import select
from mvarray.decomposition._factors.criteria import (
    Criterion,
    LeadingPoint,
    Point,
    least_squares,
    principal_loadings,
)
from mvarray.decomposition._factors.secants import Secant, secant_step
from mvarray.decomposition._factors.subspace import Subspace
from mvarray.linalg._matrices import identity, outer
from mvarray_backends.arrays import Array, cast, epsilon, full, index_dtype, namespace
from mvarray_backends.portable.eigh import symmetric_eigh

# Scoring steps are cheap, and safe far from the optimum. Exact ones finish slow cases.
_SCORING_STEPS = 8
# A uniqueness that drops straight to its floor tends to stay there, at a worse optimum.
_MOST_SHRINKAGE = 0.1
_MOST_EXTRACTIONS = 50
# Secants stand in for the exact Hessian of many variables, for as long as that is cheaper.
_MOST_SECANTS = 6
_MOST_SECANT_STEPS = 150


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
    point: Point | LeadingPoint | None = None
    """The criterion at the end."""


def diagonal_of(S: Array | Subspace) -> Array:
    return S.matrix.diagonal if isinstance(S, Subspace) else namespace(S).linalg.diagonal(S)


def independence(like: Array) -> Extraction:
    """No factors of standardised variables, for which log det Σ + tr Σ⁻¹R is their number."""
    (b, p), (n_iter, done) = like.shape, _not_begun(like)
    loadings, history = full((b, p, 0), 0, like), full((b, 1), p, like)
    return Extraction(loadings, full((b, p), 1, like), n_iter + 1, ~done, history)


def principal(S: Array | Subspace, m: int) -> Extraction:
    variances = diagonal_of(S)
    xp = namespace(variances)
    pairs = S.leading(S.matrix, 0, 0)[:2] if isinstance(S, Subspace) else symmetric_eigh(S, m)
    loadings = principal_loadings(*pairs, m)
    uniquenesses = xp.clip(variances - xp.sum(loadings**2, axis=2), min=0.0)
    n_iter, done = _not_begun(variances)
    return Extraction(loadings, uniquenesses, n_iter + 1, ~done)


def iterated(
    S: Array | Subspace, m: int, uniquenesses: Array, floor: Array, max_iter: int, tol: float
) -> Extraction:
    """Put the communalities on the diagonal and extract again, until they settle.

    That can take many thousands of rounds. Its fixed points are the stationary points of least
    squares, so Newton's steps finish the slow cases.
    """
    xp, variances = namespace(floor), diagonal_of(S)
    allowed = tol * variances + 8 * epsilon(floor) * xp.sum(variances, axis=1, keepdims=True)
    n_iter, done = _not_begun(floor)
    loadings = full((*floor.shape, m), 0, floor)
    for _ in range(min(max_iter, _MOST_EXTRACTIONS)):
        if isinstance(S, Subspace):
            values, vectors, settled = S.leading(S.matrix.reduced(uniquenesses), uniquenesses)
            allowed_now = xp.where((done | settled)[:, None], allowed, -1.0)
        else:
            values, vectors = symmetric_eigh(S - uniquenesses[:, :, None] * identity(S), m)
            allowed_now = allowed
        found = principal_loadings(values, vectors, m)
        loadings = xp.where(done[:, None, None], loadings, found)
        previous = uniquenesses
        uniquenesses = xp.maximum(variances - xp.sum(loadings**2, axis=2), floor)
        n_iter = n_iter + cast(~done, n_iter.dtype)
        done = xp.all(xp.abs(uniquenesses - previous) <= allowed_now, axis=1)
        if bool(xp.all(done)):
            break
    found = Extraction(loadings, uniquenesses, n_iter, done)
    if max_iter <= _MOST_EXTRACTIONS or bool(xp.all(done)):
        return found
    rest = minimize(least_squares, S, m, uniquenesses, floor, max_iter - _MOST_EXTRACTIONS, tol)
    rest = rest._replace(n_iter=n_iter + rest.n_iter)
    return Extraction(*select(done, found[:4], rest[:4]))


def minimize(
    criterion: Criterion,
    S: Array | Subspace,
    m: int,
    start: Array,
    floor: Array,
    max_iter: int,
    tol: float,
    *,
    unwatched: int = 0,
    scoring_steps: int = _SCORING_STEPS,
) -> Extraction:
    """Damped Newton steps on the uniquenesses, which stay at or above ``floor``.

    The first ``unwatched`` steps do not wait for the device to say whether all problems are done.
    """
    xp, variances = namespace(start), diagonal_of(S)
    point = criterion(S, start, m)
    damping = full(start.shape[:1], 1e-3, start)
    n_iter, done = _not_begun(start)
    history = []
    secants: list[Secant] = []
    for iteration in range(max_iter):
        is_late = iteration == _MOST_SECANT_STEPS
        if isinstance(S, Subspace) and (S.is_slow or (is_late and S.matrix.can_be_solved())):
            S = S.matrix.to_solve()
            point = criterion(S, point.uniquenesses, m)
        lowest = xp.maximum(floor, _MOST_SHRINKAGE * point.uniquenesses)
        change = _newton_step(point, m, lowest, damping, secants, exact=iteration >= scoring_steps)
        trial = criterion(
            S, xp.maximum(xp.minimum(point.uniquenesses + change, variances), lowest), m
        )
        accepted = ~done & (trial.value <= point.value + point.value_rounding)
        if isinstance(point, LeadingPoint):
            secants = _remember(secants, point, trial, accepted)
        point = select(accepted, trial, point)
        damping = xp.where(accepted | done, damping / 5, 10 * damping + 1e-4)
        damping = xp.clip(damping, min=1000 * epsilon(start), max=1e12)
        n_iter = n_iter + cast(~done, n_iter.dtype)
        history.append(point.value)
        done = _is_stationary(point, floor, variances, tol)
        if iteration >= unwatched and bool(xp.all(done)):
            break
    return Extraction(
        point.loadings(m), point.uniquenesses, n_iter, done, xp.stack(history, axis=1), point
    )


def _not_begun(like: Array) -> tuple[Array, Array]:
    """Each problem's count of iterations (b,), and whether it is done."""
    b = like.shape[:1]
    return full(b, 0, like, index_dtype(like)), full(b, False, like, namespace(like).bool)


def _remember(
    secants: list[Secant], point: LeadingPoint, trial: Point | LeadingPoint, accepted: Array
) -> list[Secant]:
    """A problem whose step was refused forgets them all, so that damping alone sets the next."""
    move = 2 * (trial.uniquenesses - point.uniquenesses) / (trial.unit + point.unit)
    latest = [*secants, Secant(move, trial.gradient - point.gradient)][-_MOST_SECANTS:]
    kept = cast(accepted, move.dtype)[:, None]
    return [Secant(move * kept, change) for move, change in latest]


def _newton_step(
    point: Point | LeadingPoint,
    m: int,
    lowest: Array,
    damping: Array,
    secants: list[Secant],
    *,
    exact: bool,
) -> Array:
    xp, size = namespace(lowest), point.curvature_roots
    gradient = point.gradient / size
    # Those bound for their limit move alone, or the others would make up for a move never made.
    free = point.uniquenesses - point.unit * gradient / size > lowest
    if isinstance(point, LeadingPoint):
        expected, weights = point.expected_hessian(), cast(free, size.dtype) / size

        def times(x: Array) -> Array:
            return xp.where(free, weights * expected(weights * x), x) + damping[:, None] * x

        scaled = [Secant(move * weights * size**2, change * weights) for move, change in secants]
        return -point.unit * secant_step(times, gradient, scaled if exact else []) / size
    projector = point.spectral(point.discarded)
    hessian = (point.hessian(projector, m) if exact else projector * projector) / outer(size)
    unit = identity(hessian)
    hessian = xp.where(free[:, :, None] & free[:, None, :], hessian, unit)
    if exact:  # negative curvature is a way down too
        values, vectors = symmetric_eigh(hessian)
        along = (gradient[:, None, :] @ vectors)[:, 0, :] / (xp.abs(values) + damping[:, None])
        step = vectors @ along[:, :, None]
    else:
        damped = hessian + damping[:, None, None] * unit
        step = xp.linalg.solve(damped, gradient[:, :, None])
    return -point.unit * step[:, :, 0] / size


def _is_stationary(
    point: Point | LeadingPoint, floor: Array, variances: Array, tol: float
) -> Array:
    xp = namespace(floor)
    gradient, size = point.gradient, point.curvature_roots
    stopped = xp.where(gradient > 0, point.uniquenesses <= floor, point.uniquenesses >= variances)
    allowed = (tol * variances + point.rounding[:, None]) * size
    if isinstance(point, LeadingPoint):
        flat = xp.abs(gradient) <= allowed + point.slope_rounding
        return xp.all(stopped | flat, axis=1) & point.settled
    return xp.all(stopped | (xp.abs(gradient) <= allowed), axis=1)

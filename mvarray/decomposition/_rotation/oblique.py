"""Rotations that let the factors correlate. Each is a matrix T, with rotated loadings L T."""

from mvarray._batches import select
from mvarray.linalg._matrices import identity
from mvarray_backends.arrays import Array, epsilon, full, namespace


def promax(loadings: Array, power: float) -> Array:
    """The least-squares map (b, m, m) of varimax ``loadings`` onto a power of themselves."""
    xp = namespace(loadings)
    sizes = xp.abs(loadings)
    target = loadings * (sizes / xp.max(sizes, axis=1, keepdims=True)) ** (power - 1)
    rotation = xp.linalg.pinv(loadings) @ target
    return rotation * xp.linalg.vector_norm(xp.linalg.pinv(rotation), axis=2)[:, None, :]


def oblimin(loadings: Array, varimax: Array, max_iter: int, tol: float) -> tuple[Array, Array]:
    """Direct oblimin with γ = 0 (b, m, m), and whether it converged.

    One descent starts from the loadings as they are, as R's does. That can be a stationary point,
    so another starts from the ``varimax`` rotation, and the better end is kept.
    """
    xp, b = namespace(loadings), loadings.shape[0]
    starts = xp.concat([xp.broadcast_to(identity(varimax), varimax.shape), varimax], axis=0)
    rotation, value, done = _descend(xp.concat([loadings, loadings]), starts, max_iter, tol)
    first = value[:b] < value[b:] - epsilon(loadings) ** 0.5 * xp.abs(value[b:])
    return select(first, (rotation[:b, ...], done[:b]), (rotation[b:, ...], done[b:]))


def _descend(loadings: Array, axes: Array, max_iter: int, tol: float) -> tuple[Array, Array, Array]:
    """Jennrich's gradient projection over unit factor ``axes``, with Barzilai-Borwein steps."""
    xp, eps = namespace(loadings), epsilon(loadings)

    def inner(a: Array, b: Array) -> Array:
        return xp.sum(a * b, axis=(1, 2), keepdims=True)

    def evaluate(axes: Array) -> tuple[Array, Array]:
        inverse = xp.linalg.inv(axes)
        rotated = loadings @ inverse.mT
        squares = rotated * rotated
        others = xp.sum(squares, axis=2, keepdims=True) - squares
        gradient = -(rotated.mT @ (rotated * others) @ inverse).mT
        tangent = gradient - axes * xp.sum(axes * gradient, axis=1, keepdims=True)
        return inner(squares, others) / 4, tangent

    size = inner(loadings**2, loadings**2)
    value, gradient = evaluate(axes)
    step, ceiling = 1 / size, value
    done = full(size.shape, False, loadings, xp.bool)
    for _ in range(max_iter):
        slope = inner(gradient, gradient)
        done = slope <= (max(tol / 10, 8 * eps) * size) ** 2
        if bool(xp.all(done)):
            break
        step = xp.minimum(step, 0.25 / xp.sqrt(xp.where(done, 1.0, slope)))
        trial = axes - step * gradient
        trial = trial / xp.linalg.vector_norm(trial, axis=1, keepdims=True)
        trial_value, trial_gradient = evaluate(trial)
        # These steps are fast only if they may rise a little, so the bar is a trailing mean.
        accepted = ~done & (trial_value <= ceiling - 1e-4 * step * slope + 8 * eps * size)
        moved = trial - axes
        curvature = inner(moved, trial_gradient - gradient)
        secant = inner(moved, moved) / xp.where(curvature > 0, curvature, 1.0)
        step = xp.where(accepted, xp.where(curvature > 0, secant, 2 * step), step / 2)
        axes, value, gradient = select(
            accepted, (trial, trial_value, trial_gradient), (axes, value, gradient)
        )
        ceiling = xp.where(accepted, 0.85 * ceiling + 0.15 * value, ceiling)
    return xp.linalg.inv(axes).mT, value[:, 0, 0], done[:, 0, 0]

"""The orthomax family, by turning pairs of factors in their plane."""

import numpy as np

from mvarray.linalg._matrices import identity
from mvarray_backends.arrays import Array, epsilon, from_host, full, namespace


def orthomax(loadings: Array, gamma: float, max_iter: int, tol: float) -> tuple[Array, Array]:
    """The rotation (b, m, m) that maximises Σ L⁴ − γ/p Σₖ (Σⱼ Lⱼₖ²)², and whether it converged.

    Each turn is the best in its plane, so a start at a stationary point is no obstacle.
    """
    xp = namespace(loadings)
    n_problems, p, m = loadings.shape
    rounds = [
        (from_host(partner, loadings), from_host(np.sign(partner - np.arange(m)) * 1.0, loadings))
        for partner in _round_robin(m)
    ]
    # The rotation rides below the loadings, so that each turn acts on both.
    both = xp.concat([loadings, xp.broadcast_to(identity(loadings), (n_problems, m, m))], axis=1)
    settled = full((n_problems,), False, loadings, xp.bool)
    for _ in range(max_iter):
        largest = full((n_problems,), 0, loadings)
        for partner, side in rounds:
            others = xp.take(both, partner, axis=2)
            angle = _best_angle(both[:, :p, :], others[:, :p, :], gamma)
            # Both of a pair take the first one's angle, lest rounding tell them apart.
            angle = xp.where(side < 0, xp.take(angle, partner, axis=1), angle) * side
            angle = xp.where(settled[:, None], 0.0, angle)
            both = both * xp.cos(angle)[:, None, :] + others * xp.sin(angle)[:, None, :]
            largest = xp.maximum(largest, xp.max(xp.abs(angle), axis=1))
        settled = largest <= tol
        if bool(xp.all(settled)):
            break
    return both[:, p:, :], settled


def _best_angle(x: Array, y: Array, gamma: float) -> Array:
    """Kaiser's angle (b, m) for each pair of columns, and 0 where only rounding would choose."""
    xp = namespace(x)
    u, v, weight = x * x - y * y, 2 * x * y, gamma / x.shape[1]
    sum_u, sum_v = xp.sum(u, axis=1), xp.sum(v, axis=1)
    sine = 2 * (xp.sum(u * v, axis=1) - weight * sum_u * sum_v)
    cosine = xp.sum(u * u - v * v, axis=1) - weight * (sum_u * sum_u - sum_v * sum_v)
    noise = 8 * epsilon(x) * xp.sum(u * u + v * v, axis=1)
    at_rest = (xp.abs(sine) <= noise) & (cosine >= -noise)
    return xp.where(at_rest, 0.0, xp.atan2(sine, cosine) / 4)


def _round_robin(count: int) -> list[np.ndarray]:
    """Each column's partner, in rounds that hold every pair once. One left over meets itself."""
    columns = np.arange(count)
    return [(turn - columns) % count for turn in range(count)]

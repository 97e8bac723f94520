"""The orientation of covariances: each one's own axes, or axes that all share."""

from collections.abc import Callable

import numpy as np

from mvarray_backends.arrays import Array, from_host, namespace
from mvarray_backends.portable.eigh import symmetric_eigh


def principal_axes(matrices: Array) -> Array:
    """The eigenvectors of ``matrices`` (..., p, p) in columns, by ascending eigenvalue."""
    xp = namespace(matrices)
    _, vectors = symmetric_eigh(xp.reshape(matrices, (-1, *matrices.shape[-2:])))
    return xp.reshape(vectors, matrices.shape)


def sweep_common_axes(
    scatters: Array, shares: Array, axes: Array, variances_for: Callable[[Array], Array]
) -> Array:
    """Turn every pair of ``axes`` (b, p, p) once, each by the angle that helps most.

    With variances V along the axes D, the M-step minimises Σ share × tr(Dᵀ scatter D V⁻¹). In the
    angle θ of one pair that is a cos 2θ + c sin 2θ plus a constant, and pairs that share no axis
    are independent, so a round turns p/2 of them at once. ``variances_for`` gives the best V
    (b, k, p) for the diagonals of Dᵀ scatter D.
    """
    xp = namespace(scatters)
    n_problems, n_components, size, _ = scatters.shape
    turned = xp.matrix_transpose(axes)[:, None, ...] @ scatters @ axes[:, None, ...]
    # Round r pairs i with r − i modulo p, which meets every pair once in p rounds.
    pairings = (np.arange(size)[:, None] - np.arange(size)) % size
    all_partners = from_host(pairings, axes)
    all_entries = from_host(np.arange(size) * size + pairings, axes)
    for index in range(size):
        partners, entries = all_partners[index, :], all_entries[index, :]
        spreads = xp.linalg.diagonal(turned)
        costs = shares[..., None] / variances_for(spreads)
        contrasts = xp.take(costs, partners, axis=2) - costs
        across = xp.take(xp.reshape(turned, (n_problems, n_components, -1)), entries, axis=2)
        along = (spreads - xp.take(spreads, partners, axis=2)) / 2
        doubled = xp.atan2(
            xp.sum(contrasts * across, axis=1), xp.abs(xp.sum(contrasts * along, axis=1))
        )
        # Partners must turn by exactly opposite angles, whatever the rounding.
        angles = (doubled - xp.take(doubled, partners, axis=1))[:, None, :] / 4
        cos, sin = xp.cos(angles), xp.sin(angles)
        axes = axes * cos + xp.take(axes, partners, axis=2) * sin
        turned = (
            turned * cos[:, :, None, :] + xp.take(turned, partners, axis=3) * sin[:, :, None, :]
        )
        turned = turned * cos[..., None] + xp.take(turned, partners, axis=2) * sin[..., None]
    return axes

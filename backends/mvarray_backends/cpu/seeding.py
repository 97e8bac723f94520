"""A pool's steps of k-means++ in one kernel."""

from collections.abc import Callable

import numpy as np

from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.portable.seeding import tie_factor


def choose_from_pool(
    table: np.ndarray,
    closest: np.ndarray,
    weights: np.ndarray | None,
    pool: np.ndarray,
    uniforms: np.ndarray,
    steps: np.ndarray,
    n_trials: int,
    to_squares: Callable[..., object] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    dtype = closest.dtype
    if to_squares or not (kernels := compiled("seeding", dtype, table.size, least_work=0)):
        return NotImplemented
    winners, closest = np.empty((len(pool), pool.shape[1] // n_trials), np.intp), closest.copy()
    kernels.choose(
        read_only(table),
        read_only(np.empty((len(pool), 0)) if weights is None else weights, dtype),
        read_only(pool, np.intp),
        read_only(closest[np.arange(len(pool))[:, None], pool] * uniforms.astype(dtype)),
        read_only(steps, np.intp),
        tie_factor(closest),
        closest,
        winners,
        np.empty(n_trials, np.intp),
        np.empty(n_trials),
    )
    return winners, closest

"""Search given distances where they lie, in one pass over their triangle for each round."""

import math
from itertools import pairwise

import numpy as np

from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.cpu.loader import compiled
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.partners import Search

_TASK_PAIRS, _MOST_TASKS = 2**20, 32


def search_distances(distances: np.ndarray, n: int) -> Search:
    if (kernels := compiled("triangles", distances.dtype, n * n, least_work=0)) is None:
        return NotImplemented
    flat, numbers = read_only(distances).reshape(-1), np.arange(n, dtype=distances.dtype)
    n_bands = min(1 + n * n // (2 * _TASK_PAIRS), _MOST_TASKS)
    # The bands hold equally many pairs.
    bands = list(pairwise(n - int(n * math.sqrt(k / n_bands)) for k in range(n_bands, -1, -1)))

    def search(
        rows: np.ndarray, components: np.ndarray, _: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        groups = components.astype(flat.dtype)
        groups[components < 0] = np.nan
        least, partners = found = np.zeros((2, n_bands, n), flat.dtype)
        least[:] = np.inf

        def scan(band: int) -> None:
            job = flat, groups, numbers, rows, *bands[band]
            kernels.nearest_outside(*job, least[band], partners[band])

        run_tasks(scan, range(n_bands))
        # Of equal offers, an earlier band has the one from the lower row.
        costs, winners = found[:, least[:, rows].argmin(axis=0) if n_bands > 1 else 0, rows]
        return costs, winners.astype(np.intp)

    return search

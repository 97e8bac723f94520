"""Cluster statistics straight from the Yinyang search.

This is not in ``cpu``, so that a CPU tensor's inertia is summed by its own library.
"""

import numpy as np

from mvarray_backends.cpu import hamerly, yinyang
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.clusters import summarize_assignment
from mvarray_backends.search_state import SearchState


def cluster_statistics(
    X: np.ndarray,
    centers: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    row_scale: np.ndarray | None = None,
    state: SearchState | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    if hamerly.suits(X, centers, state):
        return NotImplemented
    if not (search := yinyang.prepare(X, centers, row_scale, state)):
        return NotImplemented
    run_tasks(search.assign, search.chunks)
    if state is not None:
        state.bounds = search.bounds
    labels, squares = search.bounds.labels, search.bounds.squares
    return summarize_assignment(X, centers, labels, squares, weights, row_scale, state)

"""Cluster statistics in one fused pass, where the centres are few and short."""

import numpy as np

from mvarray_backends.cpu import hamerly
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.search_state import SearchState


def cluster_statistics(
    X: np.ndarray,
    centers: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    row_scale: np.ndarray | None = None,
    state: SearchState | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    if not hamerly.suits(centers):
        return NotImplemented
    search = hamerly.prepare(X, centers, weights, row_scale, state, summarize=True)
    if search is None:
        return NotImplemented
    run_tasks(search.assign, search.chunks)
    bounds = search.bounds
    if state is not None:
        state.bounds = bounds
    return (
        bounds.sums.sum(axis=1),
        bounds.totals.sum(axis=1),
        bounds.inertia.sum(axis=(1, 2)),
        bounds.changes.sum(axis=1),
    )

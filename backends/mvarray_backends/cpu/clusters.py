"""Cluster statistics in one fused pass, where the centres are few and short."""

import numpy as np

from mvarray_backends.cpu import few_centers
from mvarray_backends.search_state import SearchState


def cluster_statistics(
    X: np.ndarray,
    centers: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    row_scale: np.ndarray | None = None,
    state: SearchState | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    if not few_centers.suits(centers):
        return NotImplemented
    memory = few_centers.search(X, centers, weights, row_scale, state, summarize=True)
    if memory is None:
        return NotImplemented
    return (
        memory.sums.sum(axis=1),
        memory.totals.sum(axis=1),
        memory.inertia.sum(axis=(1, 2)),
        memory.changes.sum(axis=1),
    )

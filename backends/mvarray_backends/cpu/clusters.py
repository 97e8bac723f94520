"""Cluster statistics in one fused pass, where the centres are few and short."""

from typing import Any

import numpy as np

from mvarray_backends.cpu import few_centers


def cluster_statistics(
    X: np.ndarray,
    centers: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    row_scale: np.ndarray | None = None,
    memo: dict[str, Any] | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    if not few_centers.suits(centers):
        return NotImplemented
    memory = few_centers.search(X, centers, weights, row_scale, memo, summarize=True)
    if memory is None:
        return NotImplemented
    return (
        memory.sums.sum(axis=1),
        memory.totals.sum(axis=1),
        memory.inertia.sum(axis=(1, 2)),
        memory.changes.sum(axis=1),
    )

"""A whole pass of Lloyd's algorithm over sparse rows, with few calls around the kernels."""

import numpy as np

from mvarray_backends.cpu.chunks import read_only
from mvarray_backends.search_state import SearchState
from mvarray_backends.sparse.nearest import search
from mvarray_backends.sparse.passes import passes_for
from mvarray_backends.sparse.values import Search, SparseValues


def cluster_statistics(
    X: SparseValues,
    centers: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    row_scale: np.ndarray | None = None,
    state: SearchState | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    if weights is not None or (passes := passes_for(X, centers, row_scale)) is None:
        return NotImplemented
    points = read_only(centers[0])
    labels, squares = search(passes, points)
    X.last_search = Search(centers, row_scale, labels, squares)
    sums, totals = passes.sums(labels[0], None, points)
    changes = 1
    if state is not None:
        if state.labels is not None:
            changes = min(1, int(np.count_nonzero(labels != state.labels)))
        state.labels = labels
    inertia = np.add.reduce(squares, axis=1, dtype=np.float64)
    return sums[None], totals[None], inertia, np.array([changes], np.float64)

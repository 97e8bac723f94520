"""Nearest centres by a pruned search: Hamerly's for few centres or rows, or Yinyang or Elkan's."""

import numpy as np

from mvarray_backends.cpu import hamerly, yinyang
from mvarray_backends.cpu.pruning import Search
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.search_state import ElkanBounds, HamerlyBounds, SearchState, YinyangBounds


def nearest_center(
    X: np.ndarray,
    centers: np.ndarray,
    *,
    row_scale: np.ndarray | None = None,
    state: SearchState | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    search: Search[HamerlyBounds] | Search[YinyangBounds] | Search[ElkanBounds] | None
    if hamerly.suits(X, centers, state, summarize=state is not None):
        # These bounds go with sums, which only ``cluster_statistics`` brings up to date.
        last = None if state is None else state.bounds
        state = None
        if isinstance(last, HamerlyBounds) and np.array_equal(last.centers, centers):
            return last.labels.copy(), last.squares.copy()
        search = hamerly.prepare(X, centers, None, row_scale, None, summarize=False)
    else:
        search = yinyang.prepare(X, centers, row_scale, state)
    if search is None:
        return NotImplemented
    run_tasks(search.assign, search.chunks)
    if state is not None:
        state.bounds = search.bounds
    return search.bounds.labels, search.bounds.squares

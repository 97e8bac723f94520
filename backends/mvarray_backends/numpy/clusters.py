"""Cluster statistics straight from the Yinyang search.

This is not in ``cpu``, so that a CPU tensor's inertia is summed by its own library.
"""

import numpy as np

from mvarray_backends import settings
from mvarray_backends.cpu import hamerly, segments, yinyang
from mvarray_backends.cpu.threads import run_tasks
from mvarray_backends.portable.clusters import summarize_assignment
from mvarray_backends.search_state import KeptSums, SearchState

_LEAST_SIZE_TO_KEEP_SUMS = 2**20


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
    summed = _renewed_sums(X, centers, labels, weights, row_scale, state) if state else None
    return summarize_assignment(X, centers, labels, squares, weights, row_scale, state, summed)


def _renewed_sums(
    X: np.ndarray,
    centers: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray | None,
    row_scale: np.ndarray | None,
    state: SearchState,
) -> tuple[np.ndarray, np.ndarray] | None:
    """``segment_sums``, redone only for the clusters that moved or changed members."""
    is_small = X.size < _LEAST_SIZE_TO_KEEP_SUMS and not settings.current().always_compile
    if is_small or 8 * centers.size > state.share * settings.working_bytes() / 8:
        return None
    last, stale, wanted = state.sums, None, labels
    if last is not None and last.centers.shape == centers.shape:
        stale = (last.centers != centers).any(axis=2)
        problems, rows = np.nonzero(last.labels != labels)
        stale[problems, labels[problems, rows]] = True
        stale[problems, last.labels[problems, rows]] = True
        wanted = np.where(np.take_along_axis(stale, labels, axis=1), labels, -1)
    summed = segments.segment_sums(X, wanted, centers, weights=weights, row_scale=row_scale)
    if summed is NotImplemented:
        return None
    if last is not None and stale is not None:
        summed[0][~stale], summed[1][~stale] = last.sums[~stale], last.totals[~stale]
    state.sums = KeptSums(centers, labels, *summed)
    return summed

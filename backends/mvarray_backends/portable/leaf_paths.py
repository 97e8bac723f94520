"""Paths through the leaves of a tree that keep every cluster together, on the host.

The leaves lie in a row, so each cluster is a range. A row of ``merges`` (m, 5) describes a merge by
five places: its start, the split of its left part, the middle, the split of its right part and its
stop. The split of a single leaf is its stop.
"""

import numpy as np

from mvarray_backends.dispatch import primitive
from mvarray_backends.tiles import spans

_CACHED_SUMS = 2**16


@primitive
def join_paths(paths: np.ndarray, merges: np.ndarray) -> None:
    """Turn the distances between the two parts of each merge, in turn, into lengths of paths.

    Entry (u, w) of the symmetric ``paths`` (n, n) becomes the length of the shortest path that
    starts at leaf u, ends at leaf w, and visits all leaves of the cluster in which the two meet.
    """
    for start, left, middle, right, stop in merges.tolist():
        entering = _through(paths, start, left, paths[start:middle, middle:stop])
        whole = _through(paths, middle, right, np.ascontiguousarray(entering.T))
        paths[middle:stop, start:middle] = whole
        paths[start:middle, middle:stop] = whole.T


def _through(paths: np.ndarray, start: int, split: int, onward: np.ndarray) -> np.ndarray:
    """Lengths from each leaf of a cluster, through all of it and then by a row of ``onward``."""
    if len(onward) == 1:
        return onward
    within, size = paths[start:split, split : start + len(onward)], split - start
    return np.concatenate([_min_plus(within, onward[size:]), _min_plus(within.T, onward[:size])])


def _min_plus(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The product of two matrices, with sums for products and the least for the sum."""
    if len(B) == 1:
        return A + B
    out = np.empty((len(A), B.shape[1]))
    for rows in spans(len(A), _CACHED_SUMS // B.size):
        np.minimum.reduce(A[rows, :, None] + B, axis=1, out=out[rows])
    return out


@primitive
def trace_path(
    paths: np.ndarray, distances: np.ndarray, merges: np.ndarray, ends: np.ndarray
) -> None:
    """Follow the shortest path down from the root, which is the last of ``merges``.

    ``ends`` (n, 2) gets the first and last leaf of each merge, in the row of its middle. Those of
    the root are given. Of equal paths, the one that crosses between the lowest places is taken.
    """
    for start, left, middle, right, stop in merges[::-1].tolist():
        first, last = ends[middle].tolist()
        u, w = min(first, last), max(first, last)
        exits, entries = _far_side(u, start, left, middle), _far_side(w, middle, right, stop)
        lengths = paths[u, exits, None] + distances[exits, entries] + paths[w, entries]
        row, column = divmod(int(lengths.argmin()), lengths.shape[1])
        direction = 1 if first < last else -1
        if left < middle:
            ends[left] = (u, exits.start + row)[::direction]
        if right < stop:
            ends[right] = (entries.start + column, w)[::direction]


def _far_side(leaf: int, start: int, split: int, stop: int) -> slice:
    """Where a path through a cluster can end, if it starts at ``leaf``."""
    return slice(split, stop) if leaf < split < stop else slice(start, split)

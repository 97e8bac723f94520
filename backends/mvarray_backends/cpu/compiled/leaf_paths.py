"""The shortest paths through the leaves of each cluster, and the way back along one."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step


@step
def _far_side(leaf: int, start: int, split: int, stop: int) -> tuple[int, int]:
    return (split, stop) if leaf < split < stop else (start, split)


@step
def _least(a: float, b: float) -> float:
    return a if a < b else b


@step
def _min_plus(
    A: np.ndarray, B: np.ndarray, inner: tuple[int, int], start: int, stop: int, out: np.ndarray
) -> None:
    """Columns ``start`` to ``stop`` of the product, over the range ``inner``."""
    for i in range(len(A)):
        for j in range(start, stop):
            out[i, j] = np.inf
    last = inner[1] - 1
    for k0 in range(inner[0], inner[1], 4):
        # A repeated term does not change a minimum.
        k1, k2, k3 = min(k0 + 1, last), min(k0 + 2, last), min(k0 + 3, last)
        b0, b1, b2, b3 = B[k0, start:stop], B[k1, start:stop], B[k2, start:stop], B[k3, start:stop]
        for i in range(len(A)):
            a0, a1, a2, a3, row = A[i, k0], A[i, k1], A[i, k2], A[i, k3], out[i, start:stop]
            for j in range(len(row)):
                found = _least(_least(a0 + b0[j], a1 + b1[j]), _least(a2 + b2[j], a3 + b3[j]))
                row[j] = _least(found, row[j])


@kernel
def join_rows(
    paths: np.ndarray,
    places: np.ndarray,
    first: int,
    last: int,
    entering: np.ndarray,
    whole: np.ndarray,
) -> None:
    """The paths from some leaves of the left part. They go below the diagonal alone."""
    start, left, middle, right, stop = places[0], places[1], places[2], places[3], places[4]
    while first < last:
        count = min(first + len(entering), last, left if first < left else middle) - first
        exits = _far_side(first, start, left, middle)
        _min_plus(paths[first : first + count], paths, exits, middle, stop, entering)
        for low, high in ((middle, right), (right, stop)):
            if low < high:
                entries = _far_side(low, middle, right, stop)
                _min_plus(entering[:count], paths, entries, low, high, whole)
        for w in range(middle, stop):
            for i in range(count):
                paths[w, first + i] = whole[i, w]
        first += count


@kernel
def join_all(
    paths: np.ndarray, merges: np.ndarray, entering: np.ndarray, whole: np.ndarray
) -> None:
    for merge in range(len(merges)):
        start, middle, stop = merges[merge, 0], merges[merge, 2], merges[merge, 4]
        join_rows(paths, merges[merge], start, middle, entering, whole)
        for u in range(start, middle):
            for w in range(middle, stop):
                paths[u, w] = paths[w, u]


@kernel
def trace(paths: np.ndarray, distances: np.ndarray, merges: np.ndarray, ends: np.ndarray) -> None:
    for merge in range(len(merges) - 1, -1, -1):
        places = merges[merge]
        start, left, middle, right, stop = places[0], places[1], places[2], places[3], places[4]
        side = int(ends[middle, 0] > ends[middle, 1])
        u, w = ends[middle, side], ends[middle, 1 - side]
        exits, entries = _far_side(u, start, left, middle), _far_side(w, middle, right, stop)
        least, leaving, entering = np.inf, exits[0], entries[0]
        for m in range(exits[0], exits[1]):
            for k in range(entries[0], entries[1]):
                length = paths[u, m] + distances[m, k] + paths[w, k]
                if length < least:
                    least, leaving, entering = length, m, k
        if left < middle:
            ends[left, side], ends[left, 1 - side] = u, leaving
        if right < stop:
            ends[right, side], ends[right, 1 - side] = entering, w

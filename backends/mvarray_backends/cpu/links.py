"""Merges along the edges of a graph, in compiled loops."""

import numpy as np

from mvarray_backends.cpu.loader import compiled
from mvarray_backends.portable.forests import Edges
from mvarray_backends.portable.links import BY_CENTERS, BY_LENGTHS
from mvarray_backends.tiles import spans

_WORK_PER_EDGE = 256
_MERGES_A_RUN = 2**12  # Ctrl-C is heard between runs
_LEAST_MERGES_A_RUN, _COORDINATES_A_RUN = 32, 2**30
_MOST_NARROW_EDGES = 2**30 - 1


def _room(count: int) -> Edges:
    return np.empty(count, np.intp), np.empty(count, np.intp), np.empty(count)


def merge_by_lengths(
    sizes: np.ndarray, lower: np.ndarray, higher: np.ndarray, lengths: np.ndarray, method: str
) -> Edges:
    n, m = len(sizes), len(lengths)
    kernels = compiled("linked_lengths", np.float64, _WORK_PER_EDGE * m, least_work=0)
    if kernels is None:
        return NotImplemented
    out, count = _room(n - 1), 0
    if method == "single":
        count = kernels.spanning_forest(lower, higher, lengths, np.arange(n), out)
    else:
        index = np.int32 if max(n, m) <= _MOST_NARROW_EDGES else np.int64
        links, buckets = np.empty((m, 5), index), np.full(min(2 * m, 2**32 - 1), -1, index)
        links[:, 0], links[:, 1] = lower, higher
        kernels.prepare(*(table := (links, np.empty((n, 2), index), buckets)))
        costs, heap = np.repeat(lengths, 2).reshape(m, 2), np.empty((m, 4))
        job = table, lengths, costs, sizes.copy(), BY_LENGTHS.index(method), heap
        progress = np.zeros(3, np.intp)
        for span in spans(n - 1, _MERGES_A_RUN):
            count = kernels.run(*job, progress, span.stop, out)
    return out[0][:count], out[1][:count], out[2][:count]


def merge_by_centers(
    centers: np.ndarray, sizes: np.ndarray, lower: np.ndarray, higher: np.ndarray, method: str
) -> Edges:
    (n, p), m = centers.shape, len(lower)
    # The portable loop measures all of a hub's neighbours each time that it takes one.
    most = max(int(np.bincount(ends).max()) for ends in (lower, higher))
    work = _WORK_PER_EDGE * m + 8 * most**2
    if (kernels := compiled("linked_centers", np.float64, work, least_work=0)) is None:
        return NotImplemented
    rows, neighbors = np.zeros((n + 1, kernels.ROW_FIELDS), np.intp), np.empty(2 * m, np.intp)
    kernels.prepare(lower, higher, rows, neighbors)
    n_hubs = min(n, 1 + 2 * m // kernels.LEAST_HUB_DEGREE)
    hubs = (
        *(np.empty((n_hubs, 3), np.intp), np.empty(2 * m, np.intp)),
        *(np.empty((n_hubs, 2)), np.empty((n_hubs, p)), np.empty(n)),
    )
    clusters = centers, sizes, 0.5 / sizes if method == "ward" else np.full(n, 0.5)
    job = clusters, (rows, neighbors, np.empty(n, np.intp)), hubs, BY_CENTERS.index(method)
    heap, progress, out = np.empty((n, 4)), np.zeros(6, np.intp), _room(n - 1)
    # A hub whose neighbours are at equal distances measures them all for each merge.
    run = min(_MERGES_A_RUN, max(_LEAST_MERGES_A_RUN, _COORDINATES_A_RUN // (n * (p + 8))))
    for span in spans(n - 1, run):
        kernels.run(*job, heap, progress, span.stop, out)
    return out

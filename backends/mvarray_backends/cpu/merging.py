"""Runs of merges in one kernel call each, for as long as a step is too small for threads."""

import math
from typing import Any

import numpy as np

from mvarray_backends.adapters import ADAPTERS
from mvarray_backends.arrays import to_host
from mvarray_backends.cpu.buffers import aligned_empty
from mvarray_backends.cpu.loader import compiled, load
from mvarray_backends.cpu.run_layout import (
    CHAIN_RUN,
    CLOSEST_RUN,
    COUNT,
    PANEL_SLOTS,
    ROUNDS_RUN,
    SHARE,
    SLOT,
)
from mvarray_backends.cpu.runners_up import Cloud, runners_up_of
from mvarray_backends.portable.agglomeration import METHODS
from mvarray_backends.portable.merging import (
    CenterStore,
    Clusters,
    MatrixStore,
    Nearest,
    NeighborGraph,
    make_round,
)
from mvarray_backends.tiles import spans

# Centres are searched faster than a matrix of more rows than both of these is filled and read.
_CACHED_ROWS, _ROWS_PER_COLUMN = 320, 32
# Larger rounds gain from threads, and from searching for many centres at once.
_MOST_CLUSTERS_IN_ROUND, _MOST_NUMBERS_IN_ROUND = 2048, 2**15
_MOST_NUMBERS_IN_SEARCH = 2**22
_MOST_COLUMNS = 2**12  # the kernel's bounds allow for the rounding of a sum of so many
_CALL_WORK = 2**28  # Ctrl-C is seen between calls

_VECTOR, _TABLE = np.empty(0), np.empty((0, 0))
_NO_MATRIX = _TABLE, _VECTOR
_NO_PANELS = np.empty((0, 0, 0), np.float32), np.empty(0, np.float32)
_NO_CENTERS = *_NO_PANELS, _TABLE, _TABLE, _VECTOR, _VECTOR, 1.0, False


def searches_centers_quickly(rows: np.ndarray, item_bytes: int) -> bool:
    n_rows, n_columns = rows.shape
    if n_rows <= max(_CACHED_ROWS, _ROWS_PER_COLUMN * n_columns) or not _is_repaid(n_rows):
        return False
    return compiled("partners", f"f{item_bytes}", rows.size * n_rows, least_work=0) is not None


def recollecting_search(links: np.ndarray, clusters: Clusters) -> Nearest | None:
    if clusters.method != "ward" or not isinstance(store := _served_store(clusters), CenterStore):
        return None
    rows, n_noted = np.arange(clusters.count), 0
    if (lists := runners_up_of(to_host(store.coarse)[: len(rows)], clusters.sizes[rows])) is None:
        return None

    def nearest(graph: NeighborGraph, labels: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        nonlocal n_noted
        if not (lists.is_useful and isinstance(store := clusters.store(), CenterStore)):
            return clusters.nearest(labels)
        centers = to_host(store.coarse), to_host(store.fine), store.shares
        cloud = Cloud(*centers, clusters.labels[: clusters.n_used], clusters.slots, rows)
        # The record has the merges of the kernel's runs too.
        merges = (line[n_noted : graph.time] for line in graph.merges)
        lists.note_merges(cloud, clusters.sizes, *merges)
        queries, n_noted = rows[labels], graph.time
        costs, partners = lists.recall(cloud, queries)
        if len(rest := np.flatnonzero(partners < 0)):
            costs[rest], partners[rest] = lists.search(cloud, queries[rest], clusters.nearest)
        return costs, partners

    return nearest


def merge_in_rounds(links: np.ndarray, graph: NeighborGraph) -> None:
    while True:
        count = graph.clusters.count
        if count <= _MOST_CLUSTERS_IN_ROUND and _run(ROUNDS_RUN, graph, count - 1):
            return
        if not make_round(graph):
            return


def follow_chain(links: np.ndarray, graph: NeighborGraph, n_merges: int) -> Any:
    return None if _run(CHAIN_RUN, graph, n_merges) else NotImplemented


def take_closest_pairs(links: np.ndarray, graph: NeighborGraph, n_merges: int) -> Any:
    return None if _run(CLOSEST_RUN, graph, n_merges) else NotImplemented


def _run(kind: int, graph: NeighborGraph, n_merges: int) -> bool:
    """Whether the kernel took the run to its end."""
    if (store := _served_store(graph.clusters)) is None:
        return False
    if isinstance(store, CenterStore):
        return _run_on_centers(kind, graph, n_merges, store)
    return _run_on_matrix(kind, graph, n_merges, store)


def _served_store(clusters: Clusters) -> MatrixStore | CenterStore | None:
    if clusters.on_accelerator or (store := clusters.store()) is None:
        return None
    # Kernels work through views, which only a library that they serve is sure to give.
    places = ADAPTERS[type(store[0])].overrides(store[0])
    return store if "cpu" in [place.name for place in places] else None


def _is_repaid(count: int) -> bool:
    return compiled("merging", np.float64, 4 * count**2, least_work=0) is not None


def _run_on_matrix(kind: int, graph: NeighborGraph, n_merges: int, store: MatrixStore) -> bool:
    costs = to_host(store.costs)
    # A matrix is float32 only if it is so large that array calls cost little beside their work.
    if (
        costs.dtype != np.float64
        or not costs.flags.c_contiguous
        or not _is_repaid(graph.clusters.count)
    ):
        return False
    stores = (costs, store.keys), _NO_CENTERS
    return _call(kind, graph, n_merges, stores, graph.clusters.pair_work, 8 * len(costs))


def _run_on_centers(kind: int, graph: NeighborGraph, n_merges: int, store: CenterStore) -> bool:
    clusters, (coarse, fine, origin) = graph.clusters, map(to_host, store[:3])
    work = clusters.count * len(origin)
    most = _MOST_NUMBERS_IN_ROUND if kind == ROUNDS_RUN else _MOST_NUMBERS_IN_SEARCH
    if work > most or len(origin) > _MOST_COLUMNS or not _is_repaid(graph.clusters.count):
        return False
    room = min(clusters.capacity, clusters.n_used + n_merges)
    wide = fine[:, :room].astype(np.float64, copy=False)
    panels, scale = _panels(coarse, store.shares, clusters, room)
    bounds = aligned_empty((len(panels) * PANEL_SLOTS,), panels.dtype)
    centers = panels, bounds, *wide, store.shares, origin, scale, fine.dtype == np.float32
    # Centres do not depend on the order of the merges, so a round may renew any number of searches.
    is_done = _call(kind, graph, n_merges, (_NO_MATRIX, centers), 1, work)
    high, low = fine[:, : clusters.n_used] = wide[:, : clusters.n_used]
    coarse[: clusters.n_used] = (high - origin) + low
    return is_done


def _panels(
    coarse: np.ndarray, shares: np.ndarray, clusters: Clusters, room: int
) -> tuple[np.ndarray, float]:
    """Panels with ``room`` slots, and the scale that keeps their squares within float32."""
    n_panels, used = -(-room // PANEL_SLOTS), slice(0, clusters.n_used)
    scale = math.ldexp(1, -max(-500, math.frexp(np.abs(coarse[used]).max())[1]))
    rows = np.zeros((n_panels * PANEL_SLOTS, coarse.shape[1] + 2), np.float32)
    rows[used, :SHARE], rows[used, SHARE] = coarse[used] * np.float64(scale), shares[used]
    rows[used, SLOT] = np.where(clusters.labels[used] < 0, np.inf, np.arange(used.stop))
    rows[used.stop :, SLOT] = np.inf
    panels = aligned_empty((n_panels, rows.shape[1], PANEL_SLOTS), rows.dtype)
    panels[:] = rows.reshape(n_panels, PANEL_SLOTS, -1).transpose(0, 2, 1)
    return panels, scale


def _call(
    kind: int, graph: NeighborGraph, n_merges: int, stores: Any, pair_work: int, merge_work: int
) -> bool:
    run, own = load("merging").run, graph.clusters
    constants = kind, METHODS.index(own.method), pair_work
    state = [own.count, own.n_used, own.capacity, graph.chain_length, graph.n_pairs, graph.credit]
    clusters, scratch = (
        (own.labels, own.sizes, own.slots),
        np.zeros(4 * graph.n_leaves + 1, np.intp),
    )
    for span in spans(n_merges, n_merges if kind == ROUNDS_RUN else _CALL_WORK // merge_work):
        counts = np.array([*constants, *state, span.stop - span.start])
        run(graph.links, graph.values, counts, clusters, scratch, *stores)
        *state, n_left = counts[COUNT:].tolist()
    own.count, own.n_used, own.capacity, graph.chain_length, graph.n_pairs, graph.credit = state
    return bool(n_left == 0)

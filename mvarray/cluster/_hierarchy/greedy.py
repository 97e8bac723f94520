"""Centroid and median linkage, which must take the closest pair each time.

A union can be nearer to a third cluster than both its parts were, so no merge is safe early.
Each pair is watched by the younger of its clusters. A cluster's candidates can then only
disappear, its last known cost is a lower bound, and nobody has to watch a growing hub.
"""

import heapq

import numpy as np

from mvarray.cluster._hierarchy.clusters import Clusters
from mvarray.cluster._hierarchy.duplicates import merge_duplicates
from mvarray.cluster._hierarchy.merges import Merges


def merge_closest_pairs(clusters: Clusters, *, zero_means_equal: bool) -> Merges:
    n = clusters.count
    merges = Merges(np.zeros(n - 1, np.intp), np.zeros(n - 1, np.intp), np.zeros(n - 1))
    changed = [0] * n  # by label: the number of merges made when the cluster last changed
    queue: list[tuple[float, int, int, int, int]] = []

    def watch(labels: list[int], time: int) -> tuple[np.ndarray, np.ndarray]:
        costs, partners = clusters.nearest(np.array(labels), older_only=True)
        for label, cost, partner in zip(labels, costs.tolist(), partners.tolist(), strict=True):
            if cost < np.inf:
                heapq.heappush(queue, (cost, min(label, partner), max(label, partner), label, time))
        return costs, partners

    def head_is_outdated() -> bool:
        return bool(queue) and max(changed[queue[0][1]], changed[queue[0][2]]) > queue[0][4]

    first_search = watch(list(range(n)), 0)
    done = merge_duplicates(*first_search, clusters.merge, merges) if zero_means_equal else 0
    waiting = np.unique(merges.lower[:done]).tolist()
    for label in (*waiting, *merges.higher[:done].tolist()):
        changed[label] = done
    for time in range(done, n - 1):
        # Batches that double save calls, yet look at most twice as often as is needed.
        batch = 2
        while waiting or head_is_outdated():
            while len(waiting) < batch and head_is_outdated():
                *_, watcher, looked = heapq.heappop(queue)
                if changed[watcher] <= looked:
                    waiting.append(watcher)
            if waiting:
                watch(waiting, time)
            waiting, batch = [], 2 * batch
        cost, lower, higher, _, _ = heapq.heappop(queue)
        merges.lower[time], merges.higher[time], merges.costs[time] = lower, higher, cost
        clusters.merge_one(lower, higher)
        changed[lower] = changed[higher] = time + 1
        waiting = [lower]
    return merges

"""Centroid and median linkage, which must take the closest pair each time.

A union can be nearer to a third cluster than both its parts were, so no merge is safe early.
As in Müllner's generic algorithm, a priority queue holds a lower bound of each cluster's least
cost, which is renewed when it comes to the top. A cluster searches only the older ones, so its
candidates can only disappear, and a growing hub is no cluster's candidate.
"""

import heapq

import numpy as np

from mvarray.cluster._hierarchy.clusters import Clusters
from mvarray.cluster._hierarchy.duplicates import merge_duplicates
from mvarray.cluster._hierarchy.merges import Merges


def merge_closest_pairs(clusters: Clusters, *, zero_means_equal: bool) -> Merges:
    n = clusters.count
    merges = Merges.zeros(n - 1)
    changed_at = [0] * n  # by label: the number of merges made when the cluster last changed
    # Cost, the two labels in order, the one that searched, and the number of merges made by then.
    queue: list[tuple[float, int, int, int, int]] = []

    def search(labels: list[int], time: int) -> tuple[np.ndarray, np.ndarray]:
        costs, partners = clusters.nearest(np.array(labels), older_only=True)
        for label, cost, partner in zip(labels, costs.tolist(), partners.tolist(), strict=True):
            if cost < np.inf:
                heapq.heappush(queue, (cost, min(label, partner), max(label, partner), label, time))
        return costs, partners

    def head_is_outdated() -> bool:
        return bool(queue) and max(changed_at[queue[0][1]], changed_at[queue[0][2]]) > queue[0][4]

    first_search = search(list(range(n)), 0)
    done = merge_duplicates(*first_search, clusters.merge, merges) if zero_means_equal else 0
    to_search = np.unique(merges.lower[:done]).tolist()
    for label in (*to_search, *merges.higher[:done].tolist()):
        changed_at[label] = done
    for time in range(done, n - 1):
        # Batches that double save calls, yet search at most twice as often as is needed.
        batch = 2
        while to_search or head_is_outdated():
            while len(to_search) < batch and head_is_outdated():
                *_, owner, searched_at = heapq.heappop(queue)
                if changed_at[owner] <= searched_at:
                    to_search.append(owner)
            if to_search:
                search(to_search, time)
            to_search, batch = [], 2 * batch
        cost, lower, higher, _, _ = heapq.heappop(queue)
        merges.lower[time], merges.higher[time], merges.costs[time] = lower, higher, cost
        clusters.merge_one(lower, higher)
        changed_at[lower] = changed_at[higher] = time + 1
        to_search = [lower]
    return merges

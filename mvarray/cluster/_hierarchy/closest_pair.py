"""Centroid and median linkage, which must take the closest pair each time.

A union can be nearer to a third cluster than both its parts were, so no merge is safe early.
As in Müllner's generic algorithm, a priority queue holds a lower bound of each cluster's least
cost, which is renewed when it comes to the top. A cluster searches only the older ones, so its
candidates can only disappear, and a growing hub is no cluster's candidate.
"""

from mvarray.cluster._hierarchy.merges import Merges
from mvarray_backends.portable.merging import NeighborGraph, take_closest_pairs

_LEAST_RUN = 1024  # each run fills the queue anew, and may go to other code than the last


def merge_closest_pairs(graph: NeighborGraph) -> Merges:
    while (count := graph.clusters.count) > 1:
        take_closest_pairs(graph.links, graph, min(count - 1, max(_LEAST_RUN, count // 8)))
    return Merges(*graph.merges)

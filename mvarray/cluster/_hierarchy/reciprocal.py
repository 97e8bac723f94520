"""Complete, average, weighted and Ward linkage, by merging reciprocal nearest neighbours.

These linkages are reducible: a union is never nearer to a third cluster than both its parts
were. So all pairs that are each other's nearest can merge at once, and only the clusters that
pointed at one of them need to search again.
"""

from mvarray.cluster._hierarchy.merges import Merges
from mvarray_backends.portable.merging import (
    SEARCHES_PER_MERGE,
    NeighborGraph,
    follow_chain,
    merge_in_rounds,
)

_LEAST_CHAIN_MERGES = 16


def merge_reciprocal_pairs(graph: NeighborGraph) -> Merges:
    clusters = graph.clusters
    graph.credit, graph.n_pairs = (2 + SEARCHES_PER_MERGE) * clusters.count, clusters.count
    chain_merges = 0
    while (before := clusters.count) > 1:
        merge_in_rounds(graph.links, graph)
        # Each poor round in a row doubles the wait for the next.
        doubled = 2 * chain_merges if before - clusters.count == graph.n_pairs else 0
        chain_merges = max(_LEAST_CHAIN_MERGES, min(doubled, clusters.count // 8))
        if clusters.count > 1:
            graph.trim_chain()
            follow_chain(graph.links, graph, min(chain_merges, clusters.count - 1))
    return Merges(*graph.merges).by_cost()

"""Single linkage, as the minimum spanning tree of Borůvka's rounds.

In each round every component takes the shortest edge that leaves it, so there are about log₂ n
rounds at most, whatever the shape of the data.
"""

import numpy as np

from mvarray.cluster._hierarchy.centers import base_share, centers_of
from mvarray.cluster._hierarchy.merges import Merges
from mvarray.distance._points import Points
from mvarray_backends.arrays import (
    Array,
    full,
)
from mvarray_backends.portable.distance_search import search_tiles
from mvarray_backends.portable.forests import Edges, Round, unite_components
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.partners import Search, outside_search


def spanning_tree(n: int, nearest_outside: Search, *, zero_means_equal: bool) -> Merges:
    rows, copies = np.arange(n), np.zeros(n, bool)
    partners, costs = rows.copy(), np.zeros(n)
    # The other rows will reach the first.
    state = Round(rows, np.full(n, np.inf), rows > 0, rows[1:])
    edges: list[Edges] = []
    has_copies = False
    while len(state.ceilings) > 1:
        if len(queries := state.queries):
            groups = np.where(copies, -1, state.components) if has_copies else state.components
            costs[queries], partners[queries] = nearest_outside(queries, groups, state.ceilings)
        if zero_means_equal and not edges and np.count_nonzero(costs) < n - 1:
            # Rows that equal an earlier one, which wins all their ties.
            copies, has_copies = (costs == 0) & (partners < rows), True
        found, state = unite_components(partners, costs, copies, state)
        edges.append(found)
    return Merges(*map(np.concatenate, zip(*edges, strict=True))).by_cost()


def search_centers(points: Points) -> Search:
    """For metrics that are Euclidean on the mapped rows. Costs are squares, or cosine ones."""
    centers, like = centers_of(points, points.n_rows)
    shares = full((points.n_rows,), base_share(points), like)
    return outside_search(*centers, shares)


def search_points(points: Points) -> Search:
    """For any metric, computing the distances as they are needed."""

    def tile(rows: Array, columns: slice) -> Array:
        queried = Points(take_rows(points.raw, rows[None, :]), points.metric, points.dtype)
        return queried.tile(slice(0, rows.shape[0]), points, columns)[0, ...]

    return search_tiles(tile, points.n_rows, points.tile_shape(points), points.raw)

"""Single linkage, as the minimum spanning tree of Borůvka's rounds.

In each round every component takes the shortest edge that leaves it, so there are about log₂ n
rounds at most, whatever the shape of the data.
"""

from collections.abc import Callable

import numpy as np

from mvarray.cluster._hierarchy.centers import base_share, centers_of
from mvarray.cluster._hierarchy.merges import Merges
from mvarray.distance._points import Points
from mvarray_backends.arrays import (
    Array,
    arange,
    cast,
    full,
    item_bytes,
    join,
    namespace,
    widest_float,
)
from mvarray_backends.portable.forests import Edges, Round, unite_components
from mvarray_backends.portable.indexing import gather, take_rows
from mvarray_backends.portable.partners import Search, outside_search
from mvarray_backends.tiles import spans, tiles
from mvarray_backends.trips import joint_sender, partners_to_host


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


def _search_tiles(
    tile: Callable[[Array, slice], Array], n: int, size: tuple[int, int], like: Array
) -> Search:
    """For any distances, given as ``tile(rows, columns)`` of at most ``size``."""
    xp, send = namespace(like), joint_sender(like)

    def search(
        rows: np.ndarray, components: np.ndarray, _: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        groups, queries = send(components, rows)
        left_out, costs, partners = groups < 0, [], []
        for span in spans(len(rows), size[0]):
            own, least, index = groups[queries[span]][:, None], None, None
            for columns in spans(n, size[1]):
                excluded = (own == groups[columns]) | left_out[columns]
                outside = xp.where(excluded, xp.inf, tile(queries[span], columns))
                place = xp.argmin(outside, axis=1)
                cost = outside[arange(place.shape[0], like), place]
                if least is not None:
                    place = xp.where(cost < least, place + columns.start, index)
                    cost = xp.minimum(cost, least)
                least, index = cost, place
            costs.append(least)
            partners.append(index)
        wide = cast(join(costs, axis=0), widest_float(like))
        return partners_to_host(wide, join(partners, axis=0))

    return search


def search_points(points: Points) -> Search:
    """For any metric, computing the distances as they are needed."""

    def tile(rows: Array, columns: slice) -> Array:
        queried = Points(take_rows(points.raw, rows[None, :]), points.metric, points.dtype)
        return queried.tile(slice(0, rows.shape[0]), points, columns)[0, ...]

    return _search_tiles(tile, points.n_rows, points.tile_shape(points), points.raw)


def search_matrix(distances: Array) -> Search:
    """For a matrix (n, n) that is at hand."""
    n = distances.shape[0]
    height = next(tiles(n, 3 * n * item_bytes(distances), distances)).stop

    def tile(rows: Array, _: slice) -> Array:
        return gather(distances, rows)

    return _search_tiles(tile, n, (height, n), distances)

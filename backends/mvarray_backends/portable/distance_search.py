"""The searches of Borůvka's rounds among distances of any kind."""

from collections.abc import Callable

import numpy as np

from mvarray_backends.arrays import Array, arange, cast, item_bytes, join, namespace, widest_float
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.indexing import gather
from mvarray_backends.portable.partners import Search
from mvarray_backends.portable.triangles import expand_condensed
from mvarray_backends.tiles import spans, tiles
from mvarray_backends.trips import joint_sender, partners_to_host


def search_tiles(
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


@primitive
def search_distances(distances: Array, n: int) -> Search:
    """For float32 or float64 distances that are at hand, condensed or exactly symmetric (n, n).

    The rows of each search are in ascending order.
    """
    if distances.ndim == 1:
        distances = expand_condensed(distances[None, :], n)[0, ...]
    height = next(tiles(n, 3 * n * item_bytes(distances), distances)).stop

    def tile(rows: Array, _: slice) -> Array:
        return gather(distances, rows)

    return search_tiles(tile, n, (height, n), distances)

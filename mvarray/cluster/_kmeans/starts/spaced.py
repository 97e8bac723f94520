"""Random rows that lie at least a given distance apart."""

import numpy as np

from mvarray_backends.arrays import Array, from_host, namespace, to_host
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.portable.nearest import nearest_center
from mvarray_backends.tiles import spans

_ROWS_AT_ONCE = 512
_HALVINGS = 24


def spaced_rows(points: Array, n_clusters: int, min_distance: float | None) -> list[int]:
    """Up to ``n_clusters`` indices into the shuffled ``points`` (1, n, p), taken in order.

    With no ``min_distance``, it starts at the farthest point from the first, and halves until
    enough points are found.
    """
    if min_distance is not None:
        return _add_spaced(points, [0], n_clusters, min_distance**2)
    square = float(namespace(points).max(nearest_center(points, points[:, :1, :])[1]))
    chosen = [0]
    for _ in range(_HALVINGS):
        square /= 4
        chosen = _add_spaced(points, chosen, n_clusters, square)
    return _add_spaced(points, chosen, n_clusters, 0.0)


def _add_spaced(points: Array, chosen: list[int], n_clusters: int, square: float) -> list[int]:
    xp = namespace(points)
    for span in spans(points.shape[1], _ROWS_AT_ONCE):
        if len(chosen) == n_clusters:
            break
        window = points[:, span, :]
        _, gaps = nearest_center(window, xp.take(points, from_host(chosen, points), axis=1))
        allowed = to_host(gaps)[0] >= square
        if not allowed.any():
            continue
        apart = to_host(squared_distances(window, window))[0] >= square
        for i in np.flatnonzero(allowed):
            if allowed[i] and len(chosen) < n_clusters and span.start + i not in chosen:
                chosen = [*chosen, span.start + int(i)]
                allowed &= apart[i]
    return chosen

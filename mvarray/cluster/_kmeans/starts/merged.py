"""k-means++ with centres to spare, of which the cheapest pairs then merge.

Beside one huge cluster, k-means++ often gives that a second centre and a small cluster none. Steps
on mini-batches never mend that, while a spare centre finds the small cluster and stays.
"""

import numpy as np

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts.seeding import plusplus_centers
from mvarray.cluster._kmeans.statistics import summarize
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, from_host, to_host
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.portable.indexing import take_rows

_MOST_SPARE = 12
_MOST_CLUSTERS = 244  # among more, so few spare ones would change little


def merged_centers(
    sample: Rows, geometry: Geometry, n_clusters: int, rng: np.random.Generator
) -> Array:
    """Centres (1, k, p) for one problem's ``sample`` in memory."""
    count = min(n_clusters + min(2 * n_clusters, _MOST_SPARE), sample.n_rows)
    if n_clusters > _MOST_CLUSTERS or n_clusters in (1, count):
        return plusplus_centers(sample, geometry, n_clusters, rng)
    rows = plusplus_centers(sample, geometry, count, rng)
    summary = summarize(sample.whole(), geometry, rows, remember=False)
    means = geometry.means(rows, summary.sums, summary.totals)
    squares, sizes = to_host(squared_distances(means, means))[0], to_host(summary.totals)[0]
    firsts, shares = _merges(squares.astype(np.float64), sizes.astype(np.float64), n_clusters)
    # As steps from one of their parts, so that a centre that stays alone keeps its bits.
    origins = take_rows(means, from_host(firsts[None], means))
    steps = from_host((shares - np.eye(count)[firsts])[None], means) @ (means - means[:, :1, :])
    return geometry.project(origins + steps, origins)


def _merges(squares: np.ndarray, sizes: np.ndarray, n_kept: int) -> tuple[np.ndarray, np.ndarray]:
    """By Ward's criterion: one part (k,) of each cluster that is left, and all parts' shares."""
    shares, kept = np.eye(len(sizes)), np.ones(len(sizes), bool)
    sizes = sizes / (sizes.max() or 1) + 1e-100  # an empty cluster merges at no cost
    for _ in range(len(sizes) - n_kept):
        costs = squares / (1 / sizes + 1 / sizes[:, None])
        costs[~np.triu(kept & kept[:, None], 1)] = np.inf
        i, j = divmod(int(costs.argmin()), len(sizes))
        a, b = sizes[[i, j]] / (sizes[i] + sizes[j])
        squares[i] = squares[:, i] = a * squares[i] + b * squares[j] - a * b * squares[i, j]
        shares[i], sizes[i], kept[j] = a * shares[i] + b * shares[j], sizes[i] + sizes[j], False
    return np.flatnonzero(kept), shares[kept]

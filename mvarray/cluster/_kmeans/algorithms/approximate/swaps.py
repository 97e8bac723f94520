"""Move the centres that are least missed into the clusters that gain most from being split.

Lloyd's iterations cannot take a centre from where two share a cluster to where one serves two.
The loss of a centre is Fritzke's (1997) utility.
"""

import numpy as np

from mvarray.cluster._kmeans.algorithms.approximate.shortlists import Search
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._rows.block import Block
from mvarray_backends.arrays import (
    Array,
    arange,
    cast,
    from_host,
    full,
    namespace,
    to_host,
    to_host_together,
)
from mvarray_backends.portable.estimates import for_estimates
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.neighbors import keep_nearest, none_yet
from mvarray_backends.portable.segments import cluster_means, segment_sums
from mvarray_backends.portable.shortlists import nearest_listed

_SPLIT_ITERATIONS = 2


def swap_centers(
    block: Block, centers: Array, search: Search, rng: np.random.Generator
) -> tuple[Array, float]:
    """``centers`` (1, k, p) after every swap that pays on these rows, and the inertia saved."""
    xp, k, geometry = namespace(centers), centers.shape[1], search.geometry
    labels, squares, runners_up = search.assign(block, centers)
    weights, zeros = geometry.weights(block), full((1, k, 1), 0, centers)
    sums, totals = segment_sums((runners_up - squares)[..., None], labels, zeros, weights=weights)
    losses, totals = (x.astype(float) for x in to_host_together(sums[0, :, 0], totals[0, :]))
    neighbors = _nearest_others(for_estimates(centers, block.values))
    # The centre that takes over moves towards its new rows, and wins back a share of the loss.
    losses *= _share(totals[neighbors], totals)

    masses = cast(squares, sums.dtype)
    masses = masses if weights is None else masses * cast(weights, sums.dtype)
    members = _draw_members(labels[0, :], masses[0, :], k, rng)
    halves, gains = _split(block, geometry, centers, labels, members)
    removed, split = _pair_off(losses, gains, neighbors)
    sources = np.arange(k)
    sources[split], sources[removed] = k + 2 * split, k + 2 * split + 1
    rng.shuffle(sources)  # two neighbours of one class would never be on a shortlist together
    swapped = take_rows(xp.concat([centers, halves], axis=1), from_host(sources[None], centers))
    return swapped, float((gains[split] - losses[removed]).sum())


def _draw_members(owners: Array, masses: Array, k: int, rng: np.random.Generator) -> np.ndarray:
    """A row (k,) of each cluster, drawn by mass. An empty cluster gets any row."""
    xp = namespace(masses)
    waits = from_host(rng.exponential(size=masses.shape[0]), masses)
    order = xp.argsort(masses / waits, stable=False)
    # Short integers take few passes of a radix sort.
    owners = xp.take(cast(owners, xp.int16 if k < 2**15 else xp.int32), order)
    by_owner = xp.argsort(owners, stable=True)
    every_owner = cast(arange(k, owners), owners.dtype)
    ends = xp.searchsorted(xp.take(owners, by_owner), every_owner, side="right")
    return to_host(xp.take(order, xp.take(by_owner, xp.clip(ends - 1, min=0))))


def _split(
    block: Block, geometry: Geometry, centers: Array, labels: Array, members: np.ndarray
) -> tuple[Array, np.ndarray]:
    """Two means (1, 2k, p) in each cluster, begun towards a member, and the inertia that saves."""
    xp, (_, k, n_columns) = namespace(centers), centers.shape
    weights, row_scale = geometry.weights(block), geometry.row_scale(block)
    towards = (geometry.points(block.take(members[None])) - centers) / 2
    halves = xp.reshape(
        xp.stack([centers + towards, centers - towards], axis=2), (1, -1, n_columns)
    )
    lists = xp.stack([2 * labels, 2 * labels + 1], axis=2)
    for _ in range(_SPLIT_ITERATIONS):
        sides = nearest_listed(block.values, halves, lists, row_scale=row_scale)[0]
        sums, totals = segment_sums(
            block.values, sides, halves, weights=weights, row_scale=row_scale
        )
        halves = cluster_means(halves, sums, totals)
    gaps = halves[0, 0::2, :] - halves[0, 1::2, :]
    left, right = to_host(totals).astype(float).reshape(k, 2).T
    return geometry.project(halves, halves), left * _share(right, left) * to_host(
        xp.vecdot(gaps, gaps)
    )


def _share(part: np.ndarray, rest: np.ndarray) -> np.ndarray:
    return np.divide(part, part + rest, out=np.ones(len(part)), where=part + rest > 0)


def _nearest_others(centers: Array) -> np.ndarray:
    _, found = keep_nearest(centers, centers, "sqeuclidean", *none_yet(centers, 1), own_index=0)
    return to_host(found)[0, :, 0]


def _pair_off(
    losses: np.ndarray, gains: np.ndarray, neighbors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centres to remove, and those to split. A loss holds only while the neighbour stays."""
    is_taken, is_needed = np.zeros((2, len(losses)), bool)
    pairs, best_splits = [], iter(np.argsort(-gains, kind="stable"))
    for center in np.argsort(losses, kind="stable"):
        neighbor = neighbors[center]
        if is_taken[center] or (losses[center] > 0 and (is_needed[center] or is_taken[neighbor])):
            continue
        is_taken[center] = is_needed[neighbor] = True
        target = next((other for other in best_splits if not is_taken[other]), None)
        if target is None or gains[target] <= losses[center]:
            break
        is_taken[target] = True
        pairs.append((center, target))
    removed, split = np.array(pairs, int).reshape(-1, 2).T
    return removed, split

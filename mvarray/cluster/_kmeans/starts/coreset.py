"""A small weighted sample that stands for all the rows when seeding."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.statistics import inertia_and_weight
from mvarray.cluster._profiles import cluster_sizes
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import host_weights, row_uniforms, top_rows
from mvarray_backends.arrays import Array, from_host, to_host
from mvarray_backends.portable.clusters import weighted_sum


def coreset(
    rows: Rows, geometry: Geometry, rough_centers: Array, size: int, seed: int, by_cluster: bool
) -> tuple[Block, np.ndarray]:
    """``size`` rows, weighted so that sums over them estimate sums over all rows without bias.

    Their indices (b, size) come second.

    Half of a row's chance is its share of the weight. The other half is its share of the inertia
    around ``rough_centers``, so a small cluster far away is not missed. One that has a rough
    centre of its own still is, unless ``by_cluster`` adds a third part, alike for each cluster.
    """
    search = partial(geometry.nearest, centers=rough_centers)
    whole = rows.resident() if by_cluster else None
    found = None if whole is None else search(whole)  # one search then serves both passes

    def tally(block: Block) -> tuple[Array, Array]:
        (labels, squares), weights = found or search(block), geometry.weights(block)
        sizes = cluster_sizes(labels, rough_centers.shape[1], weights)
        return weighted_sum(squares, weights)[:, None], sizes

    if by_cluster:
        totals = rows.reduce(tally) if whole is None else tally(whole)
        inertia, sizes = (to_host(total).astype(float) for total in totals)
        weight = sizes.sum(axis=1, keepdims=True)
        rarity = weight / sizes.shape[1] / np.where(sizes > 0, sizes, np.inf)
    else:
        totals = inertia_and_weight(rows, geometry, rough_centers)
        inertia, weight = (to_host(total).astype(float)[:, None] for total in totals)
    mean_square = np.divide(inertia, weight, out=np.ones_like(inertia), where=inertia > 0)

    def weights_and_chances(
        block: Block, nearest: Sequence[Array]
    ) -> tuple[np.ndarray, np.ndarray]:
        labels, squares = nearest
        factors = 1 + to_host(squares) / mean_square
        if by_cluster:
            factors += np.take_along_axis(rarity, to_host(labels), axis=1)
        weights = host_weights(Block(block.values, geometry.weights(block)))
        return weights, weights * factors

    # Priority sampling: the top rows by chance / uniform, with the next priority as threshold.
    def priority(block: Block) -> np.ndarray:
        nearest = search(block) if found is None else [x[:, block.span] for x in found]
        return weights_and_chances(block, nearest)[1] / row_uniforms(block, seed)

    ranking = top_rows(rows, priority, size + 1)
    indices = np.sort(ranking.indices[:, :size], axis=1)
    sample = rows.take(indices)
    weights, chances = weights_and_chances(sample, search(sample))
    threshold = ranking.scores[:, size, None]
    boost = np.divide(threshold, chances, out=np.ones_like(chances), where=chances > 0)
    weights = weights * np.maximum(1, boost)
    heaviest = np.maximum(weights.max(axis=1, keepdims=True), np.finfo(float).tiny)
    return Block(sample.values, from_host(weights / heaviest, rows.like)), indices

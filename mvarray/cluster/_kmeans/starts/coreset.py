"""A small weighted sample that stands for all the rows when seeding."""

import numpy as np

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.statistics import inertia_and_weight
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import host_weights, row_uniforms, top_rows
from mvarray_backends.arrays import Array, from_host, to_host


def coreset(rows: Rows, geometry: Geometry, rough_centers: Array, size: int, seed: int) -> Block:
    """``size`` rows, weighted so that sums over them estimate sums over all rows without bias.

    Half of a row's chance is its share of the weight. The other half is its share of the inertia
    around ``rough_centers``, so a small cluster far away is not missed.
    """
    totals = inertia_and_weight(rows, geometry, rough_centers)
    inertia, weight = (to_host(total).astype(float)[:, None] for total in totals)
    mean_square = np.divide(inertia, weight, out=np.ones_like(inertia), where=inertia > 0)

    def weights_and_chances(block: Block) -> tuple[np.ndarray, np.ndarray]:
        squares = to_host(geometry.nearest(block, rough_centers)[1])
        weights = host_weights(Block(block.values, geometry.weights(block)))
        return weights, weights * (1 + squares / mean_square)

    # Priority sampling: the top rows by chance / uniform, with the next priority as threshold.
    def priority(block: Block) -> np.ndarray:
        return weights_and_chances(block)[1] / row_uniforms(block, seed)

    ranking = top_rows(rows, priority, size + 1)
    sample = rows.take(np.sort(ranking.indices[:, :size], axis=1))
    weights, chances = weights_and_chances(sample)
    threshold = ranking.scores[:, size, None]
    boost = np.divide(threshold, chances, out=np.ones_like(chances), where=chances > 0)
    weights = weights * np.maximum(1, boost)
    heaviest = np.maximum(weights.max(axis=1, keepdims=True), np.finfo(float).tiny)
    return Block(sample.values, from_host(weights / heaviest, rows.like))

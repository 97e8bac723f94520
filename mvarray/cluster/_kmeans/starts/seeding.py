"""The named starts. Each gives centres (b, k, p) in the geometry's units."""

from dataclasses import replace

import numpy as np

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts.coreset import coreset
from mvarray.cluster._kmeans.starts.plusplus import greedy_plusplus
from mvarray.cluster._kmeans.starts.rounds import plusplus_in_rounds
from mvarray.cluster._kmeans.starts.spaced import spaced_rows
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import Ranking, draw_seed, host_weights, row_uniforms, top_rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, from_host, join
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.tiles import spans

# Beyond this many rows, or as many as fill half the working memory, a start comes from a sample.
_MOST_SEEDING_ROWS = 2**16
_LEAST_SAMPLE = 2**8
_SCOUTS = 2**12
_SAMPLE_PER_CLUSTER = 8
_ROUGH_CENTERS = 32
_MOST_CHOSEN_STEPWISE = 256


def plusplus_centers(
    rows: Rows, geometry: Geometry, n_clusters: int, rng: np.random.Generator, count: int = 1
) -> Array:
    """``count`` starts, one after the other along the batch axis."""
    size = _sample_size(rows, n_clusters)
    if rows.n_rows <= size:
        return _plusplus(rows.whole(), geometry, n_clusters, rng, count)
    starts = []
    for _ in range(count):
        rough = _rough_centers(rows, geometry, min(n_clusters, _ROUGH_CENTERS), size, rng)
        block = coreset(rows, geometry, rough, size, draw_seed(rng))
        starts.append(_plusplus(block, geometry, n_clusters, rng))
    return join(starts, axis=0)


def random_centers(
    rows: Rows, geometry: Geometry, n_clusters: int, rng: np.random.Generator
) -> Array:
    return geometry.points(rows.take(_shuffle(rows, geometry, n_clusters, rng).indices))


def spaced_centers(
    rows: Rows,
    geometry: Geometry,
    n_clusters: int,
    rng: np.random.Generator,
    min_distance: float | None,
) -> Array:
    shuffled = _shuffle(rows, geometry, _sample_size(rows, n_clusters), rng)
    values, centers = rows.take(shuffled.indices).values, []
    for b, scores in enumerate(shuffled.scores):
        count = max(n_clusters, int(np.isfinite(scores).sum()))
        own = Block(values[b : b + 1, :count, :])
        own_geometry = replace(geometry, scale=geometry.scale[b : b + 1])
        distance = None if min_distance is None else min_distance * float(geometry.scale[b])
        chosen = spaced_rows(own, own_geometry, n_clusters, distance)
        if len(chosen) < n_clusters:
            raise ValueError(
                f"Only {len(chosen)} rows at least min_distance={min_distance} apart were found "
                f"among {count}, but n_clusters={n_clusters}. Lower min_distance, or "
                "leave it out to have it chosen."
            )
        centers.append(own_geometry.points(own.take(np.array([chosen]))))
    return join(centers, axis=0)


def random_partition(rows: Rows, n_clusters: int, rng: np.random.Generator) -> Array:
    """Labels (b, n) that deal the rows out evenly."""
    labels = rng.permutation(rows.n_rows) % n_clusters
    return from_host(np.tile(labels, (rows.n_problems, 1)), rows.like)


def _rough_centers(
    rows: Rows, geometry: Geometry, count: int, size: int, rng: np.random.Generator
) -> Array:
    scouts = rows.take(_shuffle(rows, geometry, min(size, _SCOUTS), rng).indices)
    return _plusplus(Block(scouts.values), geometry, count, rng)


def _plusplus(
    block: Block, geometry: Geometry, n_clusters: int, rng: np.random.Generator, count: int = 1
) -> Array:
    weighted, row_scale = Block(block.values, geometry.weights(block)), geometry.row_scale(block)
    seeds = [draw_seed(rng) for _ in range(count)]
    if n_clusters <= _MOST_CHOSEN_STEPWISE:
        chosen = greedy_plusplus(weighted, row_scale, n_clusters, seeds)
    else:
        chosen = np.stack(
            [plusplus_in_rounds(weighted, row_scale, n_clusters, s) for s in seeds], 1
        )
    indices = from_host(chosen.reshape(len(chosen), -1), block.values)
    points = geometry.points(Block(take_rows(block.values, indices)))
    return join([points[:, own, :] for own in spans(count * n_clusters, n_clusters)], axis=0)


def _sample_size(rows: Rows, n_clusters: int) -> int:
    affordable = settings.working_bytes() // (8 * rows.n_columns)
    return max(_SAMPLE_PER_CLUSTER * n_clusters, _LEAST_SAMPLE, min(affordable, _MOST_SEEDING_ROWS))


def _shuffle(rows: Rows, geometry: Geometry, count: int, rng: np.random.Generator) -> Ranking:
    """Up to ``count`` rows, drawn in proportion to weight without replacement."""
    seed = draw_seed(rng)

    def key(block: Block) -> np.ndarray:
        weights = host_weights(Block(block.values, geometry.weights(block)))
        keys = np.full(weights.shape, -np.inf)
        return np.divide(np.log(row_uniforms(block, seed)), weights, out=keys, where=weights > 0)

    return top_rows(rows, key, count)

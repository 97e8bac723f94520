"""The named starts. Each gives centres (b, k, p) in the geometry's units."""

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
from mvarray_backends.tiles import spans

# Beyond this many rows, or as many as fill half the working memory, a start comes from a sample.
_MOST_SEEDING_ROWS = 2**16
_MOST_SEEDING_ROWS_WITH_GAPS = 2**14  # each costs several times as much
_LEAST_SAMPLE = 2**8
_SCOUTS, _SCOUTS_BY_CLUSTER = 2**12, 2**8
_SAMPLE_PER_CLUSTER = 8
_ROUGH_CENTERS = 32
_MOST_CHOSEN_STEPWISE = 256
_MOST_CHOSEN_FROM_ALL = 12  # so few steps cost less than drawing a sample


def plusplus_centers(
    rows: Rows, geometry: Geometry, n_clusters: int, rng: np.random.Generator, count: int = 1
) -> Array:
    """``count`` starts, one after the other along the batch axis."""
    most = _MOST_SEEDING_ROWS_WITH_GAPS if geometry.has_gaps else _MOST_SEEDING_ROWS
    size = _sample_size(rows, n_clusters, most)
    if rows.n_rows <= size:
        return _plusplus(rows.whole(), geometry, n_clusters, rng, count)
    samples = (telling_sample(rows, geometry, n_clusters, size, rng)[0] for _ in range(count))
    return join([_plusplus(block, geometry, n_clusters, rng) for block in samples], axis=0)


def plusplus_rows(
    rows: Rows, geometry: Geometry, n_clusters: int, rng: np.random.Generator, n_trials: int | None
) -> tuple[Block, np.ndarray]:
    """Complete rows, chosen as by ``plusplus_centers``, and their indices (b, k)."""
    size, places = _sample_size(rows, n_clusters, _MOST_SEEDING_ROWS), None
    if rows.n_rows <= size or (n_clusters <= _MOST_CHOSEN_FROM_ALL and rows.resident()):
        block = rows.whole()
    else:
        block, places = telling_sample(rows, geometry, n_clusters, size, rng)
    chosen = _chosen(block, geometry.row_scale(block), n_clusters, [draw_seed(rng)], None, n_trials)
    return block.take(chosen), chosen if places is None else np.take_along_axis(places, chosen, 1)


def telling_sample(
    rows: Rows,
    geometry: Geometry,
    n_clusters: int,
    size: int,
    rng: np.random.Generator,
    *,
    by_cluster: bool = False,
) -> tuple[Block, np.ndarray]:
    """``size`` weighted rows, likely to hold a small cluster far away, and their indices."""
    scouts = min(size, _SCOUTS_BY_CLUSTER if by_cluster else _SCOUTS)
    rough = _rough_centers(rows, geometry, min(n_clusters, _ROUGH_CENTERS), scouts, rng)
    return coreset(rows, geometry, rough, size, draw_seed(rng), by_cluster)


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
    shuffled = _shuffle(rows, geometry, _sample_size(rows, n_clusters, _MOST_SEEDING_ROWS), rng)
    values, centers = rows.take(shuffled.indices).values, []
    if geometry.has_gaps:
        values = geometry.to_data_units(geometry.points(Block(values)))
    for b, scores in enumerate(shuffled.scores):
        count = max(n_clusters, int(np.isfinite(scores).sum()))
        own = Block(values[b : b + 1, :count, :])
        own_geometry = Geometry(geometry.spherical, geometry.scale[b : b + 1])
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
    rows: Rows, geometry: Geometry, count: int, n_scouts: int, rng: np.random.Generator
) -> Array:
    scouts = rows.take(_shuffle(rows, geometry, n_scouts, rng).indices)
    return _plusplus(Block(scouts.values), geometry, count, rng)


def _plusplus(
    block: Block, geometry: Geometry, n_clusters: int, rng: np.random.Generator, count: int = 1
) -> Array:
    if geometry.has_gaps:
        return join(
            [_plusplus_with_gaps(block, geometry, n_clusters, rng) for _ in range(count)], 0
        )
    weighted, row_scale = Block(block.values, geometry.weights(block)), geometry.row_scale(block)
    indices = _chosen(weighted, row_scale, n_clusters, [draw_seed(rng) for _ in range(count)])
    points = geometry.points(Block(block.values).take(indices))
    return join([points[:, own, :] for own in spans(count * n_clusters, n_clusters)], axis=0)


def _plusplus_with_gaps(
    block: Block, geometry: Geometry, n_clusters: int, rng: np.random.Generator
) -> Array:
    """A row filled with the columns' means may lie far from its own cluster, and serve it badly.

    So such rows only start a finer partition, whose means then fill the gaps.
    """
    with_gaps, weights = geometry.read(block), geometry.weights(block)
    seed = draw_seed(rng)  # one draw, so that a batch's complete problems start as they would alone

    def choose(points: Array, count: int, seed: int) -> Array:
        chosen = _chosen(Block(points, weights), None, count, [seed], with_gaps)
        return Block(points).take(chosen).values

    rough = choose(geometry.points(block), min(2 * n_clusters, with_gaps.shape[1]), seed + 1)
    rough = geometry.means(rough, *geometry.statistics(block, rough, None)[:2])
    return choose(geometry.completed(block, rough), n_clusters, seed)


def _chosen(
    block: Block,
    row_scale: Array | None,
    n_clusters: int,
    seeds: list[int],
    with_gaps: Array | None = None,
    n_trials: int | None = None,
) -> np.ndarray:
    """The indices (b, seeds × k) of the rows that k-means++ chooses."""
    if n_clusters <= _MOST_CHOSEN_STEPWISE or n_trials is not None:
        chosen = greedy_plusplus(block, row_scale, n_clusters, seeds, with_gaps, n_trials)
    else:
        each = [plusplus_in_rounds(block, row_scale, n_clusters, s, with_gaps) for s in seeds]
        chosen = np.stack(each, 1)
    return chosen.reshape(len(chosen), -1)


def _sample_size(rows: Rows, n_clusters: int, most: int) -> int:
    affordable = settings.working_bytes() // (8 * rows.n_columns)
    return max(_SAMPLE_PER_CLUSTER * n_clusters, _LEAST_SAMPLE, min(affordable, most))


def _shuffle(rows: Rows, geometry: Geometry, count: int, rng: np.random.Generator) -> Ranking:
    """Up to ``count`` rows, drawn in proportion to weight without replacement."""
    seed = draw_seed(rng)

    def key(block: Block) -> np.ndarray:
        weights = host_weights(Block(block.values, geometry.weights(block)))
        keys = np.full(weights.shape, -np.inf)
        return np.divide(np.log(row_uniforms(block, seed)), weights, out=keys, where=weights > 0)

    return top_rows(rows, key, count)

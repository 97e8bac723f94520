"""The partitions that the restarts of a Gaussian mixture begin with.

Plain k-means is misled in two ways. It cuts across long clusters, so the last restarts run it on
whitened rows. And it spends centres on outliers, so under noise it sees only the denser rows.
Both of these find their centres on a sample, and fill any gaps from plain k-means' centres.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import host_weights, sample_rows
from mvarray.mixture._em import Labelling
from mvarray.mixture._gaussian import noise
from mvarray.mixture._gaussian.factors import diagonal_of, factorize, plus_diagonals
from mvarray.mixture._gaussian.observed import observed_weights
from mvarray.mixture._starts import MixtureInit, find_centers, partitioner
from mvarray.stats._moments import moments
from mvarray_backends.arrays import Array, cast, from_host, item_bytes, join, namespace, to_host
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.portable.selection import select_smallest

Nearest: TypeAlias = Callable[[Block], tuple[Array, Array]]
"""The nearest centre (b, rows) of any block's rows, and its squared distance."""

_TRIMMED_SHARES = (0.05, 0.2, 0.5)  # the share of noise is not known, so each gets a start
_NEIGHBOR = 5  # a row is as isolated as this neighbour is far
_LEAST_SAMPLE, _SAMPLE_PER_COMPONENT = 1024, 32
_WHITENED_TRIES = 3  # after whitening, all directions are nearly as good a place to cut
_ROWS_PER_WHITENED_COLUMN = 4  # with fewer, columns are only standardised
_RIDGE = 1e-4  # keeps whitening from blowing up the rounding errors of dependent columns
_FARTHEST_WHITENED = 1e15


class Partitions:
    """A sequence of ``count`` starts, which stand for ``n_init`` restarts."""

    def __init__(self, rows: Rows, k: int, init: MixtureInit, n_init: int, has_noise: bool) -> None:
        self._rows, self._k, self._init = rows, k, init
        self._plain = partitioner(rows, k, init, None)
        self._shares = _TRIMMED_SHARES if has_noise and init != "random" else (0.0,)
        n_init = n_init if k > 1 else 1
        whitens = init == "kmeans" and n_init > 1
        self._first_whitened = n_init - max(1, n_init // 3) if whitens else n_init
        self.count = n_init * len(self._shares)

    def draw(self, index: int, rng: np.random.Generator) -> Labelling:
        restart, place = divmod(index, len(self._shares))
        share, whitens = self._shares[place], restart >= self._first_whitened
        if not share and not whitens:
            return self._plain(rng)
        core = self._densest(1 - share) if share else self._sample
        if whitens:
            nearest = _whitened_centers(core, self._k, rng)
        else:
            geometry, centers = find_centers(core, self._k, self._init, "euclidean", rng)
            nearest = partial(geometry.nearest, centers=centers)
        return self._labelling(nearest, share)

    def trimmed_around(self, means: Array) -> Labelling:
        """Each row with the nearest of ``means``, and the farthest rows as noise."""
        geometry = Geometry.of(self._rows, "euclidean", means)
        nearest = partial(geometry.nearest, centers=geometry.to_working_units(means))
        return self._labelling(nearest, _TRIMMED_SHARES[1])

    @cached_property
    def _sample(self) -> Rows:
        """The same in every call, so that a fit which resumes sees it again."""
        size = max(_LEAST_SAMPLE, _SAMPLE_PER_COMPONENT * self._k)
        sample = sample_rows(self._rows, size, np.random.default_rng(0))
        if not self._rows.has_gaps:
            return sample
        block = sample.whole()
        filled = Block(self._filling(block).values, observed_weights(block))
        return ArrayRows(filled, sample.batch_shape, sample.largest)

    @cached_property
    def _filling(self) -> Callable[[Block], Block]:
        rng = np.random.default_rng(0)
        geometry, centers = find_centers(self._rows, self._k, "kmeans", "euclidean", rng)
        return lambda block: Block(geometry.to_data_units(geometry.completed(block, centers)))

    @cached_property
    def _isolation(self) -> np.ndarray:
        block = self._sample.whole()
        points = Geometry.of(self._sample, "euclidean").points(block)
        xp, n_rows = namespace(points), points.shape[1]

        def of_tile(tile: Block) -> Array:
            squares = squared_distances(tile.values, points)
            if block.weights is not None:
                squares = xp.where(block.weights[:, None, :] > 0, squares, xp.inf)
            return xp.max(select_smallest(squares, min(_NEIGHBOR + 1, n_rows))[0], axis=2)

        return to_host(join([of_tile(tile) for tile in Block(points).tiles(32 * n_rows)], axis=1))

    def _densest(self, share: float) -> Rows:
        sample, block = self._sample, self._sample.whole()
        is_kept = self._isolation <= _quantiles(self._isolation, block, share)
        weights = from_host(host_weights(block) * is_kept, sample.like, sample.like.dtype)
        return ArrayRows(Block(block.values, weights), sample.batch_shape, sample.largest)

    def _labelling(self, nearest: Nearest, trimmed_share: float) -> Labelling:
        if self._rows.has_gaps:
            nearest = partial(_nearest_after, self._filling, nearest)
        if not trimmed_share:
            return lambda block: nearest(block)[0]
        sample = self._sample.whole()
        squares = nearest(sample)[1]
        limit = from_host(_quantiles(to_host(squares), sample, 1 - trimmed_share), squares)

        def labels(block: Block) -> Array:
            own, squares = nearest(block)
            return namespace(own).where(squares <= limit, own, noise.LABEL)

        return labels


def _quantiles(values: np.ndarray, block: Block, share: float) -> np.ndarray:
    """Of one of the ``values`` (b, n) for each row, as (b, 1)."""
    weights = host_weights(block)
    return np.quantile(values, share, axis=1, weights=weights, method="inverted_cdf")[:, None]


def _whitened_centers(sample: Rows, k: int, rng: np.random.Generator) -> Nearest:
    xp, dtype = namespace(sample.like), sample.like.dtype
    found = moments(sample, diagonal=sample.n_rows < _ROWS_PER_WHITENED_COLUMN * sample.n_columns)
    spread = found.spread[:, None, ...]
    varies = (variances := diagonal_of(spread)) > 0
    factors, _ = factorize(plus_diagonals(spread, xp.where(varies, _RIDGE * variances, 1.0)))
    origin, unit = cast(found.mean, dtype)[:, None, :], cast(found.unit, dtype)[:, None, :]
    whitener = cast(factors.whiteners[:, 0, ...], dtype)

    def whiten(tile: Block) -> Block:
        with np.errstate(over="ignore", invalid="ignore"):  # in rows outside the sample
            gaps = xp.where(varies, (tile.values - origin) / unit, 0.0)
            z = gaps * whitener[:, None, :] if whitener.ndim == 2 else gaps @ whitener
        return Block(xp.where(xp.abs(z) < _FARTHEST_WHITENED, z, _FARTHEST_WHITENED), tile.weights)

    block = sample.whole()
    row_bytes = 6 * sample.n_columns * item_bytes(sample.like)
    z = join([whiten(tile).values for tile in block.tiles(row_bytes)], axis=1)
    whitened = ArrayRows(Block(z, block.weights), sample.batch_shape, np.ones(sample.n_problems))
    geometry, centers = find_centers(whitened, k, "kmeans", "euclidean", rng, _WHITENED_TRIES)

    return partial(_nearest_after, whiten, partial(geometry.nearest, centers=centers))


def _nearest_after(
    change: Callable[[Block], Block], nearest: Nearest, block: Block
) -> tuple[Array, Array]:
    tiles = block.tiles(6 * block.values.shape[2] * item_bytes(block.values))
    labels, squares = zip(*(nearest(change(tile)) for tile in tiles), strict=True)
    return join(list(labels), axis=1), join(list(squares), axis=1)

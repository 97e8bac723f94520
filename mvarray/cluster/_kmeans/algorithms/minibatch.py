"""Mini-batch k-means: each centre is the running mean of all the rows ever assigned to it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvarray.cluster._kmeans.gaps import ObservedSums
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts.plusplus import RowSampler
from mvarray.cluster._kmeans.statistics import summarize
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import host_weights
from mvarray_backends import settings
from mvarray_backends.arrays import (
    Array,
    from_host,
    full,
    namespace,
    on_accelerator,
    to_host,
    to_host_together,
)
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.segments import squared_shift
from mvarray_backends.tiles import spans, tile_bytes

_CAUTION = 2  # the share of a small cluster is a noisy figure, and losing it is for good


class RunningMeans(NamedTuple):
    centers: Array  # (1, k, p)
    counts: Array  # (1, k): the weight that each centre has absorbed
    observed: Array | None = None  # (1, k, p): that of each coordinate, once rows have had gaps


def random_batches(rows: Rows, size: int, rng: np.random.Generator) -> Iterator[Block]:
    """Endless batches drawn by weight, with replacement."""
    # A stream is read through for each ``take``, so one serves many batches.
    batch_bytes = 16 * size * rows.n_columns
    at_once = 1 if rows.resident() else max(1, settings.working_bytes() // batch_bytes)
    if on_accelerator(rows.like):  # its blocks may all be there, and leave little room
        at_once = min(at_once, rows.n_rows // size, max(1, tile_bytes(rows.like) // batch_bytes))
    weighted = rows.take(np.zeros((1, 1), int)).weights is not None
    edges = (
        np.cumsum(rows.reduce(host_weights, lambda a, b: np.hstack([a, b]))) if weighted else None
    )
    while True:
        shares = 1 - rng.random(at_once * size)
        if edges is None:
            drawn = rows.take(np.ceil(shares * rows.n_rows).astype(int)[None] - 1)
        else:  # the draws follow the weights, so each drawn row stands for the mean weight
            values = rows.take(np.searchsorted(edges, shares * edges[-1])[None]).values
            drawn = Block(values, full(values.shape[:2], float(edges[-1]) / rows.n_rows, values))
        yield from map(drawn.part, spans(len(shares), size))


def absorb(
    batch: Block, geometry: Geometry, state: RunningMeans
) -> tuple[RunningMeans, float, float]:
    """The state after ``batch``, the batch's mean squared distance, and the squared shift."""
    xp = namespace(state.centers)
    summary = summarize(batch, geometry, state.centers, remember=False)
    counts = state.counts + summary.totals
    if not geometry.has_gaps and state.observed is None:
        observed, (centers, shift) = None, geometry.move(state.centers, summary.sums, counts)
    else:
        offsets, new = (
            summary.sums if geometry.has_gaps else (summary.sums, summary.totals[..., None])
        )
        observed = new + (state.counts[..., None] if state.observed is None else state.observed)
        centers = ObservedSums(offsets, observed).means(state.centers)
        shift = squared_shift(state.centers, centers)
    figures = to_host_together(summary.inertia, xp.sum(summary.totals, axis=1), shift)
    inertia, weight, shift = (figure[0] for figure in figures)
    mean_square = inertia / weight if weight > 0 else math.nan
    return RunningMeans(centers, counts, observed), mean_square, shift


def reseed_starved(
    batch: Block,
    geometry: Geometry,
    state: RunningMeans,
    ratio: float,
    seed: list[int],
    unseen_rows: int,
) -> RunningMeans:
    """Move centres with under ``ratio`` of the largest count to rows that are poorly served.

    A centre moves only if this batch gains more than its own rows would lose, so a small cluster
    that lies apart keeps it. It is credited with ``unseen_rows``, which batches may have missed.
    """
    xp, counts = namespace(state.centers), to_host(state.counts)[0].astype(np.float64)
    if not (n_starved := np.count_nonzero(counts < ratio * counts.max())):
        return state
    weighted = Block(batch.values, geometry.weights(batch))
    weights, ranking = host_weights(weighted)[0], np.argsort(-counts, kind="stable")
    if not weights.any():
        return state
    affordable = settings.working_bytes() // (48 * max(len(counts), len(weights)))
    starved = ranking[::-1][: max(1, min(n_starved, affordable))].copy()
    closest = to_host(geometry.nearest(batch, state.centers)[1]).astype(np.float64)
    drawn = RowSampler(weighted).draw(closest, np.random.default_rng(seed).random(len(starved)))
    points = geometry.completed(batch.take(drawn), state.centers)
    table, closest = to_host(geometry.squares(batch, points))[0].T, closest[0]
    shares = (counts[starved] + unseen_rows * weights.mean()) / counts.sum()
    losses = _CAUTION * shares * _squares_to_heavier(state.centers, starved, ranking)

    slots, fresh, weights = (
        np.zeros(len(counts), int),
        np.zeros(len(counts)),
        weights / weights.sum(),
    )
    for slot, (center, squares) in enumerate(zip(starved, table, strict=True)):
        if weights @ np.maximum(closest - squares, 0) > losses[slot]:
            # With the count that it would have had there, the centre is not starved again at once.
            slots[center], fresh[center] = slot, counts.sum() * (weights @ (squares < closest))
            closest = np.minimum(closest, squares)
    if not fresh.any():
        return state
    arrivals = take_rows(points, from_host(slots[None], points))
    count = from_host(fresh[None, :, None], points, state.counts.dtype)
    return RunningMeans(
        xp.where(count > 0, arrivals, state.centers),
        xp.where(count[..., 0] > 0, count[..., 0], state.counts),
        None if state.observed is None else xp.where(count > 0, count, state.observed),
    )


def _squares_to_heavier(centers: Array, chosen: np.ndarray, ranking: np.ndarray) -> np.ndarray:
    """From each ``chosen`` centre to the nearest that comes before it in the ``ranking``."""
    own = take_rows(centers, from_host(chosen[None], centers))
    squares, ranks = to_host(squared_distances(own, centers))[0], np.argsort(ranking)
    least = np.where(ranks < ranks[chosen, None], squares, np.inf).min(axis=1)
    return least.astype(np.float64)


class Plateau:
    """Notices when the smoothed batch inertia has set no record for ``patience`` steps."""

    def __init__(self, smoothing: float, patience: int | None) -> None:
        self._smoothing, self._patience = smoothing, patience
        self._level: float | None = None
        self._record, self._idle = math.inf, 0

    def reached(self, mean_square: float) -> bool:
        if math.isnan(mean_square):  # a batch of zero weight says nothing
            return False
        previous = mean_square if self._level is None else self._level
        self._level = previous + self._smoothing * (mean_square - previous)
        # After the inertia has reached zero, the smoothed one would go on falling for ever.
        if self._level < self._record and mean_square > 0:
            self._record, self._idle = self._level, 0
        else:
            self._idle += 1
        return self._patience is not None and self._idle >= self._patience

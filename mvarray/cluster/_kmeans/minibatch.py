"""Mini-batch k-means: each centre is the running mean of all the rows ever assigned to it."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.plusplus import RowLottery
from mvarray.cluster._kmeans.summary import cluster_means, summarize
from mvarray.data._rows import Block, Rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, from_host, namespace, to_host
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.tiles import spans


class Progress(NamedTuple):
    centers: Array  # (1, k, p)
    counts: Array  # (1, k): the weight that each centre has absorbed


def random_batches(rows: Rows, size: int, rng: np.random.Generator) -> Iterator[Block]:
    """Endless batches drawn with replacement. Data no larger than a batch are used whole."""
    if size == rows.n_rows:
        yield from itertools.repeat(rows.whole())
    # A stream is read through for each ``take``, so one serves many batches.
    at_once = (
        1 if rows.resident() else max(1, settings.working_bytes() // (16 * size * rows.n_columns))
    )
    while True:
        indices = np.concatenate([rng.integers(rows.n_rows, size=size) for _ in range(at_once)])
        yield from map(rows.take(indices[None]).part, spans(len(indices), size))


def absorb(batch: Block, geometry: Geometry, state: Progress) -> tuple[Progress, float, float]:
    """The state after ``batch``, the batch's mean squared distance, and the squared shift."""
    xp = namespace(state.centers)
    summary = summarize(batch, geometry, state.centers, again=False)
    counts = state.counts + summary.totals
    centers = geometry.project(cluster_means(state.centers, summary.sums, counts), state.centers)
    shift = xp.sum((centers - state.centers) ** 2, dtype=counts.dtype)
    inertia, weight, shift = to_host(xp.stack([summary.inertia[0], xp.sum(summary.totals), shift]))
    return Progress(centers, counts), inertia / weight if weight > 0 else math.nan, shift


def reseed_starved(
    batch: Block, geometry: Geometry, state: Progress, ratio: float, rng: np.random.Generator
) -> Progress:
    """Move centres with under ``ratio`` of the largest count to rows that are poorly served."""
    xp = namespace(state.centers)
    counts = to_host(state.counts)[0]
    starved = counts < ratio * counts.max()
    if not starved.any():
        return state
    squares = to_host(geometry.nearest(batch, state.centers)[1])
    lottery = RowLottery(Block(batch.values, geometry.weights(batch)))
    drawn = lottery.draw(squares, rng.random(len(counts)))[0]
    # Each starved centre needs a row of its own, away from the present centres.
    first_draws = np.flatnonzero(starved)[np.unique(drawn[starved], return_index=True)[1]]
    moves = np.isin(np.arange(len(counts)), first_draws) & (squares[0, drawn] > 0)
    rows = geometry.points(Block(take_rows(batch.values, from_host(drawn[None], state.centers))))
    moved = from_host(moves[None], state.centers)
    # With the smallest count that is not starved, the centre gets time to settle.
    fresh_count = float(counts[~starved].min()) if not starved.all() else 0.0
    return Progress(
        xp.where(moved[..., None], rows, state.centers), xp.where(moved, fresh_count, state.counts)
    )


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
        if self._level < self._record:
            self._record, self._idle = self._level, 0
        else:
            self._idle += 1
        return self._patience is not None and self._idle >= self._patience

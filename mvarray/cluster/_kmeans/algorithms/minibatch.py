"""Mini-batch k-means: each centre is the running mean of all the rows ever assigned to it."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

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
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.tiles import spans, tile_bytes


class RunningMeans(NamedTuple):
    centers: Array  # (1, k, p)
    counts: Array  # (1, k): the weight that each centre has absorbed


def random_batches(rows: Rows, size: int, rng: np.random.Generator) -> Iterator[Block]:
    """Endless batches drawn by weight, with replacement. Small data are used whole."""
    if size == rows.n_rows:
        yield from itertools.repeat(rows.whole())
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
    centers, shift = geometry.move(state.centers, summary.sums, counts)
    figures = to_host_together(summary.inertia, xp.sum(summary.totals, axis=1), shift)
    inertia, weight, shift = (figure[0] for figure in figures)
    return RunningMeans(centers, counts), inertia / weight if weight > 0 else math.nan, shift


def reseed_starved(
    batch: Block, geometry: Geometry, state: RunningMeans, ratio: float, seed: list[int]
) -> RunningMeans:
    """Move centres with under ``ratio`` of the largest count to rows that are poorly served."""
    xp = namespace(state.centers)
    counts = to_host(state.counts)[0]
    starved = counts < ratio * counts.max()
    if not np.count_nonzero(starved):
        return state
    squares = to_host(geometry.nearest(batch, state.centers)[1])
    sampler = RowSampler(Block(batch.values, geometry.weights(batch)))
    drawn = sampler.draw(squares, np.random.default_rng(seed).random(len(counts)))[0]
    # Each starved centre needs a row of its own, away from the present centres.
    first_draws = np.flatnonzero(starved)[np.unique(drawn[starved], return_index=True)[1]]
    moves = np.isin(np.arange(len(counts)), first_draws) & (squares[0, drawn] > 0)
    rows = geometry.points(Block(take_rows(batch.values, from_host(drawn[None], state.centers))))
    moved = from_host(moves[None], state.centers)
    # With the smallest count that is not starved, the centre gets time to settle.
    fresh_count = float(counts[~starved].min()) if not starved.all() else 0.0
    return RunningMeans(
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

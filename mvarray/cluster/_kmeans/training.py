"""Find the centres from fewer rows than the result covers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mvarray._fitting.progress import Progress
from mvarray._magnitudes import scaled
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd
from mvarray.cluster._kmeans.algorithms.two_level import refinement_groups
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts.options import Start, Starts
from mvarray.cluster._kmeans.statistics import Summary, inertia_and_weight, summarize
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import draw_seed, host_weights, row_uniforms, sample_rows, top_rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, from_host, to_host
from mvarray_backends.search_state import SearchState

_TWO_LEVEL_ROWS_PER_CLUSTER = 128
_MOST_REFILLS = 30  # one or two are usual, and a few more among duplicated rows
_ROWS_TO_ESTIMATE_BY = 2**13


def training_rows(
    rows: Rows, starts: Starts, algorithm: str, train_size: int | None, progress: Progress
) -> Rows:
    if algorithm == "two-level":
        if rows.batch_shape or starts.method != "k-means++":
            raise ValueError(
                "algorithm='two-level' takes one problem and makes its own start. "
                "Pass a 2-D X, and leave out init and init_labels."
            )
        # It gathers one group of rows at a time, in any order.
        fitting = settings.working_bytes() // (8 * rows.n_columns)
        at_once = rows.n_rows // refinement_groups(starts.n_clusters)
        if train_size is None and (rows.resident() is None or at_once > fitting):
            train_size = max(fitting, _TWO_LEVEL_ROWS_PER_CLUSTER * starts.n_clusters)
    if train_size is None:
        return rows
    if starts.labels is not None:
        raise ValueError("init_labels describes every row, so it cannot go with train_size.")
    return sample_rows(rows, train_size, np.random.default_rng(progress.seed))


class _LastPass(Lloyd):
    """Keeps no bounds for a next pass, which lets the search take a faster way."""

    def summarizer(self, centers: Array) -> Callable[[Block], Summary]:
        return partial(_summarize_once, self.geometry, centers)


def _summarize_once(geometry: Geometry, centers: Array, block: Block) -> Summary:
    if block.cache.search is None or block.cache.search.guess is None:
        block.cache.search = SearchState(share=0)
    return summarize(block, geometry, centers)


def assign_every_row(rows: Rows, geometry: Geometry, centers: Array) -> tuple[Array, Summary]:
    """The centres with empty clusters refilled, and the summary of all rows around them."""
    lloyd = _LastPass.of(rows, geometry, centers.shape[1])
    state = lloyd.start(Start(centers))
    for _ in range(_MOST_REFILLS):
        if state.has_empty_cluster.any():
            state = lloyd.step(state._replace(running=state.has_empty_cluster))
    return state.centers, state.summary


def have_twins(centers: Array) -> bool:
    """Whether two of some problem's ``centers`` (b, k, p) are equal, and so have equal keys."""
    host = to_host(centers)
    keys = np.sort(np.einsum("bkp,p->bk", host, np.sqrt(np.arange(2.0, host.shape[2] + 2))))
    return bool((keys[:, 1:] == keys[:, :-1]).any())


@dataclass(frozen=True)
class Sample:
    """Rows in memory. A weighted sum over them, times ``unit`` (b,), estimates that over all."""

    rows: Rows
    geometry: Geometry
    unit: np.ndarray

    def smaller(self, size: int, rng: np.random.Generator) -> "Sample":
        if size >= self.rows.n_rows:
            found = sample_by_weight(self.rows, self.geometry, size, rng)
        else:
            found = _by_priority(self.rows, self.geometry, size, rng, self._weights)
        return replace(found, unit=found.unit * self.unit)

    @cached_property
    def _weights(self) -> np.ndarray:
        return _host_weights(self.rows.whole(), self.geometry)


def sample_by_weight(rows: Rows, geometry: Geometry, size: int, rng: np.random.Generator) -> Sample:
    if size >= rows.n_rows:
        return Sample(sample_rows(rows, size, rng), geometry, np.ones(rows.n_problems))
    return _by_priority(rows, geometry, size, rng, None)


def _by_priority(
    rows: Rows, geometry: Geometry, size: int, rng: np.random.Generator, known: np.ndarray | None
) -> Sample:
    """Priority sampling (Duffield, Lund and Thorup 2007): a heavy row is never missed.

    ``known`` are the weights (b, n), if they are on the host already.
    """
    seed = draw_seed(rng)

    def priority(block: Block) -> np.ndarray:
        weights = _host_weights(block, geometry) if known is None else known[:, block.span]
        return weights / row_uniforms(block, seed)

    ranking = top_rows(rows, priority, size + 1)
    indices = np.sort(ranking.indices[:, :size], axis=1)
    block, unit = rows.take(indices), np.full(rows.n_problems, rows.n_rows / size)
    if block.weights is not None or geometry.spherical:
        if known is None:
            weights = _host_weights(block, geometry)
        else:
            weights = np.take_along_axis(known, indices, axis=1)
        weights = np.maximum(weights, ranking.scores[:, size, None]) * (weights > 0)
        unit = np.maximum(weights.max(axis=1), np.finfo(float).tiny)
        block = Block(block.values, from_host(weights / unit[:, None], rows.like))
    return Sample(ArrayRows(block, rows.batch_shape, rows.largest), geometry, unit)


def _host_weights(block: Block, geometry: Geometry) -> np.ndarray:
    return host_weights(Block(block.values, geometry.weights(block)))


def estimated_inertia(rows: Rows, geometry: Geometry, centers: Array, seed: int) -> Array:
    """The inertia (b,) of all rows, from another sample than a fit draws from ``seed``."""
    sample = sample_by_weight(
        rows, geometry, _ROWS_TO_ESTIMATE_BY, np.random.default_rng([seed, 1])
    )
    return scaled(inertia_and_weight(sample.rows, geometry, centers)[0], sample.unit)

"""Find the centres from fewer rows than the result covers."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mvarray._options import check_count
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd
from mvarray.cluster._kmeans.algorithms.two_level import refinement_groups
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.cluster._kmeans.starts.options import Start, Starts
from mvarray.cluster._kmeans.statistics import Summary, inertia_and_weight, summarize
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import sample_rows
from mvarray_backends import settings
from mvarray_backends.arrays import Array, full, namespace
from mvarray_backends.portable.clusters import weighted_sum
from mvarray_backends.search_state import SearchState

_TWO_LEVEL_ROWS_PER_CLUSTER = 128
_MOST_REFILLS = 3
_ROWS_TO_ESTIMATE_BY = 2**13


def training_rows(
    rows: Rows, starts: Starts, algorithm: str, train_size: int | None, seed: int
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
    size = check_count("train_size", train_size, least=starts.n_clusters)
    return sample_rows(rows, size, np.random.default_rng(seed))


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


def estimated_inertia(
    rows: Rows, geometry: Geometry, centers: Array, rng: np.random.Generator
) -> Array:
    """The inertia (b,) of all rows, from a sample of them."""

    def weight(block: Block) -> Array:
        return weighted_sum(full(block.values.shape[:2], 1, centers), geometry.weights(block))

    sample = sample_rows(rows, _ROWS_TO_ESTIMATE_BY, rng)
    inertia, sampled = inertia_and_weight(sample, geometry, centers)
    return inertia * (rows.reduce(weight) / namespace(sampled).where(sampled > 0, sampled, 1.0))

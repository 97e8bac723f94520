"""Two-level k-means, for very many clusters: about √k groups, then k-means within each.

A row meets only its group's centres, so an iteration costs 1/√k of a flat one. To mend the
borders between groups, each round of refinement groups the centres anew, lets the rows follow
their centres, and runs a few of Lloyd's iterations within each group.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvarray._fitting.driver import best_run
from mvarray.cluster._kmeans.algorithms.base import KMeansMethod, KMeansRun
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd
from mvarray.cluster._kmeans.geometry import Geometry, search_state
from mvarray.cluster._kmeans.starts import seeding
from mvarray.cluster._kmeans.starts.options import Start
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.sampling import host_weights, sample_rows
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import Array, from_host, full, join, namespace, to_host, widest_float

_ROWS_PER_GROUP = 256  # enough to place a group's centre
_SEEDING_ROWS_PER_CENTER = 16
_FIRST_ITERATIONS = 8
_ROUND_ITERATIONS = 3
_ROUND_WIDENING = 3  # a round's groups are this much larger than the first ones
_LEAST_GAIN = 0.005


@stored_as("two-level state")
class TwoLevelState(NamedTuple):
    centers: Array  # (1, k, p)
    labels: np.ndarray  # (n,), on the host: each row's nearest centre within its group
    history: list[float]

    @property
    def n_steps(self) -> int:
        return len(self.history)

    @property
    def is_running(self) -> bool:
        return self.n_steps < 2 or self.history[-1] < (1 - _LEAST_GAIN) * self.history[-2]


@dataclass(frozen=True)
class TwoLevel(KMeansMethod[TwoLevelState]):
    n_clusters: int
    rng: np.random.Generator

    def start(self, start: None) -> TwoLevelState:
        return _split(self.rows, self.geometry, self.n_clusters, self.rng)

    def step(self, state: TwoLevelState) -> TwoLevelState:
        return _refine(self.rows, self.geometry, state, self.rng)

    def finish(self, state: TwoLevelState) -> KMeansRun:
        (block,), like = self.rows.blocks(), self.rows.like
        search_state(block).guess = state.labels[None]  # speeds up the exact assignment to come
        history = from_host([state.history], like, widest_float(like))
        n_iter, converged = (
            from_host([state.n_steps], like),
            from_host([not state.is_running], like),
        )
        unknown_totals = full((1, self.n_clusters), 1, history)
        return KMeansRun(state.centers, unknown_totals, history, n_iter, converged)


def refinement_groups(n_clusters: int) -> int:
    return max(1, math.isqrt(n_clusters) // _ROUND_WIDENING)


def _split(
    rows: Rows, geometry: Geometry, n_clusters: int, rng: np.random.Generator
) -> TwoLevelState:
    n_groups = math.isqrt(n_clusters)
    sample = sample_rows(rows, _ROWS_PER_GROUP * n_groups, rng)
    start = seeding.plusplus_centers(sample, geometry, n_groups, rng)
    group_centers = _few_iterations(sample, geometry, start, _FIRST_ITERATIONS)[0]

    (block,) = rows.blocks()
    groups, squares = (to_host(part)[0] for part in geometry.nearest(block, group_centers))
    weights = host_weights(Block(block.values, geometry.weights(block)))[0]
    # A group's inertia falls about as a power of its centres, and this share evens out the gains.
    needs = np.sqrt(np.bincount(groups, weights) * np.bincount(groups, weights * squares))
    counts = _apportion(n_clusters, needs, np.bincount(groups))

    centers, labels, inertia = [], np.empty(rows.n_rows, int), 0.0
    for group in np.flatnonzero(counts):
        members = np.flatnonzero(groups == group)
        own = _subset(rows, members)
        sample = sample_rows(own, _SEEDING_ROWS_PER_CENTER * counts[group], rng)
        start = seeding.plusplus_centers(sample, geometry, int(counts[group]), rng)
        found, own_labels, own_inertia = _few_iterations(own, geometry, start, _FIRST_ITERATIONS)
        labels[members] = own_labels + counts[:group].sum()
        centers.append(found)
        inertia += own_inertia
    return TwoLevelState(join(centers, axis=1), labels, [inertia])


def _refine(
    rows: Rows, geometry: Geometry, state: TwoLevelState, rng: np.random.Generator
) -> TwoLevelState:
    xp, n_clusters = namespace(state.centers), state.centers.shape[1]
    n_groups = refinement_groups(n_clusters)
    points, plain = ArrayRows(Block(state.centers), (), rows.largest), Geometry(False, np.ones(1))
    start = seeding.random_centers(points, plain, n_groups, rng)
    group_of_center = _few_iterations(points, plain, start, _FIRST_ITERATIONS)[1]
    groups = group_of_center[state.labels]

    centers, labels, inertia, first = [], np.empty_like(state.labels), 0.0, 0
    for group in np.unique(group_of_center):
        chosen = from_host(np.flatnonzero(group_of_center == group), state.centers)
        found, members = xp.take(state.centers, chosen, axis=1), np.flatnonzero(groups == group)
        if len(members):
            own = _subset(rows, members)
            found, own_labels, own_inertia = _few_iterations(
                own, geometry, found, _ROUND_ITERATIONS
            )
            labels[members] = own_labels + first
            inertia += own_inertia
        centers.append(found)
        first += found.shape[1]
    return TwoLevelState(join(centers, axis=1), labels, [*state.history, inertia])


def _few_iterations(
    rows: Rows, geometry: Geometry, centers: Array, max_iter: int
) -> tuple[Array, np.ndarray, float]:
    """The centres, host labels and inertia after a few of Lloyd's iterations."""
    lloyd = Lloyd.of(rows, geometry, centers.shape[1])
    run = best_run(lloyd, lambda: Start(centers), max_iter=max_iter)
    labels = rows.collect(lambda block: geometry.nearest(block, run.centers, remember=True)[0])
    rows.forget()
    return run.centers, to_host(labels), float(run.history[0, -1])


def _subset(rows: Rows, members: np.ndarray) -> Rows:
    return ArrayRows(rows.take(members[None]), (), rows.largest)


def _apportion(total: int, needs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Share out ``total`` by need: one at least to a group with rows, and no more than its rows."""
    counts = np.minimum(sizes, 1)
    for _ in range(total - counts.sum()):
        counts[np.argmax(np.where(counts < sizes, needs / (counts + 0.5), -1))] += 1
    return counts

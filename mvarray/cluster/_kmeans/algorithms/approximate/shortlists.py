"""Lloyd's algorithm in which each row meets only a few centres: those nearest at the start."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mvarray.cluster._kmeans.algorithms.base import KMeansRun
from mvarray.cluster._kmeans.algorithms.lloyd import Lloyd, LloydState
from mvarray.cluster._kmeans.geometry import Geometry, search_state
from mvarray.cluster._kmeans.statistics import Summary
from mvarray.data._rows.block import Block
from mvarray_backends.arrays import Array, cast, item_bytes, join, namespace
from mvarray_backends.portable.clusters import summarize_assignment, weighted_sum
from mvarray_backends.portable.eigh import symmetric_eigh
from mvarray_backends.portable.estimates import estimated_rows, for_estimates
from mvarray_backends.portable.neighbors import keep_nearest, none_yet
from mvarray_backends.portable.segments import cluster_means
from mvarray_backends.portable.shortlists import N_CLASSES, nearest_listed, shortlist_centers
from mvarray_backends.tiles import read_rows, tiles

_LEAST_PROJECTED_COLUMNS = 32
_MOST_PROJECTED_FROM = 4096  # the eigenproblem of more columns costs more than it saves


@dataclass(frozen=True)
class Search:
    """A way to find each row's ``length`` nearest centres."""

    geometry: Geometry
    length: int
    is_exact: bool = True
    basis: Array | None = None
    """(p, d): the directions that a rough search looks along, if not all."""

    def lists(self, block: Block, centers: Array) -> Array:
        """(1, n, length)"""
        if self.is_exact:
            return self._exact_lists(block, centers)
        row_scale = self.geometry.row_scale(block)
        return shortlist_centers(
            block.values, centers, self.length, basis=self.basis, row_scale=row_scale
        )

    def assign(self, block: Block, centers: Array) -> tuple[Array, Array, Array]:
        """``nearest_listed``, with lists made now unless the block still has them."""
        if block.cache.shortlists is None:
            block.cache.shortlists = self.lists(block, centers)
        row_scale = self.geometry.row_scale(block)
        return nearest_listed(block.values, centers, block.cache.shortlists, row_scale=row_scale)

    def summarize(self, centers: Array, block: Block) -> Summary:
        labels, squares, _ = self.assign(block, centers)
        weights, row_scale = self.geometry.weights(block), self.geometry.row_scale(block)
        return Summary(
            *summarize_assignment(
                block.values, centers, labels, squares, weights, row_scale, search_state(block)
            )
        )

    def _exact_lists(self, block: Block, centers: Array) -> Array:
        X, row_scale, found = block.values, self.geometry.row_scale(block), []
        read = read_rows
        if (self.geometry.scale == 1).all():  # other units are beyond a narrower type
            read, centers = estimated_rows, for_estimates(centers, X)
        for span in tiles(X.shape[1], 2 * centers.shape[2] * item_bytes(centers), X):
            points = read(X, span, row_scale)
            _, lists = keep_nearest(points, centers, "sqeuclidean", *none_yet(points, self.length))
            found.append(cast(lists, namespace(lists).int32))
        return join(found, axis=1)


@dataclass(frozen=True)
class ShortlistLloyd(Lloyd):
    search: Search
    refills = False  # a centre that jumped would be on the wrong rows' lists

    def summarizer(self, centers: Array) -> Callable[[Block], Summary]:
        return partial(self.search.summarize, centers)

    def finish(self, state: LloydState) -> KMeansRun:
        """The last pass's sums move the centres once more, as no labels need to agree with them."""
        means = cluster_means(state.centers, state.summary.sums, state.summary.totals)
        return super().finish(state)._replace(centers=self.geometry.project(means, state.centers))


def principal_directions(points: Array) -> Array | None:
    """The half (p, p/2) of the directions in which ``points`` (1, k, p) vary most, the most last.

    It is None where projecting a row would cost more than it saves of meeting k points.
    """
    xp, (_, n_points, n_columns) = namespace(points), points.shape
    if not 2 * _LEAST_PROJECTED_COLUMNS <= n_columns <= min(n_points // 2, _MOST_PROJECTED_FROM):
        return None
    centered = points - xp.mean(points, axis=1, keepdims=True)
    return symmetric_eigh(centered.mT @ centered / n_points, n_columns // 2)[1][0, ...]


def cheapest_search(
    exact: Search, trial: Block, centers: Array, directions: Array | None, most_excess: float
) -> Search:
    """The cheapest search whose inertia on the ``trial`` rows is close enough to the true one."""
    geometry, length = exact.geometry, exact.length
    if centers.shape[1] < 2 * N_CLASSES:
        return exact

    def inertia(search: Search) -> float:
        squares = search.assign(Block(trial.values), centers)[1]
        return float(weighted_sum(squares, geometry.weights(trial))[0])

    bases: list[Array | None] = [None]
    while directions is not None and directions.shape[1] >= _LEAST_PROJECTED_COLUMNS:
        bases.append(directions)
        directions = directions[:, directions.shape[1] // 2 :]
    chosen, allowed = exact, (1 + most_excess) * inertia(exact)
    for basis in bases:
        if inertia(rough := Search(geometry, length, False, basis)) > allowed:
            break
        chosen = rough
    return chosen

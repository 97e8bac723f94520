"""The means of clusters, and the rows as residuals from them."""

import functools
import operator
from collections.abc import Callable, Iterator

import numpy as np

from mvarray._batches import flatten_batch
from mvarray._magnitudes import safe_scale
from mvarray._types import ArrayLike, Data
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._checks.values import check_finite
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import gathered
from mvarray.metrics._labels import Clustering, broadcast_labels, host_labels, number_clusters
from mvarray_backends.arrays import Array, cast, detach, from_host, namespace, widest_float
from mvarray_backends.portable.segments import segment_sums

_Binary = Callable[[Array, Array], Array]
_LONGEST_SUM = 2**16  # keeps a device without float64 accurate


class Partition:
    """One problem's rows in clusters, in the widest float and in units where squares are safe.

    Each cluster is measured from one of its own rows, so its place costs no digits.
    """

    def __init__(self, rows: Rows, clustering: Clustering) -> None:
        self.rows, self.clustering = rows, clustering
        self.n_clusters = len(clustering.sizes)
        self._wide = widest_float(rows.like)
        like = cast(rows.like, self._wide)
        self.scale = float(safe_scale(rows.largest, like, aim_high=True)[0])
        self._labels = from_host(clustering.labels, like)
        self.sizes = from_host(clustering.sizes, like, self._wide)
        self._first_rows = self._widen(rows.take(clustering.first_rows[None, :]).values)
        sums = self._reduce(lambda x, labels: segment_sums(x, labels[None, :], self._first_rows)[0])
        self._offsets = sums[0, ...] / self.sizes[:, None]

    def _widen(self, values: Array) -> Array:
        values = cast(values, self._wide)
        return values if self.scale == 1 else values * self.scale

    def _reduce(self, term: _Binary, merge: _Binary = operator.add) -> Array:
        def summarize(block: Block) -> Array:
            tiles = block.tiles(32 * self.rows.n_columns, most=_LONGEST_SUM)
            terms = (term(self._widen(tile.values), self._labels[tile.span]) for tile in tiles)
            return functools.reduce(merge, terms)

        return self.rows.reduce(summarize, merge)

    def over_residuals(self, term: _Binary, merge: _Binary = operator.add) -> Array:
        """Merge ``term(residuals, labels)`` over tiles (t, p) and (t,) of the rows."""
        xp = namespace(self._labels)

        def of_rows(values: Array, labels: Array) -> Array:
            moved = values[0, ...] - xp.take(self._first_rows[0, ...], labels, axis=0)
            return term(moved - xp.take(self._offsets, labels, axis=0), labels)

        return self._reduce(of_rows, merge)

    def centers(self) -> Array:
        """The means (k, p) of the clusters, less that of all rows."""
        xp = namespace(self._labels)
        means = (self._first_rows[0, ...] - self._first_rows[0, :1, :]) + self._offsets
        return means - xp.sum(self.sizes[:, None] * means, axis=0) / self.rows.n_rows

    def within_sum(self) -> Array:
        """The sum of squared distances from the rows to their means."""
        xp = namespace(self._labels)
        return self.over_residuals(lambda residuals, _: xp.sum(residuals * residuals))

    def between_sum(self) -> Array:
        xp = namespace(self._labels)
        return xp.sum(self.sizes[:, None] * self.centers() ** 2)


def as_partitions(X: Data, labels: ArrayLike) -> tuple[Iterator[Partition], tuple[int, ...]]:
    """Check ``X`` (..., n, p) and ``labels`` (..., n). Return the partitions and their shape."""
    X, names = gathered(X)
    array = detach(as_matrices(X))
    largest, problems = check_finite(array, "X", names), flatten_batch(array)
    on_host = host_labels(labels, "labels", array)
    pairs, shape = broadcast_labels(on_host, "labels", tuple(array.shape[:-2]), array.shape[-2])

    def partition(b: int, own_labels: np.ndarray) -> Partition:
        rows = ArrayRows(Block(problems[b : b + 1, ...]), (), largest[b : b + 1], names)
        return Partition(rows, number_clusters(own_labels))

    return (partition(*pair) for pair in pairs), shape

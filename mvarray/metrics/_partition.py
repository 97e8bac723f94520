"""The means of clusters, and the rows as residuals from them."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mvarray._batches import flatten_batch
from mvarray._magnitudes import safe_scale
from mvarray._types import ArrayLike
from mvarray.data._checks.convert import is_scipy_sparse
from mvarray.data._checks.gaps import REFUSED, Gaps
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._checks.sparse import as_sparse_values, can_stay_sparse
from mvarray.data._checks.values import survey_values
from mvarray.data._rows.array import ArrayRows
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import gathered
from mvarray.metrics._labels import (
    Clustering,
    broadcast_labels,
    host_labels,
    number_clusters,
    scored_rows,
)
from mvarray_backends.arrays import (
    Array,
    avoids_float64,
    cast,
    detach,
    from_host,
    full,
    holds_bytes,
    namespace,
    on_accelerator,
    to_host,
    widest_float,
)
from mvarray_backends.portable import pieces
from mvarray_backends.portable.distances import distance_matrix
from mvarray_backends.portable.observed import observed_counts
from mvarray_backends.portable.pairs import Pair
from mvarray_backends.portable.residuals import residual_squares, residuals
from mvarray_backends.portable.runs import (
    in_runs,
    long_product,
    partial_bytes,
    run_length,
    run_products,
)
from mvarray_backends.portable.segments import segment_sums
from mvarray_backends.portable.shared_coordinates import observed_center, shared_distances
from mvarray_backends.sparse.differences import squares_to_points
from mvarray_backends.sparse.values import dense, stand_in
from mvarray_backends.tiles import tiles

_Binary = Callable[[Array, Array], Array]
_LONGEST_SUM = 2**16  # keeps a device without float64 accurate
_BYTE_RUN = 2**8  # so many products of differences of bytes have an exact sum in float32


class Partition:
    """One problem's rows in clusters, in the widest float and in units where squares are safe.

    Each cluster is measured from one of its own rows, so its place costs no digits.
    """

    def __init__(self, rows: Rows, clustering: Clustering) -> None:
        self.rows, self.clustering = rows, clustering
        self.n_clusters = len(clustering.sizes)
        self._wide = widest_float(rows.like)
        like = cast(rows.like, self._wide)
        self._labels = from_host(clustering.labels, like)
        self.sizes = from_host(clustering.sizes, like, self._wide)
        self.scale = self._choose_scale()
        self._anchors, self._offsets = self._means(rows.take(clustering.first_rows[None, :]).values)

    def _choose_scale(self) -> float:
        return float(safe_scale(self.rows.largest, self.sizes, aim_high=True)[0])

    def _means(self, first_rows: Array) -> tuple[Array, Array]:
        """As points (k, p) in the clusters, and the offsets from those."""
        anchors = dense(self._read(first_rows))
        # Each tile gives k sums, which must cost little beside its rows.
        sums = self._reduce(
            lambda x, labels: segment_sums(x, labels[None, :], anchors)[0],
            least_rows=2 * self.n_clusters,
        )
        return anchors[0, ...], sums[0, ...] / self.sizes[:, None]

    def _read(self, values: Array) -> Array:
        values = cast(values, self._wide)
        return values if self.scale == 1 else values * self.scale

    def _row_bytes(self) -> int:
        return 32 * self.rows.n_columns

    def _reduce(self, term: _Binary, merge: _Binary = operator.add, least_rows: int = 1) -> Array:
        """Merge ``term(rows, labels)`` over tiles (1, t, p) and (t,)."""

        def summarize(block: Block) -> Array:
            X, labels = block.values, self._labels[block.span]
            most = None if on_accelerator(X) else _LONGEST_SUM
            row_spans = tiles(X.shape[1], self._row_bytes(), X, least=least_rows, most=most)
            terms = (term(self._read(X[:, span, :]), labels[span]) for span in row_spans)
            return functools.reduce(merge, terms)

        return self.rows.reduce(summarize, merge)

    def _residuals(self, values: Array, labels: Array) -> Array:
        return residuals(values, labels, self._anchors, self._offsets)

    def _squared_lengths(self, values: Array, labels: Array) -> Array:
        """Of the residuals, as (1, t)."""
        return residual_squares(values, labels, self._anchors, self._offsets)

    def over_residuals(self, term: _Binary, merge: _Binary = operator.add) -> Array:
        """Merge ``term(residuals, labels)`` over tiles (t, p) and (t,), in the widest float."""

        def of_rows(values: Array, labels: Array) -> Array:
            return term(self._residuals(cast(values, self._wide), labels)[0, ...], labels)

        return self._reduce(of_rows, merge)

    def centers(self) -> Array:
        """The means (k, p) of the clusters, less that of all rows."""
        xp = namespace(self._labels)
        means = (self._anchors - self._anchors[:1, :]) + self._offsets
        return means - xp.sum(self.sizes[:, None] * means, axis=0) / self.rows.n_rows

    def radii(self) -> Array:
        """The mean distance (k,) of each cluster's rows from their mean."""
        xp, zeros = namespace(self._labels), full((1, self.n_clusters, 1), 0, self.sizes)

        def summed_lengths(values: Array, labels: Array) -> Array:
            lengths = xp.sqrt(self._squared_lengths(values, labels))
            return segment_sums(lengths[..., None], labels[None, :], zeros)[0][0, :, 0]

        return self._reduce(summed_lengths) / self.sizes

    def within_products(self) -> Array:
        """The residuals' cross products (p, p)."""

        def of_rows(values: Array, labels: Array) -> Array:
            rest = self._residuals(values, labels)
            return long_product(rest, rest, run_length(values.shape[2]))[0, ...]

        return symmetric(self._reduce(of_rows))

    def within_sum(self) -> Array:
        """The sum of squared distances from the rows to their means."""
        xp = namespace(self._labels)
        return self._reduce(lambda values, labels: xp.sum(self._squared_lengths(values, labels)))

    def between_sum(self) -> Array:
        xp = namespace(self._labels)
        return xp.sum(self.sizes[:, None] * self.centers() ** 2)

    def distances(self, centers: Array, others: Array) -> Array:
        """Between some of the ``centers``, as (k, p) and (m, p)."""
        return distance_matrix(centers[None, ...], others[None, ...], "euclidean")[0, ...]


class _IncompletePartition(Partition):
    """The same over the observed values. A mean is NaN where its cluster has none."""

    def _means(self, first_rows: Array) -> tuple[Array, Array]:
        xp, zeros = namespace(first_rows), full(first_rows.shape, 0, self.sizes)

        def sums(term: _Binary) -> Array:
            return self._reduce(
                lambda x, labels: segment_sums(term(x, labels), labels[None, :], zeros)[0][0, ...],
                least_rows=2 * self.n_clusters,
            )

        self._counts = sums(lambda x, _: cast(~xp.isnan(x), x.dtype))
        divisors = xp.clip(self._counts, min=1.0)
        # The first means are rough, and serve as points to measure the true ones from.
        self._origin = self._read(observed_center(self.rows.whole().values))[0, ...]
        anchors = self._origin + sums(lambda x, _: _or_zero(x - self._origin)) / divisors
        return anchors, sums(lambda x, labels: _or_zero(x - _own(anchors, labels))) / divisors

    def _row_bytes(self) -> int:
        return 64 * self.rows.n_columns

    def _residuals(self, values: Array, labels: Array) -> Array:
        return _or_zero(values - _own(self._anchors, labels) - _own(self._offsets, labels))

    def _squared_lengths(self, values: Array, labels: Array) -> Array:
        """Scaled to all the columns, as distances are."""
        xp = namespace(values)
        counts = xp.sum(cast(~xp.isnan(values), values.dtype), axis=2)
        return xp.sum(self._residuals(values, labels) ** 2, axis=2) * values.shape[2] / counts

    def centers(self) -> Array:
        xp, means = namespace(self._labels), (self._anchors - self._origin) + self._offsets
        totals = xp.clip(xp.sum(self._counts, axis=0), min=1.0)
        overall = xp.sum(self._counts * means, axis=0) / totals
        return xp.where(self._counts > 0, means - overall, xp.nan)

    def within_sum(self) -> Array:
        return self.over_residuals(lambda rest, _: namespace(rest).sum(rest**2))

    def between_sum(self) -> Array:
        return namespace(self._labels).sum(self._counts * _or_zero(self.centers()) ** 2)

    def distances(self, centers: Array, others: Array) -> Array:
        found = shared_distances(centers[None, ...], others[None, ...], "euclidean")[0, ...]
        xp = namespace(found)
        if xp.any(xp.count_nonzero(~xp.isnan(found), axis=1) < 2):
            raise ValueError(
                "A cluster shares no observed column with any other, so it has no distance to "
                "compare its spread with. Leave out its rows."
            )
        return found


class _NarrowPartition(Partition):
    """The same with no rows in float64. The anchors are the means, rounded as rows are."""

    def _choose_scale(self) -> float:
        return 2.0**-20 if self.rows.largest[0] > 2.0**100 else 1.0  # only short sums must fit

    def _means(self, first_rows: Array) -> tuple[Array, Array]:
        xp, sizes = namespace(first_rows), self.sizes[:, None]
        self._of_bytes = holds_bytes(first_rows)
        first = cast(self._read(first_rows), self.rows.like.dtype)
        sums = self._reduce(lambda x, labels: segment_sums(x, labels[None, :], first)[0])[0, ...]
        if self._of_bytes:  # the sums are exact
            steps = xp.round(sums / sizes)
            return first[0, ...] + steps, (sums - steps * sizes) / sizes
        anchors = cast(first[0, ...] + sums / sizes, xp.float32)
        zeros = full((2, *anchors.shape), 0, anchors)

        def summed_offsets(values: Array, labels: Array) -> Array:
            both = xp.concat(list(Pair(values).minus(Pair(_own(anchors, labels)))), axis=0)
            return segment_sums(both, xp.broadcast_to(labels, both.shape[:2]), zeros)[0]

        return cast(anchors, self._wide), xp.sum(self._reduce(summed_offsets), axis=0) / sizes

    def _read(self, values: Array) -> Array:
        if holds_bytes(values):
            return values
        values = cast(values, namespace(values).float32)
        return values if self.scale == 1 else values * self.scale

    def _row_bytes(self) -> int:
        p = self.rows.n_columns
        return p * pieces.entry_bytes(pieces.FOR_FLOAT64) + partial_bytes(p * p, _BYTE_RUN)

    def _from_anchors(self, values: Array, labels: Array) -> Pair:
        narrow = namespace(values).float32
        rows, anchors = cast(values, narrow), _own(cast(self._anchors, narrow), labels)
        return Pair(rows - anchors) if self._of_bytes else Pair(rows).minus(Pair(anchors))

    def _squared_lengths(self, values: Array, labels: Array) -> Array:
        offsets = Pair(*(_own(part, labels) for part in Pair.of(self._offsets)))
        count = pieces.FOR_FLOAT64 if self._of_bytes else pieces.FOR_FLOAT32
        return pieces.squared_lengths(self._from_anchors(values, labels).minus(offsets), count)

    def _about_anchors(self, count: int, *, diagonal: bool) -> Array:
        def of_rows(values: Array, labels: Array) -> Array:
            offsets = self._from_anchors(values, labels)
            if not self._of_bytes:
                return pieces.products(pieces.split(offsets, count), diagonal=diagonal)
            runs = in_runs(offsets.high, _BYTE_RUN)
            return run_products(runs, runs, diagonal=diagonal)

        return self._reduce(of_rows)[0, ...]

    def within_products(self) -> Array:
        excess = self._offsets.mT @ (self.sizes[:, None] * self._offsets)
        return symmetric(self._about_anchors(pieces.FOR_FLOAT64, diagonal=False) - excess)

    def within_sum(self) -> Array:
        xp = namespace(self._labels)
        excess = xp.sum(self.sizes[:, None] * self._offsets**2, axis=0)
        return xp.sum(self._about_anchors(pieces.FOR_FLOAT32, diagonal=True) - excess)


class _SparsePartition(Partition):
    """The same for sparse rows, whose residuals are measured but never formed."""

    def _row_bytes(self) -> int:
        return 1  # each tile goes through all the means

    def _squared_lengths(self, values: Array, labels: Array) -> Array:
        rows = np.arange(len(labels))
        return squares_to_points(values.matrix, self._anchors, rows, labels, self._offsets)[None]


def _own(of_clusters: Array, labels: Array) -> Array:
    """Each row's entry (1, t, p) in ``of_clusters`` (k, p)."""
    return namespace(labels).take(of_clusters, labels, axis=0)[None, ...]


def _or_zero(values: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isnan(values), 0.0, values)


def symmetric(products: Array) -> Array:
    return (products + products.mT) / 2


def as_partitions(
    X: Any, labels: ArrayLike, *, sparse: bool = False, gaps: Gaps = REFUSED
) -> tuple[Iterator[Partition], tuple[int, ...]]:
    """Check ``X`` (..., n, p) and ``labels`` (..., n). Return the partitions and their shape.

    ``sparse`` accepts a SciPy sparse matrix, for measures that need only the residuals' lengths.
    """
    (X, names), n_observed = gathered(X, gaps=gaps), None
    kind: type[Partition]
    if (sparse := sparse and is_scipy_sparse(X)) and can_stay_sparse(X):
        problems, largest = as_sparse_values(X)
        array, kind = stand_in(problems)[0], _SparsePartition
    else:
        array = detach(as_matrices(X.toarray() if sparse else X))
        largest, has_gaps = survey_values(array, "X", names, gaps=gaps)
        problems = flatten_batch(array)
        n_observed = to_host(observed_counts(problems)) if has_gaps else None
        kind = _NarrowPartition if avoids_float64(array) else Partition
    on_host = host_labels(labels, "labels", array)
    pairs, shape = broadcast_labels(on_host, "labels", tuple(array.shape[:-2]), array.shape[-2])

    def partition(b: int, own_labels: np.ndarray) -> Partition:
        block, own_kind, size = Block(problems[b : b + 1, ...]), kind, largest[b : b + 1]
        if n_observed is not None:
            p = array.shape[-1]
            kept = scored_rows(own_labels, n_observed[b], p if gaps.missing == "drop" else 1, p)
            if len(kept) < len(own_labels):
                block, own_labels = block.take(kept[None, :]), own_labels[kept]
                size = survey_values(block.values, "X", gaps=gaps)[0]
            if n_observed[b, kept].min() < p:
                own_kind = _IncompletePartition
        rows = ArrayRows(block, (), size, names)
        return own_kind(rows, number_clusters(own_labels))

    return (partition(*pair) for pair in pairs), shape

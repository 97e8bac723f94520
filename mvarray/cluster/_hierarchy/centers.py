"""Clusters that are known by a centre, a size and a spread, in O(np) memory."""

from typing import NamedTuple

import numpy as np

from mvarray.cluster._hierarchy.clusters import Clusters
from mvarray.distance._learning import origin_sample
from mvarray.distance._points import Points
from mvarray_backends.arrays import (
    Array,
    DType,
    cast,
    full,
    namespace,
    on_accelerator,
    widest_float,
)
from mvarray_backends.portable.directions import unit_rows
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.portable.indexing import gather
from mvarray_backends.portable.matrix_tiles import put
from mvarray_backends.portable.merging import CenterStore
from mvarray_backends.portable.partners import cheapest_partners
from mvarray_backends.tiles import tiles
from mvarray_backends.trips import partners_to_host

# Retired slots lengthen every search. Up to so many cost less than the launches that remove them.
_IDLE_SLOTS, _IDLE_SLOTS_ON_ACCELERATOR = 64, 2048


class Centers(NamedTuple):
    """The first three arguments of ``cheapest_partners``."""

    coarse: Array
    """(m, p): the centres less a common origin. Their products only rule candidates out."""
    fine: Array
    """(2, m, p): the centres rounded to the type of the data, and the error of that rounding."""
    spreads: Array
    """(m,): the mean squared distance of a cluster's rows from its centre, where that counts."""

    def write(
        self, slots: slice, coarse: Array, high: Array, low: Array, spreads: Array | None
    ) -> "Centers":
        """Without ``spreads``, those in ``slots`` stay."""
        return Centers(
            put(self.coarse, (slots, ...), cast(coarse, self.coarse.dtype)),
            put(put(self.fine, (0, slots, ...), high), (1, slots, ...), cast(low, high.dtype)),
            self.spreads if spreads is None else put(self.spreads, slots, spreads),
        )


def product_dtype(points: Points) -> DType:
    """The type of ``coarse``. Many GPUs are slow at float64, which 8-bit rows do not need."""
    like, xp = points.raw, namespace(points.raw)
    is_bytes = like.dtype in (xp.int8, xp.uint8) and points.metric.factor is None
    return xp.float32 if is_bytes and on_accelerator(like) else points.dtype


def centers_of(points: Points, capacity: int) -> tuple[Centers, Array]:
    """Each row of one problem as a cluster of its own, and the origin (p,) of ``coarse``."""
    like, dtype, wide = points.raw, points.dtype, widest_float(points.raw)
    metric, shape, narrow = points.metric, (capacity, points.n_columns), product_dtype(points)

    def mapped(span: slice) -> tuple[Array, Array | None]:
        rows = like[:, span, :]
        if metric.kind == "cosine":
            return unit_rows(rows, centered=metric.name == "correlation")
        return metric.map_rows(rows, dtype)

    sample, _ = mapped(origin_sample(points.n_rows))
    origin = central_row(sample)[0, 0, :]

    def parts(span: slice) -> tuple[Array, Array, Array, Array | None]:
        rows, directionless = mapped(span)
        rows = rows[0, ...]
        # A spread of 1 about zero puts a row with no direction at cosine distance 1 from all.
        spreads = None if directionless is None else cast(directionless[0, :], wide)
        high = cast(rows, dtype)
        return cast(rows - origin, narrow), high, cast(rows - high, dtype), spreads

    spans = list(tiles(points.n_rows, 12 * points.row_bytes, like))
    zeros = full(shape[:1], 0, like, wide)
    if spans == [slice(0, capacity)]:
        coarse, high, low, spreads = parts(spans[0])
        fine = namespace(like).concat([high[None, ...], low[None, ...]])
        return Centers(coarse, fine, zeros if spreads is None else spreads), cast(origin, wide)
    centers = Centers(full(shape, 0, like, narrow), full((2, *shape), 0, like, dtype), zeros)
    for span in spans:
        centers = centers.write(span, *parts(span))
    return centers, cast(origin, wide)


def base_share(points: Points) -> float:
    """A row's term in the divisor of a cost, which makes that a squared or cosine distance."""
    return 1.0 if points.metric.kind == "cosine" else 0.5


class CenterClusters(Clusters):
    """For Ward, centroid and median linkage, and for averages of squared distances."""

    def __init__(self, points: Points, method: str, weights: np.ndarray | None) -> None:
        capacity = points.n_rows + points.n_rows // 8 + 1
        self._centers, self._origin = centers_of(points, capacity)
        super().__init__(points.n_rows, capacity, self._origin, method, weights)
        self._row_bytes = points.row_bytes
        self.pair_work = 32 + points.n_columns
        self._shares = np.full(self.capacity, base_share(points))
        if method == "ward":
            self._shares /= self.sizes

    def nearest(
        self, labels: np.ndarray | slice, *, older_only: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        used = slice(0, self.n_used)
        keys, shares, queries = self._send(
            self.labels[used], self._shares[used], self.slots[labels]
        )
        coarse, fine, spreads = self._centers
        centers = coarse[used, :], fine, spreads[used]
        costs, partners = cheapest_partners(*centers, shares, keys, keys, queries, older_only)
        return partners_to_host(costs, partners)

    def store(self) -> CenterStore | None:
        if self.method == "average":
            return None
        self._catch_up()
        return CenterStore(self._centers.coarse, self._centers.fine, self._origin, self._shares)

    def _describe_unions(
        self, larger: np.ndarray, smaller: np.ndarray, new: slice
    ) -> tuple[np.ndarray, ...]:
        fractions = self.sizes[smaller] / self.sizes[new]
        if self.method == "median":
            fractions[:] = 0.5
        self._shares[new] = 0.5 / self.sizes[new] if self.method == "ward" else self._shares[0]
        return np.array([larger, smaller]).ravel("F"), fractions

    def _append(self, new: slice, *vectors: Array) -> None:
        pairs, fractions = vectors
        for span in tiles(fractions.shape[0], 28 * self._row_bytes, fractions):
            unions = self._unions(pairs[2 * span.start : 2 * span.stop], fractions[span])
            slots = slice(new.start + span.start, new.start + span.stop)
            self._centers = self._centers.write(slots, *unions)

    def _unions(self, pairs: Array, fractions: Array) -> tuple[Array, Array, Array, Array | None]:
        """The centres ``fractions`` of the way from each even entry of ``pairs`` to the next."""
        xp, fine = namespace(fractions), self._centers.fine
        parts = cast(gather(fine, pairs, 1), fractions.dtype)
        start, rest = parts[0, ::2, :], parts[1, ::2, :]
        steps = parts[:, 1::2, :] - parts[:, ::2, :]
        gaps = steps[0, ...] + steps[1, ...]
        shift = rest + fractions[:, None] * gaps
        high, spreads = cast(start + shift, fine.dtype), None
        if self.method == "average":
            both = self._centers.spreads[pairs]
            apart = (1 - fractions) * xp.sum(gaps * gaps, axis=1)
            spreads = both[::2] + fractions * (both[1::2] - both[::2] + apart)
        return (start - self._origin) + shift, high, (start - high) + shift, spreads

    def _wants_compacting(self) -> bool:
        idle = _IDLE_SLOTS_ON_ACCELERATOR if self.on_accelerator else _IDLE_SLOTS
        return self.n_used == self.capacity or self.n_used > self.count + self.count // 4 + idle

    def _keep(self, kept: np.ndarray) -> None:
        self._shares[: len(kept)] = self._shares[kept]
        (slots,) = self._send(kept)
        for span in tiles(len(kept), 4 * self._row_bytes, self._origin):
            coarse, fine, spreads = self._centers
            some = slots[span]
            moved = gather(fine, some, 1)
            self._centers = self._centers.write(
                span, gather(coarse, some), moved[0, ...], moved[1, ...], spreads[some]
            )

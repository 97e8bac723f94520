"""Clusters that are known by a centre, a size and a spread, in O(np) memory."""

from typing import NamedTuple

import numpy as np

from mvarray._magnitudes import unit_rows
from mvarray.cluster._hierarchy.clusters import Clusters
from mvarray.distance._points import Points, origin_sample
from mvarray_backends.arrays import Array, cast, full, namespace, to_host_together, widest_float
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.portable.matrix_tiles import put
from mvarray_backends.portable.partners import cheapest_partners
from mvarray_backends.tiles import tiles


class Centers(NamedTuple):
    """The first four arguments of ``cheapest_partners``."""

    coarse: Array
    """The centres less a common origin. Their products only rule candidates out."""
    high: Array
    """The centres, rounded to the type of the data."""
    low: Array
    """The error of that rounding."""
    spreads: Array
    """The mean squared distance of a cluster's rows from its centre, where that counts."""

    def write(self, slots: slice, values: "Centers") -> "Centers":
        return Centers(*(put(a, (slots, ...), b) for a, b in zip(self, values, strict=True)))

    def take(self, slots: Array) -> "Centers":
        return Centers(*(namespace(x).take(x, slots, axis=0) for x in self))


def centers_of(points: Points, capacity: int) -> tuple[Centers, Array]:
    """Each row of one problem as a cluster of its own, and the origin (p,) of ``coarse``."""
    like, dtype, wide = points.raw, points.dtype, widest_float(points.raw)
    metric, shape = points.metric, (capacity, points.n_columns)

    def mapped(span: slice) -> tuple[Array, Array | None]:
        rows = like[:, span, :]
        if metric.kind == "cosine":
            return unit_rows(rows, centered=metric.name == "correlation")
        return metric.map_rows(rows, wide)

    sample, _ = mapped(origin_sample(points.n_rows))
    origin = central_row(sample)[0, 0, :]
    coarse, high, low = (full(shape, 0, like, dtype) for _ in range(3))
    centers = Centers(coarse, high, low, full(shape[:1], 0, like, wide))
    for span in tiles(points.n_rows, 12 * points.row_bytes, like):
        rows, directionless = mapped(span)
        rows = rows[0, ...]
        # A spread of 1 about zero puts a row with no direction at cosine distance 1 from all.
        spreads = (
            centers.spreads[span] if directionless is None else cast(directionless[0, :], wide)
        )
        high = cast(rows, dtype)
        parts = Centers(cast(rows - origin, dtype), high, cast(rows - high, dtype), spreads)
        centers = centers.write(span, parts)
    return centers, origin


def base_share(points: Points) -> float:
    """A row's term in the divisor of a cost, which makes that a squared or cosine distance."""
    return 1.0 if points.metric.kind == "cosine" else 0.5


def partners_to_host(costs: Array, partners: Array) -> tuple[np.ndarray, np.ndarray]:
    """Costs in the widest float and their partners, in one trip to the host."""
    costs, partners = to_host_together(costs, cast(partners, costs.dtype))
    return costs, partners.astype(np.intp)


class CenterClusters(Clusters):
    """For Ward, centroid and median linkage, and for averages of squared distances."""

    def __init__(self, points: Points, method: str, weights: np.ndarray | None) -> None:
        capacity = points.n_rows + points.n_rows // 8 + 1
        self._centers, self._origin = centers_of(points, capacity)
        super().__init__(points.n_rows, capacity, self._origin, weights)
        self._method, self._row_bytes = method, points.row_bytes
        self._shares = np.full(self.capacity, base_share(points))
        if method == "ward":
            self._shares /= self.sizes

    def nearest(
        self, labels: np.ndarray | slice, *, older_only: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        used = slice(0, self.n_used)
        keys, shares = self._send_indices(self.labels[used]), self._send_floats(self._shares[used])
        coarse, high, low, spreads = (x[used, ...] for x in self._centers)
        queries = self._send_indices(self.slots[labels])
        costs, partners = cheapest_partners(
            coarse, high, low, spreads, shares, keys, keys, queries, older_only
        )
        return partners_to_host(costs, partners)

    def _append(self, larger: np.ndarray, smaller: np.ndarray, new: slice) -> None:
        fraction = self.sizes[smaller] / self.sizes[new]
        if self._method == "median":
            fraction[:] = 0.5
        self._shares[new] = 0.5 / self.sizes[new] if self._method == "ward" else self._shares[0]
        for span in tiles(len(larger), 24 * self._row_bytes, self._origin):
            a, b = (self._centers.take(self._send_indices(x[span])) for x in (larger, smaller))
            slots = slice(new.start + span.start, new.start + span.stop)
            self._centers = self._centers.write(
                slots, self._union(a, b, self._send_floats(fraction[span]))
            )

    def _union(self, a: Centers, b: Centers, fraction: Array) -> Centers:
        """The centres that lie ``fraction`` of the way from ``a`` to ``b``."""
        xp, dtype, wide = namespace(fraction), a.high.dtype, fraction.dtype
        start, rest = cast(a.high, wide), cast(a.low, wide)
        gaps = (b.high - start) + (b.low - rest)
        shift = rest + fraction[:, None] * gaps
        high = cast(start + shift, dtype)
        spreads = a.spreads
        if self._method == "average":
            apart = (1 - fraction) * xp.sum(gaps * gaps, axis=1)
            spreads = spreads + fraction * (b.spreads - a.spreads + apart)
        coarse = cast((start - self._origin) + shift, dtype)
        return Centers(coarse, high, cast((start - high) + shift, dtype), spreads)

    def _wants_compacting(self) -> bool:
        return self.n_used == self.capacity or self.n_used > self.count + self.count // 4 + 64

    def _keep(self, kept: np.ndarray) -> None:
        self._shares[: len(kept)] = self._shares[kept]
        for span in tiles(len(kept), 3 * self._row_bytes, self._origin):
            moved = self._centers.take(self._send_indices(kept[span]))
            self._centers = self._centers.write(span, moved)

"""Which rows lie within a threshold of which, for rows that are in memory."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._rows.protocol import Rows
from mvarray.distance._domains import check_domain
from mvarray.distance._learning import origin_sample
from mvarray.distance._mapping import Metric, scaled_metric
from mvarray.distance._metrics import MetricChoice
from mvarray.distance._points import MappedRows, Points, distance_tile
from mvarray_backends.arrays import (
    Array,
    DType,
    epsilon,
    from_host,
    full,
    index_dtype,
    item_bytes,
    to_host,
)
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.magnitude import inverse_row_norms
from mvarray_backends.portable.neighbors import keep_nearest
from mvarray_backends.tiles import read_rows


class Piece(NamedTuple):
    """Some rows of the data."""

    indices: np.ndarray
    """(m,), on the host and ascending."""
    mapped: MappedRows

    def select(self, chosen: slice | np.ndarray) -> "Piece":
        """A span of the rows, or those of a host mask."""
        values, directionless = self.mapped
        if isinstance(chosen, slice):
            mask = None if directionless is None else directionless[:, chosen]
            return Piece(self.indices[chosen], MappedRows(values[:, chosen, :], mask))
        if chosen.all():
            return self
        places = from_host(np.flatnonzero(chosen)[None, :], values)
        mask = (
            None if directionless is None else take_rows(directionless[..., None], places)[..., 0]
        )
        return Piece(self.indices[chosen], MappedRows(take_rows(values, places), mask))


class Matches(NamedTuple):
    """Pairs of rows within the threshold, on the host."""

    rows: np.ndarray
    partners: np.ndarray
    distances: np.ndarray


@dataclass(frozen=True)
class Matcher:
    metric: Metric
    dtype: DType
    limit: float
    """The least distance between mapped rows that is beyond the threshold."""

    @classmethod
    def of(cls, rows: Rows, choice: MetricChoice, threshold: float) -> "Matcher":
        metric = scaled_metric(choice, rows.largest, rows.like)
        if metric.is_scaled and metric.degree:
            # It refuses data whose ordinary rows would all be at 0 from each other, in this unit.
            Geometry.of(rows, "euclidean")
        if metric.kind == "cosine":
            sample = np.arange(rows.n_rows)[None, origin_sample(rows.n_rows)]
            metric = metric.about_directions(rows.take(sample).values, rows.like)
        if (block := rows.resident()) is not None:
            metric = metric.for_bytes(block.values)
        for _ in range(metric.degree):
            threshold *= float(metric.scale[0])
        kind = np.finfo(f"f{item_bytes(rows.like)}")
        rounded = kind.dtype.type(min(threshold, float(kind.max) / 2))
        # Not subnormal, which a device may take for zero.
        limit = max(np.nextafter(rounded, kind.max), kind.smallest_normal)
        return cls(metric, rows.like.dtype, float(limit))

    def rough(self, like: Array) -> "Matcher":
        """One that reads rows faster, and may also match pairs just beyond the threshold.

        It also takes floats, such as the centres of rows that are bytes.
        """
        metric = replace(self.metric, keeps_bytes=False)
        if metric.name != "cosine" or self.limit > 1:
            return replace(self, metric=metric)
        gap = math.sqrt(2 * self.limit) + 16 * epsilon(like)
        return _RoughCosine(replace(metric, origin=None), self.dtype, gap**2 / 2)

    def piece(self, indices: np.ndarray, values: Array) -> Piece:
        """The stored ``values`` (1, m, p) of the rows ``indices``, less any that cannot match."""
        check_domain(self.metric.name, values, "X", numbers=indices)
        mapped = Points(values, self.metric, self.dtype).all_mapped
        if mapped.directionless is None or self.limit > 1:
            return Piece(indices, mapped)
        # The fastest search takes no such rows.
        unmasked = Piece(indices, MappedRows(mapped.values, None))
        return unmasked.select(~to_host(mapped.directionless)[0])

    def nearest(self, queries: Piece, points: Piece, *, own_index: int | None = None) -> Matches:
        """Each query's nearest point, if that is within the threshold. The first of equals wins.

        ``own_index`` is as in ``keep_nearest``.
        """
        if not (len(queries.indices) and len(points.indices)):
            return Matches(queries.indices[:0], points.indices[:0], np.empty(0))
        like, shape = queries.mapped.values, (1, len(queries.indices), 1)
        found = keep_nearest(
            like,
            points.mapped.values,
            self.metric.kind,
            full(shape, self.limit, like),
            full(shape, -1, like, index_dtype(like)),
            own_index=own_index,
            directionless=(queries.mapped.directionless, points.mapped.directionless),
        )
        distances, places = (to_host(part)[0, :, 0] for part in found)
        near = places >= 0
        return Matches(queries.indices[near], points.indices[places[near]], distances[near])

    def distances(self, piece: Piece) -> np.ndarray:
        """The host's matrix of distances within a small piece."""
        return to_host(distance_tile(self.metric, piece.mapped, piece.mapped))[0]


class _RoughCosine(Matcher):
    """It scales rows in their own type, where the metric would widen them first."""

    def piece(self, indices: np.ndarray, values: Array) -> Piece:
        factors = inverse_row_norms(values)
        directions = MappedRows(read_rows(values, slice(None), factors), None)
        return Piece(indices, directions).select(to_host(factors)[0] > 0)

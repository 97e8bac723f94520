"""``missing="pairwise"``: costs and means over the observed coordinates."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._rows.block import Block
from mvarray.data._storage.records import stored_as
from mvarray_backends.arrays import Array, cast, compute_dtype, namespace
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.observed import (
    nearest_observed,
    observed_counts,
    observed_squares,
    observed_statistics,
    observed_sums,
)
from mvarray_backends.portable.segments import squared_shift
from mvarray_backends.search_state import SearchState


@stored_as("observed sums")
class ObservedSums(NamedTuple):
    """What stands for the clusters' sums where rows have gaps. Both are (b, k, p)."""

    offsets: Array
    counts: Array
    """The weight of the rows that have each coordinate."""

    def means(self, origins: Array) -> Array:
        """A coordinate that none of a cluster's rows has stays at its origin."""
        steps = self.offsets / namespace(origins).where(self.counts > 0, self.counts, 1.0)
        return cast(cast(origins, steps.dtype) + steps, origins.dtype)


@dataclass(frozen=True)
class GappedGeometry(Geometry):
    """Centres are complete, while rows hold NaN. A row with nothing observed has no weight."""

    filler: Array
    """(b, 1, p): what a row has in its gaps when it becomes a centre."""
    deviations: Array = None
    """(b, p): those of the columns, in a fit. The filler is then their means."""

    has_gaps: ClassVar[bool] = True

    @classmethod
    def over(cls, plain: Geometry, filler: Array, deviations: Array = None) -> "GappedGeometry":
        deviations = None if deviations is None else plain.to_working_units(deviations)
        return cls(plain.spherical, plain.scale, plain.to_working_units(filler), deviations)

    def weights(self, block: Block) -> Array:
        has_value = cast(observed_counts(block.values) > 0, compute_dtype(block.values))
        return has_value if block.weights is None else has_value * block.weights

    def points(self, block: Block) -> Array:
        return _filled(self.read(block), self.filler)

    def completed(self, block: Block, centers: Array) -> Array:
        return _filled(self.read(block), take_rows(centers, self.nearest(block, centers)[0]))

    def residuals(self, block: Block, points: Array) -> Array:
        return _filled(self.read(block), points) - points

    def squares(self, block: Block, points: Array) -> Array:
        return observed_squares(self.read(block), points)

    def nearest(
        self, block: Block, centers: Array, *, remember: bool = False
    ) -> tuple[Array, Array]:
        return nearest_observed(block.values, centers, row_scale=self.row_scale(block))

    def statistics(
        self, block: Block, centers: Array, state: SearchState | None
    ) -> tuple[Array, Array, Array, Array]:
        offsets, counts, totals, inertia, changes = observed_statistics(
            block.values,
            centers,
            weights=block.weights,
            row_scale=self.row_scale(block),
            state=state,
        )
        return ObservedSums(offsets, counts), totals, inertia, changes

    def sums(self, block: Block, labels: Array, origins: Array) -> tuple[Array, Array]:
        offsets, counts, totals = observed_sums(
            block.values, labels, origins, weights=block.weights, row_scale=self.row_scale(block)
        )
        return ObservedSums(offsets, counts), totals

    def means(self, origins: Array, sums: Array, totals: Array) -> Array:
        return sums.means(origins)

    def move(self, centers: Array, sums: Array, totals: Array) -> tuple[Array, Array]:
        moved = sums.means(centers)
        return moved, squared_shift(centers, moved)


def _filled(values: Array, filler: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isnan(values), filler, values)

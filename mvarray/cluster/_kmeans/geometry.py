"""The working units of k-means: a safe power of two, or unit length under the cosine metric."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, TypeAlias, get_args

import numpy as np

from mvarray._magnitudes import safe_scale, scaled
from mvarray._reporting import warn
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    from_host,
    namespace,
    to_host,
    tracks_gradients,
)
from mvarray_backends.portable.byte_products import spares_float64
from mvarray_backends.portable.clusters import cluster_statistics
from mvarray_backends.portable.euclidean import squared_distances
from mvarray_backends.portable.magnitude import inverse_row_norms, largest_magnitude
from mvarray_backends.portable.nearest import nearest_center
from mvarray_backends.portable.segments import (
    cluster_means,
    move_centers,
    segment_sums,
    squared_shift,
)
from mvarray_backends.search_state import SearchState
from mvarray_backends.sparse.values import dense
from mvarray_backends.tiles import read_rows

KMeansMetric: TypeAlias = Literal["euclidean", "cosine"]
METRICS = get_args(KMeansMetric)
_TYPICAL_SAMPLE = 33


@dataclass(frozen=True)
class Geometry:
    spherical: bool
    scale: np.ndarray
    """The power of two (b,) that each problem is multiplied by."""

    has_gaps: ClassVar[bool] = False

    @classmethod
    def of(
        cls,
        rows: Rows,
        metric: str,
        centers: Array | None = None,
        largest_center: np.ndarray | None = None,
    ) -> "Geometry":
        """The geometry for ``rows`` and, if given, ``centers`` (b, k, p) in the caller's units.

        ``largest_center`` is their largest magnitude (b,), if the host knows it already.
        """
        if metric == "cosine":
            return cls(True, np.ones(rows.n_problems))
        largest = rows.largest
        if centers is not None:
            if largest_center is None:
                largest_center = to_host(largest_magnitude(centers))
            largest = np.maximum(largest, largest_center)
        like = rows.like if centers is None else centers
        geometry = cls(False, safe_scale(largest, like, aim_high=True))
        if geometry.is_scaled:
            _check_range(rows, largest, geometry.scale, like)
        return geometry

    @cached_property
    def is_scaled(self) -> bool:
        return bool(np.count_nonzero(self.scale != 1))

    def row_scale(self, block: Block) -> Array | None:
        """What each row (b, n) is multiplied by as it is read."""
        if self.spherical:
            if block.cache.inverse_norms is None:
                block.cache.inverse_norms = inverse_row_norms(block.values)
            return block.cache.inverse_norms
        if not self.is_scaled:
            return None
        scale = from_host(self.scale[:, None], block.values)
        return namespace(scale).broadcast_to(scale, block.values.shape[:2])

    def weights(self, block: Block) -> Array | None:
        """The rows' weights. On the sphere, a row of zeros has no direction and counts for none."""
        if not self.spherical:
            return block.weights
        has_direction = cast(self.row_scale(block) != 0, compute_dtype(block.values))
        return has_direction if block.weights is None else has_direction * block.weights

    def points(self, block: Block) -> Array:
        """All rows of a small block in this space, as an array."""
        return dense(self.read(block))

    def read(self, block: Block) -> Array:
        """The same for a primitive, which takes sparse rows as they are."""
        return read_rows(block.values, slice(None), self.row_scale(block))

    def completed(self, block: Block, centers: Array) -> Array:
        """``points``, with any gaps filled from each row's nearest of ``centers``."""
        return self.points(block)

    def residuals(self, block: Block, points: Array) -> Array:
        """Each row less its own of ``points`` (b, n, p)."""
        return self.points(block) - points

    def squares(self, block: Block, points: Array) -> Array:
        """The squared distances (b, n, m) from a small block to ``points`` (b, m, p)."""
        return squared_distances(self.read(block), points)

    def keeps_bytes(self, block: Block, centers: Array) -> bool:
        """Whether to measure the block by ``byte_centers``, and not as float64 ``points``."""
        if not spares_float64(block.values) or self.is_scaled:
            return False
        return centers.dtype == compute_dtype(block.values) and not tracks_gradients(centers)

    def nearest(
        self, block: Block, centers: Array, *, remember: bool = False
    ) -> tuple[Array, Array]:
        """Labels and squared distances (b, n). With ``remember``, a later call can skip work."""
        row_scale = self.row_scale(block)
        state = search_state(block) if remember else None
        labels, squares = nearest_center(block.values, centers, row_scale=row_scale, state=state)
        if self.spherical:  # only rounding would tell a zero row's centres apart
            labels = namespace(labels).where(row_scale != 0, labels, 0)
        return labels, squares

    def statistics(
        self, block: Block, centers: Array, state: SearchState | None
    ) -> tuple[Array, Array, Array, Array]:
        weights, row_scale = self.weights(block), self.row_scale(block)
        return cluster_statistics(
            block.values, centers, weights=weights, row_scale=row_scale, state=state
        )

    def sums(self, block: Block, labels: Array, origins: Array) -> tuple[Array, Array]:
        """Each cluster's sums around ``origins``, and its weight."""
        weights, row_scale = self.weights(block), self.row_scale(block)
        return segment_sums(block.values, labels, origins, weights=weights, row_scale=row_scale)

    def means(self, origins: Array, sums: Array, totals: Array) -> Array:
        return cluster_means(origins, sums, totals)

    def project(self, means: Array, fallback: Array) -> Array:
        """The centres for these means: on the sphere their directions, or ``fallback`` for 0."""
        if not self.spherical:
            return means
        xp = namespace(means)
        factors = inverse_row_norms(means)[..., None]
        return xp.where(factors > 0, means * factors, fallback)

    def move(self, centers: Array, sums: Array, totals: Array) -> tuple[Array, Array]:
        """The centres for these sums around ``centers``, and their ``squared_shift`` (b,)."""
        if not self.spherical:
            return move_centers(centers, sums, totals)
        moved = self.project(cluster_means(centers, sums, totals), centers)
        return moved, squared_shift(centers, moved)

    def to_working_units(self, values: Array) -> Array:
        """Coordinates or distances (b, ...) from the caller's units."""
        return scaled(values, self.scale) if self.is_scaled else values

    def to_data_units(self, values: Array) -> Array:
        """Coordinates or distances (b, ...) in the caller's units."""
        return scaled(values, 1 / self.scale) if self.is_scaled else values

    def reported_inertia(self, inertia: Array, like: Array) -> Array:
        """Sums of squares (b, ...) in the caller's units and type. An overflow is named."""
        xp = namespace(inertia)
        with np.errstate(over="ignore"):
            result = cast(self.to_data_units(self.to_data_units(inertia)), compute_dtype(like))
        if not bool(xp.all(xp.isfinite(result))):
            warn(
                f"The inertia overflows {result.dtype}, so it is reported as infinite. "
                "Divide X or sample_weight by a constant to get a finite value.",
                RuntimeWarning,
            )
        return result


def _check_range(rows: Rows, largest: np.ndarray, scale: np.ndarray, like: Array) -> None:
    """Refuse data whose ordinary rows would vanish in the unit that their largest value needs."""
    indices = np.linspace(0, rows.n_rows - 1, _TYPICAL_SAMPLE).astype(int)
    sample = to_host(
        read_rows(rows.take(np.tile(indices, (rows.n_problems, 1))).values, slice(None))
    )
    least = 128 * np.sqrt(float(namespace(like).finfo(like.dtype).smallest_normal))
    for b, sizes in enumerate(np.fmax.reduce(np.abs(sample), axis=2, initial=0).astype(np.float64)):
        if sizes.any() and (typical := np.median(sizes[sizes > 0])) * scale[b] < least:
            raise ValueError(
                f"X or its centres reach {largest[b]:.3g}, while a typical row is about "
                f"{typical:.3g}. {like.dtype} cannot hold squared distances of both sizes. "
                "Drop the extreme rows, which may be fill values."
            )


def search_state(block: Block) -> SearchState:
    if block.cache.search is None:
        block.cache.search = SearchState(block.share)
    return block.cache.search

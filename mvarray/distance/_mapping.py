"""Each metric as a map of the rows, followed by one of the few distances that kernels know."""

from dataclasses import dataclass, replace

import numpy as np

from mvarray._magnitudes import safe_scale, scaled
from mvarray.distance._callables import RowFunction
from mvarray.distance._metrics import FUNCTION, MetricChoice
from mvarray_backends.arrays import (
    Array,
    DType,
    cast,
    compute_dtype,
    detach,
    namespace,
    on_accelerator,
    tracks_gradients,
    widest_float,
)
from mvarray_backends.portable.byte_products import MOST_COSINE_COLUMNS, spares_float64
from mvarray_backends.portable.contingency import BOOLEAN_KINDS
from mvarray_backends.portable.directions import direction_offsets, unit_offsets
from mvarray_backends.portable.distances import RATIO_KINDS, root
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.portable.ratios import ratio, split_shares
from mvarray_backends.portable.shared_coordinates import least_shared
from mvarray_backends.portable.sphere import SPHERE_COLUMNS, sphere_rows
from mvarray_backends.sparse import magnitude
from mvarray_backends.sparse.values import SparseValues

# The metrics that are another one on the mapped rows.
_KINDS = {"correlation": "cosine", "seuclidean": "euclidean", "mahalanobis": "euclidean"}
_MOST_COLUMNS_ONE_BY_ONE = 64
_ARRAYS = ("origin", "factor", "filler", "weights", "counted")
# How a distance grows with the unit of the data. Angles have no unit to choose.
_DEGREES = {"sqeuclidean": 2} | dict.fromkeys(
    ("cosine", "hamming", *BOOLEAN_KINDS, *RATIO_KINDS, FUNCTION), 0
)
# How far below the largest float the values of a ratio must stay, for their sums to fit.
_HEADROOM = {"canberra": 4.0, "braycurtis": 2.0**32}


@dataclass(frozen=True)
class Metric:
    """A metric with all that it has learnt from the data of b problems."""

    name: str
    power: float
    scale: np.ndarray
    """(b,): the power of two that the mapped rows are multiplied by."""
    origin: Array | None = None
    """(b, 1, p): subtracted before the rows are rounded, so that rounding costs no digits."""
    factor: Array | None = None
    """(b, p) to multiply the columns by, or (b, p, p) to multiply the rows by."""
    keeps_bytes: bool = False
    """Whether the rows are all bytes, which reach the kernels as they are."""
    missing: str = "raise"
    """The call's choice if the rows do hold NaN, and otherwise "raise"."""
    filler: Array | None = None
    """(b, 1, p): under "drop", what stands in the gaps until their distances are struck out."""
    weights: Array | None = None
    """(b, p), in the widest float: those of the columns."""
    counted: Array | None = None
    """(b, 1, p): 0 for the columns of no weight and 1 for the others, if those must be cleared."""
    widens: bool = False
    """Whether it is computed in the widest float, and may overflow the type of the result."""
    function: RowFunction | None = None
    is_strict: bool = False
    """Whether to refuse the values that no tree or score can take, where ``is_unbounded``."""

    @property
    def is_unbounded(self) -> bool:
        """Whether finite rows can be infinitely far apart, or at any other value."""
        return self.name in ("braycurtis", FUNCTION)

    @property
    def zero_means_equal(self) -> bool:
        """Whether two rows at 0 are equally far from any third."""
        return not (self.has_gaps or self.name in ("yule", FUNCTION))

    @property
    def has_zero_diagonal(self) -> bool:
        """Whether a row that has a direction is at 0 from its copy."""
        return self.name not in ("russellrao", FUNCTION)

    @property
    def needs_tiles(self) -> bool:
        """Whether ``keep_nearest`` cannot search by ``kind`` and ``power`` alone."""
        return (
            self.has_gaps
            or self.is_unbounded
            or (self.weights is not None and self.kind != "cosine")
        )

    def term_weights(self, rows: Array) -> Array | None:
        """The ``weights`` of ``distance_matrix`` for the mapped ``rows``."""
        is_needed = self.weights is not None and self.kind != "cosine"
        return cast(self.weights, rows.dtype) if is_needed else None

    def mapped_width(self, n_columns: int) -> int:
        return {"jensenshannon": 2 * n_columns, "haversine": SPHERE_COLUMNS}.get(
            self.name, n_columns
        )

    @property
    def has_gaps(self) -> bool:
        return self.missing != "raise"

    @property
    def is_pairwise(self) -> bool:
        return self.missing == "pairwise"

    @property
    def shared_kind(self) -> str:
        """The kind for ``shared_distances``, which centres each pair of rows itself."""
        return self.name if self.name == "correlation" else self.kind

    @property
    def least_shared(self) -> int:
        return least_shared(self.name)

    @property
    def kind(self) -> str:
        return _KINDS.get(self.name, self.name)

    @property
    def degree(self) -> int:
        return _DEGREES.get(self.kind, 1)

    @property
    def is_scaled(self) -> bool:
        return self.scale.tolist().count(1) < len(self.scale)

    @property
    def moves_rows(self) -> bool:
        is_shifted = self.origin is not None or self.filler is not None or self.counted is not None
        return self.kind in ("cosine", "jensenshannon", "haversine") or is_shifted or self.is_scaled

    def for_complete_rows(self) -> "Metric":
        return replace(self, missing="raise", filler=None)

    def for_problem(self, index: int) -> "Metric":
        one = slice(index, index + 1)
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        own = {name: x[one, ...] for name, x in arrays.items() if x is not None}
        return replace(self, scale=self.scale[one], **own)

    def for_bytes(self, *arrays: Array) -> "Metric":
        """This metric for ``arrays`` alone, which it leaves as they are if they are fit bytes."""
        is_cosine = self.name == "cosine" and arrays[0].shape[2] <= MOST_COSINE_COLUMNS
        is_exact = is_cosine or self.name in ("euclidean", "sqeuclidean")
        keeps_bytes = is_exact and all(map(spares_float64, arrays))
        return self if keeps_bytes == self.keeps_bytes else replace(self, keeps_bytes=keeps_bytes)

    def about_directions(self, sample: Array, *arrays: Array) -> "Metric":
        """This cosine metric with an origin amid the ``sample`` (b, m, p), to map ``arrays``."""
        xp, sample = namespace(sample), detach(sample)
        stays_narrow = all(
            compute_dtype(x) == xp.float32 and not tracks_gradients(x) for x in (sample, *arrays)
        )
        if self.name == "cosine" and stays_narrow and on_accelerator(sample):
            return replace(self, origin=central_row(_rough_directions(cast(sample, xp.float32))))
        directions, _ = unit_offsets(sample, None, self.name == "correlation", stays_narrow)
        return replace(self, origin=cast(central_row(directions), widest_float(sample)))

    def maps_by_tiles(self, rows: Array, dtype: DType) -> bool:
        """Whether ``map_rows`` keeps to the working memory for any number of dense ``rows``."""
        if self.name == "jensenshannon" or self.name in BOOLEAN_KINDS:
            return self.filler is None
        if self.kind != "cosine" or self.origin is None:
            return False
        return tracks_gradients(rows) or not self.origin.dtype == dtype != widest_float(rows)

    def map_rows(self, rows: Array, dtype: DType) -> tuple[Array, Array | None]:
        """``rows`` (b, n, p) for the kernels, and which (b, n) have no direction, if any can."""
        if self.keeps_bytes:
            return rows, ~namespace(rows).any(rows != 0, axis=2) if self.kind == "cosine" else None
        if self.filler is not None:
            rows = filled(rows, self.filler)
        if self.name == "haversine":
            return sphere_rows(cast(rows, dtype)), None
        if self.name == "jensenshannon":
            return split_shares(cast(rows, dtype)), None
        if self.counted is not None:
            rows = cast(rows, dtype) * cast(self.counted, dtype)
        if self.kind == "cosine" and not self.is_pairwise:
            if self.weights is not None:
                weighted = _weighted(cast(rows, dtype), self.weights, self.name == "correlation")
                return unit_offsets(weighted, None, False, False)
            if isinstance(rows, SparseValues):
                return magnitude.directions(rows)
            if not self.maps_by_tiles(rows, dtype):
                return direction_offsets(cast(rows, dtype), self.origin)
            narrow = dtype == namespace(rows).float32
            return unit_offsets(rows, self.origin, self.name == "correlation", narrow)
        if self.factor is not None:
            moved = cast(rows, self.factor.dtype) - self.origin
            if self.is_pairwise:  # a product with NaN would reach the factor's gradient
                xp = namespace(rows)
                is_gap = xp.isnan(moved)
                rows = xp.where(is_gap, xp.nan, _apply(xp.where(is_gap, 0.0, moved), self.factor))
            else:
                rows = _apply(moved, self.factor)
        return scaled(cast(rows, dtype), self.scale), None

    def to_data_units(self, distances: Array, dtype: DType) -> Array:
        """Distances (b, ...) between mapped rows, as the caller wants them."""
        may_overflow = self.widens and self.weights is not None and not self.is_unbounded
        if not may_overflow and (
            self.degree == 0 or not (self.is_scaled or self.factor is not None)
        ):
            return cast(distances, dtype)
        xp = namespace(distances)
        with np.errstate(over="ignore"):
            for _ in range(self.degree):
                distances = scaled(distances, 1 / self.scale)
            distances = cast(distances, dtype)
        if not bool(xp.all(~xp.isinf(distances) if self.has_gaps else xp.isfinite(distances))):
            raise ValueError(
                f"Some {self.name} distances overflow {dtype}. "
                "Divide the data by a constant, or pass them in a wider type."
            )
        return distances


def scaled_metric(choice: MetricChoice, largest: np.ndarray, like: Array) -> Metric:
    """The metric with units in which data of the ``largest`` magnitude (b,) are safe."""
    unitless = _DEGREES.get(_KINDS.get(choice.name, choice.name)) == 0
    scale = np.ones_like(largest) if unitless else safe_scale(largest, like, aim_high=True)
    if headroom := _HEADROOM.get(choice.name):
        most = float(namespace(like).finfo(compute_dtype(like)).max) / headroom
        scale = np.where(largest > most, 1 / headroom, 1.0)
    return Metric(choice.name, choice.power, scale)


def filled(rows: Array, filler: Array) -> Array:
    """``rows`` (b, n, p) with ``filler`` (b, 1, p) for NaN, and in its type."""
    xp, rows = namespace(rows), cast(rows, filler.dtype)
    return xp.where(xp.isnan(rows), filler, rows)


def _weighted(rows: Array, weights: Array, centered: bool) -> Array:
    """The rows whose plain cosines are the weighted cosines, or correlations, of ``rows``."""
    xp, weights = namespace(rows), weights[:, None, :]
    if centered:
        heaviest = xp.argmax(weights, axis=2, keepdims=True)
        places = xp.broadcast_to(heaviest, (*rows.shape[:2], 1))
        # This leaves a row exactly zero if it is constant wherever it has weight.
        rows = rows / 4 - detach(xp.take_along_axis(rows, places, axis=2)) / 4
        shares = ratio(weights, xp.sum(weights, axis=2, keepdims=True))
        rows = rows - xp.sum(rows * shares, axis=2, keepdims=True)
    return rows * root(weights)


def _rough_directions(rows: Array) -> Array:
    xp = namespace(rows)
    tiny = float(xp.finfo(rows.dtype).smallest_normal)
    rows = rows / xp.clip(xp.max(xp.abs(rows), axis=2, keepdims=True), min=tiny)
    return rows / xp.clip(xp.linalg.vector_norm(rows, axis=2, keepdims=True), min=tiny)


def _apply(rows: Array, factor: Array) -> Array:
    if factor.ndim == 2:
        return rows * factor[:, None, :]
    if rows.shape[2] > _MOST_COLUMNS_ONE_BY_ONE:
        return rows @ factor
    # A matrix product rounds a row by its place in the matrix, which parts equal rows.
    return sum(rows[:, :, j, None] * factor[:, None, j, :] for j in range(rows.shape[2]))

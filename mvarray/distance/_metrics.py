"""Each metric as a map of the rows, followed by one of the few distances that kernels know."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from mvarray._magnitudes import safe_scale, scaled
from mvarray._options import check_choice, check_number
from mvarray._types import ArrayLike
from mvarray.data._checks.gaps import REFUSED, Gaps, MissingPairwise, check_missing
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
from mvarray_backends.portable.directions import direction_offsets, unit_offsets
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.portable.shared_coordinates import least_shared
from mvarray_backends.sparse import magnitude
from mvarray_backends.sparse.values import SparseValues

MetricName: TypeAlias = Literal[
    "euclidean",
    "sqeuclidean",
    "cosine",
    "correlation",
    "manhattan",
    "chebyshev",
    "minkowski",
    "seuclidean",
    "mahalanobis",
    "hamming",
    "jaccard",
    "cityblock",
    "l1",
    "l2",
]
MetricOrPrecomputed: TypeAlias = Literal[MetricName, "precomputed"]

_NAMES, _NAMES_OR_PRECOMPUTED = get_args(MetricName), get_args(MetricOrPrecomputed)
_MISSING = get_args(MissingPairwise)
_RAISE = check_missing("raise", _MISSING)
_ALIASES = {"cityblock": "manhattan", "l1": "manhattan", "l2": "euclidean"}
# The metrics that are another one on the mapped rows.
_KINDS = {"correlation": "cosine", "seuclidean": "euclidean", "mahalanobis": "euclidean"}
_METRIC_OF_OPTION = {"p": "minkowski", "V": "seuclidean", "VI": "mahalanobis"}
_NAMED_POWERS = {1.0: "manhattan", 2.0: "euclidean", math.inf: "chebyshev"}
_MOST_COLUMNS_ONE_BY_ONE = 64
# How a distance grows with the unit of the data.
_DEGREES = {"sqeuclidean": 2, "cosine": 0, "hamming": 0, "jaccard": 0}


class MetricChoice(NamedTuple):
    """A checked metric and its options, before it has seen data."""

    name: str
    power: float = 2.0
    V: ArrayLike | None = None
    VI: ArrayLike | None = None
    gaps: Gaps = REFUSED


def choose_metric(
    metric: str,
    p: float | None = None,
    V: ArrayLike | None = None,
    VI: ArrayLike | None = None,
    *,
    precomputed: bool = False,
    gaps: Gaps = REFUSED,
) -> MetricChoice:
    if isinstance(metric, str) and metric == "nan_euclidean" and gaps.choices:
        raise ValueError('For metric="nan_euclidean", pass metric="euclidean", missing="pairwise".')
    name = check_choice("metric", metric, _NAMES_OR_PRECOMPUTED if precomputed else _NAMES)
    for option, value in {"p": p, "V": V, "VI": VI}.items():
        if value is not None and name != (owner := _METRIC_OF_OPTION[option]):
            raise ValueError(
                f"{option} belongs to metric={owner!r}, but metric is {name!r}. "
                f"Leave {option} out, or change the metric."
            )
    if name == "mahalanobis":
        if gaps.missing == "pairwise":
            raise ValueError(
                'missing="pairwise" has no meaning for metric="mahalanobis", which mixes all the '
                'coordinates of a row. Pass missing="drop", or metric="seuclidean".'
            )
        gaps = gaps._replace(choices=tuple(way for way in gaps.choices if way != "pairwise"))
    if name != "minkowski":
        return MetricChoice(_ALIASES.get(name, name), V=V, VI=VI, gaps=gaps)
    infinite = isinstance(p, float | np.floating) and p == math.inf
    power = 2.0 if p is None else math.inf if infinite else check_number("p", p, positive=True)
    return MetricChoice(_NAMED_POWERS.get(power, name), power, gaps=gaps)


def distance_gaps(missing: MissingPairwise) -> Gaps:
    """The checked option of a call that measures pairs of rows."""
    is_default = type(missing) is str and missing == "raise"
    return _RAISE if is_default else check_missing(missing, _MISSING)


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
        is_shifted = self.origin is not None or self.filler is not None
        return self.kind == "cosine" or is_shifted or self.is_scaled

    def for_complete_rows(self) -> "Metric":
        return replace(self, missing="raise", filler=None)

    def for_problem(self, index: int) -> "Metric":
        one = slice(index, index + 1)
        arrays = self.origin, self.factor, self.filler
        origin, factor, filler = (x if x is None else x[one, ...] for x in arrays)
        return replace(self, scale=self.scale[one], origin=origin, factor=factor, filler=filler)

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
        if self.kind != "cosine" or self.origin is None:
            return False
        return tracks_gradients(rows) or not self.origin.dtype == dtype != widest_float(rows)

    def map_rows(self, rows: Array, dtype: DType) -> tuple[Array, Array | None]:
        """``rows`` (b, n, p) for the kernels, and which (b, n) have no direction, if any can."""
        if self.keeps_bytes:
            return rows, ~namespace(rows).any(rows != 0, axis=2) if self.kind == "cosine" else None
        if self.filler is not None:
            rows = filled(rows, self.filler)
        if self.kind == "cosine" and not self.is_pairwise:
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
        if self.degree == 0 or not (self.is_scaled or self.factor is not None):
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
    return Metric(choice.name, choice.power, scale)


def filled(rows: Array, filler: Array) -> Array:
    """``rows`` (b, n, p) with ``filler`` (b, 1, p) for NaN, and in its type."""
    xp, rows = namespace(rows), cast(rows, filler.dtype)
    return xp.where(xp.isnan(rows), filler, rows)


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

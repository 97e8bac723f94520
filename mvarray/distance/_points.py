"""Checked rows under a metric, and the tiles of distances between them."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvarray._batches import flatten_batch
from mvarray._types import Data
from mvarray.data._checks.convert import as_companion, is_scipy_sparse
from mvarray.data._checks.gaps import Gaps
from mvarray.data._checks.shapes import as_matrices
from mvarray.data._checks.sparse import as_sparse_values, can_stay_sparse
from mvarray.data._checks.values import survey_values
from mvarray.data._sources import gathered
from mvarray.distance._callables import RowFunction, holds_objects, listed_objects
from mvarray.distance._domains import check_domain
from mvarray.distance._learning import Survey, fit_metric
from mvarray.distance._mapping import Metric, scaled_metric
from mvarray.distance._metrics import MetricChoice
from mvarray_backends.arrays import (
    Array,
    DType,
    cast,
    compute_dtype,
    detach,
    from_host,
    item_bytes,
    join,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.portable.distances import distance_matrix, with_directionless
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.matrix_tiles import (
    block_shape,
    empty,
    fill_by_tiles,
    mirror_upper,
    put,
    working_bytes,
)
from mvarray_backends.portable.neighbors import repays_mirroring
from mvarray_backends.portable.observed import observed_counts
from mvarray_backends.portable.shared_coordinates import shared_distances
from mvarray_backends.portable.triangles import condense, condensed_distances
from mvarray_backends.sparse.values import SparseValues, stored_width
from mvarray_backends.tiles import tiles

_SPARSE_METRICS = ("euclidean", "sqeuclidean", "cosine")


class MappedRows(NamedTuple):
    values: Array
    """(b, n, p), as ``Metric.map_rows`` gives them."""
    directionless: Array | None
    """(b, n): the rows that have no cosine with any other. It may be None if there are none."""


class Points:
    """Rows (b, n, p) as the kernels of a metric want them.

    They are mapped once if the copy fits the working memory, and otherwise on each use.
    """

    def __init__(
        self, raw: Array, metric: Metric, dtype: DType, batch_shape: tuple[int, ...] = ()
    ) -> None:
        self.raw, self.metric, self.batch_shape = raw, metric, batch_shape
        self.n_problems, self.n_rows, self.n_columns = raw.shape
        self.result_dtype = dtype
        self.is_sparse = isinstance(raw, SparseValues)
        # Whitened rows and sparse directions are rounded afresh, which in float32 would blur
        # close pairs.
        widens = metric.widens or metric.factor is not None or self.is_sparse
        self.dtype = widest_float(raw) if widens else dtype
        self._mapped_width = metric.mapped_width(stored_width(raw))
        self.row_bytes = self.n_problems * self._mapped_width * item_bytes(raw, self.dtype)
        self._mapped_dtype = raw.dtype if metric.keeps_bytes or metric.function else self.dtype
        self._needs_no_map = raw.dtype == self._mapped_dtype and not metric.moves_rows
        copy_fits = 4 * self.n_rows * self.row_bytes <= working_bytes(raw)
        self.is_cached = self._needs_no_map or copy_fits or self.is_sparse

    def problem(self, index: int, dtype: DType | None = None) -> "Points":
        """One problem of the batch, with distances of the type ``dtype``."""
        raw, metric = self.raw[index : index + 1, ...], self.metric.for_problem(index)
        return Points(raw, metric, self.result_dtype if dtype is None else dtype)

    def take(self, indices: np.ndarray) -> "Points":
        """A copy of the rows at the host ``indices`` (b, m), which "drop" must not leave out."""
        metric = self.metric.for_complete_rows() if self.metric.missing == "drop" else self.metric
        rows = take_rows(self.raw, from_host(indices, self.raw))
        return Points(rows, metric, self.result_dtype, self.batch_shape)

    @cached_property
    def n_observed(self) -> Array:
        """(b, n): how many values of each row are not NaN."""
        return observed_counts(self.raw)

    @property
    def least_observed(self) -> int:
        """How many values a row with gaps needs to have any distance."""
        return self.metric.least_shared if self.metric.is_pairwise else self.n_columns

    @cached_property
    def usable(self) -> Array:
        """(b, n): the rows that have so many."""
        return self.n_observed >= self.least_observed

    def mapped(self, span: slice) -> MappedRows:
        if not self.is_cached:
            return self._map(span)
        values, directionless = self.all_mapped
        return MappedRows(
            values[:, span, :], None if directionless is None else directionless[:, span]
        )

    @cached_property
    def all_mapped(self) -> MappedRows:
        if self._needs_no_map:
            return MappedRows(self.raw, None)
        if self.is_sparse or self.metric.maps_by_tiles(self.raw, self.dtype):
            rows, mask = self._map(slice(None))
            return MappedRows(
                rows, mask if mask is not None and namespace(mask).any(mask) else None
            )
        xp = namespace(self.raw)
        shape = (*self.raw.shape[:2], self._mapped_width)
        values, masks = empty(shape, self.raw, self._mapped_dtype), []
        for span in tiles(self.n_rows, 8 * self.row_bytes, self.raw):
            rows, mask = self._map(span)
            is_whole = rows.shape[1] == self.n_rows
            values = rows if is_whole else put(values, (slice(None), span, ...), rows)
            masks += [] if mask is None else [mask]
        directionless = join(masks, axis=1) if masks else None
        return MappedRows(values, directionless if masks and bool(xp.any(directionless)) else None)

    def _map(self, span: slice) -> MappedRows:
        return MappedRows(*self.metric.map_rows(self.raw[:, span, :], self.dtype))

    def tile(self, rows: slice, others: "Points", columns: slice) -> Array:
        """Distances (b, rows, columns) to ``others``, in the units and type of the mapped rows."""
        left = self.mapped(rows)
        spares_calls = self.metric.function and others is self and rows == columns
        tile = distance_tile(self.metric, left, left if spares_calls else others.mapped(columns))
        if self.metric.missing != "drop":
            return tile
        xp, kept = namespace(tile), self.usable[:, rows, None] & others.usable[:, None, columns]
        return xp.where(kept, tile, xp.nan)

    @property
    def rows_at_once(self) -> int:
        """How many rows to map, or otherwise copy, at a time."""
        return max(1, working_bytes(self.raw) // (16 * self.row_bytes))

    def tile_shape(self, others: "Points") -> tuple[int, int]:
        """The size of tiles against ``others`` that leave room for the work on them."""
        pair_bytes = self.n_problems * item_bytes(self.raw, self.dtype)
        height, width = block_shape(self.n_rows, others.n_rows, pair_bytes, self.raw)
        most_mapped = self.rows_at_once
        return (
            height if self.is_cached else min(height, most_mapped),
            width if others.is_cached else min(width, most_mapped),
        )

    def rows(self, span: slice) -> "Points":
        """Some of the rows, which share the mapping that is already done."""
        some = Points(self.raw[:, span, :], self.metric, self.result_dtype)
        if self.is_cached:
            some.all_mapped = self.mapped(span)
        return some

    def needs_no_finish(self, in_data_units: bool = True) -> bool:
        """Whether a primitive's distances between all the mapped rows are the result."""
        unchanged = self.dtype == self.result_dtype and not (
            in_data_units and self.metric.is_scaled
        )
        is_checked = self.metric.widens or self.metric.is_strict
        is_whole = self.is_cached and self.metric.filler is None and not is_checked
        return unchanged and is_whole and self.all_mapped.directionless is None

    def matrix(
        self,
        others: "Points | None",
        *,
        margin: int = 0,
        in_data_units: bool = True,
        out: Array | None = None,
    ) -> Array:
        """All distances to ``others``, or among these rows. See ``distance_matrix``.

        Unless ``in_data_units``, they stay in the units of the mapped rows. A contiguous ``out``
        is filled tile by tile.
        """
        matrix = self._matrix(others, margin, in_data_units, out)
        return self.with_own_distances(matrix) if others is None else matrix

    def with_own_distances(self, square: Array) -> Array:
        """``square`` with NaN on its diagonal for the rows that have no distance to any.

        Under a function, the diagonal is what that returns.
        """
        metric, xp = self.metric, namespace(square)
        function = None if metric.is_strict else metric.function
        if function is None and (not metric.has_gaps or xp.all(self.usable)):
            return square
        step = square.shape[2] + 1
        diagonal = (slice(None), slice(0, (self.n_rows - 1) * step + 1, step))
        flat = xp.reshape(square, (self.n_problems, -1))
        if function is None:
            own = xp.where(self.usable, flat[diagonal], xp.nan)
        else:
            own = cast(function.own_distances(self.raw, skips_gaps=metric.has_gaps), square.dtype)
        return xp.reshape(put(flat, diagonal, own), square.shape)

    def upper_band(self, span: slice, *, in_data_units: bool = True) -> Array:
        """The distances (b, rows, n − start) from the rows ``span`` to themselves and later rows.

        Only those to later rows can be relied on.
        """
        rest = self.rows(slice(span.start, self.n_rows))
        if self.metric.function:
            band = _called(self.metric, self.raw[:, span, :], rest.raw, upper=True)
            return cast(band, self.result_dtype)
        if span.stop == self.n_rows:
            return rest.matrix(None, in_data_units=in_data_units)
        return self.rows(span).matrix(rest, in_data_units=in_data_units)

    def condensed(self) -> Array:
        """The distances (b, n(n − 1)/2) among these rows."""
        metric = self.metric
        if self.needs_no_finish() and not (self.is_sparse or metric.has_gaps):
            rows = self.all_mapped.values
            return condensed_distances(rows, metric.kind, metric.power, metric.term_weights(rows))
        return condense(self.upper_band, self.n_rows, self.raw, self.result_dtype)

    def _matrix(
        self, others: "Points | None", margin: int, in_data_units: bool, out: Array | None
    ) -> Array:
        metric, right = self.metric, self if others is None else others
        if (
            out is None
            and self.needs_no_finish(in_data_units)
            and right.needs_no_finish(in_data_units)
        ):
            Y = None if others is None else others.all_mapped.values
            return _measure(metric, self.all_mapped.values, Y, margin)

        def tile(rows: slice, columns: slice) -> Array:
            convert = metric.to_data_units if in_data_units else cast
            return convert(self.tile(rows, right, columns), self.result_dtype)

        counts = (self.n_rows, right.n_rows)
        shape = (self.n_problems, counts[0] + margin, counts[1] + margin)
        out = empty(shape, self.raw, self.result_dtype) if out is None else out
        return fill_by_tiles(out, tile, counts, self.tile_shape(right), symmetric=others is None)


def distance_tile(metric: Metric, left: MappedRows, right: MappedRows) -> Array:
    """Distances (b, n, m) between mapped rows. A row with no direction is at 1 from all."""
    X = left.values
    if metric.function:
        tile = _called(metric, X, right.values, upper=right is left)
        return mirror_upper(tile) if right is left else tile
    is_mirrored = right is left and not isinstance(X, SparseValues) and repays_mirroring(X)
    tile = _checked(metric, _measure(metric, X, None if is_mirrored else right.values))
    return with_directionless(tile, left.directionless, right.directionless)


def _measure(metric: Metric, X: Array, Y: Array | None, margin: int = 0) -> Array:
    if metric.is_pairwise:
        return shared_distances(X, Y, metric.shared_kind, metric.power, margin)
    return distance_matrix(X, Y, metric.kind, metric.power, margin, metric.term_weights(X))


def _called(metric: Metric, X: Array, Y: Array, *, upper: bool) -> Array:
    assert metric.function is not None
    return _checked(
        metric, metric.function.distances(X, Y, upper=upper, skips_gaps=metric.has_gaps)
    )


def _checked(metric: Metric, tile: Array) -> Array:
    if not metric.is_strict:
        return tile
    xp = namespace(tile)
    is_refused = tile == xp.inf if metric.function is None else ~((tile >= 0) & (tile < xp.inf))
    if not xp.any(is_refused):
        return tile
    if metric.function is None:
        raise ValueError(
            "Some row of X is the negative of another, so their braycurtis distance is infinite. "
            'That metric is meant for values that are not negative: try metric="canberra".'
        )
    raise ValueError(
        "Distances must be finite and not negative here, but the function that is the metric "
        f"returned {to_host(detach(tile))[to_host(is_refused)][0]}. Make it return a distance for "
        "every pair of rows."
    )


def as_points(
    X: Data,
    Y: Data | None,
    choice: MetricChoice,
    *,
    keep_gradients: bool = False,
    keep_bytes: bool = False,
    sparse: bool = False,
    estimate_from_x: bool = True,
    strict: bool = False,
) -> tuple[Points, Points | None]:
    """Check ``X`` (..., n, p) and ``Y`` (..., m, p) or None, and fit the metric to them.

    With ``keep_bytes``, the mapped rows may be int8 or uint8, as ``distance_matrix`` takes them.
    ``sparse`` accepts SciPy's sparse matrices, under the metrics that can follow their non-zeros.
    ``strict`` refuses distances that are infinite or negative, once they are computed.
    """
    gaps, other_names = choice.gaps, None
    if choice.function and (holds_objects(X) or holds_objects(Y)):
        return _object_points(X, Y, choice, strict)
    X, names = gathered(X, gaps=gaps)
    if Y is not None:
        Y, other_names = gathered(Y, "Y", gaps)
    takes_sparse = sparse and choice.name in _SPARSE_METRICS and choice.w is None
    if takes_sparse and (is_scipy_sparse(X) or is_scipy_sparse(Y)):
        X, Y = _as_matrix(X, "X"), _as_matrix(Y, "Y")
        given: list[Any] = [X] if Y is None else [X, Y]
        if all(x.ndim == 2 and (isinstance(x, np.ndarray) or is_scipy_sparse(x)) for x in given):
            if all(map(can_stay_sparse, given)) and not any(_has_gaps(x, gaps) for x in given):
                return _sparse_points(given, choice)
            X, Y = _as_dense(X), _as_dense(Y)
    arrays = [as_matrices(X)]
    size, has_gaps = survey_values(arrays[0], "X", names, gaps=gaps)
    sizes = [size]
    if Y is not None:
        arrays.append(as_matrices(as_companion(Y, "Y", arrays[0]), "Y"))
        size, has_more = survey_values(arrays[1], "Y", other_names, gaps=gaps)
        sizes, has_gaps = [*sizes, size], has_gaps or has_more
        _check_same_columns(arrays[0], arrays[1], names, other_names)
    xp, batch_shape = namespace(arrays[0]), _common_batch(arrays)
    dtype = xp.result_type(*map(compute_dtype, arrays))
    largest = sizes[0]
    if Y is not None:
        both = (size.reshape(x.shape[:-2]) for x, size in zip(arrays, sizes, strict=True))
        largest = np.maximum(*both).reshape(-1)
    parts = [flatten_batch(xp.broadcast_to(x, (*batch_shape, *x.shape[-2:]))) for x in arrays]
    if not keep_gradients:
        parts = [detach(part) for part in parts]

    for part, name in zip(parts, "XY", strict=False):
        check_domain(choice.name, part, name, batch_shape)
    survey = Survey(largest, has_gaps, dtype, batch_shape, names)
    metric = fit_metric(
        choice,
        parts,
        survey,
        keep_gradients=keep_gradients,
        keep_bytes=keep_bytes,
        estimate_from_x=estimate_from_x,
    )
    if strict and metric.is_unbounded:
        metric = replace(metric, is_strict=True)
    left, *right = (Points(part, metric, dtype, batch_shape) for part in parts)
    return left, right[0] if right else None


def _object_points(
    X: Any, Y: Any, choice: MetricChoice, strict: bool
) -> tuple[Points, Points | None]:
    """Under a function, rows that hold the places of any objects in one list."""
    assert choice.function is not None
    lists = [listed_objects(x) for x in (X, Y) if x is not None]
    function = RowFunction(choice.function, [item for items in lists for item in items])
    metric = Metric(choice.name, 2.0, np.ones(1), widens=True, function=function, is_strict=strict)
    places = np.split(np.arange(sum(map(len, lists)), dtype=np.float64)[:, None], [len(lists[0])])
    parts = (
        as_matrices(x, name)[None] for x, name in zip(places[: len(lists)], "XY", strict=False)
    )
    left, *right = (Points(part, metric, part.dtype) for part in parts)
    return left, right[0] if right else None


def _as_matrix(X: Any, name: str) -> Any:
    return X if X is None or is_scipy_sparse(X) else as_matrices(X, name)


def _has_gaps(X: Any, gaps: Gaps) -> bool:
    """For a matrix beside a sparse one. A sparse one with gaps is dense by now."""
    return not gaps.are_refused and not is_scipy_sparse(X) and bool(np.isnan(X).any())


def _as_dense(X: Any) -> Any:
    return X.toarray() if is_scipy_sparse(X) else X


def _sparse_points(given: list[Any], choice: MetricChoice) -> tuple[Points, Points | None]:
    """A dense matrix beside a sparse one is made sparse too."""
    parts, sizes = zip(*map(as_sparse_values, given, "XY"), strict=False)
    _check_same_columns(parts[0], parts[-1], None, None)
    dtype = np.result_type(*(part.dtype for part in parts))
    metric = scaled_metric(choice, np.max(sizes, axis=0), np.empty(0, dtype))
    left, *right = (Points(part, metric, dtype) for part in parts)
    return left, right[0] if right else None


def _common_batch(arrays: list[Array]) -> tuple[int, ...]:
    shapes = [tuple(array.shape[:-2]) for array in arrays]
    if shapes[0] == shapes[-1]:
        return shapes[0]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The batch axes of X, {shapes[0]}, and of Y, {shapes[1]}, do not broadcast. "
            "Give both the same number of problems, or one of them none."
        ) from None


def _check_same_columns(
    X: Array, Y: Array, x_names: tuple[str, ...] | None, y_names: tuple[str, ...] | None
) -> None:
    if X.shape[-1] != Y.shape[-1]:
        raise ValueError(
            f"Incompatible dimension: X has {X.shape[-1]} columns, but Y has {Y.shape[-1]}. "
            "Both must have the same number of columns, which hold the same variables."
        )
    if x_names and y_names and x_names != y_names:
        raise ValueError(
            f"The columns of X are {list(x_names)}, but those of Y are {list(y_names)}. "
            "Give both the same variables in the same order."
        )

"""What fitted components and factors share: a centre, linear scores and a Gaussian density."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import numpy as np

from mvarray._public import public_class
from mvarray._types import Out
from mvarray.data._checks.convert import as_array
from mvarray.data._checks.frames import labelled_like
from mvarray.data._checks.gaps import ALLOWED, Gaps, Missing
from mvarray.data._checks.memory import check_memory
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray.data._rows.block import Block
from mvarray.data._rows.complete import where_complete
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import is_shard_list, rows_for_fit
from mvarray.data._storage.records import stored_as
from mvarray.decomposition._conditionals import Filled, GapFiller
from mvarray.linalg._matrices import identity
from mvarray.stats._moments import Moments
from mvarray.stats._output import like_input
from mvarray_backends.arrays import (
    Array,
    cast,
    from_host,
    full,
    item_bytes,
    join,
    namespace,
    on_accelerator,
    to_host,
    tracks_gradients,
    widest_float,
)
from mvarray_backends.portable.byte_products import spares_float64
from mvarray_backends.portable.pieces import WHOLE_PRODUCT_BYTES, whole_product
from mvarray_backends.portable.projection import project_rows
from mvarray_backends.sparse.centered import Centered
from mvarray_backends.sparse.values import SparseValues, dense, stand_in
from mvarray_backends.tiles import tiles

_CHOICES = get_args(Missing)
_MOST_COLUMNS_SQUARED = 128
# A mean within so many deviations of the origin can be subtracted after a product.
_NEAR = 4
_LEAST_UNCENTERED = 2**14  # fewer entries are centred sooner than that is asked
_FILLING_WIDTH = 6  # a row with gaps needs so many times the temporaries of its values


@stored_as("latent model")
@public_class
@dataclass(frozen=True)
class LatentModel:
    """A Gaussian under which (x − mean) / scale is round, but for a few axes."""

    mean: Array
    """(..., p)"""
    mean_remainder: Array
    """(..., p): what rounding took from the mean, which matters far from the origin."""
    scale: Array
    """(..., p)"""
    axes: Array
    """(..., k, p): orthonormal rows, or rows of zeros."""
    deviations: Array
    """(..., k): along the axes."""
    noise: Array
    """(..., 1): the deviation in every other direction, or 0 if there is none."""
    feature_names: tuple[str, ...] | None
    missing: Missing = "raise"
    """What new rows with gaps get: an error, NaN, or a result from their observed values."""

    def project(
        self, X: Any, weights: Array, out: Out | None = None, *, unbiased: bool = False
    ) -> Array:
        """(x − mean) @ weights (..., p, m) for each row, with its gaps as ``impute`` fills them.

        With ``unbiased`` they are filled by least squares along the axes instead, which makes
        Bartlett's scores those of the observed columns, and NaN where these are too few.
        """
        rows = self._check(X)
        if weights.shape[-1] == 0:
            return rows.collect(_no_scores, out)
        (mean, remainder), weights = self._split_mean(rows), _per_problem(weights, rows, 2)
        is_near = rows.n_rows * rows.n_columns >= _LEAST_UNCENTERED and self._is_near_origin()

        def of_block(block: Block) -> Array:
            X = block.values
            if isinstance(X, SparseValues):
                z = Centered.of(X, None, mean[0, 0], remainder[0, 0], is_far=self._far_columns())
                return cast(z.times(weights[0]), X.dtype)[None]
            if spares_float64(X) and not tracks_gradients(weights):
                return _project_bytes(X, mean, remainder, weights)
            if is_near:
                return project_rows(X, None, weights, (mean + remainder) @ weights)
            return project_rows(X, mean, weights, remainder @ weights)

        if not rows.has_gaps:
            return rows.collect(of_block, out)
        if self.missing == "drop":
            return rows.collect(partial(where_complete, of_block, math.nan), out)
        xp, fill = namespace(rows.like), self._filling(rows, unbiased=unbiased)

        def of_incomplete(x: Array) -> Array:
            gaps, expected, _ = fill(x)
            # Added to the mean first, the expected values would lose digits far from the origin.
            of_gaps = xp.where(gaps, expected + remainder, 0.0) @ weights
            return of_block(Block(xp.where(gaps, mean, x))) + of_gaps

        return _map_rows(rows, of_incomplete, _FILLING_WIDTH * rows.n_columns, out)

    def impute(self, X: Any, out: Out | None = None) -> Array:
        """The rows with each gap's expected value, given the observed values, in its place."""
        rows = self._check(X, ALLOWED)
        xp, (mean, remainder) = namespace(rows.like), self._split_mean(rows)
        fill = self._filling(rows) if rows.has_gaps else None

        def of_rows(x: Array) -> Array:
            expected = mean if fill is None else mean + (fill(x).expected + remainder)
            return xp.where(xp.isnan(x), expected, x)

        filled = _map_rows(rows, of_rows, _FILLING_WIDTH * rows.n_columns, out)
        return labelled_like(filled, X) if out is None else filled

    def reconstruct(self, scores: Any, patterns: Array) -> Array:
        """mean + scores @ patterns (..., m, p). The NaN of a dropped row stay NaN."""
        if patterns.shape[-2] == 0:  # rows need a column
            scores = self._one_zero_score(scores)
            patterns = namespace(patterns).zeros_like(self.mean)[..., None, :]
        rows = self._rows_of_width(
            scores, patterns.shape[-2], sparse=False, gaps=Gaps(self.missing)
        )
        mean, remainder = self._split_mean(rows)
        patterns = _per_problem(patterns, rows, 2)
        return _map_rows(rows, lambda s: s @ patterns + remainder + mean, self.mean.shape[-1])

    def log_density(self, X: Any, out: Out | None = None) -> Array:
        rows = self._check(X)
        xp = namespace(rows.like)
        center, axes = self._centering(rows), _per_problem(self.axes, rows, 2)
        scale, deviations, noise = (
            _per_problem(x, rows, 1)[:, None, :] for x in (self.scale, self.deviations, self.noise)
        )
        k, p = axes.shape[1:]
        some_noise = xp.where(noise > 0, noise, 1.0)
        log_volume = xp.sum(xp.log(scale), axis=2) + xp.sum(xp.log(deviations), axis=2)
        log_volume = log_volume + (p - k) * xp.log(some_noise[..., 0]) + p / 2 * math.log(math.tau)

        def of_rows(x: Array) -> Array:
            z = center(x) / scale
            along = z @ axes.mT
            # The part across the axes is formed itself: a difference of squares would cancel.
            across = xp.where(noise > 0, (z - along @ axes) / some_noise, 0.0)
            squares = xp.sum((along / deviations) ** 2, axis=2) + xp.sum(across**2, axis=2)
            return -squares / 2 - log_volume

        if not rows.has_gaps:
            return _map_rows(rows, of_rows, 2 * p, out)
        if self.missing == "drop":
            of_block = partial(_map_tiles, of_rows, 2 * p)
            return rows.collect(partial(where_complete, of_block, math.nan), out)
        fill, (mean, _) = self._filling(rows), self._split_mean(rows)

        def of_incomplete(x: Array) -> Array:
            gaps, _, of_observed = fill(x)
            return xp.where(xp.any(gaps, axis=2), of_observed, of_rows(xp.where(gaps, mean, x)))

        return _map_rows(rows, of_incomplete, _FILLING_WIDTH * p, out)

    def covariance(self, *, inverse: bool = False) -> Array:
        xp, (k, p) = namespace(self.axes), self.axes.shape[-2:]
        check_memory(
            f"The {p:,}×{p:,} {'precision' if inverse else 'covariance'} matrix",
            3 * math.prod(self.mean.shape) * p * item_bytes(self.axes),
            self.axes,
            "Work with components_ and noise_variance_: score_samples needs no such matrix.",
        )
        power = -1 if inverse else 1
        level = xp.where(self.noise > 0, xp.where(self.noise > 0, self.noise, 1.0) ** power, 0.0)
        # Its square root is symmetric, and squaring that keeps the result positive definite.
        stretch = (self.deviations**power - level)[..., None] * self.axes
        # Expanded, the precision of a column that dominates the others would cancel.
        is_thin = p > _MOST_COLUMNS_SQUARED and 4 * k <= p and not inverse
        if is_thin and widest_float(level) == xp.float64:
            return _expanded_square(self.axes, stretch, level, self.scale)
        root = self.axes.mT @ stretch + level[..., None] * identity(self.axes)
        root = root * self.scale[..., None, :] ** power
        return root.mT @ root

    def _is_near_origin(self) -> bool:
        """Whether the mean is so small beside the least deviation that scores cannot cancel."""
        if on_accelerator(self.mean):
            return False
        mean, scale, deviations = map(to_host, (self.mean, self.scale, self.deviations))
        with np.errstate(all="ignore"):
            distances = (mean / scale / deviations.min(axis=-1, keepdims=True)) ** 2
            return bool((distances.sum(axis=-1) <= _NEAR**2).all())

    def _far_columns(self) -> np.ndarray:
        """(p,): whether a column's mean is large beside its deviation under the model."""
        unit = self.deviations.max()
        deviations, noise = (x.astype(np.float64) / unit for x in (self.deviations, self.noise))
        variances = noise**2 + np.maximum(deviations**2 - noise**2, 0) @ self.axes**2
        return np.abs(self.mean) / _NEAR > np.sqrt(variances) * unit * self.scale

    def _filling(self, rows: Rows, *, unbiased: bool = False) -> Callable[[Array], Filled]:
        axes, deviations = self.axes, self.deviations
        if axes.shape[-2] == 0:  # a row of zeros changes nothing, and leaves no solve empty
            axes, deviations = namespace(axes).zeros_like(self.mean)[..., None, :], self.noise
        axes, center = _per_problem(axes, rows, 2), self._centering(rows)
        sizes = (_per_problem(x, rows, 1) for x in (deviations, self.noise, self.scale))
        filler = GapFiller(axes, *sizes, unbiased=unbiased)
        return lambda x: filler.fill(center(x))

    def _one_zero_score(self, scores: Any) -> Array:
        is_list = isinstance(scores, list | tuple)
        scores = from_host(to_host(scores), self.mean) if is_list else as_array(scores, "X")
        if scores.ndim < 2 or scores.shape[-1]:
            raise ValueError(
                f"X must have shape (n, 0) for a fit with no components, but has shape "
                f"{tuple(scores.shape)}."
            )
        return full((*scores.shape[:-1], 1), 0, scores)

    def _check(self, X: Any, gaps: Gaps | None = None) -> Rows:
        gaps = gaps or Gaps(self.missing, _CHOICES, 'missing="{}" when fitting')
        width = self.mean.shape[-1]
        return self._rows_of_width(X, width, self.feature_names, sparse=True, gaps=gaps)

    def _rows_of_width(
        self, X: Any, width: int, names: tuple[str, ...] | None = None, *, sparse: bool, gaps: Gaps
    ) -> Rows:
        if isinstance(X, list | tuple) and not is_shard_list(X):
            X = from_host(to_host(X), self.mean, self.mean.dtype)
        batch_shape = tuple(self.mean.shape[:-1])
        rows = rows_for_fit(
            X, self.mean, batch_shape, names, keep_gradients=True, sparse=sparse, gaps=gaps
        )
        if rows.n_columns != width:
            raise ValueError(f"X has {rows.n_columns} columns, but this fit expects {width}.")
        return rows

    def _split_mean(self, rows: Rows) -> tuple[Array, Array]:
        rounded, remainder = cast(self.mean, rows.like.dtype), self.mean_remainder
        if rounded is not self.mean:
            remainder = (self.mean - cast(rounded, self.mean.dtype)) + remainder
        rounded, remainder = (_per_problem(x, rows, 1)[:, None, :] for x in (rounded, remainder))
        return rounded, remainder

    def _centering(self, rows: Rows) -> Callable[[Array], Array]:
        mean, remainder = self._split_mean(rows)

        def center(x: Array) -> Array:
            centered = x - mean
            centered -= remainder
            return centered

        return center


def latent_model(
    rows: Rows,
    moments: Moments,
    scale: Array,
    axes: Array,
    deviations: Array,
    noise: Array,
    missing: Missing = "raise",
) -> LatentModel:
    """The model about the mean of ``moments``, from arrays with one batch axis."""
    mean, unit = cast(cast(moments.mean, rows.like.dtype), moments.unit.dtype), moments.unit
    remainder = (moments.origin / unit - mean / unit + moments.offset) * unit
    mean, remainder, scale, axes, deviations, noise = (
        like_input(x, rows) for x in (mean, remainder, scale, axes, deviations, noise)
    )
    return LatentModel(mean, remainder, scale, axes, deviations, noise, rows.column_names, missing)


def _expanded_square(axes: Array, stretch: Array, level: Array, scale: Array) -> Array:
    """The square of axesᵀ stretch + level I, scaled, by thin products. Its terms can cancel."""
    dtype, wide = axes.dtype, widest_float(axes)
    axes, stretch = cast(axes, wide), cast(stretch, wide)
    level, scale = cast(level, wide)[..., None], cast(scale, wide)[..., None, :]
    half = (axes * scale).mT @ ((level * stretch + stretch @ stretch.mT @ axes / 2) * scale)
    return cast(half + half.mT + (level * scale) ** 2 * identity(half), dtype)


def _per_problem(fitted: Array, rows: Rows, core_axes: int) -> Array:
    """A fitted array in the type of ``rows``, with one entry for each of their problems."""
    core = tuple(fitted.shape[-core_axes:])
    return broadcast_to_batch(cast(fitted, rows.like.dtype), "The fit", rows.batch_shape, core)


def _no_scores(block: Block) -> Array:
    values = stand_in(block.values)
    return full((*values.shape[:2], 0), 0, values)


def _map_rows(
    rows: Rows, compute: Callable[[Array], Array], width: int, out: Out | None = None
) -> Array:
    return rows.collect(partial(_map_tiles, compute, width), out)


def _map_tiles(compute: Callable[[Array], Array], width: int, block: Block) -> Array:
    return join([compute(dense(tile.values)) for tile in block.tiles(16 * width)], axis=1)


def _project_bytes(X: Array, mean: Array, remainder: Array, weights: Array) -> Array:
    """The rows stay whole numbers, as offsets from the byte that is nearest to the mean."""
    xp, (n_problems, n_rows, n_columns) = namespace(X), X.shape
    limits = xp.iinfo(X.dtype)
    nearest = xp.round(xp.clip(mean, float(limits.min), float(limits.max)))
    origin, shift = cast(nearest, xp.float32), (mean - nearest + remainder) @ weights
    row_bytes = n_problems * (12 * n_columns + WHOLE_PRODUCT_BYTES * weights.shape[2])
    offsets = (cast(X[:, span, :], xp.float32) - origin for span in tiles(n_rows, row_bytes, X))
    return join([whole_product(tile, weights) - shift for tile in offsets], axis=1)

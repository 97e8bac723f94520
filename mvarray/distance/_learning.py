"""What a metric learns from the data of a call: their units, an origin, variances and weights."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvarray._magnitudes import safe_scale
from mvarray.data._checks.values import survey_values
from mvarray.data._rows.complete import is_complete
from mvarray.distance._callables import RowFunction
from mvarray.distance._column_options import check_option, with_weights
from mvarray.distance._mapping import Metric, filled, scaled_metric
from mvarray.distance._metrics import MetricChoice
from mvarray_backends.arrays import Array, DType, cast, detach, namespace, to_host
from mvarray_backends.portable.contingency import BOOLEAN_KINDS
from mvarray_backends.portable.euclidean import central_row
from mvarray_backends.portable.matrix_tiles import empty
from mvarray_backends.portable.shared_coordinates import observed_center

_ORIGIN_SAMPLE_SIZE = 15
_LONG_ROW = 4096  # a float32 sum of more terms, taken one by one, loses more than two digits
_MOST_COUNTED = 2**24  # float32 counts no further


class Survey(NamedTuple):
    """What the checks of the data have found."""

    largest: np.ndarray
    """(b,)"""
    has_gaps: bool
    dtype: DType
    """That of the distances."""
    batch_shape: tuple[int, ...]
    names: tuple[str, ...] | None


def fit_metric(
    choice: MetricChoice,
    parts: list[Array],
    survey: Survey,
    *,
    keep_gradients: bool,
    keep_bytes: bool,
    estimate_from_x: bool,
) -> Metric:
    """The metric for X, or X and Y, each (b, ., p). Any of ``parts`` may be replaced by a copy."""
    largest, has_gaps, dtype, batch_shape, names = survey
    xp, gaps, n_columns = namespace(parts[0]), choice.gaps, parts[0].shape[2]
    like, drops = empty((0,), parts[0], dtype), has_gaps and gaps.missing == "drop"
    metric = scaled_metric(choice, largest, like)
    if choice.function:  # which deals with the gaps itself under "pairwise"
        missing, function = "drop" if drops else "raise", RowFunction(choice.function)
        return replace(metric, missing=missing, widens=True, function=function)
    if n_columns > _LONG_ROW and _has_long_sums(choice, n_columns) and dtype == xp.float32:
        metric = replace(metric, widens=True)
    if choice.w is not None:
        weights = check_option(choice.w, "w", parts[0], batch_shape, (n_columns,))
        metric = with_weights(metric, weights if keep_gradients else detach(weights), dtype)
    elif keep_bytes:
        metric = metric.for_bytes(*parts)
    if (drops or metric.counted is not None) and metric.is_scaled:
        # A huge value that does not count would scale the others down to nothing.
        if drops:
            parts[:] = [xp.where(is_complete(part)[:, :, None], part, xp.nan) for part in parts]
        counted = (x if metric.counted is None else cast(x, dtype) * metric.counted for x in parts)
        largest = np.max([survey_values(part, "X", gaps=gaps)[0] for part in counted], axis=0)
        metric = replace(metric, scale=scaled_metric(choice, largest, like).scale)
    sample = detach(parts[-1][:, origin_sample(parts[-1].shape[1]), :])
    if has_gaps:
        center = cast(observed_center(parts[-1]), dtype)
        metric = replace(metric, missing=gaps.missing, filler=center if drops else None)
        sample = filled(sample, center)
    if metric.kind == "cosine" and not (
        metric.keeps_bytes or metric.is_pairwise or choice.w is not None
    ):
        return metric.about_directions(sample, *parts)
    if metric.name not in ("seuclidean", "mahalanobis"):
        return metric
    from mvarray.distance._whitening import whitening_factor

    factor = whitening_factor(
        choice, parts if estimate_from_x else parts[1:], batch_shape, names, metric
    )
    factor = factor if keep_gradients else detach(factor)
    origin, scale = central_row(cast(sample, factor.dtype)), np.ones_like(largest)
    if choice.V is not None or choice.VI is not None:  # estimates give sizes near 1
        stretch = np.abs(to_host(factor)).reshape(len(largest), -1).max(axis=1)
        scale = safe_scale(largest * stretch, factor)
    return replace(metric, origin=origin, factor=factor, scale=scale)


def origin_sample(n_rows: int) -> slice:
    """The evenly spaced rows from which an origin amid the data is chosen."""
    return slice(0, n_rows, math.ceil(n_rows / _ORIGIN_SAMPLE_SIZE))


def _has_long_sums(choice: MetricChoice, n_columns: int) -> bool:
    if choice.w is not None or choice.name in ("braycurtis", "canberra", "jensenshannon"):
        return True
    is_counted_in_floats = choice.name == "hamming" or (
        choice.name in BOOLEAN_KINDS and not choice.gaps.are_refused
    )
    return is_counted_in_floats and n_columns > _MOST_COUNTED

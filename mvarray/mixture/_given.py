"""Checks of the counts and starting values that a caller gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._options import MOST_REPEATS, check_count, check_number
from mvarray.data._checks.convert import as_companion
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._em import proportions
from mvarray_backends.arrays import (
    Array,
    cast,
    detach,
    from_host,
    full,
    join,
    namespace,
    to_host,
    widest_float,
)

_WEIGHT_SUM_SLACK = 1e-5


@dataclass(frozen=True)
class Effort:
    """The restarts of a fit, and when each stops."""

    n_init: int
    max_iter: int
    tol: float

    def __post_init__(self) -> None:
        check_count("n_init", self.n_init, most=MOST_REPEATS)
        check_count("max_iter", self.max_iter, least=0)
        check_number("tol", self.tol)


def check_n_components(value: Any, rows: Rows) -> int:
    count = check_count("n_components", value)
    if count > rows.n_rows:
        raise ValueError(
            f"Expected n_samples >= n_components, but got n_components = {count} and "
            f"n_samples = {rows.n_rows}. Use fewer components."
        )
    return count


def total_weight(rows: Rows) -> np.ndarray:
    """Each problem's number of rows, or the sum of their weights (b,)."""
    xp, wide = namespace(rows.like), widest_float(rows.like)

    def summarize(block: Block) -> Array:
        if block.weights is None:
            return full((rows.n_problems,), block.values.shape[1], rows.like, wide)
        return xp.sum(cast(block.weights, wide), axis=1)

    return to_host(rows.reduce(summarize)).astype(np.float64)


def given_array(value: Any, name: str, rows: Rows) -> Array:
    """Finite numbers where the data are, in the widest float type."""
    xp = namespace(rows.like)
    wide = from_host(np.empty(0), rows.like, widest_float(rows.like))
    array = cast(detach(as_companion(value, name, wide)), wide.dtype)
    if not bool(xp.all(xp.isfinite(array))):
        where = np.argwhere(~np.isfinite(to_host(array)))[0].tolist()
        raise ValueError(f"{name} must be finite, but is not at {where}.")
    return array


def given_for_each_problem(
    value: Any, name: str, known_as: str, rows: Rows, shape: tuple[int, ...]
) -> Array:
    """A ``given_array`` as (b, *shape). scikit-learn's errors call it ``known_as``."""
    array = given_array(value, name, rows)
    try:
        return broadcast_to_batch(array, name, rows.batch_shape, shape)
    except ValueError as error:
        raise ValueError(
            f"The parameter '{known_as}' should have the shape of {shape}, but got "
            f"{tuple(array.shape)}: {str(error).partition(', but')[0]}."
        ) from None


def given_weights(
    value: Any, rows: Rows, n_components: int, *, has_noise: bool = False
) -> Array | None:
    """Weights (b, k) that sum to 1. With ``has_noise``, what they leave comes as one more."""
    if value is None:
        return None
    weights = given_for_each_problem(value, "weights_init", "weights", rows, (n_components,))
    on_host = to_host(weights)
    left = 1 - on_host.sum(axis=1, keepdims=True)
    excess = -left if has_noise else np.abs(left)
    if (wrong := ((on_host < 0) | (excess > _WEIGHT_SUM_SLACK)).any(axis=1)).any():
        held = on_host[wrong][0]
        fault = f"normalized, but got sum(weights) = {held.sum():.5f}"
        if held.min() < 0 or held.max() > 1:
            extremes = f"max value {held.max():.5f}, min value {held.min():.5f}"
            fault = f"in the range [0, 1], but got {extremes}"
        raise ValueError(
            f"The parameter 'weights' should be {fault}: weights_init must not be negative and "
            f"must sum to {'at most ' * has_noise}1, but holds {held}."
        )
    if has_noise:
        weights = join([weights, from_host(left * (left > _WEIGHT_SUM_SLACK), weights)], axis=1)
    return proportions(weights)

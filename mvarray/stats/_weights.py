"""Weights count rows. These are the checks and the remedy for weights that are shares instead."""

import numpy as np

from mvarray._batches import flatten_batch
from mvarray._reporting import warn
from mvarray._types import ArrayLike
from mvarray.data._checks.convert import as_array
from mvarray.data._checks.values import check_weight_values
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.stats._moments import Moments
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    detach,
    full,
    library,
    namespace,
    to_host,
    widest_float,
)

# Shares that were rounded, even to bfloat16, sum to within this of 1.
_NEAR = 1 / 64
_LEAST_MEAN_COUNT = 1 / 3
_REMEDY = (
    "A row counts as often as its sample_weight says. For shares or sampling weights, pass "
    "sample_weight=mvarray.sampling_weights(w)"
)


def sampling_weights(weights: ArrayLike) -> Array:
    """Weights rescaled to sum to the number of rows that have weight.

    Every ``sample_weight`` counts rows, so its sum is the sample size in corrections, tests and
    information criteria. Pass shares, or a survey's weights that sum to a population, through this
    first. Standard errors and tests still ignore the design of the survey.

    Parameters
    ----------
    weights : array of shape (..., n)
        Finite and not negative, and not all zero. A Dask array stays lazy.

    Returns
    -------
    array of shape (..., n)
        In the same proportions, with a mean of 1 over those above zero.

    Examples
    --------
    >>> import mvarray
    >>> mvarray.sampling_weights([0.5, 0.25, 0.25, 0.0]).tolist()
    [1.5, 0.75, 0.75, 0.0]
    """
    if library(weights) == "dask":
        lazy: Array = weights  # its values are checked by the call that reads them
        return lazy / (abs(lazy).sum(-1, keepdims=True) / (lazy > 0).sum(-1, keepdims=True))
    given = as_array(weights, "weights")
    if given.ndim == 0 or 0 in given.shape:
        raise ValueError(
            f"weights must hold one number for each row, but has shape {tuple(given.shape)}."
        )
    xp, dtype = namespace(given), compute_dtype(given)
    wide = cast(given, widest_float(given))
    check_weight_values(flatten_batch(wide, 1))
    largest = xp.max(detach(wide), axis=-1, keepdims=True)
    if not bool(xp.all(largest > 0)):
        raise ValueError("All weights are zero. Give some row a weight.")
    shares = wide / largest
    counts = xp.sum(cast(wide > 0, wide.dtype), axis=-1, keepdims=True)
    return cast(shares * (counts / xp.sum(shares, axis=-1, keepdims=True)), dtype)


def is_too_little(weight: Array, correction: float) -> Array:
    """Weights that are meant to sum to the correction may round to a little above it."""
    return weight <= correction + _NEAR * min(correction, 1)


def is_barely_enough(weight: Array, correction: float) -> Array:
    """Whether fractional weights leave a divisor so small that it dominates the result."""
    return (weight < correction + 0.9 * min(correction, 1)) & (weight % 1 > 0)


def check_enough_weight(
    moments: Moments, rows: Rows, correction: float, remedy: str = ""
) -> np.ndarray:
    """Refuse samples of about the size of ``correction`` or less. Return their sizes (b,)."""
    sizes = to_host(moments.weight).astype(np.float64)
    if sizes.min() >= correction + 1:
        return sizes
    if (few := is_too_little(sizes, correction)).any():
        which = " with no gap" if rows.omitted.has_any else ""
        raise ValueError(
            f"X has {sizes[few][0]:g} sample(s){which}{rows.name_problems(few)}, but more than "
            f"{correction:g} are needed. {_REMEDY}{remedy}."
        )
    if (near := is_barely_enough(sizes, correction)).any():
        size = sizes[near][0]
        warn(
            f"The weights of X sum to {size:g}{rows.name_problems(near)}, so the divisor "
            f"n − {correction:g} makes the variances {size / (size - correction):.3g} times as "
            f"large. {_REMEDY}{remedy}."
        )
    return sizes


def warn_if_shares(rows: Rows, what: str, sizes: np.ndarray | None = None) -> None:
    """Warn if the weights make the sample far smaller than its rows, and ``what`` relies on it.

    ``what`` is a noun, such as "BIC". The weights' sums ``sizes`` (b,), if known, can spare a pass.
    """
    block = rows.resident()
    if block is not None and block.weights is None:
        return
    if sizes is not None and not _are_shares(sizes, rows.n_rows).any():
        return
    if not rows.is_read_once:
        sizes, counts = to_host(rows.reduce(_total_and_count)).astype(np.float64)
    elif sizes is not None:  # the rows that have weight cannot be counted, but are at least 2
        counts = np.where(sizes < 1.5, rows.n_rows, 0)
    else:
        return
    if (suspect := _are_shares(sizes, counts)).any():
        warn(
            f"The weights of {counts[suspect][0]:.0f} rows sum to {sizes[suspect][0]:.3g}"
            f"{rows.name_problems(suspect)}, which is taken as the sample size for {what}. "
            f"{_REMEDY}."
        )


def _are_shares(sizes: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
    return (sizes < _LEAST_MEAN_COUNT * counts) | ((sizes < 1.5) & (np.asarray(counts) >= 2))


def _total_and_count(block: Block) -> Array:
    X, weights = block.values, block.weights
    if weights is None:
        return full((2, X.shape[0]), X.shape[1], X, widest_float(X))
    xp, wide = namespace(weights), widest_float(weights)
    return xp.stack([xp.sum(cast(x, wide), axis=1) for x in (detach(weights), weights > 0)])

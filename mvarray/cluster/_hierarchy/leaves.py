"""The rows that the estimator's tree is made of, and their units."""

from typing import NamedTuple

import numpy as np

from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._rows.block import Block
from mvarray.data._rows.complete import no_complete_row_error
from mvarray.data._rows.omitted import Removed
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.distance._metrics import MetricChoice
from mvarray.stats._standard import Standard
from mvarray_backends.arrays import Array, from_host, namespace, to_host
from mvarray_backends.portable.observed import observed_counts
from mvarray_backends.portable.shared_coordinates import least_shared

# The others change when a column is shifted, or could by its rounding.
_CENTERED = (
    *("euclidean", "sqeuclidean", "manhattan", "chebyshev", "minkowski"),
    *("seuclidean", "mahalanobis"),
)


class Leaves(NamedTuple):
    values: Array
    """(m, p)"""
    kept: np.ndarray | None
    """If gaps keep rows out of the tree, the mask (n,) of the others."""
    counted: np.ndarray | None
    """If only some rows are in the tree and have weight, their places."""


def choose_leaves(rows: Rows, whole: Block, choice: MetricChoice) -> Leaves:
    values, kept = whole.values[0, ...], None
    if choice.name == "precomputed" and values.shape[0] != values.shape[1]:
        raise ValueError(
            f"Distance matrix should be square, got matrix of shape {tuple(values.shape)}. With "
            "metric='precomputed', X must be a square matrix of distances. For observations, name "
            "the metric to use."
        )
    if rows.has_gaps and choice.name != "precomputed":
        least = values.shape[1] if choice.gaps.missing == "drop" else least_shared(choice.name)
        kept = to_host(observed_counts(whole.values))[0] >= least
    counted = None if whole.weights is None else to_host(whole.weights[0, :] > 0)
    if kept is not None and kept.all():
        kept = None
    elif kept is not None:
        if not (counted := kept if counted is None else kept & counted).any():
            raise no_complete_row_error("X")
        values = namespace(values).take(values, from_host(np.flatnonzero(kept), values), axis=0)
    places = None if counted is None or counted.all() else np.flatnonzero(counted)
    return Leaves(values, kept, places)


def standard_units(
    leaves: Array,
    weights: Array | None,
    kept: np.ndarray | None,
    names: tuple[str, ...] | None,
    choice: MetricChoice,
) -> tuple[Array, Array]:
    """The columns' origins (p,) and deviations (p,). A column that is never observed is refused."""
    if weights is not None and kept is not None:
        weights = Removed(lambda: kept).select(weights)
    rows = as_rows(leaves, weights, gaps=ALLOWED)
    rows.column_names = names
    origin, scale = Standard.of(rows, center=choice.name in _CENTERED)
    return origin[0, :], scale[0, :]


def in_units(values: Array, origin: Array | None, scale: Array | None) -> Array:
    if origin is None or scale is None:
        return values
    return Standard(origin[None, :], scale[None, :]).apply(values[None, ...])[0, ...]

"""A function of all the rows as the estimator's metric, which is how scikit-learn calls one."""

import inspect
from typing import Any

import numpy as np

from mvarray.data._checks.convert import move_argument
from mvarray_backends.arrays import Array, detach, from_host, join, namespace, to_host
from mvarray_backends.portable.observed import observed_counts
from mvarray_backends.tiles import spans

_LEAST_NEW_ROWS = 256


def takes_a_table(metric: object, connectivity: object) -> bool:
    """Whether ``metric`` is a function that does not need two rows.

    If its signature does not tell, it gets two rows only under a graph, as in scikit-learn.
    """
    if not callable(metric):
        return False
    try:
        (signature := inspect.signature(metric)).bind(None)
    except TypeError:
        return False
    except ValueError:
        return connectivity is None
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    return connectivity is None or inspect.Parameter.VAR_POSITIONAL not in kinds


def distances_among(metric: Any, rows: Array) -> Array:
    n, distances = rows.shape[0], detach(move_argument(metric(rows), "metric(X)", rows))
    if tuple(distances.shape) != (n, n):
        raise ValueError(
            f"metric(X) has shape {tuple(distances.shape)}, but X has {n} rows. Return their "
            "square matrix of distances, or pass a function that needs two rows."
        )
    return distances


def nearest_by_table(metric: Any, X: Array, Y: Array, missing: str) -> Array:
    """For each row of ``X`` (m, p), the nearest of ``Y`` (n, p), or −1 if it has no distance."""
    xp, n, nearest = namespace(X), Y.shape[0], np.full(X.shape[0], -1)
    least = X.shape[1] if missing == "drop" else 1
    usable = np.flatnonzero(to_host(observed_counts(X[None, ...]))[0] >= least)
    for span in spans(len(usable), max(n, _LEAST_NEW_ROWS)):
        new = xp.take(X, from_host(usable[span], X), axis=0)
        distances = to_host(distances_among(metric, join([Y, new], axis=0))[n:, :n])
        is_known = ~np.isnan(distances)
        found = np.where(is_known, distances, np.inf).argmin(axis=1)
        nearest[usable[span]] = np.where(is_known.any(axis=1), found, -1)
    return from_host(nearest, X)

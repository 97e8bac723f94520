"""The options of a metric that hold numbers for the columns: V, VI and above all the weights w."""

from dataclasses import replace

import numpy as np

from mvarray._magnitudes import safe_scale, scaled
from mvarray._types import ArrayLike
from mvarray.data._checks.convert import as_companion
from mvarray.data._checks.shapes import broadcast_to_batch
from mvarray.distance._mapping import Metric
from mvarray_backends.arrays import Array, DType, cast, detach, namespace, to_host, widest_float

# The metrics that grow with their weights. The others are the same for any multiple of them.
_SUMS = ("euclidean", "sqeuclidean", "manhattan", "minkowski", "canberra")


def check_option(
    value: ArrayLike, name: str, like: Array, batch_shape: tuple[int, ...], shape: tuple[int, ...]
) -> Array:
    """``value`` as finite numbers (b, *shape) in the widest float, where ``like`` (b, n, p) is."""
    xp = namespace(like)
    wide = cast(like[:, :0, :], widest_float(like))
    array = cast(as_companion(value, name, wide), wide.dtype)
    if not bool(xp.all(xp.isfinite(array))):
        raise ValueError(f"{name} contains NaN or infinity. Replace those values.")
    return broadcast_to_batch(array, name, batch_shape, shape)


def with_weights(metric: Metric, weights: Array, dtype: DType) -> Metric:
    """``metric`` with the ``weights`` (b, p) of the columns, for distances of the type ``dtype``.

    They are not folded into rows whose differences count, as that would round close rows apart.
    """
    host = to_host(detach(weights)).astype(np.float64)
    if (least := host.min()) < 0:
        problem, column = np.argwhere(host < 0)[0]
        raise ValueError(
            f"The weights w must be non-negative, but that of column {column} is "
            f"{host[problem, column]}. Use 0 to leave a column out."
        )
    # A largest gap, or a huge value, would count even in a column of no weight.
    if least == 0 and (metric.kind in ("chebyshev", "minkowski") or metric.is_scaled):
        metric = replace(metric, counted=cast(weights > 0, dtype)[:, None, :])
    if metric.kind == "chebyshev":
        return metric
    if metric.kind not in _SUMS:
        factors = safe_scale(host.max(axis=1), weights, ordinary=0)
        weights, host = scaled(weights, factors), host * factors[:, None]
    bound = float(namespace(weights).finfo(dtype).max) ** (1 / 6)
    is_extreme = host.max() > bound or host.min(where=host > 0, initial=1) < 1 / bound
    widens = metric.widens or is_extreme or metric.kind == "cosine" or metric.power < 1
    return replace(metric, weights=weights, widens=bool(widens))

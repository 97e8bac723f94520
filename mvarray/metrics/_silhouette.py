"""Silhouettes, from sums of distances that are taken block by block."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvarray._magnitudes import safe_scale
from mvarray._options import check_count
from mvarray._random import host_generator
from mvarray._types import RandomState
from mvarray.distance._given import as_square, warn_if_distances
from mvarray.distance._metrics import MetricChoice, choose_metric
from mvarray.distance._points import Points, as_points, between
from mvarray.metrics._labels import (
    Clustering,
    host_labels,
    number_clusters,
    pair_up,
    stack_problems,
)
from mvarray_backends.arrays import (
    Array,
    DType,
    arange,
    cast,
    compute_dtype,
    from_host,
    full,
    join,
    namespace,
)
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.matrix_tiles import block_shape
from mvarray_backends.portable.segments import segment_sums
from mvarray_backends.tiles import spans, tile_bytes


def silhouette_samples(
    X: Any,
    labels: Any,
    *,
    metric: str = "euclidean",
    p: float | None = None,
    V: Any = None,
    VI: Any = None,
) -> Array:
    """How much nearer each row is to its own cluster than to the next, from −1 to 1.

    Parameters
    ----------
    X : array (..., n, p), or (..., n, n) with ``metric="precomputed"``
    labels : array (..., n)
        From 2 to n − 1 different numbers or strings.
    metric, p, V, VI
        As for ``pairwise_distances``, or "precomputed".

    Returns
    -------
    array (..., n)
        (b − a) / max(a, b), where a is the mean distance to the rest of the row's cluster and b
        the least mean distance to another. It is 0 for a row that is alone.
    """
    widths, shape, dtype = _all_widths(X, labels, choose_metric(metric, p, V, VI, precomputed=True))
    return stack_problems([cast(x, dtype) for x in widths], shape)


def silhouette_score(
    X: Any,
    labels: Any,
    *,
    metric: str = "euclidean",
    sample_size: int | None = None,
    random_state: RandomState = None,
    p: float | None = None,
    V: Any = None,
    VI: Any = None,
) -> Array:
    """The mean (...) of ``silhouette_samples``, whose arguments it takes. Higher is better.

    With ``sample_size``, it scores that many rows alone, drawn by ``random_state``.
    """
    choice = choose_metric(metric, p, V, VI, precomputed=True)
    if sample_size is not None:
        sample_size = check_count("sample_size", sample_size, least=3)
    widths, shape, dtype = _all_widths(X, labels, choice, sample_size, random_state)
    return stack_problems([cast(namespace(x).mean(x), dtype) for x in widths], shape)


def _all_widths(
    X: Any,
    labels: Any,
    choice: MetricChoice,
    sample_size: int | None = None,
    random_state: RandomState = None,
) -> tuple[list[Array], tuple[int, ...], DType]:
    points = None
    if choice.name == "precomputed":
        like, batch_shape, largest = as_square(X)
    else:
        points, _ = as_points(X, None, choice)
        like, batch_shape = points.raw, points.batch_shape
        warn_if_distances(like)
    n = like.shape[1]
    pairs, shape = pair_up(host_labels(labels, "labels", like), "labels", batch_shape, n)
    chosen = np.arange(n)
    if sample_size is not None and sample_size < n:
        chosen = np.sort(host_generator(random_state).choice(n, sample_size, replace=False))
    widths = []
    for b, own_labels in pairs:
        clustering = number_clusters(own_labels[chosen])
        clustering.check_scorable("the silhouette")
        if points is None:
            widths.append(_of_matrix(like[b : b + 1, ...], largest[b, None], chosen, clustering))
        else:
            widths.append(_of_points(points.problem(b), chosen, clustering))
    return widths, shape, compute_dtype(like)


def _of_points(points: Points, chosen: np.ndarray, clustering: Clustering) -> Array:
    if len(chosen) < points.n_rows:
        rows = take_rows(points.raw, from_host(chosen[None, :], points.raw))
        points = Points(rows, points.metric, points.result_dtype)

    def block(rows: slice, columns: slice) -> Array:
        left, right = points.part(rows), points.part(columns)
        distances = between(points.metric, left, right)
        # Only a row with no direction is at any distance from itself.
        return distances if left[1] is None else _without_diagonal(distances, rows, columns)

    return _widths(block, points.tile_shape(points), clustering, points.raw)


def _of_matrix(
    square: Array, largest: np.ndarray, chosen: np.ndarray, clustering: Clustering
) -> Array:
    index, scale = from_host(chosen, square), float(safe_scale(largest, square)[0])
    first = arange(1, square)[:, None, None]

    def block(rows: slice, columns: slice) -> Array:
        whole = len(chosen) == square.shape[1]
        part = (
            square[:, rows, columns] if whole else square[first, index[rows, None], index[columns]]
        )
        return _without_diagonal(cast(part, compute_dtype(square)) * scale, rows, columns)

    return _widths(block, block_shape(len(chosen), len(chosen), 16, square), clustering, square)


def _without_diagonal(block: Array, rows: slice, columns: slice) -> Array:
    own = arange(block.shape[1], block)[:, None] + (rows.start - columns.start)
    return namespace(block).where(own == arange(block.shape[2], block), 0.0, block)


def _widths(
    block: Callable[[slice, slice], Array],
    size: tuple[int, int],
    clustering: Clustering,
    like: Array,
) -> Array:
    """Silhouettes (n,) in the widest float, given ``block(rows, columns)`` of at most ``size``."""
    xp, n, k = namespace(like), len(clustering.labels), len(clustering.sizes)
    labels, parts = from_host(clustering.labels, like), []
    for columns in spans(n, min(size[1], tile_bytes(like) // (64 * k))):
        sums: Array = 0
        for rows in spans(n, size[0]):
            distances = block(rows, columns)
            zeros = full((1, k, distances.shape[2]), 0, distances)
            sums = sums + segment_sums(distances, labels[None, rows], zeros)[0][0, ...]
        sizes, own = from_host(clustering.sizes, like, sums.dtype), labels[columns]
        n_mates = xp.take(sizes, own) - 1
        inside = xp.take_along_axis(sums, own[None, :], axis=0)[0, :] / xp.clip(n_mates, min=1.0)
        means = xp.where(arange(k, like)[:, None] == own, xp.inf, sums / sizes[:, None])
        outside = xp.min(means, axis=0)
        larger = xp.maximum(inside, outside)
        parts.append((outside - inside) / xp.where((n_mates > 0) & (larger > 0), larger, xp.inf))
    return join(parts, axis=0)

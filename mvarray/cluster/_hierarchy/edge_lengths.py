"""The distances of chosen pairs of objects, measured where the objects are.

They come to the host as float64, in the units of ``Objects.matrix``.
"""

from collections.abc import Callable

import numpy as np

from mvarray.cluster._hierarchy.incomplete import unmeasured_error
from mvarray.cluster._hierarchy.objects import Objects
from mvarray.distance._callables import RowFunction
from mvarray.distance._neighbors import search
from mvarray.distance._points import MappedRows, Points, distance_tile
from mvarray_backends.arrays import (
    Array,
    cast,
    from_host,
    full,
    join,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.portable.distances import (
    COORDINATE_KINDS,
    PRODUCT_KINDS,
    coordinate_distances,
    from_squares,
    with_directionless,
)
from mvarray_backends.portable.indexing import gather
from mvarray_backends.tiles import tiles

_COPIES_OF_ROWS, _PAIR_BYTES = 6, 64
_FEW_TARGETS = 64  # among so few, a search has too little to rule out

NearestAmong = Callable[[slice, slice], tuple[np.ndarray, np.ndarray]]


def edge_lengths(objects: Objects, lower: np.ndarray, higher: np.ndarray) -> np.ndarray:
    """The distances (m,) from the rows ``lower`` to ``higher``. NaN marks a pair that has none."""
    lengths, like = np.empty(len(lower)), objects.like
    if objects.points is None:
        for span in tiles(len(lower), _PAIR_BYTES, like):
            lengths[span] = _given(objects, lower[span], higher[span])
        return lengths
    points = objects.points.problem(0, widest_float(like))
    for span in tiles(len(lower), _COPIES_OF_ROWS * points.row_bytes, like):
        ends = (_each_alone(points, rows[span]) for rows in (lower, higher))
        lengths[span] = to_host(_paired(points, *ends))[:, 0, 0]
    return lengths


def check_measured(
    objects: Objects, lower: np.ndarray, higher: np.ndarray, lengths: np.ndarray
) -> None:
    """Refuse an edge between rows whose gaps leave them no distance."""
    if (points := objects.points) is not None and (is_unknown := np.isnan(lengths)).any():
        pair = np.array([lower[is_unknown.argmax()], higher[is_unknown.argmax()]])
        pair = pair[np.argsort(to_host(points.n_observed)[0, pair], kind="stable")]
        emptier, other = (
            pair if objects.kept is None else np.flatnonzero(objects.kept)[pair]
        ).tolist()
        raise unmeasured_error(points, (emptier, other), "")


def nearest_among(objects: Objects, order: np.ndarray) -> NearestAmong:
    """A search between two spans of the rows ``order``.

    For each row of the first, it gives the least distance to the second, or infinity if there is
    none, and which row is at it.
    """
    if objects.points is None:
        return lambda rows, others: _nearest_given(objects, order[rows], order[others])
    points = objects.points.problem(0, objects.matrix_dtype).take(order[None, :])

    xp = namespace(points.raw)

    def nearest(rows: slice, others: slice) -> tuple[np.ndarray, np.ndarray]:
        queries, targets = points.rows(rows), points.rows(others)
        if targets.n_rows > _FEW_TARGETS:
            distances, places = (to_host(x)[0, :, 0] for x in search(queries, targets, 1))
            return np.where(places < 0, np.inf, distances), order[others][places]
        distances, places = np.empty(queries.n_rows), np.empty(queries.n_rows, np.intp)
        for span in tiles(queries.n_rows, _PAIR_BYTES * targets.n_rows, points.raw):
            tile = targets.tile(slice(None), queries, span)[0, ...]
            tile = xp.where(xp.isnan(tile), xp.inf, tile) if points.metric.has_gaps else tile
            distances[span] = to_host(xp.min(tile, axis=0))
            places[span] = to_host(xp.argmin(tile, axis=0))
        return distances, order[others][places]

    return nearest


def _given(objects: Objects, lower: np.ndarray, higher: np.ndarray) -> np.ndarray:
    given = objects.like
    if given.ndim == 2:
        found = given[from_host(lower, given), from_host(higher, given)]
    else:
        places = lower * (2 * objects.count - lower - 3) // 2 + higher - 1
        found = gather(given, from_host(places, given))
    distances = to_host(cast(found, widest_float(given))).astype(np.float64, copy=False)
    scaled: np.ndarray = np.maximum(distances, 0) / objects.to_data_units(np.ones(1))
    return scaled


def _nearest_given(
    objects: Objects, rows: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    least, partners = np.empty(len(rows)), np.empty(len(rows), np.intp)
    for span in tiles(len(rows), _PAIR_BYTES * len(others), objects.like):
        ends = (pick.outer(rows[span], others).reshape(-1) for pick in (np.minimum, np.maximum))
        tile = _given(objects, *ends).reshape(-1, len(others))
        least[span], partners[span] = tile.min(axis=1), others[tile.argmin(axis=1)]
    return least, partners


def _each_alone(points: Points, rows: np.ndarray) -> MappedRows:
    """The mapped ``rows`` (t,), as t problems of one row."""
    if points.is_cached:
        indices = from_host(rows, points.raw)
        parts = [x if x is None else gather(x[0, ...], indices) for x in points.all_mapped]
    else:
        parts = [x if x is None else x[0, ...] for x in points.take(rows[None, :]).all_mapped]
    values, directionless = (x if x is None else x[:, None, ...] for x in parts)
    return MappedRows(values, directionless)


def _called(metric: RowFunction, left: Array, right: Array, skips_gaps: bool) -> Array:
    """Each pair goes as one row, since a problem of a batch takes longer than most calls do."""
    p, function, pairs = left.shape[2], metric.function, join([left, right], axis=2)
    on_pairs = RowFunction(lambda pair, _: function(pair[:p], pair[p:]))
    return on_pairs.own_distances(pairs[None, :, 0, :], skips_gaps=skips_gaps)[0, :, None, None]


def _paired(points: Points, left: MappedRows, right: MappedRows) -> Array:
    """The distances (t, 1, 1). Most are the length of a difference, which needs no batch."""
    metric, xp = points.metric, namespace(left.values)
    if metric.function is not None and metric.function.objects is None:
        lengths = _called(metric.function, left.values, right.values, metric.has_gaps)
        if xp.all((lengths >= 0) & (lengths < xp.inf)):  # or else the tile says what is wrong
            return lengths
    if metric.is_pairwise or metric.kind not in (*PRODUCT_KINDS, *COORDINATE_KINDS):
        return distance_tile(metric, left, right)
    gaps = left.values - right.values
    if metric.kind in PRODUCT_KINDS:
        lengths = from_squares(xp.vecdot(gaps, gaps), metric.kind)[:, :, None]
        return with_directionless(lengths, left.directionless, right.directionless)
    zeros = full((1, 1, gaps.shape[2]), 0, gaps)
    lengths = coordinate_distances(zeros, gaps[None, :, 0, :], metric.kind, metric.power)
    return xp.reshape(lengths, (-1, 1, 1))

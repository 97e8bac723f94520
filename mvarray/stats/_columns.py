"""Each column's mean and standard deviation over its observed values, in all rows or by group."""

import functools
from typing import NamedTuple

import numpy as np

from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.stats._incomplete.pairs import observed_pairs, own
from mvarray.stats._moments import Moments, merge_moments, moments, unit_for
from mvarray_backends.arrays import Array, cast, full, namespace, widest_float
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.segments import segment_sums
from mvarray_backends.sparse.csr import cells, per_entry, sums_at
from mvarray_backends.sparse.values import SparseValues
from mvarray_backends.tiles import tiles


class Columns(NamedTuple):
    """Arrays (b, p) or (b, k, p) of the widest float. Where nothing is observed, all are 0."""

    counts: Array
    """The weight of the observed values."""
    means: Array
    deviations: Array
    """With no correction, so that only the proportions of the weights matter."""

    @classmethod
    def of(cls, found: Moments, shape: tuple[int, ...]) -> "Columns":
        """From the moments of ``group_moments``."""
        xp = namespace(found.weight)
        return cls(*(xp.reshape(x, shape) for x in (found.weight, found.mean, _deviations(found))))


def measure_columns(rows: Rows) -> Columns:
    """(b, p), in one pass. A column that is never observed is refused."""
    if not rows.has_gaps:
        found = moments(rows, diagonal=True)
        counts = namespace(found.weight).broadcast_to(found.weight[:, None], found.unit.shape)
        return Columns(counts, found.mean, _deviations(found))
    pairs = observed_pairs(rows, diagonal=True)
    return Columns(own(pairs.weight), pairs.columns.mean, _deviations(pairs.columns))


def group_moments(block: Block, labels: Array, n_groups: int) -> Moments:
    """The moments of each problem, group and column as b × k × p problems of one column.

    They merge by ``merge_moments``. Gaps, and rows whose ``labels`` (b, n) are −1, are left out.
    """
    X, weights = block.values, block.weights
    if isinstance(X, SparseValues):
        return _of_sparse(X, labels, None if weights is None else weights[0], n_groups)
    parts = (
        _of_tile(block.part(span), labels[:, span], n_groups)
        for span in tiles(X.shape[1], 48 * X.shape[0] * X.shape[2], X, least=4 * n_groups)
    )
    return functools.reduce(merge_moments, parts)


def _deviations(found: Moments) -> Array:
    return namespace(found.unit).sqrt(found.variances_in_units) * found.unit


def _of_tile(tile: Block, labels: Array, n_groups: int) -> Moments:
    xp, wide = namespace(tile.values), widest_float(tile.values)
    values, counted = cast(tile.values, wide), labels >= 0
    weights = None if tile.weights is None else cast(tile.weights, wide)
    labels = xp.where(counted, labels, 0)
    seen = ~xp.isnan(values) & (counted if weights is None else counted & (weights > 0))[..., None]
    values, mask = xp.where(seen, values, 0.0), cast(seen, wide)
    unit = unit_for(xp.max(xp.abs(values), axis=1, keepdims=True))
    values, zeros = values / unit, full((values.shape[0], n_groups, values.shape[2]), 0, values)
    counts = segment_sums(mask, labels, zeros, weights=weights)[0]

    def average(terms: Array) -> Array:
        sums = segment_sums(terms, labels, zeros, weights=weights)[0]
        return sums / xp.where(counts > 0, counts, 1.0)

    origins, offsets = zeros, average(values)
    for _ in range(2):  # the second time, a constant is its own origin to the last bit
        origins = origins + offsets
        rest = (values - take_rows(origins, labels)) * mask
        offsets = average(rest)
    spread = average(rest * rest) - offsets * offsets
    return _flattened(counts, origins * unit, unit, offsets, spread)


def _of_sparse(
    X: SparseValues, labels: np.ndarray, weights: np.ndarray | None, n_groups: int
) -> Moments:
    matrix, groups, shape = X.matrix, np.maximum(labels[0], 0), (1, n_groups, X.shape[2])
    weights = (labels[0] >= 0) * (1.0 if weights is None else weights.astype(np.float64))
    places, shares = cells(matrix, groups), per_entry(matrix, weights)
    unit = unit_for(np.full((1, 1, 1), np.abs(matrix.data).max(initial=0), np.float64))
    values = matrix.data / unit[0, 0]
    counts = np.broadcast_to(sums_at(groups, weights, n_groups)[None, :, None], shape)

    def average(terms: np.ndarray | float) -> np.ndarray:
        sums = sums_at(places, shares * terms, counts.size).reshape(shape)
        return sums / np.where(counts > 0, counts, 1)

    means = average(values)
    spread = average((values - means.ravel()[places]) ** 2) + (1 - average(1.0)) * means**2
    return _flattened(counts, means * unit, unit, np.zeros(shape), spread)


def _flattened(counts: Array, *others: Array) -> Moments:
    xp = namespace(counts)
    parts = (xp.reshape(xp.broadcast_to(x, counts.shape), (-1, 1)) for x in others)
    return Moments(xp.reshape(counts, (-1,)), *parts)

"""Spearman's correlations: Pearson's of the average ranks, within each pair's shared rows.

Columns of few values get them from their contingency tables, which merge. Others are sorted.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mvarray.data._checks.memory import TooLargeError
from mvarray.data._rows.block import Block
from mvarray.data._rows.gathering import all_rows, replayable
from mvarray.data._rows.protocol import Rows
from mvarray.linalg._matrices import identity
from mvarray.stats._moments import block_moments
from mvarray.stats._ordinal.ranks import Order, centered_ranks, order_of
from mvarray.stats._ordinal.tables import cross_tables, over_pairs
from mvarray.stats._scaling import correlation_matrix, standard_scaling
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    detach,
    epsilon,
    from_host,
    full,
    join,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.nested import map_leaves
from mvarray_backends.portable.indexing import gather
from mvarray_backends.tiles import tiles

# The tables' cost grows with the square of this. Beyond it, complete rows are sorted sooner.
_MOST_SLOTS = 1024
_SORTING_BYTES = 96


class _Columns(NamedTuple):
    order: Order
    is_observed: Array


def spearman(rows: Rows) -> Array:
    what = "Ranking the columns of X"
    rows = replayable(rows, what)
    sorts_quickly = rows.resident() is not None and not rows.has_gaps
    with suppress(TooLargeError):
        tables = cross_tables(rows, _MOST_SLOTS if sorts_quickly else math.inf)
        if tables.counts is not None:
            return over_pairs(tables, _of_tables, cell_bytes=64)
    block = all_rows(rows, what, bytes_for_work=56 if rows.has_gaps else 16)
    X = detach(block.values)
    weights = None if block.weights is None else cast(detach(block.weights), widest_float(X))
    return _with_gaps(X, weights) if rows.has_gaps else _complete(X, weights)


def _of_tables(shares: Array, *_: np.ndarray) -> Array:
    xp = namespace(shares)
    ranks, variances = [], []
    for margin in (xp.sum(shares, axis=2), xp.sum(shares, axis=1)):
        sums = xp.cumulative_sum(margin, axis=1)
        ranks.append((sums - margin) - (sums[:, -1:] - sums))  # the share below, less that above
        variances.append(xp.sum(margin * ranks[-1] ** 2, axis=1))
    products = xp.sum(shares * ranks[0][:, :, None] * ranks[1][:, None, :], axis=(1, 2))
    return xp.clip(products / xp.sqrt(variances[0] * variances[1]), -1.0, 1.0)


def _complete(X: Array, weights: Array | None) -> Array:
    xp, (n_problems, n_rows, n_columns) = namespace(X), X.shape
    by_column = None if weights is None else weights[:, None, :]
    parts = [
        centered_ranks(_sorted(X, span).order, by_column)
        for span in tiles(n_columns, _SORTING_BYTES * n_problems * n_rows, X)
    ]
    found = block_moments(Block(join(parts, axis=1).mT, weights), precise=True)
    varies = found.variances_in_units > 0
    R = correlation_matrix(standard_scaling(found))
    return xp.where(varies[:, :, None] & varies[:, None, :], R, math.nan)


def _with_gaps(X: Array, weights: Array | None) -> Array:
    """Each column is sorted once. A pair's ranks are then running sums over its shared rows."""
    xp, (n_problems, n_rows, p), wide = namespace(X), X.shape, widest_float(X)
    has_gaps = to_host(xp.any(xp.isnan(X), axis=(0, 1)))
    gaps_first, n_with_gaps = np.argsort(~has_gaps, kind="stable"), int(has_gaps.sum())
    X = gather(X, from_host(gaps_first, X), 2)
    spans = list(tiles(p, _SORTING_BYTES * n_problems * n_rows, X))
    columns = [_sorted(X, span) for span in spans]

    def against_later(index: int) -> Array:
        tile, place = divmod(index, spans[0].stop)
        own = _part(columns[tile], place, 1)
        later = [
            _of_pairs(own, _part(others, max(0, index - span.start), p), weights)
            for span, others in zip(spans, columns, strict=True)
            if index < span.stop
        ]
        return join([full((n_problems, index), 0, X, wide), *later], axis=1)[:, None, :]

    strips = [against_later(index) for index in range(n_with_gaps)]
    if n_with_gaps < p:
        left = full((n_problems, p - n_with_gaps, n_with_gaps), 0, X, wide)
        strips.append(xp.concat([left, _complete(X[..., n_with_gaps:], weights)], axis=2))
    upper = join(strips, axis=1)
    R = xp.triu(upper) + xp.triu(upper, k=1).mT
    R = xp.where((identity(R) > 0) & ~xp.isnan(R), 1.0, R)
    back = from_host(np.argsort(gaps_first), X)
    return gather(gather(R, back, 1), back, 2)


def _of_pairs(one: _Columns, others: _Columns, weights: Array | None) -> Array:
    xp = namespace(one.is_observed)
    shared = cast(one.is_observed & others.is_observed, widest_float(one.is_observed))
    shared = shared if weights is None else shared * weights[:, None, :]
    first, second = centered_ranks(one.order, shared), centered_ranks(others.order, shared)
    weighted = shared * first
    sizes = xp.sqrt(xp.sum(weighted * first, axis=2)), xp.sqrt(xp.sum(shared * second**2, axis=2))
    varies = xp.minimum(*sizes) > 8 * epsilon(shared) * xp.sqrt(xp.sum(shared, axis=2))
    divisor = xp.where(varies, sizes[0] * sizes[1], math.nan)
    return xp.clip(xp.sum(weighted * second, axis=2) / divisor, -1.0, 1.0)


def _sorted(X: Array, span: slice) -> _Columns:
    xp, values = namespace(X), cast(X[..., span], compute_dtype(X)).mT
    values = xp.reshape(xp.reshape(values, (-1,)), values.shape)  # a copy, column by column
    is_observed = ~xp.isnan(values)
    return _Columns(order_of(xp.where(is_observed, values, math.inf)), is_observed)


def _part(columns: _Columns, start: int, most: int) -> _Columns:
    stop = min(start + most, columns.is_observed.shape[1])
    return map_leaves(lambda x: x[:, start:stop, :], columns)

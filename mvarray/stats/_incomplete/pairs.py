"""Moments of each pair of columns over the rows that have both, in a form that merges."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows, add_summaries
from mvarray.stats._moments import Moments, block_moments, rescale, unit_for
from mvarray_backends.arrays import (
    Array,
    cast,
    detach,
    epsilon,
    from_host,
    join,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.portable.indexing import scatter_assign
from mvarray_backends.portable.runs import in_runs, long_product, run_length, run_products
from mvarray_backends.tiles import read_rows, spans, tile_bytes, tiles

_LONGEST_NARROW_SUM = 256


class Pairs(NamedTuple):
    """Entry [i, j] describes column i in the rows that also have column j.

    Origins and units are as in ``Moments``. For the columns alone, the last axis has length 1.
    """

    total: Array
    """(b,): the weight of the rows that have any value."""
    origin: Array
    """(b, p)"""
    unit: Array
    """(b, p)"""
    weight: Array
    """(b, p, p)"""
    offset: Array
    """(b, p, p): the mean minus the origin, in units."""
    variance: Array
    """(b, p, p): with no correction, in units."""
    covariance: Array
    """(b, p, p): the same. For the columns alone it is their variance."""

    @property
    def columns(self) -> Moments:
        """The mean and variance of each column's observed values."""
        return Moments(self.total, self.origin, self.unit, own(self.offset), own(self.variance))


def own(entries: Array) -> Array:
    """Of a field of ``Pairs``, each column's entry (b, p) for all of its values."""
    return (
        entries[:, :, 0] if entries.shape[2] == 1 else namespace(entries).linalg.diagonal(entries)
    )


def observed_pairs(rows: Rows, *, diagonal: bool = False) -> Pairs:
    """In one pass. A column, or without ``diagonal`` a pair, that is never observed is an error."""
    pairs = rows.reduce(functools.partial(_block_pairs, diagonal=diagonal), _merge)
    xp = namespace(pairs.weight)
    if bool(xp.any(unseen := pairs.weight == 0)):
        if bool(xp.any(empty := own(unseen))):
            raise ValueError(f"{name_column(empty, rows)} is never observed. Drop the column.")
        raise ValueError(
            f"{name_pair(unseen, rows)} are never observed together, so the data say nothing of "
            "their covariance. Drop one of them."
        )
    return pairs


def name_column(affected: Array, rows: Rows) -> str:
    """Words for the first column of the mask ``affected`` (b, p)."""
    mask = to_host(affected)
    where = rows.name_problems(mask.max(axis=1))
    return f"Column {_name(rows, np.argwhere(mask)[0, 1])} of X{where}"


def name_pair(affected: Array, rows: Rows) -> str:
    """Words for the first pair of the mask ``affected`` (b, p, p)."""
    mask = to_host(affected)
    _, i, j = np.argwhere(mask)[0]
    where = rows.name_problems(mask.max(axis=(1, 2)))
    return f"Columns {_name(rows, i)} and {_name(rows, j)} of X{where}"


def _name(rows: Rows, column: int) -> str:
    return repr(rows.column_names[column] if rows.column_names else int(column))


def summed_products(a: Array, b: Array) -> Array:
    """aᵀ b for rows in the widest float. In float32, long sums of like terms would drift."""
    if a.dtype != namespace(a).float32:
        return long_product(a, b, run_length(a.shape[2]))
    return run_products(*(in_runs(x, max(_LONGEST_NARROW_SUM, a.shape[2])) for x in (a, b)))


def _block_pairs(block: Block, *, diagonal: bool) -> Pairs:
    X = block.values
    xp, wide, (n_problems, n_rows, n_columns) = namespace(X), widest_float(X), X.shape
    # Each tile's p×p products are added up, which only as many rows repay.
    length = max(tile_bytes(X) // (48 * n_problems * n_columns), 0 if diagonal else n_columns)
    parts = [block.part(span) for span in spans(n_rows, length)]
    heaviest, weight_unit = 1.0, 1.0
    if block.weights is not None:  # in this unit no weight is too large or small to multiply by
        heaviest = xp.max(detach(block.weights), axis=1, keepdims=True)
        heaviest = xp.where(heaviest > 0, heaviest, 1.0)
        weight_unit = cast(unit_for(heaviest), wide)[:, :, None]
    origin, unit = (cast(x, wide) for x in _origins_and_units(parts, heaviest))

    def sums_of(tile: Block) -> tuple[Array, ...]:
        values, is_used = _used(tile)
        z = cast(xp.where(is_used, values, cast(origin, values.dtype)[:, None, :]), wide)
        z = z / unit[:, None, :] - (origin / unit)[:, None, :]
        used, has_any = cast(is_used, wide), cast(xp.any(is_used, axis=2, keepdims=True), wide)
        partners, weighted = has_any if diagonal else used, z
        if tile.weights is not None:
            weights = cast(tile.weights, wide)[:, :, None] / weight_unit
            partners, has_any = partners * weights, has_any * weights
            weighted = z if diagonal else z * weights
        sums = [summed_products(x, partners) for x in (used, z, z * z)]
        products = sums[2] if diagonal else summed_products(z, weighted)
        return xp.sum(has_any, axis=1, keepdims=True), *sums, products

    total, weight, *sums = functools.reduce(add_summaries, map(sums_of, parts))
    weight = (weight + _mirrored(weight)) / 2
    offset, squares, products = (x / xp.where(weight > 0, weight, 1.0) for x in sums)
    variance = squares - offset * offset
    covariance = (products + _mirrored(products)) / 2 - offset * _mirrored(offset)
    total, weight = (total * weight_unit)[:, 0, 0], weight * weight_unit
    pairs = Pairs(total, origin, unit, weight, offset, variance, covariance)
    return pairs if diagonal else _mended(pairs, block)


def _used(tile: Block) -> tuple[Array, Array]:
    """The values in the compute type, and which of them count."""
    values = read_rows(tile.values, slice(None))
    is_used = ~namespace(values).isnan(values)
    return values, is_used if tile.weights is None else is_used & (tile.weights > 0)[:, :, None]


def _origins_and_units(parts: list[Block], heaviest: Array) -> tuple[Array, Array]:
    """A point (b, p) near each column's mean, which for a constant column is that constant."""
    xp, n_rows = namespace(parts[0].values), sum(part.values.shape[1] for part in parts)

    def extents(part: Block) -> tuple[Array, ...]:
        values, is_used = _used(part)
        values, shares = detach(values), cast(is_used, values.dtype) / n_rows
        if part.weights is not None:
            shares = shares * (detach(part.weights) / heaviest)[:, :, None]
        return (
            xp.min(xp.where(is_used, values, math.inf), axis=1),
            xp.max(xp.where(is_used, values, -math.inf), axis=1),
            xp.sum(shares, axis=1),
            xp.sum(xp.where(is_used, values, 0.0) * (shares / 2), axis=1),  # a whole could overflow
        )

    merges, found = (xp.minimum, xp.maximum, xp.add, xp.add), zip(*map(extents, parts), strict=True)
    low, high, weight, half_sum = map(functools.reduce, merges, found)
    seen = low <= high
    low, high = xp.where(seen, low, 0.0), xp.where(seen, high, 0.0)
    half_mean = xp.minimum(
        xp.maximum(half_sum / xp.where(weight > 0, weight, 1.0), low / 2), high / 2
    )
    return xp.minimum(xp.maximum(2 * half_mean, low), high), unit_for(xp.maximum(-low, high))


def _mended(pairs: Pairs, block: Block) -> Pairs:
    """A pair whose rows lie far from a column's origin has lost digits, and is measured again."""
    xp, (_, n_rows, p) = namespace(pairs.offset), block.values.shape
    is_lost = pairs.offset**2 * epsilon(pairs.offset) ** (1 / 3) > pairs.variance
    if not bool(xp.any(is_lost)):
        return pairs
    listed = np.argwhere(np.triu(to_host(is_lost | is_lost.mT)))
    found = [_of_listed(pairs, block, listed[s]) for s in tiles(len(listed), 96 * n_rows, is_lost)]
    problem, i, j = listed.T
    places = np.stack([(problem * p + i) * p + j, (problem * p + j) * p + i], axis=1).ravel()
    places, kept = (from_host(x, is_lost) for x in np.unique(places, return_index=True))

    def replaced(old: Array, new: tuple[Array, ...]) -> Array:
        values = xp.take(xp.reshape(join(list(new), axis=0), (-1,)), kept)
        return xp.reshape(scatter_assign(xp.reshape(old, (-1,)), places, values), old.shape)

    return Pairs(*pairs[:4], *map(replaced, pairs[4:], zip(*found, strict=True)))


def _of_listed(pairs: Pairs, block: Block, listed: np.ndarray) -> tuple[Array, Array, Array]:
    """The offsets, variances and covariances (m, 2) of m pairs, each as a problem of its own."""
    xp = namespace(block.values)

    def of_both(x: Array) -> Array:
        columns = [x[problem, ..., column] for problem, *two in listed.tolist() for column in two]
        return xp.reshape(xp.stack(columns), (len(listed), 2, *x.shape[1:-1]))

    values = read_rows(of_both(block.values).mT, slice(None))
    gaps = xp.isnan(values)
    weights = cast(~xp.any(gaps, axis=2), values.dtype)
    if block.weights is not None:
        weights = weights * xp.take(block.weights, from_host(listed[:, 0], values), axis=0)
    found = block_moments(Block(xp.where(gaps, 0.0, values), weights), precise=True)
    origin, unit = of_both(pairs.origin), of_both(pairs.unit)
    offset = (found.origin / unit - origin / unit) + found.offset * (found.unit / unit)
    spread = rescale(found.spread, found.unit / unit)
    return offset, xp.linalg.diagonal(spread), xp.stack([spread[:, 0, 1]] * 2, axis=1)


def _merge(a: Pairs, b: Pairs) -> Pairs:
    """``merge_moments`` for each pair."""
    xp = namespace(a.weight)
    weight, unit = a.weight + b.weight, xp.maximum(a.unit, b.unit)
    origin = xp.where(own(a.weight) >= own(b.weight), a.origin, b.origin)
    shares = [part.weight / xp.where(weight > 0, weight, 1.0) for part in (a, b)]
    offsets, variance, covariance = [], 0.0, 0.0
    for part, share in zip((a, b), shares, strict=True):
        ratio = (part.unit / unit)[:, :, None]
        offsets.append((part.origin / unit - origin / unit)[:, :, None] + part.offset * ratio)
        variance = variance + share * part.variance * (ratio * ratio)
        covariance = covariance + share * part.covariance * (ratio * _mirrored(ratio, part.weight))
    step, mixing = offsets[0] - offsets[1], shares[0] * shares[1]
    return Pairs(
        a.total + b.total,
        origin,
        unit,
        weight,
        shares[0] * offsets[0] + shares[1] * offsets[1],
        variance + mixing * (step * step),
        covariance + mixing * (step * _mirrored(step)),
    )


def _mirrored(entries: Array, like: Array | None = None) -> Array:
    """The partner's entries. A column alone is its own partner."""
    return entries if (entries if like is None else like).shape[2] == 1 else entries.mT

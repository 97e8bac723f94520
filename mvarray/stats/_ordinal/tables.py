"""The contingency tables of all pairs of columns, in one matrix that merges (Burt's)."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from mvarray.data._checks.memory import check_memory
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.stats._ordinal.levels import MOST_LEVELS, counted_values, find_levels, unite
from mvarray_backends.arrays import (
    Array,
    cast,
    detach,
    from_host,
    full,
    index_dtype,
    join,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.portable.indexing import gather, take_rows
from mvarray_backends.tiles import tiles

_LONGEST_EXACT_COUNT = 2**24  # in float32

Estimate: TypeAlias = Callable[[Array, np.ndarray, np.ndarray], Array]
"""From m tables (m, i, j) that each sum to 1, and their whole columns' counts (m, i) and (m, j)
on the host, to m correlations."""


class Tables(NamedTuple):
    levels: np.ndarray
    """(b, p, k)"""
    counts: Array | None
    """(b, s, s) in the widest float, for the s ``slots``. None if the levels are too many."""

    @property
    def slots(self) -> np.ndarray:
        """(p, k): the levels that some problem has, and at least two for each column."""
        return np.isfinite(self.levels).any(axis=0) | (np.arange(self.levels.shape[2]) < 2)

    def margins(self) -> np.ndarray:
        """(b, p, k): the weight of each level."""
        margins = np.zeros(self.levels.shape)
        margins[:, self.slots] = to_host(namespace(self.counts).linalg.diagonal(self.counts))
        return margins


def cross_tables(rows: Rows, most_slots: float = math.inf) -> Tables:
    """One pass over the rows, or less if they turn out to have too many levels."""
    summarize = partial(_block_tables, most_slots=most_slots)
    if rows.is_distributed:
        return rows.reduce(summarize, _merge)
    for tables in itertools.accumulate(map(summarize, rows.blocks()), _merge):
        if tables.counts is None:
            break
    return tables


def over_pairs(tables: Tables, estimate: Estimate, cell_bytes: int) -> Array:
    """The matrices (b, p, p) of an estimate, with NaN where a table has one row or column."""
    like, margins = tables.counts, tables.margins()
    assert like is not None
    xp, widths, n_slots = namespace(like), tables.slots.sum(axis=1), like.shape[1]
    cells, starts = xp.reshape(like, (-1,)), np.cumsum(widths) - widths
    places = np.zeros((len(margins), len(widths), len(widths)), int)
    np.einsum("bii->bi", places)[...] = np.count_nonzero(margins, axis=2) > 1
    found, n_found = [from_host([math.nan, 1.0], like)], 2
    for problem, first, second in _pairs_of_one_shape(widths, len(margins), cell_bytes, like):
        height, width = widths[first[0]], widths[second[0]]
        corners = (problem * n_slots + starts[first]) * n_slots + starts[second]
        wanted = corners[:, None, None] + n_slots * np.arange(height)[:, None] + np.arange(width)
        counts = xp.reshape(gather(cells, from_host(wanted.ravel(), like)), wanted.shape)
        is_defined = _varies(counts) & _varies(counts.mT)
        counts = xp.where(is_defined[:, None, None], counts, 1.0)
        shares = counts / xp.sum(counts, axis=(1, 2), keepdims=True)
        own = margins[problem, first, :height], margins[problem, second, :width]
        found.append(xp.where(is_defined, estimate(shares, *own), math.nan))
        own_places = n_found + np.arange(len(first))
        places[problem, first, second] = places[problem, second, first] = own_places
        n_found += len(first)
    return xp.reshape(gather(join(found, axis=0), from_host(places.ravel(), like)), places.shape)


def _pairs_of_one_shape(
    widths: np.ndarray, n_problems: int, cell_bytes: int, like: Array
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Tiles of problems, first columns and second columns, so that no table needs padding."""
    order = np.argsort(widths, kind="stable")
    first, second = (order[side] for side in np.triu_indices(len(widths), 1))
    for height, width in itertools.combinations_with_replacement(np.unique(widths), 2):
        pairs = np.flatnonzero((widths[first] == height) & (widths[second] == width))
        for span in tiles(n_problems * len(pairs), int(cell_bytes * height * width), like):
            problem, which = np.divmod(np.arange(span.start, span.stop), len(pairs))
            yield problem, first[pairs[which]], second[pairs[which]]


def _varies(counts: Array) -> Array:
    xp = namespace(counts)
    return xp.sum(cast(xp.any(counts > 0, axis=2), index_dtype(counts)), axis=1) > 1


def _block_tables(block: Block, most_slots: float) -> Tables:
    X, empty = block.values, Tables(find_levels(block), None)
    xp, wide, slots = namespace(X), widest_float(X), empty.slots
    n_problems, n_slots = X.shape[0], int(slots.sum())
    if slots.shape[1] > MOST_LEVELS or n_slots > most_slots:
        return empty
    what = f"Cross-tabulating the {n_slots:,} categories of X"
    check_memory(what, 32 * n_problems * n_slots**2, X, "Pass fewer columns or problems.")
    owners, codes = from_host(np.nonzero(slots)[0], X), from_host(empty.levels[:, slots], X)
    counts = full((n_problems, n_slots, n_slots), 0, X, wide)
    for span in tiles(
        X.shape[1], 24 * n_problems * n_slots, X, least=n_slots, most=_LONGEST_EXACT_COUNT
    ):
        is_chosen = gather(counted_values(block, span), owners, 2) == codes[:, None, :]
        if block.weights is None:
            indicators = weighted = cast(is_chosen, xp.float32)
        else:
            indicators = cast(is_chosen, wide)
            weighted = indicators * cast(detach(block.weights[:, span, None]), wide)
        counts = counts + cast(indicators.mT @ weighted, wide)
    return empty._replace(counts=counts)


def _merge(a: Tables, b: Tables) -> Tables:
    both = Tables(unite(a.levels, b.levels), None)
    if a.counts is None or b.counts is None or both.levels.shape[2] > MOST_LEVELS:
        return both
    return both._replace(counts=_counts_at(a, both) + _counts_at(b, both))


def _counts_at(tables: Tables, wider: Tables) -> Array:
    """The counts in the slots of ``wider``, with zeros for the levels that are new."""
    counts = tables.counts
    if np.array_equal(tables.levels, wider.levels):
        return counts
    owners, codes = np.nonzero(wider.slots)[0], wider.levels[:, wider.slots, None]
    matches = (tables.levels[:, owners] == codes) & np.isfinite(codes)
    widths = tables.slots.sum(axis=1)
    places = from_host((np.cumsum(widths) - widths)[owners] + matches.argmax(axis=2), counts)
    is_known = from_host(matches.any(axis=2), counts)
    moved = take_rows(take_rows(counts, places).mT, places).mT
    return namespace(counts).where(is_known[:, :, None] & is_known[:, None, :], moved, 0.0)

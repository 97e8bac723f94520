"""Rows grouped by their pattern of gaps, so that a pattern's matrix is inverted once.

A pattern is described by its gaps, or by its observed columns if those are fewer. Patterns that
list equally many columns form a group, which is solved as one batch.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mvarray.data._rows.block import Block
from mvarray_backends import settings
from mvarray_backends.arrays import Array, from_host, join, namespace, to_host
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.tiles import spans, tile_bytes

# Temporaries, in bytes for one component: of each value, and of each entry of a pattern's matrix.
_VALUE_BYTES, _ENTRY_BYTES = 48, 32
# A pattern whose rows would copy more entries of its matrix than this is a group by itself.
_MOST_COPIED_ENTRIES = 2**16
_KEPT_BYTES_PER_ROW = 32


class Group(NamedTuple):
    """r rows of a tile, in q patterns of m columns each. The arrays are on the host."""

    lists_observed: bool
    """Whether ``columns`` are the observed ones, and not the gaps."""
    columns: np.ndarray
    """(q, m)"""
    problems: np.ndarray
    """(q,): the problem that each pattern belongs to."""
    rows: np.ndarray
    """(r,): places among the tile's b × n rows."""
    patterns: np.ndarray
    """(r,): each row's pattern."""


class Patterns(NamedTuple):
    """The gaps of a tile. Rows that are complete or empty are in no group."""

    places: np.ndarray
    """(b, n): where the tile's rows are in their block."""
    n_observed: np.ndarray
    """(b, n)"""
    groups: list[Group]


def pattern_tiles(block: Block, n_components: int = 1) -> Iterator[tuple[Block, Patterns]]:
    """All rows of ``block``, in the stored type and in another order, as tiles with their gaps.

    The grouping is kept in the block's cache for the next pass, if it is small enough.
    """
    n_problems, n_rows, n_columns = block.values.shape
    room = settings.working_bytes() // 4
    if block.cache.patterns is None:
        block.cache.patterns = {}
    for span in spans(n_rows, room // (8 * n_problems * n_columns)):
        key, length = (span.start, span.stop, n_components), span.stop - span.start
        if (plans := block.cache.patterns.get(key)) is None:
            plans = _plan(block.values[:, span, :], span.start, n_components)
            allowed = length * (n_problems * _KEPT_BYTES_PER_ROW + room * block.share / n_rows)
            if sum(map(_bytes_of, plans)) <= allowed:
                block.cache.patterns[key] = plans
        order = np.concatenate([plan.places for plan in plans], axis=1) - span.start
        ordered, start = block.part(span).take(order), 0
        for plan in plans:
            stop = start + plan.places.shape[1]
            yield ordered.part(slice(start, stop)), plan
            start = stop


def collect_by_pattern(
    compute: Callable[[Block, Patterns], Array], block: Block, n_components: int = 1
) -> Array:
    """``compute``'s results (b, rows, ...) for the ``pattern_tiles``, in the order of ``block``."""
    parts, places = [], []
    for tile, patterns in pattern_tiles(block, n_components):
        parts.append(compute(tile, patterns))
        places.append(patterns.places)
    found = join(parts, axis=1)
    xp, back = namespace(found), from_host(np.argsort(np.concatenate(places, axis=1)), found)
    return xp.reshape(take_rows(xp.reshape(found, (*found.shape[:2], -1)), back), found.shape)


def _plan(values: Array, start: int, n_components: int) -> list[Patterns]:
    n_problems, n_rows, n_columns = values.shape
    gaps = to_host(namespace(values).isnan(values))
    n_gaps = np.count_nonzero(gaps, axis=2).astype(np.int32)
    order, is_first = _sorted_by_pattern(gaps, n_gaps)
    problems = np.arange(n_problems)[:, None]
    gaps, n_gaps = gaps[problems, order], n_gaps[problems, order]

    pattern = np.cumsum(is_first).reshape(is_first.shape) - 1
    entries = np.minimum(n_gaps, n_columns - n_gaps).astype(np.int64) ** 2
    is_common = np.bincount(pattern.ravel())[pattern] * entries > _MOST_COPIED_ENTRIES
    group = np.where(entries == 0, -1, np.where(is_common, n_columns + pattern, n_gaps))

    row_bytes = _VALUE_BYTES * n_columns + _ENTRY_BYTES * entries * (is_first | ~is_common)
    # Each tile adds up p×p matrices, which only as many rows repay.
    budget = max(tile_bytes(values) // n_components, _VALUE_BYTES * n_problems * n_columns**2)
    cuts = np.flatnonzero(np.diff(np.cumsum(row_bytes.sum(axis=0)) // budget)) + 1
    return [
        Patterns(
            start + order[:, span],
            n_columns - n_gaps[:, span],
            _groups(gaps[:, span], group[:, span].ravel(), pattern[:, span].ravel()),
        )
        for span in map(slice, [0, *cuts], [*cuts, n_rows])
    ]


def _sorted_by_pattern(gaps: np.ndarray, n_gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each problem's rows (b, n) by their number of gaps, and where a new pattern then begins."""
    bits = np.ascontiguousarray(np.packbits(gaps, axis=2))
    words = np.pad(bits, [(0, 0), (0, 0), (0, -bits.shape[2] % 8)]).view(np.uint64)
    order = np.lexsort([*np.moveaxis(words, 2, 0), n_gaps], axis=1)
    words = np.take_along_axis(words, order[:, :, None], axis=1)
    is_first = np.ones(order.shape, bool)
    is_first[:, 1:] = (words[:, 1:] != words[:, :-1]).any(axis=2)
    return order, is_first


def _groups(gaps: np.ndarray, group: np.ndarray, pattern: np.ndarray) -> list[Group]:
    """From a tile's ``gaps`` (b, n, p), and the numbers of its rows' groups and patterns."""
    found, order = [], np.argsort(group, kind="stable").astype(np.int32)
    for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        if group[rows[0]] < 0:
            continue
        is_first = np.diff(pattern[rows], prepend=-1) > 0
        problems, firsts = np.divmod(rows[is_first], gaps.shape[1])
        own = gaps[problems, firsts]
        lists_observed = 2 * int(own[0].sum()) > gaps.shape[2]
        columns = np.nonzero(own != lists_observed)[1].reshape(len(own), -1)
        columns = columns.astype(np.min_scalar_type(gaps.shape[2]))
        patterns = np.cumsum(is_first, dtype=np.int32) - 1
        found.append(Group(lists_observed, columns, problems, rows, patterns))
    return found


def _bytes_of(plan: Patterns) -> int:
    arrays = [plan.places, plan.n_observed, *(x for group in plan.groups for x in group[1:])]
    return sum(np.asarray(x).nbytes for x in arrays)

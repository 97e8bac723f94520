"""Search for cheapest partners: narrow lower bounds rule out, and float64 differences decide."""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.products import (
    ROWS_AT_ONCE,
    pack_point,
    panel_products,
    squared_gap,
)
from mvarray_backends.cpu.compiled.simd import (
    absolute,
    element,
    filled,
    lanes,
    lanes_at_most,
    load,
    lowest_bit,
)

# The rows of the kernel's tables of packed slots and of queries.
_TERM, _SHARE, _GROUP, _LIMIT = range(4)


@step
def _gap(high: np.ndarray, low: np.ndarray, a: int, b: int) -> float:
    coarse = np.float64(element(high, a)) - np.float64(element(high, b))
    return coarse + (np.float64(element(low, a)) - np.float64(element(low, b)))


@step
def _consider(cloud: Any, i: int, j: int, q: int, costs: np.ndarray, partners: np.ndarray) -> None:
    """Let slot ``j`` be the partner of slot ``i``, query ``q``, if it beats the best so far."""
    _, high, low, spreads, shares, _, keys = cloud
    if costs[q] == 0 and keys[j] > partners[q]:
        return
    n_columns = high.shape[1]
    a, b, total = i * n_columns, j * n_columns, 0.0
    for column in range(n_columns):
        gap = _gap(high, low, a + column, b + column)
        total += gap * gap
    cost = (total + (spreads[i] + spreads[j])) / (shares[i] + shares[j])
    if cost < costs[q] or (cost == costs[q] and keys[j] < partners[q]):
        costs[q], partners[q] = cost, keys[j]


@kernel
def search_directly(
    cloud: Any,
    queries: np.ndarray,
    left: int,
    right: int,
    older_only: bool,
    slack: float,
    costs: np.ndarray,
    partners: np.ndarray,
) -> None:
    coarse, _, _, spreads, shares, groups, keys = cloud
    n_columns = coarse.shape[1]
    for q in range(len(queries)):
        i = queries[q]
        # Rounding moved each coarse centre by a share of its length.
        own = spreads[i]
        for column in range(n_columns):
            own -= slack * np.float64(coarse[i, column]) ** 2
        group, share = groups[i], shares[i]
        for j in range(left, min(right, i) if older_only else right):
            if element(keys, j) >= 0 and element(groups, j) != group:
                square = squared_gap(coarse, i * n_columns, coarse, j * n_columns, n_columns)
                bound = (1 - slack) * (square + element(spreads, j) + own)
                if bound <= costs[q] * (share + element(shares, j)):
                    _consider(cloud, i, j, q, costs, partners)


@step
def _hopeful(products: Any, packed: np.ndarray, at: int, asked: np.ndarray, q: int) -> int:
    """The lanes whose lower bound does not rule them out for query ``q``."""
    n_packed, n_asked = packed.shape[1], asked.shape[1]
    term = filled(asked, element(asked, _TERM * n_asked + q))
    share = filled(asked, element(asked, _SHARE * n_asked + q))
    limit = filled(asked, element(asked, _LIMIT * n_asked + q))
    bounds = products + (load(packed, _TERM * n_packed + at) + term)
    return lanes_at_most(bounds, limit * (load(packed, _SHARE * n_packed + at) + share))


@step
def _pack(cloud: Any, start: int, stop: int, slack: float, scratch: Any) -> tuple[int, int]:
    """Pack slots in use from ``start`` on. Return how many, and the slot to go on from."""
    coarse, _, _, spreads, shares, groups, keys = cloud
    panels, packed, slots, _, zeros = scratch
    count = 0
    while start < stop and count < len(slots):
        if keys[start] >= 0:
            norm = pack_point(coarse, start * coarse.shape[1], zeros, panels, count)
            packed[_TERM, count] = (1 - slack) * (norm + spreads[start])
            packed[_SHARE, count], packed[_GROUP, count] = shares[start], groups[start]
            slots[count] = start
            count += 1
        start += 1
    for spare in range(count, count + -count % lanes(panels)):
        pack_point(zeros, 0, zeros, panels, spare)
        packed[_TERM, spare] = np.nan  # fails every comparison
        packed[_SHARE, spare] = packed[_GROUP, spare] = 1
    return count, start


@kernel
def search_by_panels(
    cloud: Any,
    queries: np.ndarray,
    left: int,
    right: int,
    older_only: bool,
    slack: float,
    costs: np.ndarray,
    partners: np.ndarray,
    scratch: Any,
) -> None:
    coarse, _, _, spreads, shares, groups, _ = cloud
    panels, packed, slots, asked, zeros = scratch
    n_columns, width, last = coarse.shape[1], lanes(coarse), len(queries) - 1
    newest = 0
    for q in range(len(queries)):
        i = queries[q]
        norm = squared_gap(coarse, i * n_columns, zeros, 0, n_columns)
        asked[_TERM, q], asked[_LIMIT, q] = (1 - slack) * (norm + spreads[i]), np.inf
        asked[_SHARE, q], asked[_GROUP, q] = shares[i], groups[i]
        newest = max(newest, i)
    right = min(right, newest) if older_only else right

    while left < right:
        count, left = _pack(cloud, left, right, slack, scratch)
        for q0 in range(0, len(queries), ROWS_AT_ONCE):
            q1, q2, q3 = min(q0 + 1, last), min(q0 + 2, last), min(q0 + 3, last)
            q4, q5 = min(q0 + 4, last), min(q0 + 5, last)
            starts = (
                queries[q0] * n_columns,
                queries[q1] * n_columns,
                queries[q2] * n_columns,
                queries[q3] * n_columns,
                queries[q4] * n_columns,
                queries[q5] * n_columns,
            )
            for at in range(0, count, width):
                s0, s1, s2, s3, s4, s5 = panel_products(coarse, starts, panels, at // width)
                hopeful = (
                    _hopeful(s0, packed, at, asked, q0),
                    _hopeful(s1, packed, at, asked, q1),
                    _hopeful(s2, packed, at, asked, q2),
                    _hopeful(s3, packed, at, asked, q3),
                    _hopeful(s4, packed, at, asked, q4),
                    _hopeful(s5, packed, at, asked, q5),
                )
                if not hopeful[0] | hopeful[1] | hopeful[2] | hopeful[3] | hopeful[4] | hopeful[5]:
                    continue
                their_groups = load(packed, _GROUP * packed.shape[1] + at)
                for q in range(q0, q5 + 1):
                    apart = absolute(their_groups - filled(asked, asked[_GROUP, q]))
                    bits = hopeful[q - q0] & lanes_at_most(filled(asked, 1), apart)
                    while bits:
                        i, j = queries[q], slots[at + lowest_bit(bits)]
                        if j < i or not older_only:
                            _consider(cloud, i, j, q, costs, partners)
                            asked[_LIMIT, q] = (1 + slack) * costs[q]
                        bits &= bits - 1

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
    lane,
    lanes,
    lanes_at_most,
    load,
    lowest_bit,
)

# The rows of the kernel's tables of queries and of slots.
_TERM, _SHARE, _GROUP, _LIMIT, _PENDING_BOUND = range(5)


@step
def _gap(high: np.ndarray, low: np.ndarray, a: int, b: int) -> float:
    coarse = np.float64(element(high, a)) - np.float64(element(high, b))
    return coarse + (np.float64(element(low, a)) - np.float64(element(low, b)))


@step
def squared_length(high: np.ndarray, low: np.ndarray, a: int, b: int, n_columns: int) -> float:
    # Four sums overlap their latencies. A few columns add up in order, as NumPy's do.
    whole = n_columns - n_columns % 4 if n_columns >= 8 else 0
    t0 = t1 = t2 = t3 = 0.0
    for column in range(0, whole, 4):
        t0 += _gap(high, low, a + column, b + column) ** 2
        t1 += _gap(high, low, a + column + 1, b + column + 1) ** 2
        t2 += _gap(high, low, a + column + 2, b + column + 2) ** 2
        t3 += _gap(high, low, a + column + 3, b + column + 3) ** 2
    total = (t0 + t1) + (t2 + t3)
    for column in range(whole, n_columns):
        total += _gap(high, low, a + column, b + column) ** 2
    return total


@step
def consider(cloud: Any, i: int, j: int, q: int, costs: np.ndarray, partners: np.ndarray) -> None:
    """Let slot ``j`` be the partner of slot ``i``, query ``q``, if it beats the best so far."""
    _, high, low, spreads, shares, _, keys = cloud
    if costs[q] == 0 and keys[j] > partners[q]:
        return
    n_columns = high.shape[1]
    total = squared_length(high, low, i * n_columns, j * n_columns, n_columns)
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
    underflow: float,
    costs: np.ndarray,
    partners: np.ndarray,
) -> None:
    coarse, _, _, spreads, shares, groups, keys = cloud
    n_columns = coarse.shape[1]
    for q in range(len(queries)):
        i = queries[q]
        # Rounding moved each coarse centre by a share of its length.
        own = spreads[i] - 2 * underflow
        for column in range(n_columns):
            own -= slack * np.float64(coarse[i, column]) ** 2
        group, share = groups[i], shares[i]
        for j in range(left, min(right, i) if older_only else right):
            if element(keys, j) >= 0 and element(groups, j) != group:
                square = squared_gap(coarse, i * n_columns, coarse, j * n_columns, n_columns)
                bound = (1 - slack) * (square + element(spreads, j) + own)
                if bound <= costs[q] * (share + element(shares, j)):
                    consider(cloud, i, j, q, costs, partners)


@step
def _hopeful(products: Any, asked: np.ndarray, at: int, term: Any, share: Any) -> int:
    """The lanes of queries whose lower bound does not rule out one slot."""
    stride = asked.shape[1]
    bounds = products + (load(asked, _TERM * stride + at) + filled(asked, term))
    both_shares = load(asked, _SHARE * stride + at) + filled(asked, share)
    return lanes_at_most(bounds, load(asked, _LIMIT * stride + at) * both_shares)


@step
def _pack_queries(
    cloud: Any, queries: np.ndarray, slack: float, underflow: float, scratch: Any
) -> None:
    coarse, _, _, spreads, shares, groups, _ = cloud
    panels, asked, pending, _, _, zeros = scratch
    for q in range(len(queries) + -len(queries) % lanes(panels)):
        i = queries[min(q, len(queries) - 1)]
        norm = pack_point(coarse, i * coarse.shape[1], zeros, panels, q)
        term = (1 - slack) * (norm + spreads[i]) - underflow
        # In the lanes beyond the last query, NaN fails every comparison.
        asked[_TERM, q] = term if q < len(queries) else np.nan
        asked[_SHARE, q], asked[_GROUP, q], asked[_LIMIT, q] = shares[i], groups[i], np.inf
        pending[q] = -1


@step
def _gather_slots(cloud: Any, start: int, stop: int, slack: float, scratch: Any) -> Any:
    """Note the next slots in use from ``start``. Return how many, and where to go on from."""
    coarse, _, _, spreads, shares, _, keys = cloud
    _, _, _, slots, offered, zeros = scratch
    count, n_columns = 0, coarse.shape[1]
    while start < stop and count < ROWS_AT_ONCE:
        if keys[start] >= 0:
            norm = squared_gap(coarse, start * n_columns, zeros, 0, n_columns)
            offered[_TERM, count] = (1 - slack) * (norm + spreads[start])
            offered[_SHARE, count], slots[count] = shares[start], start
            count += 1
        start += 1
    for spare in range(count, ROWS_AT_ONCE):
        offered[_TERM, spare], offered[_SHARE, spare], slots[spare] = np.nan, 1, 0
    return count, start


@kernel
def search_by_panels(
    cloud: Any,
    queries: np.ndarray,
    left: int,
    right: int,
    older_only: bool,
    slack: float,
    underflow: float,
    costs: np.ndarray,
    partners: np.ndarray,
    scratch: Any,
) -> None:
    """The queries are packed, and stay in cache while the slots stream past them."""
    coarse, _, _, _, _, groups, _ = cloud
    panels, asked, pending, slots, offered, _ = scratch
    p, width = coarse.shape[1], lanes(coarse)
    terms, shares = offered[_TERM], offered[_SHARE]
    widening = (1 + slack) / (1 - slack)  # turns the terms of a lower bound into an upper one's
    _pack_queries(cloud, queries, slack, underflow, scratch)
    while left < right:
        count, left = _gather_slots(cloud, left, right, slack, scratch)
        starts = slots[0] * p, slots[1] * p, slots[2] * p, slots[3] * p, slots[4] * p, slots[5] * p
        for at in range(0, len(queries), width):
            s0, s1, s2, s3, s4, s5 = panel_products(coarse, starts, panels, at // width)
            hopeful = (
                _hopeful(s0, asked, at, terms[0], shares[0]),
                _hopeful(s1, asked, at, terms[1], shares[1]),
                _hopeful(s2, asked, at, terms[2], shares[2]),
                _hopeful(s3, asked, at, terms[3], shares[3]),
                _hopeful(s4, asked, at, terms[4], shares[4]),
                _hopeful(s5, asked, at, terms[5], shares[5]),
            )
            if not hopeful[0] | hopeful[1] | hopeful[2] | hopeful[3] | hopeful[4] | hopeful[5]:
                continue
            products = (s0, s1, s2, s3, s4, s5)
            own_groups = load(asked, _GROUP * asked.shape[1] + at)
            for r in range(count):
                j = slots[r]
                apart = absolute(own_groups - filled(asked, groups[j]))
                bits = hopeful[r] & lanes_at_most(filled(asked, 1), apart)
                while bits:
                    q = at + lowest_bit(bits)
                    if j < queries[q] or not older_only:
                        product, both = lane(products[r], q - at), asked[_TERM, q] + terms[r]
                        share = asked[_SHARE, q] + shares[r]
                        upper = (product + widening * both + 3 * underflow) / share
                        limit = min(asked[_LIMIT, q], upper + underflow)
                        # Most hopefuls are soon beaten, so each waits before it is computed.
                        if pending[q] >= 0 and asked[_PENDING_BOUND, q] <= limit:
                            consider(cloud, queries[q], pending[q], q, costs, partners)
                            limit = min(limit, (1 + slack) * costs[q] + underflow)
                        pending[q], asked[_LIMIT, q] = j, limit
                        asked[_PENDING_BOUND, q] = (product + both) / share
                    bits &= bits - 1
    for q in range(len(queries)):
        if pending[q] >= 0:
            consider(cloud, queries[q], pending[q], q, costs, partners)

"""Runs of merges, in the portable order and with the portable arithmetic.

One kernel serves every kind of run, on a matrix or on centres, so that it is compiled once. Each
kind names the clusters whose turn it is. Such a cluster merges with its partner if its search is
current, and otherwise searches.
"""

from typing import Any

import numpy as np

from mvarray_backends.cpu.compiled.agglomeration import least_in_row, merged_row
from mvarray_backends.cpu.compiled.jit import kernel, step
from mvarray_backends.cpu.compiled.partners import squared_length
from mvarray_backends.cpu.compiled.simd import (
    element,
    filled,
    fma,
    lanes_at_most,
    load,
    lowest_bit,
    min_of,
    minimum,
    store,
    where_less,
)
from mvarray_backends.cpu.run_layout import (
    CAPACITY,
    CHAIN_LENGTH,
    CHAIN_RUN,
    CLOSEST_RUN,
    COUNT,
    CREDIT,
    KIND,
    MERGES_LEFT,
    METHOD,
    N_PAIRS,
    N_USED,
    PAIR_WORK,
    PANEL_SLOTS,
    SHARE,
    SLOT,
)
from mvarray_backends.portable.agglomeration import METHODS
from mvarray_backends.portable.merging import (
    CHAIN,
    CHANGED_AT,
    COST,
    FREE_SEARCHES,
    FREE_SEARCHES_PER_PAIR,
    FREE_WORK,
    HEIGHT,
    HIGHER,
    IS_ACTIVE,
    LEAST_PAIRS_IN_ROUND,
    LOWER,
    MERGE_COST,
    PARTNER,
    SEARCHED_AT,
    SEARCHES_PER_MERGE,
)

_WARD, _MEDIAN = METHODS.index("ward"), METHODS.index("median")
# Rounding to float32 changes a distance d by an e below 2⁻²² of the query's length, besides a share
# of d. And (d − e)² ≥ (1 − t) d² − e² / t for any t, here 2⁻⁹.
_SHRINK, _BLUR, _UNDERFLOW = 1 - 2.0**-8, 2.0**-35, 1e-30
_COLUMNS_AT_ONCE = 32  # writing one column of a matrix would miss the cache at every entry
_TINY, _LARGEST = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)


@step
def _is_current(links: np.ndarray, label: int) -> Any:
    line, partner = links.shape[1], element(links, PARTNER * links.shape[1] + label)
    searched_at, changes = element(links, SEARCHED_AT * line + label), CHANGED_AT * line
    return searched_at >= max(element(links, changes + label), element(links, changes + partner))


@step
def _turns_in_round(links: np.ndarray, counts: np.ndarray, turns: np.ndarray) -> int:
    """All that are outdated, or if none is, the lower of each reciprocal pair."""
    count, n_outdated, n_pairs = counts[COUNT], 0, 0
    for label in range(links.shape[1]):
        turns[n_outdated] = label
        n_outdated += links[IS_ACTIVE, label] & (not _is_current(links, label))
    n_free = max(FREE_SEARCHES, FREE_WORK // (count * counts[PAIR_WORK]))
    if n_outdated > FREE_SEARCHES_PER_PAIR * counts[N_PAIRS] + n_free:
        return 0
    if n_outdated <= counts[CREDIT] - SEARCHES_PER_MERGE * count:
        counts[CREDIT] -= n_outdated
        if n_outdated:
            return n_outdated
        for label in range(links.shape[1]):
            turns[n_pairs], other = label, links[PARTNER, label]
            n_pairs += links[IS_ACTIVE, label] & (label < other) & (links[PARTNER, other] == label)
    counts[N_PAIRS] = n_pairs
    if n_pairs < LEAST_PAIRS_IN_ROUND:
        counts[MERGES_LEFT] = n_pairs
    return n_pairs


@step
def _turn_on_chain(links: np.ndarray, counts: np.ndarray) -> Any:
    chain, length = links[CHAIN], counts[CHAIN_LENGTH]
    if length == 0:
        chain[0], length = 0, 1
    last = chain[length - 1]
    while _is_current(links, last):
        partner, place = links[PARTNER, last], length - 2
        while place >= 0 and chain[place] != partner:
            place -= 1
        if place >= 0:
            length -= 2
            # After a rounded tie, the link before is not the partner that was found.
            links[PARTNER, last], links[SEARCHED_AT, last] = chain[length], len(chain)
            break
        chain[length], length, last = partner, length + 1, partner
    counts[CHAIN_LENGTH] = length
    return last


@step
def _requeue(links: np.ndarray, costs: np.ndarray, queue: np.ndarray, label: int) -> None:
    """The queue is a tournament: node i holds the winner of nodes 2i and 2i + 1."""
    if not links[IS_ACTIVE, label]:
        costs[label] = np.inf
    elif links[CHANGED_AT, label] > links[SEARCHED_AT, label]:
        costs[label] = -np.inf
    n = len(costs)
    node = n + label
    queue[node] = label
    while node > 1:
        rival = element(queue, node ^ 1)
        wins = element(costs, rival) < element(costs, label)
        if element(costs, rival) == element(costs, label):
            theirs, ours = element(links, PARTNER * n + rival), element(links, PARTNER * n + label)
            pair = min(label, ours) * n + max(label, ours)
            wins = min(rival, theirs) * n + max(rival, theirs) < pair
        node, label = node >> 1, rival if wins else label
        queue[np.uintp(node)] = label


@step
def _nearest_center(centers: Any, labels: np.ndarray, own: int, stop: int) -> Any:
    """Lower bounds from the panels rule out, and float64 differences decide."""
    panels, bounds, high, low, shares, _, scale, _ = centers
    p, size = high.shape[1], panels.shape[1] * PANEL_SLOTS
    at, blur = own // PANEL_SLOTS * size + own % PANEL_SLOTS, _UNDERFLOW
    for column in range(p):
        blur += _BLUR * element(panels, at + column * PANEL_SLOTS) ** 2
    share, itself = filled(panels, shares[own]), filled(panels, own)
    leasts = barred = filled(panels, np.inf)
    for start in range(0, stop, PANEL_SLOTS):
        first, totals = start * panels.shape[1], filled(panels, -blur)
        for line in range(0, p * PANEL_SLOTS, PANEL_SLOTS):
            gaps = load(panels, first + line) - filled(panels, element(panels, at + line))
            totals = fma(gaps, gaps, totals)
        totals /= share + load(panels, first + size + SHARE * PANEL_SLOTS)
        slots = load(panels, first + size + SLOT * PANEL_SLOTS)
        later = where_less(itself, slots, totals, barred)
        totals = where_less(slots, itself, totals, later)
        totals = where_less(slots, filled(panels, stop), totals, barred)
        store(bounds, start, totals)
        leasts = minimum(totals, leasts)
    # The slot of the least bound gives the limit, whatever the order of the slots.
    best, partner, limit, start = np.inf, 0, min(min_of(leasts), _LARGEST), 0
    while start < stop:
        bits = lanes_at_most(load(bounds, start), filled(bounds, limit))
        is_first = bits != 0 and best == np.inf
        while bits:
            slot, bits = start + lowest_bit(bits), bits & (bits - 1)
            cost = squared_length(high, low, own * p, slot * p, p) / (shares[own] + shares[slot])
            if cost < best or (cost == best and labels[slot] < partner):
                best, partner = cost, labels[slot]
            bounds[slot], limit = np.inf, min(best * scale * scale / _SHRINK + _TINY, _LARGEST)
        start = 0 if is_first else start + PANEL_SLOTS
    return best, partner


@step
def _place_center(centers: Any, slot: int) -> None:
    panels, _, high, low, shares, origin, scale, _ = centers
    panel, lane = panels[slot // PANEL_SLOTS], slot % PANEL_SLOTS
    for j in range(len(origin)):
        panel[j, lane] = ((high[slot, j] - origin[j]) + low[slot, j]) * scale
    panel[SHARE, lane], panel[SLOT, lane] = shares[slot], slot


@step
def _unite_centers(centers: Any, method: int, sizes: np.ndarray, a: int, b: int, new: int) -> None:
    panels, _, high, low, shares, origin, _, is_float32 = centers
    fraction = 0.5 if method == _MEDIAN else sizes[b] / sizes[new]
    shares[new] = 0.5 / sizes[new] if method == _WARD else shares[a]
    for j in range(len(origin)):
        start, rest = high[a, j], low[a, j]
        shift = rest + fraction * ((high[b, j] - start) + (low[b, j] - rest))
        high[new, j] = rounded = np.float32(start + shift) if is_float32 else start + shift
        error = (start - rounded) + shift
        low[new, j] = np.float32(error) if is_float32 else error
    for slot in (a, b):
        panels[slot // PANEL_SLOTS, SLOT, slot % PANEL_SLOTS] = np.inf
    _place_center(centers, new)


@step
def _compact(
    counts: np.ndarray, clusters: Any, kept: np.ndarray, matrix: Any, centers: Any
) -> None:
    labels, sizes, slots = clusters
    costs, keys = matrix
    count = 0
    _, _, high, low, shares, _, _, _ = centers
    for old in range(counts[N_USED]):
        label = labels[old]
        if label >= 0:
            labels[count], sizes[count], slots[label], kept[count] = label, sizes[old], count, old
            count += 1
    for new in range(count):
        old = kept[new]
        if len(keys):
            keys[new], line = keys[old], costs[new]
            for j in range(count):
                line[j] = element(costs, old * costs.shape[1] + element(kept, j))
        else:
            shares[new] = shares[old]
            for j in range(high.shape[1]):
                high[new, j], low[new, j] = high[old, j], low[old, j]
            _place_center(centers, new)
    counts[N_USED] = count
    if len(keys):
        counts[CAPACITY] = min(counts[CAPACITY], count + count // 2 + 16)


@step
def _mirror(costs: np.ndarray, row: int, n_mirrored: int, n_used: int) -> None:
    """Complete ``row``. From the slot ``n_mirrored`` on, unions have only their own rows."""
    for j in range(max(row + 1, n_mirrored), n_used):
        costs[np.uintp(row), np.uintp(j)] = element(costs, j * costs.shape[1] + row)


@step
def _mirror_all(matrix: Any, n_mirrored: int, n_used: int) -> None:
    costs, keys = matrix
    for row in range(min(n_used, len(keys))):
        if keys[row] < np.inf:
            _mirror(costs, row, n_mirrored, n_used)


@step
def _unite_costs(matrix: Any, method: int, sizes: np.ndarray, a: int, b: int, new: int) -> None:
    costs, keys = matrix
    out = costs[new, :new]
    merged_row(method, costs[a], costs[b], costs[a, b], sizes[a], sizes[b], sizes, out)
    costs[new, new], keys[new] = 0, min(keys[a], keys[b])
    keys[a] = keys[b] = np.inf


@kernel
def run(
    links: np.ndarray,
    values: np.ndarray,
    counts: np.ndarray,
    clusters: Any,
    scratch: np.ndarray,
    matrix: Any,
    centers: Any,
) -> None:
    """Make the merges that are left, unless a round has to choose whom to search for."""
    (labels, sizes, slots), (costs, keys), n = clusters, matrix, links.shape[1]
    turns, kept, queue = scratch[: n + 1], scratch[n + 1 : 2 * n + 1], scratch[2 * n + 1 :]
    kind, method, n_turns, n_mirrored = counts[KIND], counts[METHOD], 0, counts[N_USED]
    for label in range(n if kind == CLOSEST_RUN else 0):
        turns[label], n_turns = label, n
    while counts[MERGES_LEFT]:
        if kind == CLOSEST_RUN:
            for turn in range(n_turns):
                _requeue(links, values[COST], queue, turns[turn])
            turns[0], turns[1] = queue[1], links[PARTNER, queue[1]]
            n_turns = 2 if _is_current(links, queue[1]) else 1
        elif kind == CHAIN_RUN:
            turns[0], n_turns = _turn_on_chain(links, counts), 1
        else:
            n_turns = _turns_in_round(links, counts, turns)
        if n_turns == 0:
            break
        # The second of the closest pair is only there to be queued again.
        for turn in range(1 if kind == CLOSEST_RUN else n_turns):
            label, count = turns[turn], counts[COUNT]
            if not _is_current(links, label):
                stop = slots[label] if kind == CLOSEST_RUN else counts[N_USED]
                if len(keys):
                    _mirror(costs, slots[label], n_mirrored, stop)
                    cost, key = least_in_row(costs, keys, slots[label], stop)
                    partner = int(key) if key < np.inf else 0
                else:
                    cost, partner = _nearest_center(centers, labels, slots[label], stop)
                values[COST, label], links[PARTNER, label] = cost, partner
                links[SEARCHED_AT, label] = n - count
                continue

            is_sparse = len(keys) == 0 and counts[N_USED] > count + count // 4 + PANEL_SLOTS
            is_full = is_sparse or counts[N_USED] == counts[CAPACITY]
            if is_full or counts[N_USED] == n_mirrored + _COLUMNS_AT_ONCE:
                _mirror_all(matrix, n_mirrored, counts[N_USED])
                if is_full:
                    _compact(counts, clusters, kept, matrix, centers)
                n_mirrored = counts[N_USED]
            partner, height, new = links[PARTNER, label], values[COST, label], counts[N_USED]
            lower, higher = min(label, partner), max(label, partner)
            a, b = slots[lower], slots[higher]
            a, b = (b, a) if sizes[b] > sizes[a] else (a, b)
            labels[a] = labels[b] = -1
            labels[new], sizes[new], slots[lower] = lower, sizes[a] + sizes[b], new
            if len(keys):
                for slot in (a, b):
                    _mirror(costs, slot, n_mirrored, new)
                _unite_costs(matrix, method, sizes, a, b, new)
            else:
                _unite_centers(centers, method, sizes, a, b, new)
            if kind != CLOSEST_RUN:
                height = max(height, max(values[HEIGHT, lower], values[HEIGHT, higher]))
            time, links[IS_ACTIVE, higher] = n - count, 0
            links[LOWER, time], links[HIGHER, time] = lower, higher
            values[MERGE_COST, time] = values[HEIGHT, lower] = height
            links[CHANGED_AT, lower] = links[CHANGED_AT, higher] = time + 1
            links[SEARCHED_AT, lower] = -1
            counts[N_USED], counts[COUNT] = new + 1, count - 1
            counts[MERGES_LEFT] -= 1
    _mirror_all(matrix, n_mirrored, counts[N_USED])

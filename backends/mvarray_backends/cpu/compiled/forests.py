"""Unite the components of a spanning forest, and number the merges of a tree."""

import numpy as np

from mvarray_backends.cpu.compiled.jit import kernel, step

# The lines of a table by component.
_NUMBER, _PAIR, _AHEAD = range(3)
_UNSEEN, _ON_THE_WAY = -1, -2


@kernel
def connect(
    components: np.ndarray,
    searching: np.ndarray,
    partners: np.ndarray,
    costs: np.ndarray,
    ends: np.ndarray,
    lengths: np.ndarray,
    table: np.ndarray,
) -> int:
    """Put the needed edges first in ``ends`` and ``lengths``, and return how many they are."""
    n, count = len(components), len(lengths)
    numbers, pairs, ahead = table[_NUMBER], table[_PAIR], table[_AHEAD]
    for own in range(count):
        numbers[own], pairs[own], ahead[own], lengths[own] = _UNSEEN, n * n, own, np.inf
    for row in range(n):
        own, partner, cost = components[row], partners[row], costs[row]
        if searching[row] and cost <= lengths[own] and components[partner] != own:
            pair = min(row, partner) * n + max(row, partner)
            if cost < lengths[own] or pair < pairs[own]:
                pairs[own], ahead[own], lengths[own] = pair, components[partner], cost
    n_unions = 0
    for first in range(count):
        end = first
        while numbers[end] == _UNSEEN:
            numbers[end], end = _ON_THE_WAY, ahead[end]
        number = numbers[end]
        if number == _ON_THE_WAY:  # a new cycle, which loses its last edge
            last, own = end, ahead[end]
            while own != end:
                if (lengths[own], pairs[own]) > (lengths[last], pairs[last]):
                    last = own
                own = ahead[own]
            pairs[last], number, n_unions = -1, n_unions, n_unions + 1
        end = first
        while numbers[end] == _ON_THE_WAY:
            numbers[end], end = number, ahead[end]
    n_edges = 0
    for own in range(count):
        if pairs[own] >= 0:
            ends[0, n_edges], ends[1, n_edges] = pairs[own] // n, pairs[own] % n
            lengths[n_edges], n_edges = lengths[own], n_edges + 1
    return n_edges


@kernel
def plan(
    old_components: np.ndarray,
    table: np.ndarray,
    partners: np.ndarray,
    costs: np.ndarray,
    copies: np.ndarray,
    components: np.ndarray,
    ceilings: np.ndarray,
    searching: np.ndarray,
    queries: np.ndarray,
) -> int:
    """Fill the last four arrays for the next round, and return the number of queries."""
    sizes, largest, n_queries = table[_AHEAD], 0, 0
    for own in range(len(ceilings)):
        sizes[own], ceilings[own] = 0, np.inf
    for row in range(len(components)):
        components[row] = table[_NUMBER, old_components[row]]
        sizes[components[row]] += 1
    for own in range(len(ceilings)):
        largest = own if sizes[own] > sizes[largest] else largest
    for row in range(len(components)):
        own, reached = components[row], components[partners[row]]
        cost = costs[row] if own != reached else np.inf
        ceilings[own] = min(ceilings[own], cost)
        ceilings[reached] = min(ceilings[reached], cost)
    for row in range(len(components)):
        own, queries[n_queries] = components[row], row
        searching[row] = (own != largest) & ~copies[row]
        is_outdated = components[partners[row]] == own
        n_queries += searching[row] & is_outdated & (costs[row] <= ceilings[own])
    return n_queries


@step
def root_of(parents: np.ndarray, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def number_merges(Z: np.ndarray, parents: np.ndarray) -> None:
    """Replace the rows that ``Z`` names by their clusters. Each node starts as its own parent."""
    n = len(Z) + 1
    for merge in range(n - 1):
        a, b = root_of(parents, int(Z[merge, 0])), root_of(parents, int(Z[merge, 1]))
        parents[a] = parents[b] = n + merge
        Z[merge, 0], Z[merge, 1] = min(a, b), max(a, b)
        Z[merge, 3] = (Z[a - n, 3] if a >= n else 1) + (Z[b - n, 3] if b >= n else 1)

"""The host's bookkeeping of trees: uniting components, and numbering merges."""

from typing import NamedTuple, TypeAlias

import numpy as np

from mvarray_backends.dispatch import primitive

Edges: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The lower rows, the higher rows and the costs."""


class Round(NamedTuple):
    """What one of Borůvka's rounds leaves for the next."""

    components: np.ndarray
    """(n,): they count from 0, in the order of their first rows."""
    ceilings: np.ndarray
    """By component: the least cost of a known edge that leaves it."""
    searching: np.ndarray
    """(n,): the rows at which an edge may start."""
    queries: np.ndarray
    """Those of them that need a new partner first."""


def merge_order(lower: np.ndarray, higher: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """By cost, then by the lower row, and then by the higher."""
    order = costs.argsort()
    ascending = costs[order]
    if not np.count_nonzero(ascending[1:] == ascending[:-1]):
        return order
    by_rows = np.argsort(lower * (higher.max() + 1) + higher)
    return by_rows[np.argsort(costs[by_rows], kind="stable")]


@primitive
def unite_components(
    partners: np.ndarray, costs: np.ndarray, copies: np.ndarray, last: Round
) -> tuple[Edges, Round]:
    """Join each component along the shortest edge that starts in it. Give the new edges.

    Each row has one of the ``partners`` (n,). If that is in its own component, its one of the
    ``costs`` (n,) is a lower bound. No edge will start at a row of the mask ``copies`` (n,).
    """
    components, count = last.components, len(last.ceilings)
    starts = np.flatnonzero(last.searching & (components[partners] != components))
    shortest = _shortest_edges(count, components, starts, partners[starts], costs[starts])
    unions, is_needed = _connect(components, shortest)
    lower, higher, lengths = (column[is_needed] for column in shortest)
    components = unions[components]

    # The largest component is the costliest to search, and the others will reach it.
    searching = (components != np.argmax(np.bincount(components))) & ~copies
    reached = components[partners]
    outdated = reached == components
    ceilings, current = np.full(count - len(lengths), np.inf), np.flatnonzero(~outdated)
    for ends in (components, reached):
        np.minimum.at(ceilings, ends[current], costs[current])
    queries = np.flatnonzero(searching & outdated & (costs <= ceilings[components]))
    return (lower, higher, lengths), Round(components, ceilings, searching, queries)


def _shortest_edges(
    count: int, components: np.ndarray, starts: np.ndarray, ends: np.ndarray, costs: np.ndarray
) -> Edges:
    """By the tie rule, the first edge to start in each component, or else one of a single row."""
    n, owners = len(components), components[starts]
    least, pairs = np.full(count, np.inf), np.full(count, n * n - 1)
    np.minimum.at(least, owners, costs)
    tied = np.flatnonzero(costs == least[owners])
    starts, ends = starts[tied], ends[tied]
    np.minimum.at(pairs, owners[tied], np.minimum(starts, ends) * n + np.maximum(starts, ends))
    return *np.divmod(pairs, n), least


def _connect(components: np.ndarray, shortest: Edges) -> tuple[np.ndarray, np.ndarray]:
    """For each component: its new number, and whether its edge is needed.

    The edges of a union lead into one cycle, which loses its last edge. It has more than two only
    if the rounding of a cost depends on the end from which it was measured.
    """
    lower, higher, _ = shortest
    count = len(lower)
    own, ranks = np.arange(count), np.empty(count, np.intp)
    ranks[merge_order(*shortest)] = own
    others = components[lower] + components[higher] - own
    ahead, last_on_the_way = np.where(lower < higher, others, own), ranks
    for _ in range(count.bit_length()):
        last_on_the_way = np.maximum(last_on_the_way, last_on_the_way[ahead])
        ahead = ahead[ahead]
    cycles, first_members = last_on_the_way[ahead], np.full(count, count)
    np.minimum.at(first_members, cycles, own)
    firsts = first_members[cycles]
    return np.cumsum(firsts == own)[firsts] - 1, ranks != cycles


def roots(parents: np.ndarray) -> np.ndarray:
    """The root of every node of a forest, in steps that double."""
    while ((grandparents := parents[parents]) != parents).any():
        parents = grandparents
    return parents


@primitive
def number_merges(lower: np.ndarray, higher: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """SciPy's matrix (n − 1, 4) of merges in their order, which name a row of either cluster."""
    n = len(costs) + 1
    parents = _parents(lower, higher)[:-1] - n
    children, nodes = np.full((2, n - 1), [[2 * n], [0]]), np.arange(2 * n - 2)
    np.minimum.at(children[0], parents, nodes)
    np.maximum.at(children[1], parents, nodes)
    # Sizes go up the tree in steps that double, and end in a spare entry above the root.
    sizes = np.bincount(parents[:n], minlength=n).astype(np.float64)
    above = np.append(parents[n:], [n - 1, n - 1])[:n]
    while above.min() < n - 1:
        sizes += np.bincount(above, sizes, n)
        above = above[above]
    return np.stack([*children, costs, sizes[:-1]], axis=1, dtype=np.float64)


def _parents(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The parent (2n − 1,) of each row and merge, if rows ``a`` and ``b`` merge in that order.

    The rows' first merges make groups, each of which starts as a pair and grows by single rows.
    The other merges join those groups, at most n / 2, whose tree is found in the same way.
    """
    n = len(a) + 1
    if n <= 2:
        return np.full(2 * n - 1, 2 * n - 2)
    rows, times, firsts = np.arange(n), np.arange(n - 1), np.full(n, n)
    for ends in (a, b):
        np.minimum.at(firsts, ends, times)
    others = (a + b)[firsts] - rows
    is_founder = (firsts[others] == firsts) & (rows < others)
    groups = np.cumsum(is_founder)[roots(np.where(is_founder, rows, others))] - 1
    a, b = groups[a], groups[b]
    (within,), (between,) = np.nonzero(a == b), np.nonzero(a != b)
    upper_parents = _parents(a[between], b[between])
    births = np.concatenate([firsts[is_founder], between])

    # Each node of the groups' tree becomes a chain: its own merge, then those that add single rows.
    chains = np.empty(n - 1, np.intp)
    chains[within] = _ancestors_at(within, a[within], upper_parents, births)
    chains[between] = np.arange(len(between) + 1, len(births))
    order, parents = np.argsort(chains * n + times), np.empty(n - 1, np.intp)
    parents[order[:-1]] = order[1:]
    parents[order[np.cumsum(np.bincount(chains)) - 1]] = births[upper_parents]
    parents[-1] = n - 2
    return np.concatenate([firsts, parents]) + n


def _ancestors_at(
    times: np.ndarray, nodes: np.ndarray, parents: np.ndarray, births: np.ndarray
) -> np.ndarray:
    """The last node born before each of ``times``, on the way from ``nodes`` to the root."""
    jumps = [parents]
    while jumps[-1].min() < len(parents) - 1:
        jumps.append(jumps[-1][jumps[-1]])
    for jump in reversed(jumps):
        higher = jump[nodes]
        nodes = np.where(births[higher] < times, higher, nodes)
    return nodes

"""Runs of merges in which each step waits for the last, and is too small to repay an array call.

The tables are on the host, whatever device holds the clusters, so each run takes the graph's
``links`` first. An override makes the same merges in the same order: the last bit of a cost, and
with it how later ties fall, depends on that order.
"""

import heapq
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from mvarray_backends.arrays import Array
from mvarray_backends.dispatch import primitive

# The lines of a graph's ``links`` and ``values``. From LOWER and MERGE_COST on, not by label.
PARTNER, SEARCHED_AT, CHANGED_AT, IS_ACTIVE, LOWER, HIGHER, CHAIN = range(7)
COST, HEIGHT, MERGE_COST = range(3)

# Around a hub, one merge makes most clusters search again. Rounds may spend only this many searches
# for each merge. Beyond that a nearest-neighbour chain, which needs at most three, takes over.
SEARCHES_PER_MERGE = 6
LEAST_PAIRS_IN_ROUND = 4
# When more clusters than this need a search, only those that could merge soon get one.
FREE_SEARCHES_PER_PAIR, FREE_SEARCHES = 4, 64
_SOON_SHARE, _SOON_PER_PAIR = 1 / 32, 12
_REACH_OF_RECOLLECTION = 4  # which makes a needless search cheap, and so repays larger rounds
# That saves about a third of the searches, and can triple the rounds. So any searches are free
# that take no more multiplications than this, for which a few rounds' overheads would pay.
FREE_WORK, _FREE_WORK_ON_ACCELERATOR = 2**24, 2**31


class Clusters(Protocol):
    """Clusters that are known by labels, and are each kept in a slot."""

    method: str
    on_accelerator: bool
    pair_work: int
    count: int
    n_used: int
    capacity: int
    labels: np.ndarray
    sizes: np.ndarray
    slots: np.ndarray

    def nearest(
        self, labels: np.ndarray | slice, *, older_only: bool = False
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def merge(self, lower: np.ndarray, higher: np.ndarray) -> None: ...

    def merge_one(self, lower: int, higher: int) -> None: ...

    def store(self) -> "MatrixStore | CenterStore | None": ...


class MatrixStore(NamedTuple):
    """As ``least_costs`` takes them."""

    costs: Array
    keys: np.ndarray


class CenterStore(NamedTuple):
    """As ``cheapest_partners`` takes them, with no spreads, and the origin of ``coarse``."""

    coarse: Array
    fine: Array
    origin: Array
    shares: np.ndarray


Nearest: TypeAlias = Callable[["NeighborGraph", np.ndarray | slice], tuple[np.ndarray, np.ndarray]]
"""``nearest(graph, labels)`` gives the result of ``graph.clusters.nearest(labels)``."""


class NeighborGraph:
    """Each cluster's last known nearest neighbour, by label, and the merges so far."""

    def __init__(self, clusters: Clusters) -> None:
        self.clusters, self.n_leaves = clusters, clusters.count
        self.links = links = np.zeros((CHAIN + 1, self.n_leaves), np.intp)
        self.values = values = np.zeros((MERGE_COST + 1, self.n_leaves))
        self.partner, self.cost, self._height = links[PARTNER], values[COST], values[HEIGHT]
        # Times count merges. A search stays current until the cluster or its partner changes.
        self.searched_at, self.changed_at = links[SEARCHED_AT], links[CHANGED_AT]
        self.is_active = links[IS_ACTIVE]
        self.searched_at[:], self.is_active[:] = -1, True
        self.merges = links[LOWER, :-1], links[HIGHER, :-1], values[MERGE_COST, :-1]
        self.chain_length = 0
        self.n_pairs = 0
        """Of the last round."""
        self.credit = 0
        """The searches that rounds may yet spend, with those of all the merges to come."""
        self.recollect = recollecting_search(links, clusters)

    @property
    def time(self) -> int:
        return self.n_leaves - self.clusters.count

    def is_current(self, labels: np.ndarray) -> np.ndarray:
        last_change = np.maximum(self.changed_at[labels], self.changed_at[self.partner[labels]])
        return self.searched_at[labels] >= last_change

    def trim_chain(self) -> None:
        """Keep the last chain up to the first link that rounds have broken since."""
        if self.chain_length:
            chain = self.links[CHAIN, : self.chain_length]
            intact = self.is_active[chain] != 0
            intact[1:] &= (self.partner[chain[:-1]] == chain[1:]) & self.is_current(chain[:-1])
            self.chain_length = len(chain) if intact.all() else int(intact.argmin())

    def search(self, labels: np.ndarray | slice, *, older_only: bool = False) -> None:
        if self.recollect is None or older_only:
            found = self.clusters.nearest(labels, older_only=older_only)
        else:
            found = self.recollect(self, labels)
        self.cost[labels], self.partner[labels] = found
        self.searched_at[labels] = self.time

    def merge(self, lower: np.ndarray, higher: np.ndarray, costs: np.ndarray) -> None:
        done = slice(self.time, self.time + len(lower))
        self.clusters.merge(lower, higher)
        # Rounding must not put a cluster below its own parts.
        heights = np.maximum(costs, np.maximum(self._height[lower], self._height[higher]))
        for record, values in zip(self.merges, (lower, higher, heights), strict=True):
            record[done] = values
        self.changed_at[lower] = self.changed_at[higher] = done.stop
        self._height[lower], self.is_active[higher] = heights, False

    def merge_one(self, lower: int, higher: int, cost: float, *, may_invert: bool = False) -> None:
        """``merge`` in scalars, since a run makes thousands of them."""
        time, (lowers, highers, heights) = self.time, self.merges
        self.clusters.merge_one(lower, higher)
        height = cost if may_invert else max(cost, self._height[lower], self._height[higher])
        lowers[time], highers[time] = lower, higher
        heights[time] = self._height[lower] = height
        self.changed_at[lower] = self.changed_at[higher] = time + 1
        self.is_active[higher] = False


@primitive
def searches_centers_quickly(rows: Array, item_bytes: int) -> bool:
    """Whether kernels search ``rows`` (n, p), as floats of that size, faster than their matrix."""
    return False


@primitive
def recollecting_search(links: np.ndarray, clusters: Clusters) -> Nearest | None:
    """A search that draws on its earlier ones, if that is quicker. No cluster has merged yet."""
    return None


@primitive
def merge_in_rounds(links: np.ndarray, graph: NeighborGraph) -> None:
    """Make rounds until one is poor, or one cluster is left."""
    while make_round(graph):
        pass


def make_round(graph: NeighborGraph) -> bool:
    """Merge the pairs that are each other's nearest. Return whether another round should follow."""
    count, on_accelerator = graph.clusters.count, graph.clusters.on_accelerator
    free_work = _FREE_WORK_ON_ACCELERATOR if on_accelerator else FREE_WORK
    n_free = max(FREE_SEARCHES, free_work // (count * graph.clusters.pair_work))
    labels = graph.is_active.nonzero()[0]
    queries = _worth_searching(graph, labels, n_free)
    charge = max(0, len(queries) - n_free) if on_accelerator else len(queries)
    if charge <= graph.credit - SEARCHES_PER_MERGE * count:
        graph.credit -= charge
        if len(queries):
            graph.search(queries)
        partners = graph.partner[labels]
        lower = labels[(labels < partners) & (graph.partner[partners] == labels)]
        lower = lower[graph.is_current(lower) & graph.is_current(graph.partner[lower])]
        graph.merge(lower, graph.partner[lower], graph.cost[lower])
    graph.n_pairs = count - graph.clusters.count
    # A chain waits for a GPU at every link, so there a round of one pair is still no worse.
    least_pairs = 1 if on_accelerator else LEAST_PAIRS_IN_ROUND
    return graph.n_pairs >= least_pairs and graph.clusters.count > 1


def _worth_searching(graph: NeighborGraph, labels: np.ndarray, n_free: int) -> np.ndarray:
    """The outdated ones of all the ``labels``, or if they are many the cheapest."""
    outdated = labels[~graph.is_current(labels)]
    if len(outdated) <= FREE_SEARCHES_PER_PAIR * graph.n_pairs + n_free:
        return outdated
    # The cost to a lost partner is a lower bound of the next.
    soon = min(int(len(labels) * _SOON_SHARE), _SOON_PER_PAIR * graph.n_pairs)
    rank = max(n_free, soon if graph.recollect is None else _REACH_OF_RECOLLECTION * soon)
    return outdated[graph.cost[outdated] <= np.partition(graph.cost[labels], rank)[rank]]


@primitive
def follow_chain(links: np.ndarray, graph: NeighborGraph, n_merges: int) -> None:
    """Make ``n_merges``, each by walking from neighbour to neighbour until one points back."""

    def partner_of(label: int) -> int:
        last_change = max(graph.changed_at[label], graph.changed_at[graph.partner[label]])
        if graph.searched_at[label] < last_change:
            graph.search(slice(label, label + 1))
        return int(graph.partner[label])

    chain = links[CHAIN, : graph.chain_length].tolist()
    on_chain = set(chain)
    for _ in range(n_merges):
        if not chain:
            chain.append(0)  # the cluster of row 0 always has this label
            on_chain.add(0)
        # Any earlier link but the last can only be reached through a rounded tie.
        while (partner := partner_of(chain[-1])) not in on_chain:
            chain.append(partner)
            on_chain.add(partner)
        pair = chain.pop(), chain.pop()
        on_chain.difference_update(pair)
        graph.merge_one(min(pair), max(pair), graph.cost[pair[0]])
    graph.chain_length, links[CHAIN, : len(chain)] = len(chain), chain


@primitive
def take_closest_pairs(links: np.ndarray, graph: NeighborGraph, n_merges: int) -> None:
    """Make ``n_merges``, each of the closest pair. The graph holds searches of older clusters."""
    searched_at, changed_at = graph.searched_at, graph.changed_at
    # Cost, the two labels in order, the one that searched, and the number of merges made by then.
    queue: list[tuple[float, int, int, int, int]] = []

    def enqueue(labels: np.ndarray) -> None:
        found = (line[labels].tolist() for line in (graph.cost, graph.partner, searched_at))
        for label, cost, partner, time in zip(labels.tolist(), *found, strict=True):
            if cost < np.inf:
                heapq.heappush(queue, (cost, min(label, partner), max(label, partner), label, time))

    def head_is_outdated() -> bool:
        return bool(queue) and max(changed_at[queue[0][1]], changed_at[queue[0][2]]) > queue[0][4]

    active = graph.is_active.nonzero()[0]
    is_new = changed_at[active] > searched_at[active]
    enqueue(active[~is_new])
    to_search = active[is_new].tolist()
    for _ in range(n_merges):
        # Batches that double save calls, yet search at most twice as often as is needed.
        batch = 2
        while to_search or head_is_outdated():
            while len(to_search) < batch and head_is_outdated():
                owner, time = heapq.heappop(queue)[3:]
                if changed_at[owner] <= time:
                    to_search.append(owner)
            if to_search:
                graph.search(labels := np.array(to_search), older_only=True)
                enqueue(labels)
            to_search, batch = [], 2 * batch
        cost, lower, higher = heapq.heappop(queue)[:3]
        graph.merge_one(lower, higher, cost, may_invert=True)
        to_search = [lower]

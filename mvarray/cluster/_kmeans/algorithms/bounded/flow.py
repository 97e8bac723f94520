"""The cheapest labels on the rows' lists that meet the bounds: a primal-dual method with scaling.

Each row sits within ``slack`` of its cheapest choice at the prices, and each cluster has a quota
that its price allows. Rows pass from clusters above their quotas to those below, along chains of
moves that keep this true. When no chain is left, the prices change by just enough to open more.
The nodes of the graphs are the k clusters, and a pool through which they trade quota.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, maximum_flow

from mvarray.cluster._kmeans.algorithms.bounded.candidates import Candidates, at_places, row_minima
from mvarray.cluster._kmeans.algorithms.bounded.sizes import Sizes
from mvarray_backends import settings

_SPARE_ROWS_PER_CLUSTER = 16
_BYTES_PER_ENTRY = 64
_ROUGH_ROUNDS, _EXACT_ROUNDS = 2, 32
_PHASES_PER_WIDENING = 3
_NARROWING = 8
_ROUNDING = 16 * float(np.finfo(np.float64).eps)


def improve_labels(
    candidates: Candidates, labels: np.ndarray, prices: np.ndarray, sizes: Sizes, *, exactly: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Better labels (n,), and their prices (k,). Those given are listed and meet the bounds.

    A round reassigns only the rows that are most ready to move. It starts from labels that meet
    the bounds, so it always has a solution, and the rounds can stop at any time.
    """
    (n, length), k = candidates.lists.shape, len(prices)
    if k == 1:
        return labels, prices
    places = candidates.places(labels)
    total, precision = candidates.total(places), float(np.finfo(candidates.costs.dtype).eps)
    n_spare = _SPARE_ROWS_PER_CLUSTER * k
    most_rows = max(n // 8, n_spare, settings.working_bytes() // (_BYTES_PER_ENTRY * length))
    margins = candidates.margins(prices, places)
    for _ in range(_EXACT_ROUNDS if exactly else _ROUGH_ROUNDS):
        count = min(n, most_rows, np.count_nonzero(margins < 0) * 5 // 4 + n_spare)
        chosen = np.sort(np.argpartition(margins, count - 1)[:count])
        part = Candidates(candidates.lists[chosen], candidates.costs[chosen])
        fixed = np.bincount(labels, minlength=k) - np.bincount(labels[chosen], minlength=k)
        flow = _Flow(part, places[chosen], fixed, prices, sizes)
        slack = flow.solve(precision * total / n, exactly)
        prices = flow.prices
        gain = part.total(places[chosen]) - part.total(flow.places)
        if gain > precision * total / n:  # or ties would never let the labels settle
            places[chosen], total = flow.places, total - gain
            labels = at_places(candidates.lists, places)
        margins = candidates.margins(prices, places)
        margins[chosen] = np.maximum(margins[chosen], 0)
        if margins.min() >= -slack:
            break
        n_spare *= 2
    return labels, prices


class _Flow:
    def __init__(
        self,
        candidates: Candidates,
        places: np.ndarray,
        fixed: np.ndarray,
        prices: np.ndarray,
        sizes: Sizes,
    ) -> None:
        """``fixed`` (k,) counts each cluster's other rows."""
        self.lists, self.costs = candidates
        self.places, self.fixed, self.sizes = places.copy(), fixed, sizes
        self._set_prices(prices)

    def solve(self, least_slack: float, exactly: bool) -> float:
        """Meet the bounds, and give the slack that it took."""
        slack = least_slack
        if n_misplaced := int(np.abs(self._tighten(slack)).sum()):
            # About as many moves start open as there are rows to move.
            rank = min(len(self.places) + 2 * n_misplaced, self.losses.size - 1)
            slack = max(slack, float(np.partition(self.losses, rank, axis=None)[rank]))
            slack = self._balance(slack, may_widen=True)
        while exactly and slack > max(least_slack, self.rounding):
            worst = min(slack, max(self._own_losses().max(), self._price_error()))
            slack = max(least_slack, worst / _NARROWING)
            self._tighten(slack)
            self._balance(slack, may_widen=False)
        return slack + self.rounding

    def _set_prices(self, prices: np.ndarray) -> None:
        self.prices, self.losses = prices, prices.take(self.lists)
        self.losses += self.costs
        cheapest = row_minima(self.losses)
        self.losses -= cheapest[:, None]
        self.rounding = _ROUNDING * float(np.abs(prices).max() + np.abs(cheapest).max())

    def _own_losses(self) -> np.ndarray:
        return at_places(self.losses, self.places)

    def _price_error(self) -> float:
        """The largest price of a cluster that is not at the bound which its sign calls for."""
        is_off = self.quotas != self.sizes.quotas(self.quotas, self.prices)
        return float(np.abs(self.prices[is_off]).max(initial=0))

    def _counts(self) -> np.ndarray:
        labels = at_places(self.lists, self.places)
        return self.fixed + np.bincount(labels, minlength=len(self.fixed))

    def _surplus(self) -> np.ndarray:
        """(k + 1,): what each cluster holds beyond its quota, and then the pool's balance."""
        surplus = self._counts() - self.quotas
        return np.append(surplus, -surplus.sum())

    def _tighten(self, slack: float) -> np.ndarray:
        """Bring rows and quotas within ``slack`` of what the prices call for. Give the surplus."""
        strays = self._own_losses() > slack + self.rounding
        self.places[strays] = self.losses[strays].argmin(axis=1)
        self.quotas = self.sizes.quotas(self._counts(), self.prices, slack + self.rounding)
        return self._surplus()

    def _balance(self, slack: float, *, may_widen: bool) -> float:
        n_phases = 0
        while (surplus := self._surplus()).any():
            n_phases += 1
            if may_widen and n_phases % _PHASES_PER_WIDENING == 0:
                slack *= 2
            self._open_chains(surplus)
            if not self._move_rows(surplus, slack + self.rounding):  # rounding has closed them
                slack = 2 * slack + self.rounding
        return slack

    def _open_chains(self, surplus: np.ndarray) -> None:
        """Lower each price by the cost of the cheapest chain that brings its cluster a row."""
        (_, length), pool = self.lists.shape, len(self.prices)
        labels = at_places(self.lists, self.places)
        order = np.argsort(labels, kind="stable")
        moves = self.losses.take(order, axis=0)
        moves -= self._own_losses()[order, None]
        # The graph has an edge for each move, so many join the same two clusters.
        ends = length * np.cumsum(np.bincount(labels, minlength=pool))
        to_pool = np.where(self.quotas < self.sizes.most, -self.prices, np.inf)
        from_pool = np.where(self.quotas > self.sizes.least, self.prices, np.inf)
        at = np.append(ends, np.full(pool, ends[-1]))
        weights = np.insert(moves.ravel(), at, np.append(to_pool, from_pool))
        heads = self.lists.take(order, axis=0).ravel().astype(np.int32)
        heads = np.insert(heads, at, np.append(np.full(pool, pool), np.arange(pool)))
        starts = np.r_[0, ends + np.arange(1, pool + 1), len(heads)].astype(np.int32)
        graph = csr_array((np.maximum(weights, 0, out=weights), heads, starts), (pool + 1,) * 2)
        reach = dijkstra(graph, indices=np.flatnonzero(surplus > 0), min_only=True)
        reach = np.minimum(reach, reach[surplus < 0].max())
        self._set_prices(self.prices - reach[:pool] + reach[pool])

    def _move_rows(self, surplus: np.ndarray, slack: float) -> bool:
        """Move as many rows as the open chains carry. Say whether there were any."""
        pool, labels = len(self.prices), at_places(self.lists, self.places)
        source, sink, first_row = pool + 1, pool + 2, pool + 3
        rows, places = np.nonzero((self.losses <= slack) & (self.lists != labels[:, None]))
        # A row is a node of its own, so that it takes just one of its open moves.
        movable, nodes = np.unique(rows, return_inverse=True)
        clusters, every, targets = np.arange(pool), np.arange(pool + 1), self.lists[rows, places]
        edges: list[tuple[np.ndarray | int, ...]] = [
            (source, every, np.maximum(surplus, 0)),
            (every, sink, np.maximum(-surplus, 0)),
            (clusters, pool, (self.sizes.most - self.quotas) * (self.prices >= -slack)),
            (pool, clusters, (self.quotas - self.sizes.least) * (self.prices <= slack)),
            (labels[movable], first_row + np.arange(len(movable)), 1),
            (first_row + nodes, targets, 1),
        ]
        tails, heads, capacities = (
            np.concatenate(parts, dtype=np.int32)
            for parts in zip(*(np.broadcast_arrays(*edge) for edge in edges), strict=True)
        )
        graph = csr_array((capacities, (tails, heads)), (first_row + len(movable),) * 2)
        result = maximum_flow(graph, source, sink)
        flow = result.flow.tocoo()
        traded = (flow.col == pool) & (flow.row < pool)
        self.quotas[flow.row[traded]] += flow.data[traded]
        taken = (flow.row >= first_row) & (flow.data > 0)
        moved = movable[flow.row[taken] - first_row]
        arrives = self.lists[moved] == flow.col[taken, None]
        self.places[moved] = arrives.argmax(axis=1)
        return bool(result.flow_value)

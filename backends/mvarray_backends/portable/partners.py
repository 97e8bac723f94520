"""The cheapest partner of a cluster that is known by a centre, without a matrix of costs."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from mvarray_backends.arrays import Array, arange, cast, item_bytes, join, namespace
from mvarray_backends.dispatch import primitive
from mvarray_backends.portable.indexing import gather, scatter_assign
from mvarray_backends.portable.nearest_products import rounding_slack
from mvarray_backends.tiles import tile_bytes, tiles
from mvarray_backends.trips import joint_sender, partners_to_host

_HOPEFUL_PAIR_BYTES = 96  # its indices and cost, and the room to sort them
# More hopeful pairs than this are thinned out before they are measured in the widest float.
_FEW_PAIRS_EACH, _FEW_PAIRS = 2, 2**11

Search: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""On the host, ``search(rows, components, ceilings)`` gives the cost and index of the nearest row
outside the component of each of ``rows``. Rows of a negative component are left out, then and in
later calls. A row that does not start its component's shortest edge, which costs at most its one of
the ``ceilings``, may get a lower bound and its own index instead."""


@primitive
def cheapest_partners(
    coarse: Array,
    fine: Array,
    spreads: Array,
    shares: Array,
    groups: Array,
    keys: Array,
    queries: Array,
    older_only: bool,
) -> tuple[Array, Array]:
    """For each of the slots ``queries`` (q,): the least cost of a partner, and that partner's key.

    The centres are ``fine[0] + fine[1]``, a number and its rounding error, of which ``fine``
    (2, m or more, p) may have spare rows. ``coarse`` (m, p) is the same, rounded after a common
    shift and perhaps to a narrower type: its products only rule partners out. In the widest float,
    which ``spreads`` (m,) and ``shares`` (m,) have, the cost between i and j is::

        (|centre[i] − centre[j]|² + spreads[i] + spreads[j]) / (shares[i] + shares[j])

    A partner is of another of the ``groups`` (m,), has a key (m,) that is not negative, and with
    ``older_only`` is in an earlier slot. Of equal costs the lowest key wins. Only with
    ``older_only`` may a query have no candidate, and it then gets an infinite cost. Makes one host
    read, and more where many partners are in doubt.
    """
    xp, n_queries, n_slots = namespace(coarse), queries.shape[0], coarse.shape[0]
    search = _Search(coarse, fine, xp.stack([spreads, shares]), groups, keys, older_only)
    if n_queries * n_slots * _HOPEFUL_PAIR_BYTES <= tile_bytes(coarse):
        return search.settle(queries)

    # Listing the hopeful pairs takes a read for each tile, and most queries have only one.
    found = []
    for span in tiles(n_queries, 5 * n_slots * item_bytes(coarse), coarse):
        hopeful, _ = search.hopeful(queries[span])
        found.append((xp.argmax(cast(hopeful, xp.int8), axis=1), xp.count_nonzero(hopeful, axis=1)))
    rivals, counts = (join(list(parts), axis=0) for parts in zip(*found, strict=True))
    costs, partners = search.costs(queries, rivals), keys[rivals]
    (doubtful,) = xp.nonzero(counts > 1)
    for span in tiles(doubtful.shape[0], n_slots * _HOPEFUL_PAIR_BYTES, coarse):
        least, winners = search.settle(queries[doubtful[span]])
        costs = scatter_assign(costs, doubtful[span], least)
        partners = scatter_assign(partners, doubtful[span], winners)
    return costs, partners


@primitive
def outside_search(coarse: Array, fine: Array, spreads: Array, shares: Array) -> Search:
    """The search of all of Borůvka's rounds, among centres as ``cheapest_partners`` takes them."""
    send = joint_sender(shares)

    def search(
        rows: np.ndarray, components: np.ndarray, _: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        own_keys = np.where(components < 0, components, np.arange(len(components)))
        groups, keys, queries = send(components, own_keys, rows)
        found = cheapest_partners(coarse, fine, spreads, shares, groups, keys, queries, False)
        return partners_to_host(*found)

    return search


def least_rounded_square(like: Array) -> float:
    """With this added to a sum of squares, a slack for its rounding covers underflow too."""
    limits = namespace(like).finfo(like.dtype)
    return float(limits.smallest_normal) / float(limits.eps)


class _Search:
    """``numbers`` (2, m) are the spreads and the shares. ``own`` and ``rivals`` name slots."""

    def __init__(
        self, coarse: Array, fine: Array, numbers: Array, groups: Array, keys: Array, older: bool
    ) -> None:
        self._xp = xp = namespace(coarse)
        self._coarse, self._fine, self._groups, self._keys = coarse, fine, groups, keys
        self._numbers, self._narrow = numbers, cast(numbers, coarse.dtype)
        self._retired, self._older_only = keys < 0, older
        # Shrunken terms make each estimate a lower bound of the true cost.
        self._slack = rounding_slack(coarse)
        self._terms = (1 - self._slack) * (xp.vecdot(coarse, coarse) + self._narrow[0, :])

    def hopeful(self, own: Array) -> tuple[Array, Array]:
        """The slots (t, m) that products do not rule out, and upper bounds (t,) of the least costs.

        Where a query has no candidate, its bound is infinite and no slot is ruled out.
        """
        xp, coarse, shares = self._xp, self._coarse, self._narrow[1, :]
        barred = self._retired | (self._groups[own][:, None] == self._groups)
        if self._older_only:
            barred |= arange(coarse.shape[0], coarse) >= own[:, None]
        upper = xp.where(barred, xp.inf, self._terms[own][:, None] + self._terms)
        lower = (-2 * gather(coarse, own)) @ xp.matrix_transpose(coarse)
        lower += upper
        upper *= 2 * self._slack / (1 - self._slack)
        upper += 2 * self._slack * least_rounded_square(coarse)
        upper += lower
        divisors = shares[own][:, None] + shares
        upper /= divisors
        lower /= divisors
        limits = xp.min(upper, axis=1)
        return lower <= limits[:, None], limits

    def settle(self, own: Array) -> tuple[Array, Array]:
        """The least costs and their keys, from a list of all the hopeful pairs."""
        xp, count = self._xp, own.shape[0]
        hopeful, limits = self.hopeful(own)
        rows, rivals = xp.nonzero(hopeful)
        filters = [self._could_beat_a_copy]
        if self._fine.dtype != self._numbers.dtype:
            filters.append(self._is_near_by_differences)
        for is_needed in filters:
            if rows.shape[0] > _FEW_PAIRS_EACH * count + _FEW_PAIRS:
                (kept,) = xp.nonzero(is_needed(own, rows, rivals))
                rows, rivals = rows[kept], rivals[kept]
        if rows.shape[0] == count:
            costs, keys = self.costs(own, rivals), self._keys[rivals]
        else:
            costs, keys = self.costs(own[rows], rivals), self._keys[rivals]
            winners = _least_of_rows(rows, count, keys, costs)
            costs, keys = costs[winners], keys[winners]
        return xp.where(xp.isinf(limits), xp.inf, costs) if self._older_only else costs, keys

    def costs(self, own: Array, rivals: Array) -> Array:
        """From each of ``own`` to its one of ``rivals``, in the widest float."""
        parts = []
        for steps, sums in self._differences(own, rivals, self._numbers):
            gaps = steps[0, ...] + steps[1, ...]
            parts.append((self._xp.sum(gaps * gaps, axis=1) + sums[0, :]) / sums[1, :])
        return join(parts, axis=0)

    def _could_beat_a_copy(self, own: Array, rows: Array, rivals: Array) -> Array:
        """Among equal rows, only a lower key can beat the cost 0 of the first."""
        firsts = rivals[self._xp.searchsorted(rows, arange(own.shape[0], own))]
        return (self.costs(own, firsts) > 0)[rows] | (
            self._keys[rivals] <= self._keys[firsts][rows]
        )

    def _is_near_by_differences(self, own: Array, rows: Array, rivals: Array) -> Array:
        """Unlike products, these are accurate in tight clusters that are far apart."""
        xp, fine, parts = self._xp, self._fine, []
        numbers = cast(self._numbers, fine.dtype)
        for steps, sums in self._differences(own[rows], rivals, numbers):
            gaps, small = steps[0, ...] + steps[1, ...], steps[1, ...]
            total = xp.sum(gaps * gaps, axis=1) + sums[0, :]
            error = total + xp.sum(small * small, axis=1) + least_rounded_square(fine)
            error *= rounding_slack(fine)
            parts.append(xp.stack([total - error, total + error]) / sums[1, :])
        bounds = join(parts, axis=1)
        lower, upper = bounds[0, :], bounds[1, :]
        return lower <= upper[_least_of_rows(rows, own.shape[0], upper)][rows]

    def _differences(
        self, own: Array, rivals: Array, numbers: Array
    ) -> Iterator[tuple[Array, Array]]:
        """By tiles of pairs: differences (2, t, p) of ``fine``, and sums (2, t) of ``numbers``."""
        pair_bytes = 10 * (self._fine.shape[2] + 1) * item_bytes(numbers)
        for span in tiles(own.shape[0], pair_bytes, numbers):
            count, both = span.stop - span.start, join([own[span], rivals[span]], axis=0)
            parts, sides = gather(self._fine, both, 1), gather(numbers, both, 1)
            steps = cast(parts[:, :count, :], numbers.dtype) - parts[:, count:, :]
            yield steps, sides[:, :count] + sides[:, count:]


def _least_of_rows(rows: Array, n_rows: int, *columns: Array) -> Array:
    """The place of each row's least entry by the last of ``columns``, and then by earlier ones.

    ``rows`` ascend, and name every row below ``n_rows``.
    """
    xp = namespace(rows)
    order = xp.argsort(columns[0], stable=True)
    for column in (*columns[1:], rows):
        order = order[xp.argsort(column[order], stable=True)]
    return order[xp.searchsorted(rows, arange(n_rows, rows))]

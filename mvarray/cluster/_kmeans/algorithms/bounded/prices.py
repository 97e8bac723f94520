"""Prices at which the rows' own choices come close to the bounds: ascent of the dual problem."""

from typing import NamedTuple

import numpy as np

from mvarray.cluster._kmeans.algorithms.bounded.candidates import Candidates, lifted
from mvarray.cluster._kmeans.algorithms.bounded.sizes import Sizes
from mvarray.cluster._kmeans.geometry import Geometry
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import Array, full, index_dtype, to_host
from mvarray_backends.portable.neighbors import keep_nearest

_MOST_SWEEPS = 30
_PATIENCE = 5
_MOST_MARGINS = 4  # the lists say little about a larger change
_SPEED_UP, _SLOW_DOWN = 1.25, 0.6
_ROWS_TO_SCALE_BY = 16  # for each cluster, like the two below
_PROBED_ROWS, _MOST_SUITORS = 4, 10


class Probe(NamedTuple):
    """A few rows that meet all centres, to see what the lists cannot."""

    indices: np.ndarray
    points: Array  # (1, m, p)

    @classmethod
    def of(cls, rows: Rows, geometry: Geometry, n_clusters: int, seed: int) -> "Probe":
        count = min(rows.n_rows, _PROBED_ROWS * n_clusters)
        indices = np.sort(np.random.default_rng(seed).choice(rows.n_rows, count, replace=False))
        return cls(indices, geometry.points(rows.take(indices[None])))

    def held_up(self, prices: np.ndarray, candidates: Candidates, centers: Array) -> np.ndarray:
        """``prices`` (k,), raised where a centre would draw several times its share of rows.

        Nothing else stops the fall of a centre that is on few lists. It would next be on them all.
        """
        lists, costs = (part[self.indices] for part in candidates)
        k = len(prices)
        if lists.shape[1] == k:
            return prices
        paid = (costs + prices[lists]).min(axis=1)
        shape = (1, k, _MOST_SUITORS * len(paid) // (_PROBED_ROWS * k))
        none_yet = full(shape, np.inf, centers), full(shape, 0, centers, index_dtype(centers))
        suitors = lifted(self.points, paid.max() - paid)
        squares, _ = keep_nearest(lifted(centers), suitors, "sqeuclidean", *none_yet)
        rounding = 4 * np.finfo(costs.dtype).eps * (last := to_host(squares[0, :, -1]))
        floors = paid.max() - last.astype(np.float64) - (centers.shape[2] + 4) * rounding
        return np.maximum(prices, floors)


def adjust_prices(candidates: Candidates, prices: np.ndarray, sizes: Sizes) -> np.ndarray:
    """Raise the prices (k,) of crowded clusters and lower those of short ones, each at its pace."""
    n, k = len(candidates.lists), len(prices)
    if k == 1:
        return prices
    margins = _typical_margins(candidates, prices)
    paces, reach, change = margins * (0.5 * k / n), _MOST_MARGINS * margins, np.zeros(k)
    best, least_misfit, best_sweep, before = prices, np.inf, 0, np.zeros(k)
    for sweep in range(_MOST_SWEEPS):
        counts = np.bincount(candidates.cheapest(prices), minlength=k)
        surplus = counts - sizes.quotas(counts, prices)
        if (misfit := np.abs(surplus).sum()) < 0.98 * least_misfit:
            best_sweep = sweep
        if misfit < least_misfit:
            best, least_misfit = prices, misfit
        if misfit <= max(k, n // 1000) or sweep - best_sweep >= _PATIENCE:
            break
        trend, before = surplus * before, surplus
        paces *= np.where(trend > 0, _SPEED_UP, np.where(trend < 0, _SLOW_DOWN, 1))
        step = np.clip(paces * np.clip(surplus, -n / k, n / k), -reach - change, reach - change)
        moved, change = prices + step, change + step
        moved[np.sign(moved) == -np.sign(prices)] = 0  # where the quota changes
        prices = _levelled(moved, sizes, n)
    return best


def _typical_margins(candidates: Candidates, prices: np.ndarray) -> np.ndarray:
    """For each centre (k,), the change of price that moves about half of the rows near it."""
    (n, length), k = candidates.lists.shape, len(prices)
    lists, costs = (part[:: max(1, n // (_ROWS_TO_SCALE_BY * k))] for part in candidates)
    ranked = np.sort(costs + prices[lists], axis=1)
    margins = ranked[:, 1] - ranked[:, 0]
    sums = np.bincount(lists.ravel(), np.repeat(margins, length), minlength=k)
    return (sums + np.median(margins)) / (np.bincount(lists.ravel(), minlength=k) + 1)


def _levelled(prices: np.ndarray, sizes: Sizes, n_rows: int) -> np.ndarray:
    """All prices shifted alike, which moves no row, so that the quotas can sum to ``n_rows``."""
    n_full = (n_rows - len(prices) * sizes.least) // max(1, sizes.most - sizes.least)
    return prices - np.sort(prices)[max(0, len(prices) - 1 - n_full)]

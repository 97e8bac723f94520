"""Greedy k-means++ for many centres, in rounds that each about double them.

A round draws a few candidate rows for each centre that it is to add, in proportion to their
squared distance from the centres so far. One pass lists the rows that each candidate would be
nearest to. Those are few, as k centres leave a candidate about one row in k. From the lists alone,
the host then takes one candidate after the other, each time the one that lowers the inertia most.
"""

import heapq
import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mvarray.cluster._kmeans.starts.measuring import Ruler, ruler_for
from mvarray.cluster._kmeans.starts.plusplus import RowSampler
from mvarray.data._rows.block import Block
from mvarray.data._rows.sampling import host_weights
from mvarray_backends import settings
from mvarray_backends.arrays import Array, from_host, item_bytes, join, namespace, to_host
from mvarray_backends.portable.matrix_tiles import block_shape
from mvarray_backends.tiles import spans

_FIRST_STEPS = 4
# A small cluster that the last rounds miss stays without a centre, so they draw for this part of
# all centres, however few are missing.
_LAST_SHARE = 8
# Draws go stale as the inertia falls. A step uses up this share of its own while they are fresh.
_USED_SHARE = 0.75
_MOST_LISTED_PER_TRIAL = 4  # times the rows, where about 1 is usual
_BYTES_PER_LISTED = 64
# Rounding must not decide between equals: a row stays with its centre unless a candidate is
# clearly nearer, and a later draw's gain counts for a little less than an earlier one's.
_CLEARLY_NEARER = 1 - 2.0**-14
_HANDICAP = 0.02


class _Lists(NamedTuple):
    """Candidate c would be nearest to ``rows[edges[c] : edges[c + 1]]``. All on the host."""

    edges: np.ndarray
    rows: np.ndarray
    squares: np.ndarray


def plusplus_in_rounds(
    block: Block,
    row_scale: Array | None,
    n_clusters: int,
    seed: int,
    with_gaps: Array | None = None,
) -> np.ndarray:
    """The indices (b, k) of the chosen rows. Each problem gets those that it would get alone."""
    chosen = []
    for own in spans(block.values.shape[0], 1):
        weights = None if block.weights is None else block.weights[own, :]
        scale = None if row_scale is None else row_scale[own, :]
        part = Block(block.values[own, ...], weights)
        ruler = ruler_for(part.values, scale, None if with_gaps is None else with_gaps[own, ...])
        chosen.append(_choose(part, ruler, n_clusters, seed))
    return np.array(chosen)


def _choose(block: Block, ruler: Ruler, n_clusters: int, seed: int) -> list[int]:
    rng, sampler = np.random.default_rng(seed), RowSampler(block)
    n_trials, weights = 1 + int(math.log(n_clusters)), host_weights(block)[0]
    weights = weights / (weights.max() or 1)
    most_listed = max(
        _MOST_LISTED_PER_TRIAL * n_trials * len(weights),
        settings.working_bytes() // _BYTES_PER_LISTED,
    )
    chosen = sampler.draw(None, rng.random(1))[0].tolist()
    search = _Search(block, ruler, chosen[0])
    closest, most_steps = to_host(search.closest)[0, 0].astype(np.float64), _FIRST_STEPS
    while (missing := n_clusters - len(chosen)) and weights @ closest > 0:
        steps = min(
            most_steps, max(len(chosen), _FIRST_STEPS), max(missing, n_clusters // _LAST_SHARE)
        )
        drawn = sampler.draw(closest[None], rng.random(n_trials * steps))[0]
        pool, places = np.unique(drawn, return_index=True)
        if (lists := search.lists(chosen, pool, most_listed)) is None:
            # Far rows have had most centres so far, and now many candidates share the others.
            most_steps = max(1, steps // 4)
            continue
        favors = 1 - _HANDICAP * places / len(drawn)
        best = _by_falling_gain(pool, lists, favors, weights, closest, steps / _USED_SHARE)
        if not (winners := list(islice(best, min(steps, missing)))):
            break
        # In the order of the draws, since that of nearly equal gains is rounding's.
        chosen += drawn[np.sort(places[winners])].tolist()
        most_steps = 4 * steps
    # With too few distinct rows, the spare centres repeat some.
    return chosen + sampler.draw(None, rng.random(n_clusters - len(chosen)))[0].tolist()


def _by_falling_gain(
    pool: np.ndarray,
    lists: _Lists,
    favors: np.ndarray,
    weights: np.ndarray,
    closest: np.ndarray,
    worth: float,
) -> Iterator[int]:
    """Places in the ``pool``, each of which lowers the squared distances ``closest`` as it comes.

    They end when draws that were ``worth`` so many steps are used up. At half the inertia, half
    are still fair draws, so a step takes twice as many.
    """
    gains = np.append(weights[lists.rows] * (closest[lists.rows] - lists.squares), 0)
    gains = np.add.reduceat(gains, lists.edges[:-1])
    queue = list(zip((-gains * favors).tolist(), range(len(pool)), strict=True))
    heapq.heapify(queue)
    edges, candidates, favor_of = lists.edges.tolist(), pool.tolist(), favors.tolist()
    inertia = drawn_at = float(weights @ closest)
    while queue and worth * inertia > drawn_at:
        place = heapq.heappop(queue)[1]
        if closest[candidates[place]] == 0:
            continue
        # Gains only fall, so one is brought up to date only when it heads the queue.
        own = slice(edges[place], edges[place + 1])
        rows = lists.rows[own].astype(np.intp)
        before = closest[rows]
        after = np.minimum(before, lists.squares[own])
        gain = float(weights[rows].dot(before - after))
        if queue and (entry := (-gain * favor_of[place], place)) > queue[0]:
            heapq.heappush(queue, entry)
            continue
        closest[rows] = after
        closest[candidates[place]] = 0
        worth, inertia = worth - drawn_at / inertia, inertia - gain
        yield place


class _Search:
    """The passes over one problem's rows."""

    def __init__(self, block: Block, ruler: Ruler, first: int) -> None:
        self._ruler, self._n_known = ruler, 1
        self.closest = self._ruler.squares(self._ruler.whole_table(np.array([[first]])))
        """(1, 1, n): squared distances from the known centres, and 0 for a row without weight."""
        if block.weights is not None:
            has_weight = block.weights[:, None, :] > 0
            self.closest = namespace(has_weight).where(has_weight, self.closest, 0.0)

    def lists(self, centers: list[int], pool: np.ndarray, most: int) -> _Lists | None:
        """The rows that each of ``pool`` is nearer to than ``centers``, unless above ``most``."""
        ruler, xp, new = self._ruler, namespace(self.closest), centers[self._n_known :]
        # The new centres share the candidates' products, which saves sending every row's distance.
        chosen = from_host([[*new, *pool.tolist()]], self.closest)
        count, n_rows = chosen.shape[1], self.closest.shape[2]
        height, width = block_shape(count, n_rows, item_bytes(self.closest), self.closest)
        found, lowered = [], []
        for rows in spans(n_rows, min(width, ruler.rows_at_once)):
            closest = self.closest[:, :, rows]
            for strip in spans(count, min(height, ruler.rows_at_once)):
                table = ruler.table(chosen[:, strip], rows)
                if n_new := len(new[strip]):
                    least = xp.min(table[:, :n_new, :], axis=1, keepdims=True)
                    closest = xp.minimum(closest, ruler.squares(least, rows))
                if strip.stop <= len(new):
                    continue
                table = table[:, n_new:, :]
                limits = ruler.entries(_CLEARLY_NEARER * closest, rows)
                (pairs,) = xp.nonzero(xp.reshape(table < limits, (-1,)))
                if (most := most - pairs.shape[0]) < 0:
                    return None
                entries = to_host(xp.take(xp.reshape(table, (-1,)), pairs))
                places, listed = np.divmod(to_host(pairs), table.shape[2])
                places, listed = places + max(0, strip.start - len(new)), listed + rows.start
                squares = ruler.host_squares(entries, listed)
                found.append((_narrowed(places, len(pool)), _narrowed(listed, n_rows), squares))
            lowered.append(closest)
        self.closest, self._n_known = join(lowered, axis=2), len(centers)
        places, listed, squares = map(np.concatenate, zip(*found, strict=True))
        found.clear()
        edges = np.concatenate([[0], np.cumsum(np.bincount(places, minlength=len(pool)))])
        order = np.argsort(places, kind="stable")
        return _Lists(edges, listed[order], squares[order])


def _narrowed(indices: np.ndarray, count: int) -> np.ndarray:
    return indices.astype(np.min_scalar_type(count))

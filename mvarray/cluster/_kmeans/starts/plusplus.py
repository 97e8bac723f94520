"""Greedy k-means++, with many steps' candidates measured in one matrix product.

Each step draws a few candidate rows in proportion to their squared distance from the chosen
centres, and keeps the one that lowers the inertia most. Here a round draws a pool for many steps
at once. A step then accepts a pooled row with probability (its squared distance now) / (its
squared distance when drawn), which makes it an exact draw from the current distribution.
"""

import math

import numpy as np

from mvarray.cluster._kmeans.starts.measuring import Ruler, ruler_for
from mvarray.data._rows.block import Block
from mvarray.data._rows.sampling import host_weights
from mvarray_backends import settings
from mvarray_backends.arrays import Array, cast, join, namespace, on_accelerator, to_host
from mvarray_backends.portable.seeding import choose_from_pool
from mvarray_backends.tiles import tiles

_MOST_POOLED = 1024
_LONG_SORT = 512
_MOST_SORTED = 2**16
_GROWTH = 4  # a round plans this many times the steps that the last one managed


def greedy_plusplus(
    block: Block,
    row_scale: Array | None,
    n_clusters: int,
    seeds: list[int],
    with_gaps: Array | None = None,
    n_trials: int | None = None,
) -> np.ndarray:
    """The indices (b, seeds, k) of the chosen rows: those that each problem and seed get alone.

    If ``block`` has had its gaps filled, the costs are those of its values ``with_gaps``.
    """
    n_problems, n_rows, _ = block.values.shape
    n_trials = n_trials or 2 + int(math.log(n_clusters))
    # Fixed at 8 bytes a distance, so that the pool and the start are the same for every type.
    affordable = min(_MOST_POOLED, settings.working_bytes() // (4 * 8 * n_rows))
    most_steps = max(1, min(affordable // n_trials, n_clusters - 1))
    run_bytes = 8 * n_rows * n_trials * most_steps // 4
    chosen = np.empty((n_problems, len(seeds), n_clusters), np.intp)
    for group in tiles(n_problems, run_bytes, block.values):
        weights = None if block.weights is None else block.weights[group, :]
        scale = None if row_scale is None else row_scale[group, :]
        own = Block(block.values[group, ...], weights)
        ruler = ruler_for(own.values, scale, None if with_gaps is None else with_gaps[group, ...])
        seeder = _Seeder(own, ruler, n_trials)
        for some in tiles(len(seeds), 4 * (group.stop - group.start) * run_bytes, block.values):
            chosen[group, some] = seeder.choose(n_clusters, most_steps, seeds[some])
    return chosen


class RowSampler:
    """Draws rows in proportion to weight × mass."""

    def __init__(self, block: Block, *, unless_many: bool = False) -> None:
        self._order = drawing_order(block.values, unless_many=unless_many)
        self._weights = None if block.weights is None else host_weights(block)

    def draw(self, masses: np.ndarray | None, uniforms: np.ndarray) -> np.ndarray:
        """Indices (b, m), one for each of ``uniforms`` (m,). ``masses`` is (b, n)."""
        return self.draw_runs(masses, uniforms[None])

    def draw_runs(self, masses: np.ndarray | None, uniforms: np.ndarray) -> np.ndarray:
        """The same for r runs on each problem: (b × r, m) from (b × r, n) and (r, m)."""
        n_runs, shares = len(uniforms), 1 - uniforms
        drawn = np.empty((len(self._order), *uniforms.shape), np.intp)
        for b, order in enumerate(self._order):
            own = None if masses is None else masses[b * n_runs : (b + 1) * n_runs]
            edges = self._edges(b, own, n_runs)
            targets = shares * edges[:, -1:]
            drawn[b] = order.take([edges[run].searchsorted(targets[run]) for run in range(n_runs)])
        return drawn.reshape(len(drawn) * n_runs, uniforms.shape[1])

    def _edges(self, b: int, masses: np.ndarray | None, n_runs: int) -> np.ndarray:
        """Running sums (r, n) of the rows' chances, which are their weights if no row has any."""
        order = self._order[b]
        weights = None if self._weights is None else self._weights[b].take(order)
        if masses is None:
            plain = np.arange(1.0, len(order) + 1) if weights is None else weights.cumsum()
            return plain[None].repeat(n_runs, axis=0)
        chances = masses.take(order, axis=1).astype(np.float64, copy=False)
        edges = (chances if weights is None else weights * chances).cumsum(axis=1)
        if np.count_nonzero(has_mass := edges[:, -1] > 0) < n_runs:
            edges[~has_mass] = self._edges(b, None, 1)
        return edges


def drawing_order(values: Array, *, unless_many: bool = False) -> np.ndarray:
    """The stable order (b, n) of the first column. With ``unless_many``, many rows keep theirs.

    Shuffling the rows, or repeating one in place of an integer weight, then changes no draw.
    """
    if unless_many and values.shape[1] > _MOST_SORTED:
        return np.tile(np.arange(values.shape[1]), (values.shape[0], 1))
    keys = to_host(values[:, :, 0])
    # A stable sort takes several times as long, and differs only among equal keys.
    if keys.shape[1] >= _LONG_SORT and keys.itemsize >= 4:
        ordered = np.sort(keys, axis=1)
        if (ordered[:, 1:] != ordered[:, :-1]).all():
            return keys.argsort(axis=1)
    return keys.argsort(axis=1, kind="stable")


class _Seeder:
    """Its arrays have a line for each problem and seed, problem by problem."""

    def __init__(self, block: Block, ruler: Ruler, n_trials: int) -> None:
        self._ruler, self._n_trials = ruler, n_trials
        self._sampler = RowSampler(block, unless_many=True)
        self._n_problems = block.values.shape[0]
        self._weights = None
        if block.weights is not None:
            xp = namespace(block.weights)
            heaviest = xp.max(block.weights, axis=1, keepdims=True)
            self._weights = block.weights / xp.where(heaviest > 0, heaviest, 1.0)

    def choose(self, n_clusters: int, most_steps: int, seeds: list[int]) -> np.ndarray:
        rngs, n_trials = [np.random.default_rng(seed) for seed in seeds], self._n_trials
        first = self._sampler.draw_runs(None, np.array([rng.random(1) for rng in rngs]))
        chosen, closest = first.tolist(), self._squares(self._table(first))[:, 0, :]
        masses, steps = to_host(closest), [min(_GROWTH, most_steps, n_clusters - 1)] * len(chosen)
        weights = self._weights
        if weights is not None and len(seeds) > 1:
            xp, shape = namespace(weights), (self._n_problems, len(seeds), weights.shape[1])
            weights = xp.reshape(xp.broadcast_to(weights[:, None, :], shape), closest.shape)
        while longest := max(steps):
            uniforms = np.zeros((len(seeds), longest * n_trials, 2))
            for run, rng in enumerate(rngs):
                # A stream of its own makes a round's draws independent of the others' pools.
                if any(steps[run :: len(seeds)]):
                    rng.spawn(1)[0].random(out=uniforms[run])
            pool = self._sampler.draw_runs(masses, uniforms[:, :, 0])
            winners, closest = choose_from_pool(
                self._table(pool),
                closest,
                weights,
                pool=pool,
                uniforms=np.concatenate([uniforms[:, :, 1]] * self._n_problems),
                steps=np.array(steps),
                n_trials=n_trials,
                to_squares=None if self._ruler.holds_squares else self._squares,
            )
            winners, masses = _to_host(winners, closest)
            for line, places in enumerate(winners):
                new = pool[line].take(places[places >= 0]).tolist()
                chosen[line] += new
                steps[line] = min(_GROWTH * len(new), most_steps, n_clusters - len(chosen[line]))
        return np.array(chosen).reshape(self._n_problems, len(seeds), n_clusters)

    def _table(self, indices: np.ndarray) -> Array:
        table = self._ruler.whole_table(indices.reshape(self._n_problems, -1))
        return namespace(table).reshape(table, (*indices.shape, -1))

    def _squares(self, entries: Array) -> Array:
        xp, by_problem = namespace(entries), (self._n_problems, -1, entries.shape[2])
        return xp.reshape(self._ruler.squares(xp.reshape(entries, by_problem)), entries.shape)


def _to_host(winners: Array, closest: Array) -> tuple[np.ndarray, np.ndarray]:
    if not on_accelerator(closest):
        return to_host(winners), to_host(closest)
    # One trip for both. Places in the pool are small, so floats hold them.
    both, count = to_host(join([cast(winners, closest.dtype), closest], axis=1)), winners.shape[1]
    return both[:, :count].astype(int), both[:, count:]

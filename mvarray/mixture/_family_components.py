"""Present a ``MixtureFamily`` to the EM loop and to scoring, a tile of rows at a time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mvarray._batches import trailing
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows, add_summaries
from mvarray.mixture._density import Density, log_of
from mvarray.mixture._em import Labelling, Summary
from mvarray.mixture._family import AnyFamily
from mvarray_backends.arrays import (
    Array,
    arange,
    cast,
    epsilon,
    full,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.nested import map_leaves
from mvarray_backends.portable.posterior import log_negligible, posteriors


@dataclass
class FamilyComponents:
    family: AnyFamily

    def from_labels(self, rows: Rows, labels: Labelling, n_components: int) -> tuple[Array, Any]:
        every_label = arange(n_components, rows.like)

        def summarize_tile(tile: Block) -> tuple[Array, Any]:
            X, weights = self._read(tile)
            shares = cast(labels(tile)[..., None] == every_label, X.dtype)
            return self._sums(X, shares * weights[..., None], None)

        def summarize(block: Block) -> tuple[Array, Any]:
            return _sum_tiles(summarize_tile, block, n_components)

        counts, statistics = rows.reduce(summarize)
        return counts, self._maximize(counts, statistics, None)

    def summarize(self, log_weights: Array, parameters: Any, block: Block) -> Summary:
        xp = namespace(log_weights)

        def summarize_tile(tile: Block) -> Summary:
            X, weights = self._read(tile)
            log_joint = self._log_joint(X, log_weights, parameters)
            log_joint = xp.where(weights[..., None] > 0, log_joint, 0.0)
            shares, totals, tops = posteriors(log_joint, axis=2, least=log_negligible(X))
            sums = self._sums(X, shares * weights[..., None], parameters)
            total, top = (xp.sum(weights * widened(terms), axis=1) for terms in (totals, tops))
            return Summary(total, top, *sums)

        return _sum_tiles(summarize_tile, block, log_weights.shape[1])

    def log_joint(self, X: Array, log_weights: Array, parameters: Any) -> Array:
        return self._log_joint(self._prepared(X), log_weights, parameters)

    def maximize(self, summary: Summary, parameters: Any) -> Any:
        return self._maximize(summary.counts, summary.statistics, parameters)

    def collapsed(self, summary: Summary, parameters: Any) -> Array:
        flags = self.family.collapsed(parameters)
        return summary.counts < 0 if flags is None else flags

    def _read(self, tile: Block) -> tuple[Array, Array]:
        X = self._prepared(tile.values)
        return X, full(X.shape[:2], 1, X) if tile.weights is None else cast(tile.weights, X.dtype)

    def _prepared(self, X: Array) -> Array:
        return self.family.prepare(widened(X))

    def _log_joint(self, X: Array, log_weights: Array, parameters: Any) -> Array:
        log_density = self.family.log_density(X, parameters)
        wanted = (*X.shape[:2], log_weights.shape[1])
        if tuple(log_density.shape) != wanted:
            raise ValueError(
                f"{type(self.family).__name__}.log_density() must return shape (b, m, k) = "
                f"{wanted}, but gave {tuple(log_density.shape)}."
            )
        return log_density + log_weights[:, None, :]

    def _sums(self, X: Array, shares: Array, parameters: Any) -> tuple[Array, Any]:
        counts = namespace(X).sum(shares, axis=1)
        statistics = self.family.statistics(X, shares, parameters)
        return counts, self._checked("statistics", statistics, counts)

    def _maximize(self, counts: Array, statistics: Any, parameters: Any) -> Any:
        xp = namespace(counts)

        def fill_empty(sums: Array) -> Array:
            share_of_all = epsilon(counts) * xp.sum(sums, axis=1, keepdims=True)
            return xp.where(trailing(counts > 0, sums), sums, share_of_all)

        statistics = map_leaves(fill_empty, statistics)
        found = self.family.maximize(fill_empty(counts), statistics, parameters)
        return self._checked("maximize", found, counts)

    def _checked(self, method: str, returned: Any, counts: Array) -> Any:
        def check(array: Array) -> Array:
            if tuple(getattr(array, "shape", ()))[:2] != tuple(counts.shape):
                raise ValueError(
                    f"{type(self.family).__name__}.{method}() must return an array, or a tuple of "
                    f"arrays, whose shape starts with (b, k) = {tuple(counts.shape)}, but gave "
                    f"{getattr(array, 'shape', type(array))}."
                )
            return array

        return map_leaves(check, returned, tuples_only=True)


class FamilyDensity(Density):
    def __init__(self, family: AnyFamily, weights: Array, parameters: Any, n_columns: int) -> None:
        self.family, self.weights, self.n_columns = family, weights, n_columns
        self.log_weights = log_of(widened(weights))
        self.parameters = map_leaves(widened, parameters)

    def log_joint(self, X: Array) -> Array:
        return self._components(X).log_joint(X, self.log_weights, self.parameters)

    def sampler(self) -> Callable[[int, int, int, np.random.Generator], np.ndarray]:
        on_host = map_leaves(to_host, self.parameters)

        def draw(problem: int, component: int, count: int, rng: np.random.Generator) -> np.ndarray:
            own = map_leaves(lambda array: array[problem, component], on_host)
            return self.family.sample(own, count, rng)

        return draw

    def row_bytes(self, X: Array) -> int:
        return _row_bytes(self.weights.shape[1], X)

    def _components(self, X: Array) -> FamilyComponents:
        return FamilyComponents(self.family)


def widened(array: Array) -> Array:
    return cast(array, widest_float(array))


def _sum_tiles(summarize: Callable[[Block], Any], block: Block, n_components: int) -> Any:
    tiles = block.tiles(_row_bytes(n_components, block.values))
    return functools.reduce(add_summaries, map(summarize, tiles))


def _row_bytes(n_components: int, X: Array) -> int:
    return 8 * (6 * n_components + 4 * X.shape[2])

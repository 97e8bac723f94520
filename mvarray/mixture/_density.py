"""What a fitted mixture says about rows, block by block."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mvarray._batches import restore_batch, trailing
from mvarray._options import check_count
from mvarray._random import host_generator
from mvarray._types import RandomState
from mvarray.data._checks.memory import check_memory
from mvarray.data._rows.block import Block
from mvarray.data._rows.complete import is_complete
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    from_host,
    item_bytes,
    join,
    namespace,
    to_host,
    widest_float,
)
from mvarray_backends.portable.indexing import take_rows
from mvarray_backends.portable.posterior import posteriors


class Density(ABC):
    """The mixture densities of b problems."""

    weights: Array
    """(b, k)"""
    n_columns: int
    _unusable_log_density = math.nan

    @abstractmethod
    def log_joint(self, X: Array) -> Array:
        """The log of weight × density (b, m, k) of each component at the rows ``X`` (b, m, p)."""

    @abstractmethod
    def sampler(self) -> Callable[[int, int, int, np.random.Generator], np.ndarray]:
        """A function of (problem, component, count, generator) that draws rows on the host."""

    def labels(self, rows: Rows, out: Any = None) -> Array:
        return rows.collect(self.block_labels, out)

    def block_labels(self, block: Block) -> Array:
        argmax = partial(namespace(self.weights).argmax, axis=2)
        return self.named(self._each_tile(argmax, block, fill=-1))

    def named(self, components: Array) -> Array:
        """The labels that users know these components by."""
        return components

    def posteriors(self, rows: Rows, out: Any = None) -> Array:
        def shares(log_joint: Array) -> Array:
            return cast(normalize(log_joint)[0], rows.like.dtype)

        return rows.collect(partial(self._each_tile, shares), out)

    def log_densities(self, rows: Rows, out: Any = None) -> Array:
        def totals(log_joint: Array) -> Array:
            return cast(normalize(log_joint)[1], rows.like.dtype)

        return rows.collect(partial(self._each_tile, totals, fill=self._unusable_log_density), out)

    def totals(self, rows: Rows) -> tuple[Array, Array, Array]:
        """Each problem's weight, log-likelihood, and log-likelihood with its best labels."""
        xp, wide = namespace(rows.like), widest_float(rows.like)

        def summarize_tile(tile: Block) -> Array:
            terms = cast(self._each_tile(per_row, tile, fill=0.0), wide)
            if tile.weights is not None:
                weights = cast(tile.weights, wide)[..., None]
                terms = xp.where(weights > 0, terms, 0.0) * weights
            return xp.sum(terms, axis=1)

        def per_row(log_joint: Array) -> Array:
            _, total, top = normalize(log_joint)
            return xp.stack([xp.ones_like(top), total, top], axis=2)

        def summarize(block: Block) -> Array:
            return sum(map(summarize_tile, block.tiles(self.row_bytes(block.values))))

        sums = rows.reduce(summarize)
        return sums[:, 0], sums[:, 1], sums[:, 2]

    def mean_log_density(self, rows: Rows) -> Array:
        weight, log_likelihood, _ = self.totals(rows)
        return rows.restore(cast(log_likelihood / weight, rows.like.dtype))

    def sample(
        self, n_samples: int, random_state: RandomState, batch_shape: tuple[int, ...]
    ) -> tuple[Array, Array]:
        n_samples = check_count("Invalid value for 'n_samples': n_samples", n_samples)
        n_bytes = 8 * self.weights.shape[0] * n_samples * (self.n_columns + 1)
        check_memory(
            f"A sample of {n_samples:,} rows", n_bytes, np.empty(0), "Draw fewer at a time."
        )
        rng, draw = host_generator(random_state), self.sampler()
        rows, labels = [], []
        for problem, weights in enumerate(to_host(self.weights).astype(np.float64)):
            counts = rng.multinomial(n_samples, weights / weights.sum())
            used = np.flatnonzero(counts).tolist()
            rows.append(np.concatenate([draw(problem, j, int(counts[j]), rng) for j in used]))
            labels.append(np.repeat(np.arange(len(counts)), counts))
        drawn = from_host(np.stack(rows), self.weights, compute_dtype(self.weights))
        origins = from_host(np.stack(labels), self.weights)
        return restore_batch(drawn, batch_shape), restore_batch(self.named(origins), batch_shape)

    def row_bytes(self, X: Array) -> int:
        return (5 * self.weights.shape[1] + X.shape[2] + 16) * item_bytes(X)

    def _each_tile(
        self, finish: Callable[[Array], Array], block: Block, fill: float = math.nan
    ) -> Array:
        tiles = block.tiles(self.row_bytes(block.values))
        with np.errstate(over="ignore", invalid="ignore"):  # remote rows are cut off, not lost
            return join([self._of_rows(finish, tile.values, fill) for tile in tiles], axis=1)

    def _of_rows(self, finish: Callable[[Array], Array], X: Array, fill: float) -> Array:
        return finish(self.log_joint(X))


class GappedDensity(Density):
    """The density ``whole`` for rows with gaps. Here, only those that have none are usable."""

    def __init__(self, whole: Density) -> None:
        self.whole, self.weights, self.n_columns = whole, whole.weights, whole.n_columns

    def usable(self, X: Array) -> Array:
        """(b, m): the other rows get label −1, and count for nothing."""
        return is_complete(X)

    def log_joint(self, X: Array) -> Array:
        # A real row stands in where there is one, since a family may not allow just any value.
        xp, usable = namespace(X), self.usable(X)
        first = take_rows(X, xp.argmax(cast(usable, X.dtype), axis=1, keepdims=True))
        stand_in = xp.where(xp.isnan(first), 1.0, first)
        return self.whole.log_joint(xp.where(usable[..., None], X, stand_in))

    def sampler(self) -> Callable[[int, int, int, np.random.Generator], np.ndarray]:
        return self.whole.sampler()

    def named(self, components: Array) -> Array:
        return self.whole.named(components)

    def row_bytes(self, X: Array) -> int:
        return self.whole.row_bytes(X) + 2 * X.shape[2] * item_bytes(X)

    def totals(self, rows: Rows) -> tuple[Array, Array, Array]:
        found = super().totals(rows)
        if (lacking := to_host(found[0]) == 0).any():
            raise ValueError(
                f"The gaps leave no row of X{rows.name_problems(lacking)} to score. "
                "Pass rows that have weight and more of their values."
            )
        return found

    def _of_rows(self, finish: Callable[[Array], Array], X: Array, fill: float) -> Array:
        found = finish(self.log_joint(X))
        return namespace(X).where(trailing(self.usable(X), found), found, fill)


def log_of(weights: Array) -> Array:
    """The logarithm, without a warning at zero."""
    xp = namespace(weights)
    return xp.where(weights > 0, xp.log(xp.where(weights > 0, weights, 1.0)), -xp.inf)


def normalize(log_joint: Array) -> tuple[Array, Array, Array]:
    smallest = float(namespace(log_joint).finfo(log_joint.dtype).smallest_normal)
    return posteriors(log_joint, axis=2, least=math.log(smallest))


def criteria(
    n_parameters: int, weight: Array, log_likelihood: Array, classified: Array
) -> dict[str, Array]:
    """BIC, AIC and ICL, all lower for a better model. The total ``weight`` is the sample size."""
    penalty = n_parameters * namespace(weight).log(weight)
    return {
        "bic": penalty - 2 * log_likelihood,
        "aic": 2 * n_parameters - 2 * log_likelihood,
        "icl": penalty - 2 * classified,
    }

"""Correlation matrices of random data that resemble a sample, but have independent columns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mvarray.data._checks.gaps import ALLOWED
from mvarray.data._checks.memory import check_memory
from mvarray.data._rows.block import Block
from mvarray.data._rows.gathering import all_rows
from mvarray.data._rows.protocol import Rows
from mvarray.data._sources import as_rows
from mvarray.linalg._matrices import identity
from mvarray.stats._estimates import Correlation
from mvarray.stats._incomplete.pairs import observed_pairs
from mvarray.stats._ordinal import unchecked_correlations
from mvarray.stats._ordinal.polychoric import null_deviations
from mvarray_backends.arrays import Array, cast, from_host, namespace, to_host, widest_float
from mvarray_backends.tiles import tiles

# With more rows, the estimates are as good as normal and only their variances matter.
_MOST_SIMULATED_ROWS = 5000
# Polychoric estimates of rare answers get there later: when none has a larger standard error.
_LARGEST_NORMAL_ERROR = 0.05


@dataclass(frozen=True)
class Reference:
    rows: Rows
    sizes: np.ndarray
    """(b,)"""
    correlation: Correlation
    n_draws: int
    seed: int
    like: Array
    """The sample's own matrices (b, p, p)."""

    def kinds(self) -> np.ndarray:
        """(b,): equal for problems whose draws are the same."""
        return self.sizes if self._is_plain else np.arange(len(self.sizes))

    def draws(self, problem: int) -> Iterator[Array]:
        """Tiles of the ``n_draws`` matrices. They do not depend on the other problems."""
        n, rng = float(self.sizes[problem]), np.random.default_rng(self.seed)
        if self._is_plain:
            return self._of_normal_rows(n, rng)
        if n > _MOST_SIMULATED_ROWS:
            errors = self._standard_errors[problem]
            if self.correlation != "polychoric" or errors.max() <= _LARGEST_NORMAL_ERROR:
                factors = from_host(errors * math.sqrt(n - 1) + np.eye(len(errors)), self.like)
                return (R * factors for R in self._of_normal_rows(n, rng))
        columns = self._columns(problem)
        if self.correlation != "pearson":
            return self._of_permuted_columns(columns, rng)
        if np.isnan(columns).any():
            return self._of_normal_rows_with_gaps(~np.isnan(columns), rng)
        return self._of_normal_rows(n, rng)

    @property
    def _is_plain(self) -> bool:
        return self.correlation == "pearson" and not self.rows.has_gaps

    @cached_property
    def _standard_errors(self) -> np.ndarray:
        """(b, p, p): of each estimate between independent columns, and 0 on the diagonal."""
        rows, counts = self.rows, self.sizes[:, None, None]
        if rows.has_gaps:
            counts = to_host(observed_pairs(rows).weight).astype(np.float64)
        errors = (1 - np.eye(rows.n_columns)) / np.sqrt(np.maximum(counts - 1, 1))
        if self.correlation != "polychoric":
            return errors
        deviations = null_deviations(rows)
        return errors * deviations[:, :, None] * deviations[:, None, :]

    @cached_property
    def _block(self) -> Block:
        return all_rows(self.rows, "Drawing samples like X")

    def _columns(self, problem: int) -> np.ndarray:
        """(p, n) on the host: the rows that have any value, each as often as its weight says."""
        block = self._block
        X = to_host(cast(block.values[problem, ...], self.rows.like.dtype))
        weights = (~np.isnan(X).all(axis=1)).astype(np.float64)
        if block.weights is not None:
            weights *= to_host(block.weights[problem, :])
        # A row from each unit of weight. For whole weights, chance has no say.
        ends = np.cumsum(weights)
        n = round(ends[-1])
        remedy = "Pass a sample, or pass sample_weight through mvarray.sampling_weights."
        check_memory(f"Drawing samples of {n:,} rows", 40 * n * X.shape[1], X, remedy)
        marks = (np.arange(n) + np.random.default_rng([self.seed, 1]).random(n)) * (ends[-1] / n)
        return X[np.searchsorted(ends, marks)].T

    def _of_normal_rows(self, n: float, rng: np.random.Generator) -> Iterator[Array]:
        """Bartlett's triangular factor of a Wishart matrix stands for the rows: n costs nothing."""
        p = self.rows.n_columns
        freedom = n - 1 - np.arange(min(p, math.ceil(n - 1)))
        diagonals = np.sqrt(rng.chisquare(freedom, (self.n_draws, len(freedom))))
        for span in tiles(self.n_draws, 16 * p * p, self.like):
            factor = np.triu(rng.standard_normal((span.stop - span.start, len(freedom), p)))
            np.einsum("bii->bi", factor[:, :, : len(freedom)])[...] = diagonals[span]
            factor = from_host(factor / np.linalg.norm(factor, axis=1, keepdims=True), self.like)
            yield factor.mT @ factor

    def _of_normal_rows_with_gaps(
        self, observed: np.ndarray, rng: np.random.Generator
    ) -> Iterator[Array]:
        xp, mask = namespace(self.like), from_host(observed, self.like, widest_float(self.like))
        counts = mask @ mask.mT
        is_defined, counts = counts > 1, xp.clip(counts, min=1.0)
        for span in tiles(self.n_draws, 24 * observed.size + 64 * len(observed) ** 2, mask):
            Z = mask * from_host(rng.standard_normal((span.stop - span.start, *mask.shape)), mask)
            sums = Z @ mask.mT
            squares = (Z * Z) @ mask.mT - sums * sums / counts
            sizes = xp.sqrt(xp.where((squares > 0) & is_defined, squares, math.nan))
            yield _defined((Z @ Z.mT - sums * sums.mT / counts) / (sizes * sizes.mT))

    def _of_permuted_columns(
        self, columns: np.ndarray, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Each column's values are shuffled among the rows that have one."""
        observed = ~np.isnan(columns)
        values = [column[seen] for column, seen in zip(columns, observed, strict=True)]
        for span in tiles(self.n_draws, 16 * columns.size, self.like):
            drawn = np.full((span.stop - span.start, *columns.shape), np.nan, columns.dtype)
            for draw in drawn:
                draw[observed] = np.concatenate([rng.permutation(own) for own in values])
            rows = as_rows(from_host(drawn.mT, self.rows.like), gaps=ALLOWED)
            yield _defined(unchecked_correlations(rows, self.correlation))


def _defined(R: Array) -> Array:
    """Chance can leave a column constant in the rows that it shares with another."""
    xp = namespace(R)
    return xp.where(xp.isnan(R), identity(R), R)

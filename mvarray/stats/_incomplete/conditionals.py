"""What k Gaussians say about the gaps of each row, given its observed values.

With the precision K = Σ⁻¹, a row's deviations d from the mean (0 in the gaps), its gaps M and its
observed columns O, there are two forms. Each pattern takes the one with the smaller inverse.

|                              | By the gaps           | By the observed columns     |
| Conditional mean of d[M]     | −K[M,M]⁻¹ (K d)[M]    | Σ[M,O] Σ[O,O]⁻¹ d[O]        |
| Conditional covariance       | K[M,M]⁻¹              | Σ − Σ[:,O] Σ[O,O]⁻¹ Σ[O,:]  |
| Determinant of Σ[O,O]        | det Σ · det K[M,M]    | itself                      |
"""

import math
from typing import NamedTuple

import numpy as np

from mvarray.stats._incomplete.patterns import Group, Patterns
from mvarray_backends.arrays import Array, cast, from_host, full, join, namespace
from mvarray_backends.portable.bins import binned_sums
from mvarray_backends.portable.cholesky import cholesky_with_inverse
from mvarray_backends.portable.indexing import gather, scatter_assign
from mvarray_backends.portable.inverses import definite_inverses


class Gaussians(NamedTuple):
    """k distributions for each of b problems. Conditionals are found in the type of these."""

    means: Array
    """(b, k, p)"""
    covariances: Array
    """(b, k, p, p)"""
    precisions: Array
    whiteners: Array
    """(b, k, p, p): W with W Wᵀ the precision."""
    log_determinants: Array
    """(b, k): of the covariances."""


def gaussians(means: Array, covariances: Array) -> Gaussians:
    """From ``means`` (b, k, p) and positive definite ``covariances`` (b, k, p, p).

    Conditionals lose digits in proportion to the condition number of the correlations.
    """
    xp = namespace(means)
    lower, inverse, _ = cholesky_with_inverse(covariances)
    log_determinants = 2 * xp.sum(xp.log(xp.linalg.diagonal(lower)), axis=-1)
    return Gaussians(means, covariances, inverse.mT @ inverse, inverse.mT, log_determinants)


class _Solved(NamedTuple):
    """A group's inverses, with its indices on the device. Components come first here."""

    lists_observed: bool
    rows: Array
    patterns: Array
    cells: Array
    """(q m m,): the places of the patterns' matrices in (b, p, p)."""
    inverses: Array
    """(k, q, m, m)"""
    log_determinants: Array
    """(k, r)"""
    places: Array
    """(r m,): of the listed values in (b, n, p)."""
    solutions: Array
    """(k, r m)"""


class Conditionals:
    """Of the ``values`` (b, n, p) of one of the ``pattern_tiles``, which may have been rescaled."""

    deviations: Array
    """(b, k, n, p): the rows minus each mean, with the conditional means in the gaps."""

    def __init__(self, values: Array, patterns: Patterns, model: Gaussians) -> None:
        xp, n_columns = namespace(values), values.shape[2]
        self._model, self._patterns = model, patterns
        self._is_sparse = 2 * patterns.n_observed < n_columns
        values = cast(values, model.means.dtype)[:, None, :, :]
        gaps = xp.isnan(values)
        deviations = xp.where(gaps, 0.0, values - model.means[:, :, None, :])
        self._solved: list[_Solved] = []
        self.deviations = deviations
        if groups := [group for group in patterns.groups if not group.lists_observed]:
            self.deviations = deviations - self._solve(
                groups, model.precisions, deviations @ model.precisions
            )
        if groups := [group for group in patterns.groups if group.lists_observed]:
            expected = self._solve(groups, model.covariances, deviations) @ model.covariances
            self.deviations = self.deviations + xp.where(gaps, expected, 0.0)

    def log_densities(self) -> Array:
        """(b, k, n): of each row's observed values, and 0 for a row that has none."""
        model, like = self._model, self.deviations
        xp, whitened = namespace(like), like @ model.whiteners
        is_sparse = from_host(self._is_sparse[:, None, :], like)
        volumes = xp.where(is_sparse, 0.0, model.log_determinants[:, :, None])
        if self._solved:
            parts = [(group.rows, group.log_determinants) for group in self._solved]
            volumes = volumes + _scattered(parts, like.shape[:3])
        constants = from_host(self._patterns.n_observed[:, None, :] * math.log(math.tau), like)
        return -(constants + volumes + xp.vecdot(whitened, whitened)) / 2

    def covariance_sum(self, weights: Array) -> Array:
        """(b, k, p, p): the rows' conditional covariances, summed with ``weights`` (b, k, n)."""
        xp, S = namespace(weights), self._model.covariances
        total = self._inverse_sum(weights, lists_observed=False)
        if self._is_sparse.any():
            own = xp.where(from_host(self._is_sparse[:, None, :], S), weights, 0.0)
            explained = S @ self._inverse_sum(weights, lists_observed=True) @ S
            total = total + xp.sum(own, axis=2)[:, :, None, None] * S - explained
        return total

    def _solve(self, groups: list[Group], matrices: Array, right: Array) -> Array:
        """For each row, its pattern's part of ``matrices`` solved for its part of ``right``."""
        flat_matrices, flat_right = _by_component(matrices), _by_component(right)
        solved = [_solve_group(g, flat_matrices, flat_right, right.shape[3]) for g in groups]
        self._solved += solved
        return _scattered([(group.places, group.solutions) for group in solved], right.shape)

    def _inverse_sum(self, weights: Array, *, lists_observed: bool) -> Array:
        xp, S = namespace(weights), self._model.covariances
        weights, terms, cells = _by_component(weights), [], []
        for group in self._solved:
            if group.lists_observed == lists_observed:
                k, n_patterns = group.inverses.shape[:2]
                totals = binned_sums(gather(weights, group.rows, 1), group.patterns, n_patterns)
                terms.append(xp.reshape(group.inverses * totals[:, :, None, None], (k, -1)))
                cells.append(group.cells)
        if not terms:
            return xp.zeros_like(S)
        n_cells = math.prod(S.shape) // S.shape[1]
        return _by_problem(binned_sums(join(terms, 1), join(cells, 0), n_cells), S.shape)


def _solve_group(group: Group, matrices: Array, right: Array, p: int) -> _Solved:
    xp, k, (n_patterns, m) = namespace(right), right.shape[0], group.columns.shape
    columns, problems, rows, patterns = (from_host(x.astype(np.int64), right) for x in group[1:])
    starts = (problems[:, None] * p + columns) * p
    cells = xp.reshape(starts[:, :, None] + columns[:, None, :], (-1,))
    parts = xp.reshape(gather(matrices, cells, 1), (k, n_patterns, m, m))
    inverses, log_determinants = definite_inverses(parts)
    places = xp.reshape(rows[:, None] * p + gather(columns, patterns), (-1,))
    sides = xp.reshape(gather(right, places, 1), (k, -1, m))
    if n_patterns == 1:
        solutions = sides @ inverses[:, 0, :, :]
    else:
        own = inverses if n_patterns == len(group.rows) else gather(inverses, patterns, 1)
        solutions = own @ sides[:, :, :, None]
    by_row, solutions = gather(log_determinants, patterns, 1), xp.reshape(solutions, (k, -1))
    return _Solved(group.lists_observed, rows, patterns, cells, inverses, by_row, places, solutions)


def _scattered(parts: list[tuple[Array, Array]], shape: tuple[int, ...]) -> Array:
    """Zeros of ``shape`` (b, k, ...), but for each part's values (k, t) at its places (t,)."""
    places, values = join([part[0] for part in parts], 0), join([part[1] for part in parts], 1)
    zeros = full((math.prod(shape) // shape[1], shape[1]), 0, values)
    return _by_problem(scatter_assign(zeros, places, values.mT).mT, shape)


def _by_component(x: Array) -> Array:
    """(b, k, ...) as (k, b × ...), so that one list of places serves every component."""
    xp = namespace(x)
    return xp.reshape(xp.permute_dims(x, (1, 0, *range(2, x.ndim))), (x.shape[1], -1))


def _by_problem(x: Array, shape: tuple[int, ...]) -> Array:
    """The inverse of ``_by_component``."""
    xp, (n_problems, k, *rest) = namespace(x), shape
    return xp.permute_dims(xp.reshape(x, (k, n_problems, *rest)), (1, 0, *range(2, len(shape))))

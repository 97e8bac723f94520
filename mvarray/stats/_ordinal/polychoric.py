"""Polychoric correlations in two steps (Olsson 1979).

Each column's thresholds come from its own margin. With those fixed, each pair's correlation
maximises the likelihood of its table.
"""

import math

import numpy as np

from mvarray.data._rows.protocol import Rows
from mvarray.stats._ordinal.bivariate import N_NODES, Grid, cell_probabilities, make_grid
from mvarray.stats._ordinal.levels import MOST_LEVELS
from mvarray.stats._ordinal.tables import Tables, cross_tables, over_pairs
from mvarray_backends.arrays import Array, epsilon, from_host, namespace, to_host, to_host_together
from mvarray_backends.nested import map_leaves
from mvarray_backends.portable.indexing import gather

_MOST_UNREPEATED = 10
_LARGEST_START = 0.95
_LARGEST_Z = 15.0  # 1 − ρ is then 2e-13
_LONGEST_STEP = 1.0
_LAST_STEP = 1e-6  # Newton's error is about its square
_FLAT = 1e-14
_MOST_STEPS = 100


def polychoric(rows: Rows) -> Array:
    tables = cross_tables(rows)
    _check_ordinal(tables, rows)
    return over_pairs(tables, _estimate, cell_bytes=48 * N_NODES)


def null_deviations(rows: Rows) -> np.ndarray:
    """d (b, p): over n independent rows, a large sample's estimate has deviation dᵢ dⱼ / √n."""
    return _category_means(_cumulative(cross_tables(rows).margins()))[1] ** -0.5


def _check_ordinal(tables: Tables, rows: Rows) -> None:
    n_levels = np.isfinite(tables.levels).sum(axis=2)
    if tables.counts is None:
        refused, fault = n_levels > MOST_LEVELS, f"more than {MOST_LEVELS} distinct values"
    else:
        has_fractions = (tables.levels != np.round(tables.levels)).any(axis=2)
        never_repeats = (tables.margins() == 1).sum(axis=2) == n_levels
        refused = has_fractions & never_repeats & (n_levels > _MOST_UNREPEATED)
        fault = "fractional values that never repeat"
    if refused.any():
        column = int(np.argwhere(refused)[0, 1])
        raise ValueError(
            f"Column {rows.column_names[column] if rows.column_names else column!r} of X has "
            f"{fault}{rows.name_problems(refused.any(axis=1))}, but polychoric correlations are "
            'for ordinal items. Leave the column out, group its values, or use "spearman".'
        )


def _estimate(shares: Array, first_margins: np.ndarray, second_margins: np.ndarray) -> Array:
    if epsilon(shares) > np.finfo(np.float64).eps:  # float32 would lose the small cells
        on_host = to_host(shares).astype(np.float64)
        on_host /= on_host.sum(axis=(1, 2), keepdims=True)
        return from_host(_estimate(on_host, first_margins, second_margins), shares)
    xp, first = namespace(shares), _cumulative(first_margins)
    start = _first_step(shares, first, _cumulative(second_margins))

    # A negative correlation is a positive one with the second column reversed.
    is_negative = start < 0
    shares = xp.where(
        from_host(is_negative, shares)[:, None, None], xp.flip(shares, axis=2), shares
    )
    second = _cumulative(np.where(is_negative[:, None], second_margins[:, ::-1], second_margins))
    # A category too light to part its thresholds has no probability, and must not count.
    has_room = (np.diff(first) > 0)[:, :, None] & (np.diff(second) > 0)[:, None, :]
    shares = xp.where(from_host(has_room, shares), shares, 0.0)

    z = np.arctanh(np.minimum(np.abs(start), _LARGEST_START))
    found = _maximize(shares, make_grid(first, second, shares), z)
    return from_host(np.where(is_negative, -found, found), shares)


def _first_step(shares: Array, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A scoring step from ρ = 0. It has the sign of the likelihood's slope there."""
    (u, u_variance), (v, v_variance) = _category_means(first), _category_means(second)
    slopes = from_host(u[:, None, :], shares) @ shares @ from_host(v[:, :, None], shares)
    information = u_variance * v_variance
    return to_host(slopes)[:, 0, 0] / np.where(information > 0, information, np.inf)


def _maximize(shares: Array, grid: Grid, z: np.ndarray) -> np.ndarray:
    """The correlations (m,) from 0 to 1, by Newton's steps on z = atanh ρ inside a bracket."""
    xp = namespace(shares)
    at_one, misfit = to_host_together(
        xp.sum(shares * xp.where(shares > 0, grid.log_overlaps, 0.0), axis=(1, 2)),
        xp.sum(xp.abs(shares - xp.exp(grid.log_overlaps)), axis=(1, 2)),
    )
    low, high, reached = np.zeros_like(z), np.full_like(z, _LARGEST_Z), np.full_like(z, -np.inf)
    active = np.flatnonzero(misfit > _FLAT)  # nothing beats an exact fit at ρ = 1
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        here = z[active]
        reached[active], slope, bend = _likelihood(shares, grid, active, here)
        rises = slope > 0
        low[active[rises]], high[active[~rises]] = here[rises], here[~rises]
        reach = np.maximum(-bend, np.abs(slope) / _LONGEST_STEP)
        step = np.divide(slope, reach, out=np.full_like(slope, -_LONGEST_STEP), where=reach > 0)
        is_inside = (low[active] < here + step) & (here + step < high[active])
        step = np.where(
            is_inside | (np.abs(step) < _LAST_STEP), step, (low + high)[active] / 2 - here
        )
        z[active] = here + step
        active = active[(np.abs(step) >= _LAST_STEP) & ~(rises & (slope < _FLAT))]
    return np.where(at_one >= reached - 10 * _FLAT, 1.0, np.tanh(z))


def _likelihood(shares: Array, grid: Grid, chosen: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
    """A row's mean log-likelihood in the ``chosen`` tables, and its two derivatives by z."""
    xp, places = namespace(shares), from_host(chosen, shares)
    shares, grid = map_leaves(lambda x: gather(x, places), (shares, grid))
    logs, first, second = cell_probabilities(grid, from_host(z, shares))
    terms = (logs, first, second - first * first)
    return to_host_together(*(xp.sum(shares * term, axis=(1, 2)) for term in terms))


def _cumulative(margins: np.ndarray) -> np.ndarray:
    """The shares (..., k + 1) below each threshold, from 0 to exactly 1."""
    sums = np.cumsum(np.insert(margins, 0, 0, axis=-1), axis=-1)
    return sums / np.where(sums[..., -1:] > 0, sums[..., -1:], 1)


def _category_means(cumulative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A standard normal's mean (..., k) within each category, and the variance of those means."""
    from scipy.special import ndtri

    moments = -np.diff(np.exp(-(ndtri(cumulative) ** 2) / 2)) / math.sqrt(2 * math.pi)
    shares = np.diff(cumulative)
    means = moments / np.where(shares > 0, shares, 1)
    return means, np.sum(means * moments, axis=-1)

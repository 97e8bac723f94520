"""Further starts for a fit that may have stopped at a local optimum.

With too few factors, a fit keeps those that it took first, as their variables' low uniquenesses
make them look the strongest. With too many, a spare factor can settle on almost any variable.
All starts take a few steps side by side, and only the most promising go on.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mvarray._batches import join_problems, select
from mvarray.decomposition._factors.correlations import Correlations
from mvarray.decomposition._factors.criteria import CRITERIA, LeadingPoint, Point
from mvarray.decomposition._factors.extraction import Extraction, diagonal_of, minimize
from mvarray.decomposition._factors.plan import Plan, degrees_of_freedom
from mvarray.decomposition._factors.subspace import Subspace
from mvarray.decomposition._factors.wide import (
    WideCorrelations,
    unexplained_by_others,
)
from mvarray_backends.arrays import Array, from_host, item_bytes, join, namespace, to_host
from mvarray_backends.nested import map_leaves
from mvarray_backends.portable.indexing import gather
from mvarray_backends.tiles import spans, tiles

# Signs of doubt. The first two are shares of what the weakest factor explains: a misfit below
# that leaves no room for a better factor, and most real tables have over half as much.
_STRONG_RIVAL, _LARGE_MISFIT, _HIGH_LEVERAGE = 0.75, 1.0, 0.7
_MOST_STARTS, _MOST_CHEAP_COLUMNS, _MOST_SEARCHED_COLUMNS = 32, 48, 128
_MOST_SWAPS, _MOST_ROUNDS = 4, 4
_TRIAL_STEPS, _WIDE_TRIAL_STEPS, _THOROUGH_TRIAL_STEPS = 4, 2, 16
_FINAL_STEPS, _MOST_FINALISTS, _STARTS_A_FINALIST = 5, 8, 8
_TRIAL_TOLERANCE = 1e-4
_SAME_OPTIMUM = 0.15  # the most by which its uniquenesses differ, as shares of the variances


class _Fit(NamedTuple):
    """An optimum, and what a comparison or a swap needs of it."""

    found: Extraction
    value: Array
    """(b,)"""
    rounding: Array
    """(b,): of the value."""
    rival: Array
    """(b, p): the squared loadings of the first factor that was left out."""


class _Trials(NamedTuple):
    """Where s starts have got to."""

    uniquenesses: Array
    """(s, b, p)"""
    values: Array
    """(s, b): of the criterion, or infinity for those on their way back to the best fit."""

    def leading(self, count: int) -> "_Trials":
        xp, (size, b, p) = namespace(self.values), self.uniquenesses.shape
        order = xp.argsort(self.values, axis=0, stable=True)[: min(count, size), :]
        places = xp.broadcast_to(order[:, :, None], (order.shape[0], b, p))
        return _Trials(
            xp.take_along_axis(self.uniquenesses, places, axis=0),
            xp.take_along_axis(self.values, order, axis=0),
        )


def best_of_restarts(
    correlations: Correlations | WideCorrelations,
    S: Array | Subspace,
    found: Extraction,
    floor: Array,
    plan: Plan,
) -> Extraction:
    """``found`` itself, unless another start does better for some problem."""
    b, p, m = found.loadings.shape
    if plan.n_init == 1 or m in (0, p) or (plan.n_init == "auto" and degrees_of_freedom(p, m) < 0):
        return found
    doubtful = _in_doubt(correlations, S, found, plan) if plan.n_init == "auto" else np.ones(b)
    if not len(chosen := np.flatnonzero(doubtful)):
        return found

    xp, first = namespace(floor), _summarized(S, found, plan)
    ceiling = xp.clip(unexplained_by_others(correlations), min=0.1, max=1.0) * diagonal_of(S)
    places, fits = np.arange(b), [first.found]
    at_once = tiles(len(chosen), _MOST_STARTS * _bytes_of_one(S, m), floor)
    for span in spans(len(chosen), 1) if isinstance(S, Subspace) else at_once:
        own = chosen[span]
        take = partial(_problems, from_host(own, floor))
        search = _Search(
            S.for_problem(own[0]) if isinstance(S, Subspace) else take(S), take(floor), m, plan
        )
        best, improved = search.run(map_leaves(take, first), take(ceiling))
        if improved.any():
            places[own] = sum(fit.n_iter.shape[0] for fit in fits) + np.arange(len(own))
            fits.append(best.found)
    if len(fits) == 1:
        return found
    return map_leaves(partial(_problems, from_host(places, floor)), join_problems(_aligned(fits)))


def _in_doubt(
    correlations: Correlations | WideCorrelations,
    S: Array | Subspace,
    found: Extraction,
    plan: Plan,
) -> np.ndarray:
    """(b,): whether a factor that was left out, or one variable alone, might replace one."""
    point, (_, p, m), is_ml = _point_of(found), found.loadings.shape, plan.method == "ml"
    xp, (excess, squares) = namespace(point.value), _leading_squares(S, point, m, plan)
    # What each factor would explain alone, to which its own variances add nothing.
    loadings = squares * excess[:, :, None]
    own = xp.sum(loadings * loadings, axis=2) / 2
    plain = excess - xp.log1p(excess) if is_ml else excess * excess / 2
    gains = xp.sum(xp.log1p(loadings), axis=2) - xp.log1p(excess) if is_ml else plain - own
    # The rival would gain more as its variables' uniquenesses fell. This allows generously for it.
    signs = [xp.min(gains[:, 1:], axis=1), plain[:, 0] + 6 * own[:, 0], point.value]
    signs += [xp.max(xp.sum(squares[:, 1:, :], axis=1), axis=1)]
    signs += [
        xp.mean(point.uniquenesses / point.unit, axis=1),
        xp.astype(found.converged, own.dtype),
    ]
    weakest, rival, misfit, leverage, noise, converged = to_host(xp.stack(signs))
    if p > _MOST_SEARCHED_COLUMNS:  # starts are dear, and the estimate of the rival is close
        return (converged > 0) & (rival > weakest)
    if is_ml:
        with np.errstate(divide="ignore"):
            misfit = np.where(correlations.singular, 0, misfit - correlations.log_determinant() - p)
    if (sizes := correlations.sample.sizes) is not None:  # less what sampling alone gives
        misfit = misfit - degrees_of_freedom(p, m) * noise**2 / np.maximum(sizes - p / 3 - m, 1)
    is_weak = (rival > _STRONG_RIVAL * weakest) | (misfit > _LARGE_MISFIT * weakest)
    return (converged > 0) & (is_weak | (leverage > _HIGH_LEVERAGE))


class _Search:
    """The further starts of some problems."""

    def __init__(self, S: Array | Subspace, floor: Array, m: int, plan: Plan) -> None:
        self._S, self._floor, self._m, self._plan = S, floor, m, plan
        p, self._n_swaps = floor.shape[1], min(m, _MOST_SWAPS)
        if plan.n_init != "auto":
            self._count, steps = plan.n_init - 1, _THOROUGH_TRIAL_STEPS
        elif p > _MOST_SEARCHED_COLUMNS:
            self._count, steps = self._n_swaps, _WIDE_TRIAL_STEPS
        else:
            share = min(1, _MOST_CHEAP_COLUMNS / p) ** 2
            self._count, steps = max(8, int(_MOST_STARTS * share)), _TRIAL_STEPS
        self._steps, self._n_finalists = (
            steps,
            min(self._count // _STARTS_A_FINALIST, _MOST_FINALISTS),
        )

    def run(self, best: _Fit, ceiling: Array) -> tuple[_Fit, np.ndarray]:
        """The best fits, and whether each is new (b,). A new one has its own swaps tried."""
        xp, plan, count = namespace(ceiling), self._plan, self._count
        is_open, is_new = np.ones(ceiling.shape[0], bool), np.zeros(ceiling.shape[0], bool)
        for _ in range(_MOST_ROUNDS):
            start, value = self._most_promising(best, ceiling, count)
            if not (is_open := is_open & to_host(value < best.value)).any():
                break
            S = self._copies(1, plan.tol)
            start = select(is_open, start, best.found.uniquenesses)
            problem = (S, self._m, start, self._floor, plan.max_iter, float(plan.tol))
            new = _summarized(S, minimize(CRITERIA[plan.method], *problem), plan)
            is_lower = new.value < best.value - 2 * xp.maximum(new.rounding, best.rounding)
            if not (is_open := is_open & to_host(is_lower)).any():
                break
            both = _aligned([new.found, best.found])
            found = Extraction(*select(is_open, both[0][:5], both[1][:5]))
            best = _Fit(found, *select(is_open, new[1:], best[1:]))
            is_new, count = is_new | is_open, min(count, self._n_swaps)
        return best, is_new

    def _most_promising(self, best: _Fit, ceiling: Array, count: int) -> _Trials:
        """Of ``count`` starts, where the best one has got to."""
        xp, (b, p) = namespace(ceiling), ceiling.shape
        swaps, leaders = self._swaps(best), list[_Trials]()
        for span in tiles(count, b * _bytes_of_one(self._S, self._m), ceiling):
            starts = [start[None, ...] for start in swaps[span]]
            if drawn := range(span.start + len(starts), span.stop):
                shares = from_host(np.stack([_drawn(i, p, self._m) for i in drawn]), ceiling)
                starts.append(shares[:, None, :] * ceiling)
            leaders.append(self._tried(join(starts, axis=0), best, self._steps, self._steps))
            leaders = [join_problems(leaders).leading(max(1, self._n_finalists))]
        if self._n_finalists:
            leaders = [self._tried(leaders[0].uniquenesses, best, _FINAL_STEPS, 0).leading(1)]
        return _Trials(*(xp.squeeze(x, axis=0) for x in leaders[0]))

    def _tried(self, starts: Array, best: _Fit, steps: int, scoring_steps: int) -> _Trials:
        xp, (size, b, p), plan = namespace(starts), starts.shape, self._plan
        S, floor = self._copies(size, _TRIAL_TOLERANCE), xp.tile(self._floor, (size, 1))
        problem = (S, self._m, xp.maximum(xp.reshape(starts, (-1, p)), floor), floor, steps)
        trial = minimize(
            CRITERIA[plan.method],
            *problem,
            _TRIAL_TOLERANCE,
            unwatched=_FINAL_STEPS,
            scoring_steps=scoring_steps,
        )
        values = xp.reshape(_value(S, trial, plan), (size, b))
        ends = xp.reshape(trial.uniquenesses, (size, b, p))
        moves = xp.abs(ends - best.found.uniquenesses)
        is_elsewhere = xp.any(moves > _SAME_OPTIMUM * diagonal_of(self._S), axis=2)
        is_lower = values < best.value - 2 * best.rounding
        return _Trials(ends, xp.where(is_elsewhere | is_lower, values, math.inf))

    def _swaps(self, best: _Fit) -> list[Array]:
        """Uniquenesses (b, p) with the rival in the place of each of the weakest factors.

        A factor is taken through its strongest variable, as eigenvectors mix those of like size.
        """
        L, uniquenesses = best.found[:2]
        xp, variances, starts = namespace(L), diagonal_of(self._S), []
        for k in range(self._n_swaps):
            sizes = xp.abs(L[:, :, self._m - 1 - k])
            anchor = xp.argmax(sizes / xp.sqrt(xp.where(variances > 0, variances, 1.0)), axis=1)
            row = xp.take_along_axis(L, xp.tile(anchor[:, None, None], (1, 1, self._m)), axis=1)
            length = xp.linalg.vector_norm(row, axis=2, keepdims=True)
            row = row / xp.where(length > 0, length, 1.0)
            released = L @ row.mT
            freed = uniquenesses + released[:, :, 0] ** 2
            starts.append(xp.minimum(xp.maximum(freed - best.rival, freed / 20), variances))
            L = L - released * row
        return starts

    def _copies(self, count: int, tol: float) -> Array | Subspace:
        S = self._S
        if isinstance(S, Subspace):
            return S.repeated(count, float(tol))
        return namespace(S).tile(S, (count, 1, 1))


def _drawn(index: int, p: int, m: int) -> np.ndarray:
    """Shares (p,) of the highest uniquenesses. A variable with a low one draws a factor to it."""
    rng, shares = np.random.default_rng(index), np.ones(p)
    if index % 2:
        shares[np.random.default_rng(0).permutation(p)[index // 2 % p]] = 0.02
        return shares if index // 2 < p else shares * rng.uniform(0.05, 1, p)
    if index % 4:
        return rng.uniform(0.05, 1, p)
    shares[rng.choice(p, m, replace=False)] = 0.05
    return shares


def _leading_squares(
    S: Array | Subspace, point: Point | LeadingPoint, m: int, plan: Plan
) -> tuple[Array, Array]:
    """The excess (b, 1 + m) and squared eigenvectors (b, 1 + m, p) of the rival and the factors."""
    xp = namespace(point.value)
    if isinstance(point, Point):
        excess, vectors = point.excess[:, -m - 1 :], point.eigenvectors[:, :, -m - 1 :].mT
    else:
        assert isinstance(S, Subspace)
        value, vector = S.runner_up
        excess = xp.concat([value - float(plan.method == "ml"), point.excess], axis=1)
        vectors = xp.concat([vector, point.factors], axis=1)
    return xp.clip(excess, min=0.0), vectors * vectors


def _summarized(S: Array | Subspace, found: Extraction, plan: Plan) -> _Fit:
    point = _point_of(found)
    excess, squares = _leading_squares(S, point, found.loadings.shape[2], plan)
    rival = point.unit * excess[:, :1] * squares[:, 0, :]
    return _Fit(found._replace(point=None), _value(S, found, plan), point.value_rounding, rival)


def _value(S: Array | Subspace, found: Extraction, plan: Plan) -> Array:
    """The criterion, less the same constant whether or not a wide fit went on with all pairs."""
    if plan.method == "ml" or not isinstance(S, Subspace):
        return _point_of(found).value
    xp, left = namespace(found.loadings), diagonal_of(S) - found.uniquenesses
    return (xp.sum(left**2, axis=1) - xp.sum(xp.sum(found.loadings**2, axis=1) ** 2, axis=1)) / 2


def _point_of(found: Extraction) -> Point | LeadingPoint:
    assert found.point is not None
    return found.point


def _aligned(fits: list[Extraction]) -> list[Extraction]:
    """With histories of one length, each ending in copies of its last value."""
    histories: list[Array] = [fit.history for fit in fits]
    steps = np.arange(max(history.shape[1] for history in histories))
    return [
        fit._replace(history=gather(own, from_host(np.minimum(steps, own.shape[1] - 1), own), 1))
        for fit, own in zip(fits, histories, strict=True)
    ]


def _problems(indices: Array, x: Array | None) -> Array | None:
    return None if x is None else gather(x, indices)


def _bytes_of_one(S: Array | Subspace, m: int) -> int:
    variances = diagonal_of(S)
    p = variances.shape[1]
    return item_bytes(variances) * p * (32 * (m + 3) if isinstance(S, Subspace) else 8 * p)

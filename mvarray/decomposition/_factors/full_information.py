"""``missing="ml"``: the factor model's own likelihood of the observed values, by EM.

The E-step gives the moments that the complete rows are expected to have, and the M-step is an
ordinary fit to those. A point of the iteration holds such moments, of the standardised columns.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvarray._batches import select
from mvarray.decomposition._factors import criteria
from mvarray.decomposition._factors.correlations import Correlations, correlations_of
from mvarray.decomposition._factors.extraction import Extraction, minimize
from mvarray.decomposition._factors.goodness import Misfits
from mvarray.decomposition._factors.plan import Plan
from mvarray.decomposition._factors.restarts import best_of_restarts
from mvarray.decomposition._factors.wide import WideCorrelations
from mvarray.decomposition._sample import Sample
from mvarray.linalg._matrices import identity, outer
from mvarray.stats._incomplete.em import as_point, expected_moments, moments_at
from mvarray.stats._incomplete.extrapolation import Secants
from mvarray.stats._incomplete.pairs import observed_pairs, own
from mvarray.stats._scaling import correlation_matrix, standard_scaling
from mvarray_backends.arrays import Array, epsilon, from_host, namespace, to_host

_MOST_NEWTON_STEPS = 50
_FURTHEST_LEAP = 0.25  # as a share of the least variance
_PATIENCE = 4  # passes that bring no smaller step, once steps are as small as rounding


class FullInformation(NamedTuple):
    correlations: Correlations
    """Of the expected moments, whose means and variances are the model's. Its ``matrix`` holds the
    saturated model's covariances in their units, for the residuals."""
    found: Extraction
    history: Array
    """(b, passes): a row's mean log-likelihood, in the units of the data."""
    misfits: Misfits


class _Pass(NamedTuple):
    """The M-step for ``point``, and the E-step that follows."""

    point: Array
    loadings: Array
    uniquenesses: Array
    """Both for the correlations of ``point``."""
    likelihood: np.ndarray
    next_point: Array


def full_information(
    saturated: Correlations | WideCorrelations, first: Extraction, floor: float, plan: Plan
) -> FullInformation:
    """From the ``first`` fit, which is to the ``saturated`` model's correlations."""
    sample = saturated.sample
    rows, scaling = sample.rows, sample.scaling(standardize=True)
    xp, R = namespace(scaling.factor), correlation_matrix(scaling)
    means, m = xp.zeros_like(scaling.factor), first.loadings.shape[2]
    pairs = observed_pairs(rows, diagonal=True)
    coverage = own(pairs.weight) / pairs.total[:, None]
    least_coverage = to_host(xp.min(coverage, axis=1)).astype(np.float64)
    run = _Run(sample, m, floor, plan, least_coverage)
    try:
        # A singular matrix has no density, so another stands in and the test is withheld.
        best = _expectations(sample, means, select(saturated.singular, R + identity(R), R))[0]
        last = run.climb(as_point(means, R), first.uniquenesses)
        # Any better fit to the expected moments has a higher likelihood too.
        if (better := run.better_optimum(last)) is not None:
            last = run.climb(last.point, *better)
    finally:
        rows.forget()

    logs = xp.log(standard_scaling(pairs.columns).divisor / scaling.divisor)
    independent = -to_host(xp.sum(coverage * (logs + (1 + math.log(math.tau)) / 2), axis=1))
    best = np.where(saturated.singular, np.nan, best)
    misfits = Misfits(
        2 * (best - last.likelihood),
        2 * (best - independent),
        least_coverage >= 1 - 8 * epsilon(R),
    )
    volume = xp.sum(coverage * xp.log(scaling.divisor), axis=1, keepdims=True)
    history = from_host(np.stack(run.history, axis=1), R) - volume
    n_iter, converged = from_host(run.n_iter, R), from_host(run.done, R)
    deviations = xp.sqrt(xp.linalg.diagonal(moments_at(last.point, rows.n_columns)[1]))
    return FullInformation(
        replace(_correlations_at(sample, last.point), matrix=R / outer(deviations)),
        Extraction(last.loadings, last.uniquenesses, n_iter, converged),
        history,
        misfits,
    )


class _Run:
    """The passes of b problems, each of which stands still once it is done."""

    def __init__(
        self, sample: Sample, m: int, floor: float, plan: Plan, coverage: np.ndarray
    ) -> None:
        self._sample, self._m, self._plan, self._coverage = sample, m, plan, coverage
        self._floor = namespace(sample.moments.offset).full_like(sample.moments.offset, floor)
        self.history: list[np.ndarray] = []
        self.n_iter = np.zeros(len(coverage), int)
        self.done = np.zeros(len(coverage), bool)

    def climb(self, point: Array, uniquenesses: Array, resumed: np.ndarray | None = None) -> _Pass:
        """Leap from each EM step towards the fixed point, unless that lowers the likelihood."""
        xp, p = namespace(point), uniquenesses.shape[1]
        # EM closes no more of the distance in a step than the share of the rows that a column has.
        last, secants = self._pass(point, uniquenesses), Secants(1 / self._coverage)
        self.done = self.done if resumed is None else self.done & ~resumed
        is_moving = np.ones_like(self.done) if resumed is None else resumed
        has_fallen, waited = np.zeros_like(self.done), np.zeros_like(self.n_iter)
        smallest = np.full(len(waited), np.inf)
        while True:
            self.n_iter += is_moving
            self.history.append(last.likelihood)
            step = last.next_point - last.point
            leap = secants.leap(step)
            size, ahead = to_host(xp.max(xp.abs(xp.stack([step, step + leap])), axis=2))
            noise = 8 * epsilon(point) * to_host(xp.sum(1 / last.uniquenesses, axis=1))
            waited, smallest = np.where(size < smallest, 0, waited + 1), np.minimum(size, smallest)
            is_near = np.maximum(size * secants.amplification, ahead) <= self._plan.tol
            self.done |= is_moving & (is_near | ((size <= noise) & (waited >= _PATIENCE)))
            is_moving = is_moving & ~self.done & (self.n_iter < self._plan.max_iter)
            if not is_moving.any():
                return last

            new = self._pass(_after_leap(last.next_point, leap, p), last.uniquenesses)
            # After a fall there are no secants, so this was a plain step, which cannot fall.
            has_fallen = ~has_fallen & (new.likelihood < last.likelihood - noise)
            new = select(has_fallen | ~is_moving, last, new)
            secants.add(new.point - last.point, (new.next_point - new.point) - step)
            secants.forget(has_fallen)
            last = new

    def better_optimum(self, last: _Pass) -> tuple[Array, np.ndarray] | None:
        """Uniquenesses (b, p) that suit the expected moments better, and for which problems."""
        expected, plan = _correlations_at(self._sample, last.point), self._plan
        found = self._maximized(expected.matrix, last.uniquenesses)
        better = best_of_restarts(expected, expected.matrix, found, self._floor, plan)
        if better is found:
            return None
        differs = namespace(last.point).any(better.uniquenesses != found.uniquenesses, axis=1)
        resumed = to_host(differs) & self.done & (self.n_iter < plan.max_iter)
        return select(resumed, better.uniquenesses, last.uniquenesses), resumed

    def _pass(self, point: Array, uniquenesses: Array) -> _Pass:
        xp, (means, S) = namespace(point), moments_at(point, uniquenesses.shape[1])
        sizes = outer(xp.sqrt(xp.linalg.diagonal(S)))
        L, uniquenesses = self._maximized(S / sizes, uniquenesses)[:2]
        model = (L @ L.mT + uniquenesses[:, :, None] * identity(S)) * sizes
        return _Pass(point, L, uniquenesses, *_expectations(self._sample, means, model))

    def _maximized(self, R: Array, start: Array) -> Extraction:
        """More exactly than the whole fit, as leaps magnify the errors of the steps."""
        tol = float(self._plan.tol) / 1000
        return minimize(
            criteria.likelihood, R, self._m, start, self._floor, _MOST_NEWTON_STEPS, tol
        )


def _expectations(sample: Sample, means: Array, covariances: Array) -> tuple[np.ndarray, Array]:
    """A row's mean log-likelihood (b,) under a Gaussian, and the point that it expects."""
    scaling = sample.scaling(standardize=True)
    likelihood, means, S = expected_moments(sample.rows, scaling, means, covariances)
    return likelihood.astype(np.float64), as_point(means, S)


def _after_leap(point: Array, leap: Array, p: int) -> Array:
    """Variances must stay positive. The model is then definite, even if the moments are not."""
    xp = namespace(point)
    variances = xp.linalg.diagonal(moments_at(point, p)[1])
    furthest = _FURTHEST_LEAP * xp.min(variances, axis=1, keepdims=True)
    length = xp.max(xp.abs(leap), axis=1, keepdims=True)
    return point + leap * (furthest / xp.maximum(length, furthest))


def _correlations_at(sample: Sample, point: Array) -> Correlations:
    moments, (means, S) = sample.moments, moments_at(point, sample.rows.n_columns)
    deviations = namespace(S).sqrt(moments.variances_in_units)
    offset, spread = moments.offset + means * deviations, S * outer(deviations)
    expected = replace(sample, moments=replace(moments, offset=offset, spread=spread))
    return correlations_of(expected, allow_constant=True, is_precise=True)

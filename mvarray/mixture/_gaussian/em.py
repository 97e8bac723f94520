"""EM for Gaussians: plain, accelerated, and stopped by the distance to the optimum."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mvarray._batches import join_problems, select
from mvarray.data._rows.repeated import RepeatedRows, copies_at_once
from mvarray.data._storage.records import stored_as
from mvarray.mixture._em import EM, Run, State, Summary
from mvarray.mixture._gaussian.components import GaussianComponents
from mvarray.mixture._gaussian.extrapolation import Visit, extrapolate
from mvarray_backends.arrays import Array, epsilon, full, namespace

_FIRST_REACH = 4.0
_REACH_FACTOR = 4.0
_LONGEST_HORIZON = 1000.0
_NEGLIGIBLE = 1e-6  # a gain, as a share of what may be left
_FLOAT64_ROUNDING = 4 * float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class GaussianEM(EM):
    """Unlike a caller's own family, Gaussians can run their restarts as a batch axis."""

    components: GaussianComponents
    n_components: int
    log_jacobian: Array | None = None
    """(b,): what a log-likelihood in standard units lacks of that in the data's own."""
    reseeds: bool = False
    """Whether new runs are there to fill the empty components of the best."""

    def restarts_at_once(self) -> int:
        n_rows, p = self.rows.n_rows, self.rows.n_columns
        entries = self.n_components * (p if self.components.model.is_diagonal else p * p)
        # With very few rows, the M-step's eigenproblems are the larger job.
        return copies_at_once(self.rows, entries * math.ceil((p + 8) / n_rows))

    def repeated(self, times: int) -> Self:
        components = join_problems([self.components] * times)
        rows, total_weight = RepeatedRows(self.rows, times), components.units.total_weight
        em = replace(self, rows=rows, components=components, total_weight=total_weight)
        if self.log_jacobian is None:
            return em
        return replace(em, log_jacobian=join_problems([self.log_jacobian] * times))

    def summarize(self, log_weights: Array, parameters: Any) -> Summary:
        found, shift = super().summarize(log_weights, parameters), self.log_jacobian
        if shift is None:
            return found
        return Summary(found.log_likelihood + shift, found.classified + shift, *found[2:])

    def improves(self, new: Run, best: Run) -> np.ndarray:
        if not self.reseeds:
            return super().improves(new, best)
        collapses = new.collapsed.any(axis=1) & ~best.collapsed.any(axis=1)
        return (new.empty.sum(axis=1) < best.empty.sum(axis=1)) & ~collapses

    def objective(self, summary: Summary, parameters: Any) -> Array:
        if (prior := self.components.prior) is None:
            return summary.log_likelihood
        return summary.log_likelihood + prior.log_density(parameters.means, parameters.factors)


@stored_as("EM trail")
class Trail(NamedTuple):
    visits: tuple[Visit, ...]
    """The E-steps since the last leap, but for the latest."""
    reach: Array
    """(b,): the longest leap allowed."""
    horizon: np.ndarray
    """(b,): how many times its last gain plain EM has yet to gain, going by recent steps."""


@dataclass(frozen=True)
class AcceleratedEM(GaussianEM):
    """After every two steps, leap along their path: SQUAREM (Varadhan and Roland 2008).

    A leap is an M-step on extrapolated statistics, so it keeps to the covariance model. One that
    does not pay gives way to the plain step, so the objective never falls.
    """

    plain_steps: int = 0
    """How many come before the first two that lead to a leap."""

    def step(self, state: State) -> State:
        if state.n_steps < self.plain_steps:
            return super().step(state)
        trail = state.trail or self._new_trail(state)
        if len(trail.visits) == 2:
            return self._leap(state, trail)
        visits = (*trail.visits, (state.summary, state.parameters))
        return super().step(state)._replace(trail=trail._replace(visits=visits))

    def finish(self, state: State) -> Run:
        return super().finish(state._replace(trail=()))

    def _new_trail(self, state: State) -> Trail:
        shape = state.gain.shape
        return Trail((), full(shape, _FIRST_REACH, state.weights), np.ones(shape))

    def _leap(self, state: State, trail: Trail) -> State:
        visits = (*trail.visits, (state.summary, state.parameters))
        summary, length = extrapolate(self.components, visits, trail.reach)
        least_gain = self.tol * self.total_weight
        is_ending = state.converged | (np.abs(state.gain) < least_gain)
        new = super().step(state._replace(summary=select(is_ending, state.summary, summary)))
        # A singular scatter among extrapolated statistics says nothing about the rows.
        singular = select(is_ending, new.parameters.singular, state.parameters.singular)
        new = new._replace(parameters=new.parameters._replace(singular=singular))
        # A leap that gained less than tol would end the fit for no good reason.
        pays = is_ending | (new.gain >= least_gain - epsilon(self.rows.like) * self.total_weight)
        reach = namespace(length).maximum(trail.reach, length * _REACH_FACTOR)
        if not pays.all():
            plain = super().step(state), 1 + length / _REACH_FACTOR
            new, reach = select(pays, (new, reach), plain)
        return new._replace(trail=trail._replace(visits=(), reach=reach))


@dataclass(frozen=True)
class ProjectingEM(AcceleratedEM):
    """Stop when the optimum is near, however small the steps are before that.

    Gains that shrink by the rate r add up to 1 / (1 − r) times the first, which is Aitken's rule
    (Böhning et al. 1994). Just after a leap the rate looks better than it is, so earlier rates
    count too, as does all that was gained from the last leap but one to the last.
    """

    distance: float = 0.0
    """How much may be left to gain, per unit of weight."""

    def step(self, state: State) -> State:
        state = super().step(state)
        if len(state.trail.visits) < 2:
            return state._replace(converged=state.converged | self.has_arrived(state))
        history, rounding = state.history, epsilon(self.rows.like) * self.total_weight
        earlier, latest = np.abs(np.diff(history[:, -3:])).T
        shrinks = latest < earlier
        own = np.minimum(earlier / np.where(shrinks, earlier - latest, np.inf), _LONGEST_HORIZON)
        horizon = np.maximum(own, state.trail.horizon / 2)
        leaps = history[:, -3] - history[:, -7:][:, 0]
        left = np.where(leaps < -rounding, -leaps, leaps)  # a large reg_covar can make it fall
        left += np.maximum(latest - rounding, 0) * np.where(shrinks, horizon, _LONGEST_HORIZON)
        return state._replace(
            converged=state.converged | (left < self.distance * self.total_weight),
            trail=state.trail._replace(horizon=horizon),
        )

    def has_arrived(self, state: State) -> np.ndarray:
        """Where (b,) the last gain is rounding, or too small to matter however slow EM is."""
        rounding = _FLOAT64_ROUNDING * np.abs(state.history[:, -1])
        negligible = np.maximum(_NEGLIGIBLE * self.distance * self.total_weight, rounding)
        return (np.abs(state.gain) <= negligible) & (self.distance > 0)

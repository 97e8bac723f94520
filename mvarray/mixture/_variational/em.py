"""Variational inference as EM (Bishop 2006, section 10.2; Blei and Jordan 2006).

The E-step is that of plain Gaussians with other log-weights, and the M-step adds the prior to the
same statistics. Just after an M-step, the lower bound on the evidence is the entropy of the rows'
posteriors plus the log-normaliser of the parameters' posterior, less a constant of the prior.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvarray._batches import select, trailing
from mvarray.data._storage.records import stored_as
from mvarray.mixture._em import Labelling, Run, Start, State, Summary, proportions
from mvarray.mixture._gaussian.components import Gaussians
from mvarray.mixture._gaussian.em import GaussianEM
from mvarray.mixture._gaussian.factors import (
    Factors,
    diagonal_of,
    factorize,
    may_hold,
    plus_diagonals,
    shaped_like,
    unwhiten,
)
from mvarray.mixture._gaussian.models import fit_covariances, pool
from mvarray.mixture._gaussian.units import RELATIVE_FLOOR
from mvarray.mixture._variational.prior import ConjugatePrior
from mvarray.mixture._variational.strengths import Strengths
from mvarray_backends.arrays import (
    Array,
    cast,
    epsilon,
    from_host,
    join,
    namespace,
    on_accelerator,
    to_host,
)


@stored_as("variational posterior")
class Posterior(NamedTuple):
    gaussians: Gaussians
    """With the expected means and precisions."""
    strengths: Strengths
    entropy: np.ndarray
    """(b,): that of the rows' posteriors from which these came."""

    @property
    def means(self) -> Array:
        return self.gaussians.means

    @property
    def factors(self) -> Factors:
        return self.gaussians.factors


class EarlierFit(NamedTuple):
    """What a warm start needs beside the Gaussians."""

    strengths: Strengths
    bound: float
    floor_shares: Array | None
    """(1, p): how far its floor had come down, as shares of the variables' variances."""


@stored_as("variational statistics")
class Statistics(NamedTuple):
    """Of an E-step. All but the moments come to the host, in an iteration's one read."""

    moments: Any
    counts: np.ndarray
    """(b, k)"""
    entropy: np.ndarray
    """(b,)"""
    bound: np.ndarray
    """(b,): that of the posterior which it used."""


@dataclass(frozen=True)
class VariationalEM(GaussianEM):
    """Its parameters are a ``Posterior``, which also stands in for the state's weights."""

    title = "Variational EM"
    prior: ConjugatePrior = field(kw_only=True)

    def from_labels(self, labels: Labelling) -> Start:
        counts, moments, old = self.components.partition_moments(
            self.rows, labels, self.n_components
        )
        strengths = self.prior.strengths(to_host(counts).astype(np.float64))
        gaussians = self._gaussians(counts, moments, self._with_highest_floor(old))
        return Start(proportions(counts), Posterior(gaussians, strengths, np.zeros(1)))

    def continued(self, plain: Start, earlier: EarlierFit) -> Start:
        """From the expected Gaussians of an ``earlier`` fit."""
        gaussians, units = self._with_highest_floor(plain.parameters), self.components.units
        if earlier.floor_shares is not None:
            floor = cast(earlier.floor_shares, units.variances.dtype) * units.variances
            least = units.resolution if units.adapts else units.first_floor
            gaussians = gaussians._replace(floor=namespace(floor).maximum(floor, least))
        posterior = Posterior(gaussians, earlier.strengths, np.zeros(1))
        return Start(plain.weights, posterior, earlier.bound)

    def start(self, start: Start) -> State:
        """The first bound is that of the first iteration, unless this continues a fit."""
        state = super().start(start)
        return state._replace(history=np.full_like(state.history, start.earlier))

    def summarize(self, log_weights: Array, parameters: Posterior) -> Summary:
        xp, (gaussians, strengths, earlier_entropy) = namespace(log_weights), parameters
        expected, normalizer = strengths.expectations(self.rows.n_columns)
        log_weights, peaks = from_host(expected, log_weights), self.components.log_peaks(gaussians)
        # With the highest near 0, the rows' terms keep their digits in any units.
        top = xp.max(log_weights + peaks, axis=1, keepdims=True)
        log_weights = log_weights - top
        total, classified, counts, moments = super().summarize(log_weights, gaussians)

        # Rounded as the E-step saw them.
        offsets = cast(cast(log_weights + peaks, gaussians.means.dtype), top.dtype)
        squares = xp.sum(diagonal_of(moments[1]), axis=(1, 2))
        sizes, offsets, peaks, top, rest = _read(
            counts, offsets, peaks, top, (total + squares / 2)[:, None]
        )
        # The entropy is the log-likelihood less the expected log of weight × density. The top
        # does not drop out of that, as the rounded counts do not quite sum to the total weight.
        entropy = (rest + top * self.total_weight[:, None])[:, 0] - np.vecdot(sizes, offsets + top)
        bound = earlier_entropy + normalizer + np.add.reduce(strengths.freedoms * peaks, 1)
        return Summary(total, classified, counts, Statistics(moments, sizes, entropy, bound))

    def maximize(self, summary: Summary, parameters: Posterior) -> Posterior:
        moments, counts, entropy, _ = summary.statistics
        gaussians = self._gaussians(summary.counts, moments, parameters.gaussians)
        return Posterior(gaussians, self.prior.strengths(counts), entropy)

    def objective(self, summary: Summary, parameters: Posterior) -> np.ndarray:
        return summary.statistics.bound

    def has_converged(self, state: State, gain: np.ndarray) -> np.ndarray:
        return np.abs(gain) < self._least_gain

    def finish(self, state: State) -> Run:
        """It is no fault for a component to be empty, and the prior keeps it from collapsing."""
        singular = to_host(state.parameters.gaussians.singular)
        return Run(state, np.zeros_like(singular), singular)

    def figures(self, state: State) -> dict[str, float]:
        return {"lower_bound": float(state.history[:, -1].mean())}

    @cached_property
    def _least_gain(self) -> np.ndarray:
        """``tol`` is for the whole bound, so on many rows it can be below that one's rounding."""
        rounding = epsilon(self.rows.like) + self.rows.n_columns * epsilon(self.prior.mean)
        return np.maximum(self.tol, rounding * self.total_weight) * (self.tol > 0)

    def _with_highest_floor(self, gaussians: Gaussians) -> Gaussians:
        units, floor = self.components.units, gaussians.floor
        floor = namespace(floor).maximum(floor, units.rounding * units.variances)
        return gaussians._replace(floor=floor)

    def _next_floor(self, floor: Array, within: Array) -> Array:
        """It outweighs the rounding of the rows, but never rises, which could lower the bound."""
        xp, units = namespace(floor), self.components.units
        wanted = units.next_floor(floor, within, None) if units.adapts else units.first_floor
        if units.adapts and units.rounding < RELATIVE_FLOOR:
            return wanted
        return xp.minimum(xp.maximum(wanted, units.rounding * within), floor)

    def _gaussians(self, counts: Array, moments: Any, old: Gaussians) -> Gaussians:
        """Bishop's 10.60 to 10.63. A tied covariance has the components' average statistics."""
        xp, prior, units = namespace(counts), self.prior, self.components.units
        shifts, scatters = unwhiten(counts, moments, old.factors.roots, epsilon(old.means))
        shares, counts, scale = proportions(counts), counts[..., None], prior.scale
        gaps = (cast(old.means, scale.dtype) - prior.mean) * scale + shifts
        pulls = prior.mean_precision / (prior.mean_precision + counts) * gaps
        means = cast(old.means + (shifts - pulls) / scale, old.means.dtype)

        if prior.is_tied:
            between = ((counts * pulls).mT @ gaps)[:, None, ...] / self.n_components
            counts = xp.sum(counts, axis=1, keepdims=True) / self.n_components
            scatters = scatters if scatters.shape[1] == 1 else pool(scatters, shares)
            within, sums = diagonal_of(scatters), counts[..., None] * scatters + between
        else:
            within = shares[:, None, :] @ diagonal_of(scatters)
            between = pulls * gaps if scatters.ndim == 3 else pulls[..., None] * gaps[..., None, :]
            sums = trailing(counts, scatters) * (scatters + between)
        sums, floor = prior.scatter + sums, self._next_floor(old.floor, within[:, 0, :])
        added = floor[:, None, :] * (prior.floor_count + counts)
        sums = plus_diagonals(sums, added + units.fit_rounding * diagonal_of(sums))
        covariances = sums / trailing(prior.freedom + counts, sums)
        covariances, _ = fit_covariances(
            self.components.model, covariances, shares, shares, old.axes
        )
        factors, fine = factorize(covariances)
        factors, singular = shaped_like(factors, old.factors), ~fine
        if may_hold(singular):
            factors = select(fine, factors, old.factors)
        return Gaussians(means, factors, old.axes, floor, singular, old.satisfies_model)


def _read(*arrays: Array) -> list[np.ndarray]:
    """Arrays (b, any) of one type in float64 on the host, for one wait on a GPU."""
    if not on_accelerator(arrays[0]):
        return [to_host(x).astype(np.float64, copy=False) for x in arrays]
    ends = np.cumsum([x.shape[1] for x in arrays[:-1]])
    return np.hsplit(to_host(join(list(arrays), axis=1)).astype(np.float64), ends)

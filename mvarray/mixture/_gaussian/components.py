"""The E-step and M-step of Gaussian components."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mvarray._batches import select, trailing
from mvarray.data._rows.block import Block
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.records import stored_as
from mvarray.mixture._density import Density
from mvarray.mixture._em import Labelling, Summary, proportions
from mvarray.mixture._gaussian.axes import principal_axes
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.factors import (
    Factors,
    diagonal_of,
    factorize,
    like_covariances,
    may_hold,
    misfit_rise,
    plus_diagonals,
    shaped_like,
    shared_count,
    unwhiten,
)
from mvarray.mixture._gaussian.filling import filled_moments, observed_clusters
from mvarray.mixture._gaussian.models import Model, first_common_axes, fit_covariances, pool
from mvarray.mixture._gaussian.noise import (
    Noise,
    NoisyDensity,
    with_flat_gaussian,
    without_flat_gaussian,
)
from mvarray.mixture._gaussian.observed import Marginals, ObservedDensity
from mvarray.mixture._gaussian.prior import Prior
from mvarray.mixture._gaussian.units import Units
from mvarray_backends.arrays import (
    Array,
    cast,
    compute_dtype,
    epsilon,
    full,
    join,
    namespace,
    on_accelerator,
)
from mvarray_backends.nested import map_leaves
from mvarray_backends.portable.eigh import symmetric_eigvalsh
from mvarray_backends.portable.gaussian import gaussian_e_step, labelled_moments

_FIRST_ROUNDS = 4  # the first M-step has no earlier one to continue
_MISFIT_SLACK = 64  # in rounding errors


@stored_as("Gaussians", singular="held", satisfies_model="obeys")
class Gaussians(NamedTuple):
    means: Array
    """(b, k, p), in the data's units and compute type. The rest is in working units."""
    factors: Factors
    axes: Array
    """(b, p, p) if the model fits common axes, else (b, 0, 0)."""
    floor: Array
    """(b, p): what was added to the variances."""
    singular: Array
    """(b, k): whose new covariance was singular, so that the one before was kept."""
    satisfies_model: Array
    """(b, 1): whether the covariances are known to be of the model, as given ones need not."""


@dataclass(frozen=True)
class GaussianComponents:
    model: Model
    units: Units
    prior: Prior | None = None
    noise: Noise | None = None
    """With it, weights and counts have k + 1 entries."""
    has_gaps: bool = False

    def summarize(self, log_weights: Array, parameters: Gaussians, block: Block) -> Summary:
        block = self._with_ordinary_weights(block)
        of_complete = partial(self._e_step, log_weights, parameters)
        if self.has_gaps:
            whiteners = parameters.factors.whiteners
            whiteners = whiteners * trailing(self.units.scale, whiteners)
            marginals = Marginals(log_weights, parameters.means, whiteners, self.noise)
            sums = marginals.e_step(block, of_complete)
        else:
            sums = of_complete(block)
        log_likelihood, classified, moments = self._in_given_weights(sums)
        return Summary(log_likelihood, classified, moments[0], moments[1:])

    def _e_step(self, log_weights: Array, parameters: Gaussians, block: Block) -> Any:
        means, whiteners = frames = parameters.means, self.whiteners(parameters)
        log_peaks = self.log_peaks(parameters)
        if self.noise is not None:
            log_peaks = namespace(means).broadcast_to(log_peaks, means.shape[:2])
            log_peaks = join([log_peaks, -self.noise.log_volume[:, None]], axis=1)
            frames = with_flat_gaussian(*frames)
        log_likelihood, classified, moments = gaussian_e_step(
            block.values, *frames, cast(log_weights + log_peaks, means.dtype), weights=block.weights
        )
        if self.noise is not None:
            moments = without_flat_gaussian(moments, whiteners)
        return log_likelihood, classified, moments

    def maximize(self, summary: Summary, parameters: Gaussians) -> Gaussians:
        return self._maximize(summary.counts, summary.statistics, parameters, first=False)

    def from_labels(
        self, rows: Rows, labels: Labelling, n_components: int
    ) -> tuple[Array, Gaussians]:
        counts, moments, spheres = self.partition_moments(rows, labels, n_components)
        return counts, self._maximize(counts, moments, spheres, first=True)

    def partition_moments(
        self, rows: Rows, labels: Labelling, n_components: int
    ) -> tuple[Array, Any, Gaussians]:
        """The clusters' counts and moments, and the spheres about their means that whiten these."""
        xp = namespace(rows.like)

        def moments_about(gaussians: Gaussians, sum_up: Any = labelled_moments) -> Any:
            whiteners = self.whiteners(gaussians)
            frames = gaussians.means, whiteners
            frames = frames if self.noise is None else with_flat_gaussian(*frames)

            def summarize(block: Block) -> Any:
                weights, own = self._with_ordinary_weights(block).weights, labels(block)
                own = own if self.noise is None else own % (n_components + 1)
                return sum_up(block.values, *frames, own, weights=weights)

            moments = self._in_given_weights(rows.reduce(summarize))
            return moments if self.noise is None else without_flat_gaussian(moments, whiteners)

        if self.has_gaps:
            centers, variances = observed_clusters(rows, labels, n_components, self.units)
            spheres = self.spheres(centers)
            counts, *moments = moments_about(spheres, partial(filled_moments, variances))
            return counts, moments, spheres

        # The means come first, so that the scatters can be summed about them.
        overall = cast(self.units.mean, compute_dtype(rows.like))[:, None, :]
        means = xp.broadcast_to(overall, (rows.n_problems, n_components, rows.n_columns))
        rough = replace(self, model=Model("V", "V", "I")).spheres(means)
        counts, *moments = moments_about(rough)
        spheres = self.spheres(
            self._means_and_scatters(counts[:, :n_components], moments, rough)[0]
        )
        counts, *moments = moments_about(spheres)
        return counts, moments, spheres

    def spheres(self, means: Array) -> Gaussians:
        """Components of the data's size, which every model allows."""
        n_problems, k, p = means.shape
        count = shared_count(k, means) if self.model == ("E", "E", "E") else k
        ones = full((n_problems, count, p), 1, self.units.scale)
        return self.at(means, like_covariances(ones, self.model.is_diagonal))

    def at(self, means: Array, covariances: Array) -> Gaussians:
        """Components with these ``means`` and ``covariances``, the latter in working units."""
        xp = namespace(means)
        factors, fine = factorize(covariances)
        axes = full((means.shape[0], 0, 0), 0, covariances)
        if self.model.needs_common_axes:
            axes = principal_axes(xp.sum(covariances, axis=1))
        singular = xp.broadcast_to(~fine, means.shape[:2])
        return Gaussians(
            means, factors, axes, self.units.first_floor, singular, xp.zeros_like(fine[:, :1])
        )

    def whiteners(self, parameters: Gaussians) -> Array:
        """The precisions' Cholesky factors in the data's units and compute type."""
        whiteners = parameters.factors.whiteners
        return cast(whiteners * trailing(self.units.scale, whiteners), parameters.means.dtype)

    def log_peaks(self, parameters: Gaussians) -> Array:
        """Each component's log-density at its mean: (b, k), or (b, 1) if they share it."""
        return parameters.means.shape[2] / 2 * (self._log_unit - parameters.factors.log_volumes)

    def density(self, weights: Array, parameters: Gaussians) -> Density:
        k = parameters.means.shape[1]
        whiteners = self.whiteners(parameters)
        density: Density = GaussianDensity(weights[:, :k], parameters.means, whiteners)
        if self.noise is not None:
            density = NoisyDensity(density, weights[:, k], self.noise)
        return ObservedDensity(density) if self.has_gaps else density

    def collapsed(self, summary: Summary, parameters: Gaussians) -> Array:
        """Whether the floor is most of the variance in some direction."""
        xp = namespace(summary.counts)
        if self.model[:2] == ("E", "V"):  # an equal volume would inflate a collapsed shape
            free = replace(self, model=self.model._replace(volume="V"))
            parameters = free.maximize(summary, parameters)
        covariances, _, whiteners, _ = parameters.factors
        added = self._added(self.units.guard(parameters.floor), diagonal_of(covariances))
        ratios = trailing(xp.sqrt(added), whiteners) * whiteners
        if ratios.ndim == 3:
            shares = ratios * ratios
        elif not on_accelerator(ratios) and xp.all(xp.sum(ratios * ratios, axis=(2, 3)) <= 0.5):
            return parameters.singular  # the eigenvalues' sum is small enough
        else:
            flat = xp.reshape(ratios, (-1, *ratios.shape[2:]))
            shares = xp.reshape(symmetric_eigvalsh(xp.matrix_transpose(flat) @ flat), added.shape)
        return parameters.singular | (xp.max(shares, axis=2) > 0.5)

    @cached_property
    def _log_unit(self) -> Array:
        """(b, 1): twice the peak log-density of a variable whose variance is 1 in working units."""
        scale = self.units.scale
        return 2 * namespace(scale).log(scale)[:, None] - math.log(2 * math.pi)

    def _maximize(self, counts: Array, moments: Any, old: Gaussians, *, first: bool) -> Gaussians:
        xp, model, floor = namespace(counts), self.model, old.floor
        if self.noise is not None:  # which may leave the Gaussians no rows at all
            counts = counts[:, :-1]
            counts = xp.where(xp.any(counts > 0, axis=1, keepdims=True), counts, epsilon(counts))
        means, scatters = self._means_and_scatters(counts, moments, old)
        if self.prior is not None:
            counts, means, scatters = self.prior.update(counts, means, scatters)
        # Scatters that come pooled are those of one component with all the rows.
        shares = proportions(counts) if scatters.shape[1] > 1 else xp.ones_like(counts[:, :1])
        variances = diagonal_of(scatters)
        if self.units.adapts:
            earlier = None if first else pool(diagonal_of(old.factors.covariances), shares)[:, 0, :]
            floor = self.units.next_floor(floor, pool(variances, shares)[:, 0, :], earlier)
        added = self._added(floor, variances)
        floored = plus_diagonals(scatters, added)
        if has_empty := may_hold(empty := shares == 0):
            floored = xp.where(trailing(empty, floored), pool(floored, shares), floored)

        with np.errstate(all="ignore"):  # a singular scatter is caught by the status
            factors, axes = old.factors, old.axes
            if first and model.needs_common_axes:
                axes = first_common_axes(model, floored, shares)
            for _ in range(_FIRST_ROUNDS if first and model.iterates else 1):
                volumes = xp.exp(factors.log_volumes) if model.iterates else shares
                covariances, axes = fit_covariances(model, floored, shares, volumes, axes)
                factors, fine = factorize(covariances)
            kept = singular = xp.broadcast_to(~fine, counts.shape)
            # With just the caller's own floor added, a closed form is the optimum.
            is_inexact = self.units.adapts or model.iterates or has_empty
            if is_inexact or may_hold(added > floor[:, None, :]):
                kept = singular | self._fits_worse(factors, old, scatters, shares)

        if may_hold(kept):
            # Keeping an old covariance cannot lower the likelihood. Components that share a part
            # of theirs must all keep them.
            any_kept = xp.any(kept, axis=1, keepdims=True)
            factors = select(any_kept if "E" in model else kept, old.factors, factors)
            if model.needs_common_axes:
                axes = select(any_kept, old.axes, axes)
            satisfies_model = old.satisfies_model | ~any_kept
        else:
            satisfies_model = ~kept[:, :1]
            factors = shaped_like(factors, old.factors)
        return Gaussians(means, factors, axes, floor, singular, satisfies_model)

    def _fits_worse(self, new: Factors, old: Gaussians, scatters: Array, shares: Array) -> Array:
        """Where the floor has spoilt the M-step, as it can once it is most of a variance."""
        if not self.units.adapts:  # a number given as reg_covar is part of what is fitted
            scatters = plus_diagonals(scatters, old.floor[:, None, :])
        rise = misfit_rise(new, old.factors, scatters)
        if "E" in self.model:
            rise = pool(rise, shares)
        return old.satisfies_model & (rise > _MISFIT_SLACK * epsilon(scatters))

    def _added(self, floor: Array, variances: Array) -> Array:
        """The floor (b, k, p), raised where rounding a covariance's entries would swallow it."""
        return namespace(floor).maximum(floor[:, None, :], self.units.rounding * variances)

    def _means_and_scatters(
        self, counts: Array, moments: Any, old: Gaussians
    ) -> tuple[Array, Array]:
        shifts, scatters = unwhiten(counts, moments, old.factors.roots, epsilon(old.means))
        means = old.means + shifts / self.units.scale[:, None, None]
        return cast(means, old.means.dtype), scatters

    def _with_ordinary_weights(self, block: Block) -> Block:
        if block.weights is None or self.units.weight_scale is None:
            return block
        scale = cast(self.units.weight_scale, block.weights.dtype)[:, None]
        return replace(block, weights=block.weights * scale)

    def _in_given_weights(self, sums: Any) -> Any:
        scale = self.units.weight_scale
        return sums if scale is None else map_leaves(lambda x: x / trailing(scale, x), sums)

"""A finished Gaussian fit, and the result that users get of it."""

from dataclasses import dataclass

import numpy as np

from mvarray._batches import trailing
from mvarray._reporting import name_problems, warn
from mvarray.mixture._density import Density
from mvarray.mixture._em import Run
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.em import GaussianEM
from mvarray.mixture._gaussian.factors import (
    diagonal_of,
    times_both_sides,
    times_rows,
    times_transpose,
)
from mvarray.mixture._gaussian.layout import from_public, to_public
from mvarray.mixture._gaussian.noise import Noise, NoisyDensity
from mvarray.mixture._gaussian.observed import ObservedDensity
from mvarray.mixture._gaussian.problem import Problem
from mvarray.mixture._gaussian.result import GaussianMixtureResult
from mvarray.mixture._result import shared_fields, warn_of_trouble
from mvarray_backends.arrays import Array, cast, namespace, to_host

COLLAPSE_REMEDY = (
    "Drop constant or dependent columns, or use fewer components, a simpler covariance_type, "
    "prior='default' or a larger reg_covar."
)


@dataclass(frozen=True)
class GaussianFit:
    problem: Problem
    em: GaussianEM
    run: Run
    covariance_type: str
    max_iter: int

    @property
    def n_parameters(self) -> int:
        components, k, p = self.em.components, self.em.n_components, self.em.rows.n_columns
        return components.model.n_parameters(k, p, components.noise is not None)

    def warn_of_trouble(self, advice: str = "") -> None:
        warn_of_trouble(self.em, self.run, self.max_iter, COLLAPSE_REMEDY, advice)

    def result(self) -> GaussianMixtureResult:
        rows, standard = self.problem.given_rows, self.problem.standard
        shares = cast(self.run.state.weights, rows.like.dtype)
        weights = shares[:, : self.em.n_components]
        means, covariances, factors = self.public_gaussians()
        whiteners = from_public(factors, self.problem.layout(self.covariance_type), means)
        density: Density = GaussianDensity(weights, means, whiteners)
        of_noise = {}
        if (noise := self._noise()) is not None:
            density = NoisyDensity(density, shares[:, -1], noise)
            of_noise = {"weight": shares[:, -1], **noise._asdict()}
        density = ObservedDensity(density) if rows.has_gaps else density
        result = GaussianMixtureResult(
            **shared_fields(rows, self.em, self.run, density, self.n_parameters),
            _missing=self.problem.missing,
            scale=None if standard is None else rows.restore(standard.scale),
            **{f"noise_{name}": rows.restore(value) for name, value in of_noise.items()},
            weights=rows.restore(weights),
            means=rows.restore(means),
            covariances=rows.restore(covariances),
            precisions_cholesky=rows.restore(factors),
            covariance_type=self.covariance_type,
        )
        return rows.to_home(result)

    def public_gaussians(self) -> tuple[Array, Array, Array]:
        """The means, covariances and precisions' factors: users' shapes, after a batch axis."""
        means = self.run.state.parameters.means + 0  # never the caller's own array
        means = means if self.problem.standard is None else self.problem.standard.undo(means)
        return means, self._to_public(self._covariances()), self._to_public(self._whiteners())

    def precisions(self) -> Array:
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            return self._to_public(times_transpose(self._whiteners()))

    def _to_public(self, matrices: Array) -> Array:
        return to_public(matrices, self.problem.layout(self.covariance_type), self.em.n_components)

    def _whiteners(self) -> Array:
        """In the data's own units."""
        whiteners = self.em.components.whiteners(self.run.state.parameters)
        standard = self.problem.standard
        return whiteners if standard is None else times_rows(whiteners, 1 / standard.scale)

    def _noise(self) -> Noise | None:
        if (noise := self.em.components.noise) is None:
            return None
        xp, (log_volume, bounds) = namespace(noise.bounds), noise
        if (standard := self.problem.standard) is not None:
            log_volume = log_volume + xp.sum(xp.log(cast(standard.scale, log_volume.dtype)), axis=1)
            bounds = standard.undo(bounds)
        return Noise(cast(log_volume, bounds.dtype), bounds)

    def _covariances(self) -> Array:
        rows, covariances = self.em.rows, self.run.state.parameters.factors.covariances
        scale = trailing(self.em.components.units.scale, covariances)
        with np.errstate(over="ignore", under="ignore"):
            covariances = covariances / scale / scale
            if self.problem.standard is not None:
                covariances = times_both_sides(covariances, self.problem.standard.scale)
            covariances = cast(covariances, rows.like.dtype)
        variances = to_host(diagonal_of(covariances))
        least = float(namespace(covariances).finfo(covariances.dtype).smallest_normal)
        lost = np.logical_or.reduce(np.isinf(variances) | (variances < least), axis=(1, 2))
        if lost.any():
            warn(
                f"The covariances overflow or underflow {rows.like.dtype}"
                f"{name_problems(lost, rows.batch_shape)}. Labels, scores and "
                "precisions_cholesky are right. Rescale X to read the covariances.",
                RuntimeWarning,
            )
        return covariances

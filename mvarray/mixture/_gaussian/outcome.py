"""A finished Gaussian fit, and the result that users get of it."""

from dataclasses import dataclass

import numpy as np

from mvarray._batches import trailing
from mvarray._reporting import name_problems, warn
from mvarray.mixture._density import Density
from mvarray.mixture._em import Run
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.em import GaussianEM
from mvarray.mixture._gaussian.factors import diagonal_of
from mvarray.mixture._gaussian.layout import from_public, to_public
from mvarray.mixture._gaussian.noise import NoisyDensity
from mvarray.mixture._gaussian.result import GaussianMixtureResult
from mvarray.mixture._result import shared_fields, warn_of_trouble
from mvarray_backends.arrays import Array, cast, namespace, to_host

COLLAPSE_REMEDY = (
    "Drop constant or dependent columns, or use fewer components, a simpler covariance_type, "
    "prior='default' or a larger reg_covar."
)


@dataclass(frozen=True)
class GaussianFit:
    em: GaussianEM
    run: Run
    covariance_type: str
    max_iter: int

    @property
    def n_parameters(self) -> int:
        components, k, p = self.em.components, self.em.n_components, self.em.rows.n_columns
        return components.model.n_parameters(k, p, components.noise is not None)

    def warn_of_trouble(self) -> None:
        warn_of_trouble(self.em, self.run, self.max_iter, COLLAPSE_REMEDY)

    def result(self) -> GaussianMixtureResult:
        rows, gaussians = self.em.rows, self.run.state.parameters
        shares = cast(self.run.state.weights, rows.like.dtype)
        weights = shares[:, : self.em.n_components]
        means = gaussians.means + 0  # never the caller's own array
        covariances = self.to_public(self._covariances())
        factors = self.to_public(self.em.components.whiteners(gaussians))
        whiteners = from_public(factors, self.covariance_type, means)
        density: Density = GaussianDensity(weights, means, whiteners)
        of_noise = {}
        if (noise := self.em.components.noise) is not None:
            noise = noise._replace(log_volume=cast(noise.log_volume, rows.like.dtype))
            density = NoisyDensity(density, shares[:, -1], noise)
            of_noise = {"weight": shares[:, -1], **noise._asdict()}
        result = GaussianMixtureResult(
            **shared_fields(self.em, self.run, density, self.n_parameters),
            **{f"noise_{name}": rows.restore(value) for name, value in of_noise.items()},
            weights=rows.restore(weights),
            means=rows.restore(means),
            covariances=rows.restore(covariances),
            precisions_cholesky=rows.restore(factors),
            covariance_type=self.covariance_type,
        )
        return rows.to_home(result)

    def to_public(self, matrices: Array) -> Array:
        return to_public(matrices, self.covariance_type, self.em.n_components)

    def _covariances(self) -> Array:
        rows, covariances = self.em.rows, self.run.state.parameters.factors.covariances
        scale = trailing(self.em.components.units.scale, covariances)
        with np.errstate(over="ignore", under="ignore"):
            covariances = cast(covariances / scale / scale, rows.like.dtype)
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

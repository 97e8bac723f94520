"""One Gaussian fit, as the function, the estimator and model selection share it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mvarray._batches import trailing
from mvarray._public import result_class
from mvarray._reporting import name_problems, warn
from mvarray.data._rows.protocol import Rows
from mvarray.data._storage.checkpoint import RestartLog
from mvarray.mixture._density import Density
from mvarray.mixture._em import EM, Labelling
from mvarray.mixture._gaussian.components import GaussianComponents
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.factors import diagonal_of
from mvarray.mixture._gaussian.layout import to_public
from mvarray.mixture._gaussian.models import model_named
from mvarray.mixture._gaussian.start import Given, gaussian_starts
from mvarray.mixture._gaussian.units import Units
from mvarray.mixture._restarts import Run, Stopping, best_run, report
from mvarray.mixture._result import FittedMixture, shared_fields
from mvarray_backends.arrays import Array, cast, namespace, to_host

COLLAPSE_REMEDY = (
    "Drop constant or dependent columns, or use fewer components, a simpler covariance_type "
    "or a larger reg_covar."
)


@result_class
@dataclass(frozen=True, eq=False)
class GaussianMixtureResult(FittedMixture):
    """A fitted Gaussian mixture. Its methods score, label and draw rows.

    Attributes
    ----------
    weights : array (..., k)
    means : array (..., k, p)
    covariances : array
        (..., k) for "spherical", (..., k, p) for "diag", (..., p, p) for "tied", and
        (..., k, p, p) for "full" and every three-letter code.
    precisions_cholesky : array, shaped like ``covariances``
        Upper triangular U with U Uᵀ the inverse of the covariance.
    covariance_type : str
    labels : array (..., n)
        Each row's most probable component.
    log_likelihood : array (...)
        The weighted sum over rows, at the returned parameters.
    n_parameters : int
    bic, aic, icl : arrays (...)
        Lower is better. The sample size is the sum of the sample weights.
    n_iter, converged : arrays (...)
    degenerate : array (...)
        Whether a component is empty or has collapsed.
    history : array (..., iterations)
        The log-likelihood after each iteration. A problem that stops early repeats its last.
    feature_names : tuple of p strings, or None
        The columns of a frame.
    """

    means: Array
    covariances: Array
    precisions_cholesky: Array
    covariance_type: str

    def _density(self) -> Density:
        return GaussianDensity.from_public(
            self.weights, self.means, self.precisions_cholesky, self.covariance_type
        )

    def _n_columns(self) -> int:
        return self.means.shape[-1]


@dataclass(frozen=True)
class GaussianFit:
    em: EM
    components: GaussianComponents
    run: Run
    covariance_type: str
    max_iter: int

    @property
    def n_parameters(self) -> int:
        return self.components.model.n_parameters(*self.run.state.parameters.means.shape[1:])

    def report(self) -> None:
        report(self.run, self.em.rows.batch_shape, self.max_iter, COLLAPSE_REMEDY)

    def result(self) -> GaussianMixtureResult:
        rows, gaussians = self.em.rows, self.run.state.parameters
        weights = cast(self.run.state.weights, rows.like.dtype)
        means = gaussians.means + 0  # never the caller's own array
        whiteners = self.components.whiteners(gaussians)
        density = GaussianDensity(weights, means, whiteners)
        result = GaussianMixtureResult(
            **shared_fields(self.em, self.run, density, self.n_parameters),
            means=rows.restore(means),
            covariances=rows.restore(to_public(self._covariances(), self.covariance_type)),
            precisions_cholesky=rows.restore(to_public(whiteners, self.covariance_type)),
            covariance_type=self.covariance_type,
        )
        return rows.to_home(result)

    def _covariances(self) -> Array:
        rows, covariances = self.em.rows, self.run.state.parameters.factors.covariances
        scale = trailing(self.components.units.scale, covariances)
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


def fit_gaussians(
    rows: Rows,
    n_components: int,
    covariance_type: str,
    units: Units,
    given: Given,
    labellings: Iterable[Labelling],
    stopping: Stopping,
    verbose: bool | int = False,
    log: RestartLog | None = None,
) -> GaussianFit:
    """Run EM from what is ``given``, completed from each partition in ``labellings``."""
    components = GaussianComponents(model_named(covariance_type), units)
    em = EM(rows, components, units.total_weight, stopping.tol)
    starts = gaussian_starts(rows, components, covariance_type, n_components, given, labellings)
    # A given start is the only one, so it is spent once the log has any run.
    spent = given.is_fixed and log is not None and (log.run or log.state is not None)
    run = best_run(em, () if spent else starts, stopping.max_iter, bool(verbose), log)
    return GaussianFit(em, components, run, covariance_type, stopping.max_iter)

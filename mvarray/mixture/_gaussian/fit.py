"""One Gaussian fit, as the function, the estimator and model selection share it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mvarray._batches import join_problems, trailing
from mvarray._fitting.driver import best_run
from mvarray._fitting.progress import Progress
from mvarray._reporting import name_problems, warn
from mvarray._types import Path, RandomState
from mvarray.data._rows.protocol import Rows
from mvarray.data._rows.repeated import RepeatedRows, copies_at_once
from mvarray.mixture._em import EM, Labelling, Run
from mvarray.mixture._gaussian.components import GaussianComponents
from mvarray.mixture._gaussian.density import GaussianDensity
from mvarray.mixture._gaussian.factors import diagonal_of
from mvarray.mixture._gaussian.layout import from_public, to_public
from mvarray.mixture._gaussian.models import model_named
from mvarray.mixture._gaussian.result import GaussianMixtureResult
from mvarray.mixture._gaussian.start import Given, gaussian_starter
from mvarray.mixture._gaussian.units import Units, measure
from mvarray.mixture._given import Effort
from mvarray.mixture._result import shared_fields, warn_of_trouble
from mvarray.mixture._starts import MixtureInit, partitioner
from mvarray_backends.arrays import Array, cast, namespace, to_host

COLLAPSE_REMEDY = (
    "Drop constant or dependent columns, or use fewer components, a simpler covariance_type "
    "or a larger reg_covar."
)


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

    def warn_of_trouble(self) -> None:
        warn_of_trouble(self.em, self.run, self.max_iter, COLLAPSE_REMEDY)

    def result(self) -> GaussianMixtureResult:
        rows, gaussians = self.em.rows, self.run.state.parameters
        weights = cast(self.run.state.weights, rows.like.dtype)
        means = gaussians.means + 0  # never the caller's own array
        covariances = self.to_public(self._covariances())
        factors = self.to_public(self.components.whiteners(gaussians))
        density = GaussianDensity(weights, means, from_public(factors, self.covariance_type, means))
        result = GaussianMixtureResult(
            **shared_fields(self.em, self.run, density, self.n_parameters),
            means=rows.restore(means),
            covariances=rows.restore(covariances),
            precisions_cholesky=rows.restore(factors),
            covariance_type=self.covariance_type,
        )
        return rows.to_home(result)

    def to_public(self, matrices: Array) -> Array:
        return to_public(matrices, self.covariance_type, self.run.state.weights.shape[1])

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


@dataclass(frozen=True)
class GaussianEM(EM):
    """Unlike a caller's own family, Gaussians can run their restarts as a batch axis."""

    components: GaussianComponents
    n_components: int

    def restarts_at_once(self) -> int:
        n_rows, p = self.rows.n_rows, self.rows.n_columns
        entries = self.n_components * (p if self.components.model.is_diagonal else p * p)
        # With very few rows, the M-step's eigenproblems are the larger job.
        return copies_at_once(self.rows, entries * math.ceil((p + 8) / n_rows))

    def repeated(self, times: int) -> "GaussianEM":
        components = join_problems([self.components] * times)
        rows, total_weight = RepeatedRows(self.rows, times), components.units.total_weight
        return GaussianEM(rows, components, total_weight, self.tol, self.n_components)


def fit_gaussians(
    rows: Rows,
    k: int,
    covariance_type: str,
    units: Units,
    given: Given,
    draw_partition: Callable[[], Labelling],
    effort: Effort,
    progress: Progress | None = None,
    verbose: bool | int = False,
) -> GaussianFit:
    """Run EM from what is ``given``, completed from a new partition in each restart."""
    components = GaussianComponents(model_named(covariance_type), units)
    em = GaussianEM(rows, components, units.total_weight, effort.tol, k)
    run = best_run(
        em,
        gaussian_starter(rows, components, covariance_type, k, given, draw_partition),
        max_iter=effort.max_iter,
        n_init=1 if given.is_fixed else effort.n_init,
        progress=progress,
        verbose=verbose,
    )
    return GaussianFit(em, components, run, covariance_type, effort.max_iter)


def fit_from_options(
    rows: Rows,
    k: int,
    given: Given,
    effort: Effort,
    *,
    covariance_type: str,
    init: MixtureInit,
    reg_covar: float | str,
    random_state: RandomState,
    checkpoint: Path | None,
    verbose: bool | int,
) -> GaussianFit:
    """``fit_gaussians`` for the options that the function and the estimator share."""
    partition, units = partitioner(rows, k, init, given.labels), measure(rows, reg_covar)
    model_named(covariance_type)  # a wrong name must not get into a checkpoint
    options = {"n_components": k, "covariance_type": covariance_type, "init": init}
    options |= {"reg_covar": reg_covar, **vars(effort), **given.as_options()}
    progress = Progress.open(checkpoint, rows, random_state, options)
    draw = partial(partition, progress.rng)
    return fit_gaussians(rows, k, covariance_type, units, given, draw, effort, progress, verbose)

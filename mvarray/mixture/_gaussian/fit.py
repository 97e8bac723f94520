"""One Gaussian fit, as the function, the estimator and model selection share it."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from mvarray._fitting.driver import best_run
from mvarray._fitting.options import check_init_labels
from mvarray._fitting.progress import Progress
from mvarray._options import check_flag
from mvarray._types import Path, RandomState
from mvarray.data._checks.gaps import MissingML
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._em import Labelling, Run, Start
from mvarray.mixture._gaussian.em import AcceleratedEM, GaussianEM
from mvarray.mixture._gaussian.outcome import GaussianFit
from mvarray.mixture._gaussian.partitions import Partitions
from mvarray.mixture._gaussian.problem import Problem
from mvarray.mixture._gaussian.reseeding import split_widest
from mvarray.mixture._gaussian.result import GaussianMixtureResult  # noqa: F401 (in old pickles)
from mvarray.mixture._gaussian.start import Given, gaussian_starter, partition_start
from mvarray.mixture._given import Effort
from mvarray.mixture._starts import MixtureInit, listed

# A short fit, one that stops at scikit-learn's default tol, and one that asks for a fixed count of
# iterations with tol=0 are all plain EM. They give the numbers that other libraries give.
_PLAIN_STEPS = 20
_PLAIN_TOL = 1e-3


def fit_gaussians(
    problem: Problem,
    em: GaussianEM,
    covariance_type: str,
    given: Given,
    draw_partition: Callable[[], Labelling],
    n_starts: int,
    max_iter: int,
    progress: Progress,
    verbose: bool | int = False,
) -> GaussianFit:
    """Run EM from what is ``given``, completed from a new partition in each start.

    If the best run has empty components, EM starts anew with them reseeded. So no history falls.
    """
    k = em.n_components
    draw = gaussian_starter(problem, em.components, covariance_type, k, given, draw_partition)
    run_until = partial(best_run, max_iter=max_iter, progress=progress)
    run = run_until(em, draw, n_init=n_starts, verbose=verbose)
    while max_iter and (n_empty := run.empty.sum()) and progress.n_runs < n_starts + k:
        draw = partial(_reseeded, em, run)
        run = run_until(replace(em, reseeds=True), draw, n_init=progress.n_runs + 1)
        if run.empty.sum() == n_empty:
            break
    return GaussianFit(problem, em, run, covariance_type, max_iter)


def fit_from_options(
    rows: Rows,
    k: int,
    given: Given,
    effort: Effort,
    *,
    covariance_type: str,
    init: MixtureInit,
    reg_covar: float | str,
    prior: str | None,
    noise: bool | float | None,
    accelerate: bool,
    missing: MissingML,
    standardize: bool,
    random_state: RandomState,
    checkpoint: Path | None,
    verbose: bool | int,
) -> GaussianFit:
    """``fit_gaussians`` for the options that the function and the estimator share."""
    accelerate = check_flag("accelerate", accelerate)
    problem = Problem(rows, k, [covariance_type], reg_covar, prior, noise, missing, standardize)
    options: dict[str, Any] = {"covariance_type": covariance_type, "reg_covar": reg_covar}
    # Files from before an option existed have None for it, which must mean its default.
    options |= {"prior": problem.prior, "noise": problem.noise or None}
    options |= {"accelerate": None if accelerate else False}
    options |= {"standardize": None if problem.standard is None else True}
    draw, n_starts, progress = open_restarts(
        problem, k, given, effort, init, options, random_state, checkpoint
    )
    components, weight = problem.components(covariance_type, k), problem.units.total_weight
    parts = problem.rows, components, weight, effort.tol, k, problem.log_jacobian
    if accelerate and 0 < effort.tol < _PLAIN_TOL:
        em: GaussianEM = AcceleratedEM(*parts, plain_steps=_PLAIN_STEPS)
    else:
        em = GaussianEM(*parts)
    return fit_gaussians(
        problem, em, covariance_type, given, draw, n_starts, effort.max_iter, progress, verbose
    )


def open_restarts(
    problem: Problem,
    k: int,
    given: Given,
    effort: Effort,
    init: MixtureInit,
    options: dict[str, Any],
    random_state: RandomState,
    checkpoint: Path | None,
) -> tuple[Callable[[], Labelling], int, Progress]:
    """What draws each start's partition, how many starts there are, and how far they have come.

    ``options`` are the further ones that a checkpoint must have been made with.
    """
    rows, has_noise, labels = problem.given_rows, bool(problem.noise), given.labels
    partitions = Partitions(problem.rows, k, init, effort.n_init, has_noise)
    if labels is not None:
        labels = check_init_labels(labels, rows, k, has_noise=has_noise)
    options = {"n_components": k, "init": init, **options, **vars(effort), **given.as_options()}
    options |= {"missing": None if problem.missing == "raise" else problem.missing}
    progress = Progress.open(checkpoint, rows, random_state, options)
    places = itertools.count(progress.n_runs + (progress.state is not None))

    def draw() -> Labelling:
        return partitions.draw(next(places), progress.rng) if labels is None else listed(labels)

    return draw, 1 if given.is_fixed else partitions.count, progress


def _reseeded(em: GaussianEM, run: Run) -> Start:
    labels = split_widest(em.rows, em.components, run)
    return partition_start(em.rows, em.components, labels, em.n_components)

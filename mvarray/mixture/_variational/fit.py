"""One variational fit, from its options."""

from typing import get_args

from mvarray._fitting.driver import best_run
from mvarray._options import check_choice
from mvarray._types import Path, RandomState
from mvarray.data._checks.gaps import MissingML
from mvarray.data._rows.protocol import Rows
from mvarray.mixture._em import Start
from mvarray.mixture._gaussian.fit import open_restarts
from mvarray.mixture._gaussian.outcome import GaussianFit
from mvarray.mixture._gaussian.problem import Problem
from mvarray.mixture._gaussian.start import Given, gaussian_starter
from mvarray.mixture._given import Effort
from mvarray.mixture._starts import MixtureInit
from mvarray.mixture._variational.em import EarlierFit, VariationalEM
from mvarray.mixture._variational.prior import (
    BayesianCovarianceType,
    ConjugatePrior,
    GivenPrior,
    conjugate_prior,
)


def fit_variational(
    rows: Rows,
    k: int,
    given: Given,
    earlier: EarlierFit | None,
    given_prior: GivenPrior,
    effort: Effort,
    *,
    covariance_type: str,
    init: MixtureInit,
    reg_covar: float | str,
    missing: MissingML,
    random_state: RandomState,
    checkpoint: Path | None,
    verbose: bool | int,
) -> tuple[GaussianFit, ConjugatePrior]:
    """With an ``earlier`` fit, this one goes on from that and the ``given`` Gaussians."""
    check_choice("covariance_type", covariance_type, get_args(BayesianCovarianceType))
    problem = Problem(rows, k, [covariance_type], reg_covar, missing=missing)
    prior = conjugate_prior(given_prior, problem, covariance_type, k)
    components, weight = problem.components(covariance_type, k), problem.units.total_weight
    em = VariationalEM(rows, components, weight, effort.tol, k, prior=prior)

    options = {"covariance_type": covariance_type, "reg_covar": reg_covar, **given_prior._asdict()}
    options |= {} if earlier is None else earlier.strengths._asdict()
    draw_partition, n_starts, progress = open_restarts(
        problem, k, given, effort, init, options, random_state, checkpoint
    )

    def draw() -> Start:
        if earlier is None:
            return em.from_labels(draw_partition())
        plain = gaussian_starter(problem, components, covariance_type, k, given, draw_partition)()
        return em.continued(plain, earlier)

    run = best_run(
        em, draw, max_iter=effort.max_iter, n_init=n_starts, progress=progress, verbose=verbose
    )
    return GaussianFit(problem, em, run, covariance_type, effort.max_iter), prior

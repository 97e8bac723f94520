"""The command gmm."""

import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import mvarray
from mvarray import plot
from mvarray._text import counted
from mvarray.cli._clustering import MOST_ROWS_TO_CHOOSE_BY, cluster_outcome, table_options
from mvarray.cli._job import Job, Outcome, Panel, chosen_by
from mvarray.cli._units import warn_of_dominant_column
from mvarray.mixture._gaussian.models import CODES, model_named
from mvarray.mixture._gaussian.prior import CODES_WITH_PRIOR
from mvarray_backends.arrays import to_host

_MOST_CELLS_SEARCHED = 100_000
_LEAST_GAIN = 0.01  # in the log-likelihood


def gmm(job: Job) -> Outcome:
    counts, options = job.counts(job.n_used, "component", job.used_rows), job.options
    covariance = _covariance_name(options.covariance)
    warn_of_dominant_column(job)
    shared: dict[str, Any] = {
        "max_iter": 1000,
        "tol": 1e-5,
        "random_state": options.seed,
        "prior": options.prior,
        "noise": options.noise,
        **table_options(job),
    }
    k, panels, best = counts[0], list[Panel](), None
    if len(counts) > 1 or covariance == "auto":
        every_model = CODES_WITH_PRIOR if options.prior else CODES
        choice = mvarray.select_mixture(
            job.sample(MOST_ROWS_TO_CHOOSE_BY),
            counts,
            covariance_types=every_model if covariance == "auto" else covariance,
            verbose=job.progress,
            **shared,
        )
        best, panels = choice.best, [partial(plot.bic, choice)]
        k, covariance = best.weights.shape[0], best.covariance_type
    elif k > 1 and job.n_used * job.n_columns <= _MOST_CELLS_SEARCHED:
        best = _searched(job, k, covariance, shared)
    model = mvarray.GaussianMixture(k, covariance_type=covariance, **shared)
    rows = job.fit(model)
    model = _improved(job, model, best)
    bic = model.bic(rows)
    lines = [
        f"Gaussian mixture with {counted(k, 'component')}{chosen_by(counts, 'BIC')}",
        f"Covariance {covariance}, log-likelihood {model.log_likelihood_:,.6g}, BIC {bic:,.6g}",
    ]
    json_fields = {
        "covariance": covariance,
        "log_likelihood": model.log_likelihood_,
        "bic": bic,
        "converged": model.converged_,
    }
    if options.noise:
        json_fields["noise_weight"] = float(model.noise_weight_)
    panels.insert(0, partial(plot.clusters, job.rows, model))
    return cluster_outcome(job, model, rows, model.labels_, k, json_fields, lines, panels)


def _searched(job: Job, k: int, covariance: Any, shared: dict[str, Any]) -> Any:
    """The search's fit for one model, or None. What it objects to, the fit itself will report."""
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        sample = job.sample(MOST_ROWS_TO_CHOOSE_BY)
        return mvarray.select_mixture(sample, k, covariance_types=covariance, **shared).best
    return None


def _improved(job: Job, model: Any, best: Any) -> Any:
    """``model``, or a fit from the search's ``best``, which has more starts and stops later."""
    if best is None:
        return model
    reached, margin = model.log_likelihood_, _LEAST_GAIN
    if job.n_used > MOST_ROWS_TO_CHOOSE_BY:  # the search's sample flatters its own fit
        sample = job.data.checked_rows(
            job.host_sample(MOST_ROWS_TO_CHOOSE_BY, job.options.seed), gaps=job.gaps.in_place()
        )
        reached, margin = model.score(sample) * sample.n_rows, best.n_parameters
    if float(best.log_likelihood) <= reached + margin:
        return model
    roots = to_host(best.precisions_cholesky)
    start = {
        "weights_init": to_host(best.weights),
        "means_init": to_host(best.means),
        "precisions_init": roots**2
        if best.covariance_type in ("diag", "spherical")
        else roots @ roots.mT,
    }
    job.fit(other := mvarray.GaussianMixture(**model.get_params() | start))
    other.set_params(**dict.fromkeys(start))
    return other if other.log_likelihood_ > model.log_likelihood_ else model


def _covariance_name(typed: str) -> Any:
    name = typed.upper() if len(typed) == 3 else typed.lower()
    if name != "auto":
        model_named(name, "--covariance, unless it is auto,")
    return name

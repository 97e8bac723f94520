"""The commands pca and factor."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import mvarray
from mvarray import plot
from mvarray._text import counted
from mvarray.cli._adequacy import adequacy
from mvarray.cli._job import Job, Outcome, Panel, as_list, chosen_by, for_each_row
from mvarray.cli._units import warn_of_dominant_column
from mvarray.cluster._knee import knee
from mvarray.data._formats._contents import Identifiers, default_names
from mvarray.data._formats._table import Table
from mvarray.data._rows.protocol import Rows
from mvarray.decomposition._factors.plan import degrees_of_freedom
from mvarray_backends.arrays import to_host

_MOST_PRINTED_VARIABLES, _MOST_PRINTED_COMPONENTS = 120, 10
_FIT_FIGURES = ("chi2", "p_value", "rmsea", "rmsea_interval", "tli", "bic")


def pca(job: Job) -> Outcome:
    _check_rows_vary(job)
    most = min(job.n_used, job.n_columns)
    size = f"{job.used_rows} of {counted(job.n_columns, 'variable')}"
    counts = job.counts(most, "component", size)
    warn_of_dominant_column(job)
    make = partial(
        mvarray.PCA,
        standardize=job.options.standardize,
        missing=job.gaps.missing,
        random_state=job.options.seed,
    )
    k, wider = counts[0], None
    if len(counts) > 1:
        job.fit(wider := make(min(most, counts[-1] + 2)))
        # The components before the one at which the scree plot flattens.
        variances = to_host(wider.explained_variance_ratio_)
        levels = np.log(np.maximum(variances, 1e-12))
        k = int(np.clip(knee(np.arange(len(levels)), levels), counts[0], counts[-1]))
    rows = job.fit(model := make(k))
    title = f"PCA with {counted(k, 'component')}{chosen_by(counts, 'the elbow of the scree plot')}"
    panels = [partial(plot.scree, wider or model), _scores_panel(rows, model)]
    return _score_outcome(job, model, rows, _json_fields(model), [title, *_tables(model)], panels)


def factor(job: Job) -> Outcome:
    _check_rows_vary(job)
    p, options = job.n_columns, job.options
    if options.missing == "ml" and options.correlation != "pearson":
        raise ValueError(
            f"--missing ml needs Pearson's correlations. With --correlation {options.correlation}, "
            "give --missing pairwise or drop."
        )
    most = max(m for m in range(p) if degrees_of_freedom(p, m) >= 0)
    counts = job.counts(
        p if options.method == "principal" else most, "factor", counted(p, "variable")
    )
    shared = {"missing": options.missing, "correlation": options.correlation}
    k, panels = counts[0], list[Panel]()
    if len(counts) > 1:
        analysis = mvarray.parallel_analysis(
            job.rows, method=options.parallel, random_state=options.seed, **shared
        )
        k = int(np.clip(analysis.n_factors, counts[0], counts[-1]))
        panels = [partial(plot.scree, analysis)]
    rotation = None if options.rotation == "none" else options.rotation
    model = mvarray.FactorAnalysis(
        k, method=options.method, rotation=rotation, standardize=True, **shared
    )
    rows, result = job.fit(model), model.result_
    checks, check_fields = adequacy(job)
    figures = {name: getattr(result, name) for name in _FIT_FIGURES}
    json_fields = {
        **_json_fields(model),
        "communalities": as_list(result.communalities),
        "uniquenesses": as_list(result.uniquenesses),
        "factor_correlation": as_list(result.factor_correlation),
        "dof": result.dof,
        **{name: None if x is None else as_list(x) for name, x in figures.items()},
        **check_fields,
        "converged": model.converged_,
    }
    rule = "parallel analysis" + " of common factors" * (options.parallel == "factors")
    title = f"Factor analysis with {counted(k, 'factor')}{chosen_by(counts, rule)}"
    layout = {"sort": options.sort, "cutoff": options.cutoff}
    panels.append(partial(plot.loadings, model, **layout))
    lines = [title, checks, *_tables(model, **layout)]
    outcome = _score_outcome(job, model, rows, json_fields, lines, panels)
    return replace(outcome, n_plotted_names=p if p <= _MOST_PRINTED_VARIABLES else 0)


def predict_scores(job: Job, model: Any, inputs: Job) -> Outcome:
    """``inputs`` is as for ``predict_clusters``."""
    rows, k = inputs.rows_for(model), model.components_.shape[0]
    lines = [f"{type(model).__name__} with {counted(k, 'component')}"]
    return _score_outcome(job, model, rows, {}, lines, [_scores_panel(rows, model)])


def _check_rows_vary(job: Job) -> None:
    if job.n_used < 2:
        found = "one row" if job.n_rows == 1 else job.used_rows
        raise ValueError(f"{job.data.title} has {found}, and a variance takes at least two.")


def _score_outcome(
    job: Job,
    model: Any,
    rows: Rows,
    json_fields: dict[str, Any],
    lines: list[str],
    panels: list[Any],
) -> Outcome:
    k, is_pca = model.components_.shape[0], not isinstance(model, mvarray.FactorAnalysis)
    heads = [f"{'PC' if is_pca else 'F'}{j + 1}" for j in range(k)]

    def results() -> dict[str, np.ndarray]:
        scores = for_each_row(rows, lambda part: to_host(model.transform(part)), k)
        return dict(zip(heads, map(job.blanked, scores.T), strict=True))

    def loadings() -> Table:
        columns = dict(zip(heads, to_host(model.loadings_).T, strict=True))
        if not is_pca:
            columns["communality"] = to_host(model.result_.communalities)
            columns["uniqueness"] = to_host(model.result_.uniquenesses)
        names = np.array(job.data.names or default_names(job.n_columns), np.dtypes.StringDType())
        return Table(Identifiers.held({"variable": names}), ["variable"], columns)

    json_fields = {"k": k, **json_fields}
    return Outcome(
        model, results, json_fields, lines, panels, table=loadings, row_use=job.row_use()
    )


def _json_fields(model: Any) -> dict[str, Any]:
    return {
        "explained_variance": as_list(model.result_.explained_variance),
        "explained_variance_ratio": as_list(model.result_.explained_variance_ratio),
        "loadings": as_list(model.loadings_),
    }


def _scores_panel(rows: Rows, model: Any) -> Panel:
    if model.components_.shape[0] < 2:
        return partial(plot.loadings, model)
    return partial(plot.biplot, rows, model)


def _tables(model: Any, **layout: Any) -> list[str]:
    p, k = model.loadings_.shape
    if p <= _MOST_PRINTED_VARIABLES and k <= _MOST_PRINTED_COMPONENTS:
        return ["", *model.summary(**layout).split("\n")]
    share = sum(as_list(model.result_.explained_variance_ratio))
    return [f"Variance explained: {share:.1%}. --loadings or --json gives the loadings."]

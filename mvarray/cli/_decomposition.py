"""The commands pca and factor."""

from functools import partial
from typing import Any

import numpy as np

import mvarray
from mvarray import plot
from mvarray._text import counted
from mvarray.cli._job import Job, Outcome, Panel, as_list, chosen_by, for_each_row
from mvarray.cluster._knee import knee
from mvarray.data._rows.protocol import Rows
from mvarray.decomposition._factors.plan import degrees_of_freedom
from mvarray_backends.arrays import to_host

_MOST_PRINTED_VARIABLES, _MOST_PRINTED_COMPONENTS = 40, 10


def pca(job: Job) -> Outcome:
    _check_rows_vary(job)
    most = min(job.n_rows, job.n_columns)
    size = f"{counted(job.n_rows, 'row')} of {counted(job.n_columns, 'variable')}"
    counts = job.counts(most, "component", size)
    make = partial(mvarray.PCA, standardize=job.options.standardize, random_state=job.options.seed)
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
    return _score_outcome(model, rows, _json_fields(model), [title, *_tables(model)], panels)


def factor(job: Job) -> Outcome:
    _check_rows_vary(job)
    p, rotation = job.n_columns, job.options.rotation
    most = max(m for m in range(p) if degrees_of_freedom(p, m) >= 0)
    counts = job.counts(most, "factor", counted(p, "variable"))
    k, panels = counts[0], list[Panel]()
    if len(counts) > 1:
        analysis = mvarray.parallel_analysis(job.rows, random_state=job.options.seed)
        k, panels = (
            int(np.clip(analysis.n_factors, counts[0], counts[-1])),
            [partial(plot.scree, analysis)],
        )
    model = mvarray.FactorAnalysis(
        k, rotation=None if rotation == "none" else rotation, standardize=True
    )
    rows, result = job.fit(model), model.result_
    json_fields = {
        **_json_fields(model),
        "uniquenesses": as_list(result.uniquenesses),
        "factor_correlation": as_list(result.factor_correlation),
        "p_value": None if result.p_value is None else float(result.p_value),
        "converged": model.converged_,
    }
    title = f"Factor analysis with {counted(k, 'factor')}{chosen_by(counts, 'parallel analysis')}"
    panels.append(partial(plot.loadings, model))
    return _score_outcome(model, rows, json_fields, [title, *_tables(model)], panels)


def predict_scores(job: Job, model: Any) -> Outcome:
    rows, k = job.rows_for(model), model.components_.shape[0]
    lines = [f"{type(model).__name__} with {counted(k, 'component')}"]
    return _score_outcome(model, rows, {}, lines, [_scores_panel(rows, model)])


def _check_rows_vary(job: Job) -> None:
    if job.n_rows < 2:
        raise ValueError(f"{job.data.title} has one row, and a variance takes at least two.")


def _score_outcome(
    model: Any, rows: Rows, json_fields: dict[str, Any], lines: list[str], panels: list[Any]
) -> Outcome:
    k = model.components_.shape[0]

    def results() -> dict[str, np.ndarray]:
        prefix = "PC" if isinstance(model, mvarray.PCA) else "F"
        scores = for_each_row(rows, lambda part: to_host(model.transform(part)), k)
        return {f"{prefix}{j + 1}": x for j, x in enumerate(scores.T)}

    return Outcome(model, results, {"k": k, **json_fields}, lines, panels)


def _json_fields(model: Any) -> dict[str, Any]:
    return {
        "explained_variance_ratio": as_list(model.result_.explained_variance_ratio),
        "loadings": as_list(model.loadings_),
    }


def _scores_panel(rows: Rows, model: Any) -> Panel:
    if model.components_.shape[0] < 2:
        return partial(plot.loadings, model)
    return partial(plot.biplot, rows, model)


def _tables(model: Any) -> list[str]:
    p, k = model.loadings_.shape
    if p <= _MOST_PRINTED_VARIABLES and k <= _MOST_PRINTED_COMPONENTS:
        return ["", *model.summary().split("\n")]
    share = sum(as_list(model.result_.explained_variance_ratio))
    return [f"Variance explained: {share:.1%}. --json gives the loadings."]

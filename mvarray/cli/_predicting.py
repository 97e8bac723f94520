"""The command predict: a saved estimator, or a pipeline of them, applied to new rows."""

import argparse
import dataclasses
from typing import Any

import numpy as np

import mvarray
from mvarray._options import check_choice
from mvarray._reporting import warn
from mvarray._text import counted, listed
from mvarray.cli import _clustering, _decomposition
from mvarray.cli._job import MISSING_FLAG, Job, Outcome, for_each_row
from mvarray.cli._messages import verbatim
from mvarray.cli._reading import read_file
from mvarray.data._checks.gaps import Gaps, Missing
from mvarray.data._formats._dataset import Dataset, File
from mvarray.data._rows.protocol import Rows
from mvarray_backends.arrays import to_host


def predict(options: argparse.Namespace) -> tuple[Dataset, Outcome]:
    steps = _estimators(mvarray.load(options.model))
    _check_usable(steps, options)
    first = steps[0]
    gaps = _gaps_of(first, options.missing or first.missing)
    expected = tuple(getattr(first, "feature_names_in_", ()))
    data = _read(options, expected, first.n_features_in_)
    # The columns now have the model's order, whatever the file calls them.
    job = Job(options, dataclasses.replace(data, columns=expected), gaps)
    if options.device is not None and "device" not in steps[-1].get_params():
        steps[-1] = _estimators(mvarray.load(options.model, like=job.like))[-1]
    _prepare(steps[0], gaps)
    for step in steps[1:]:  # the first has left no gap, but for whole rows
        _prepare(step, _gaps_of(step, "raise" if job.n_used == job.n_rows else "drop"))
    *leading, last = steps
    inputs = _transformed(job, leading) if leading else job
    if hasattr(last, "predict"):
        outcome = _clustering.predict_clusters(job, last, inputs)
    else:
        outcome = _decomposition.predict_scores(job, last, inputs)
    if leading:
        outcome.lines.insert(0, f"Pipeline: {', '.join(type(step).__name__ for step in steps)}")
    return data, outcome


def _estimators(model: Any) -> list[Any]:
    """In the order that rows pass through them."""
    if hasattr(model, "steps"):
        return [estimator for _, step in model.steps for estimator in _estimators(step)]
    return [] if model is None or model == "passthrough" else [model]


def _check_usable(steps: list[Any], options: argparse.Namespace) -> None:
    if not steps:
        raise ValueError(f"{options.model} holds a pipeline with no estimator in it.")
    if not all(hasattr(step, "n_features_in_") for step in steps):
        raise ValueError(f"{options.model} holds a model that was never fitted.")
    if any(len(step.components_) == 0 for step in steps if hasattr(step, "components_")):
        raise ValueError(f"{options.model} holds a model with no components, so it has no scores.")
    for step in steps[:-1]:
        if not hasattr(step, "transform"):
            raise ValueError(
                f"{options.model} has steps after its {type(step).__name__}, which must be last."
            )
    if options.representatives and not hasattr(steps[-1], "cluster_centers_"):
        raise ValueError(f"--representatives needs k-means, but {options.model} is another model.")


def _gaps_of(model: Any, missing: str) -> Gaps:
    choices: tuple[Missing, ...] = model._missing_choices or ("raise",)
    return Gaps(check_choice("--missing, for this model,", missing, choices), choices, MISSING_FLAG)


def _read(options: argparse.Namespace, expected: tuple[str, ...], n_columns: int) -> Dataset:
    data = read_file(options, expected)
    if (found := data.shape[1]) != n_columns:
        raise ValueError(
            f"{options.model} was fitted to {counted(n_columns, 'variable')}, but "
            f"{data.title} gives {found}" + (f" ({listed(data.columns)})." if data.named else ".")
        )
    if expected and not data.named:
        with verbatim():
            warn(f"the file has no column names, so its columns are taken as {listed(expected)}.")
    return data


def _prepare(model: Any, gaps: Gaps) -> None:
    """For arrays in and out."""
    if "missing" in model.get_params():
        model.set_params(missing=gaps.missing)
    vars(model).pop("feature_names_in_", None)
    if hasattr(model, "transform"):
        model.set_output(transform="default")


def _transformed(job: Job, steps: list[Any]) -> Job:
    """The job of the rows that ``steps`` give, which go to disk if they outgrow the memory."""
    for step in steps:
        if "device" in step.get_params():
            step.set_params(device=job.options.device)

    def through_steps(part: Rows) -> np.ndarray:
        values = to_host(steps[0].transform(part))
        if part.has_gaps:  # an empty row would otherwise pass for an average one
            values[np.isnan(part.whole().values[0]).all(axis=1)] = np.nan
        for step in steps[1:]:
            values = to_host(step.transform(values))
        return values

    names = [tuple(step.get_feature_names_out()) for step in steps]
    values = for_each_row(job.rows, through_steps, max(map(len, names)))
    data = dataclasses.replace(
        job.data,
        files=[File(job.data.title, len(values), values.dtype, lambda: [values])],
        n_columns=values.shape[1],
        joined=values,
        columns=names[-1],
    )
    return Job(job.options, data, job.gaps)

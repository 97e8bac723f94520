"""Read the file, and hand it to a command."""

import argparse
import dataclasses
from typing import Any

import mvarray
from mvarray._reporting import warn
from mvarray._text import counted, listed
from mvarray.cli import _clustering, _decomposition, _duplicates
from mvarray.cli._job import Job, Outcome
from mvarray.cli._reading import read_file
from mvarray.data._formats._dataset import Dataset

_COMMANDS = {
    "kmeans": _clustering.kmeans,
    "gmm": _clustering.gmm,
    "hclust": _clustering.hclust,
    "pca": _decomposition.pca,
    "factor": _decomposition.factor,
    "dedupe": _duplicates.dedupe,
}


def analyse(options: argparse.Namespace) -> tuple[Dataset, Outcome]:
    if options.command == "predict":
        return _predict(options)
    data = read_file(options)
    return data, _COMMANDS[options.command](Job(options, data))


def _predict(options: argparse.Namespace) -> tuple[Dataset, Outcome]:
    model: Any = mvarray.load(options.model)
    if not hasattr(model, "n_features_in_"):
        raise ValueError(f"{options.model} holds a model that was never fitted.")
    if options.representatives and not hasattr(model, "cluster_centers_"):
        raise ValueError(f"--representatives needs k-means, but {options.model} is another model.")
    expected = tuple(getattr(model, "feature_names_in_", ()))
    data = read_file(options, expected)
    if (found := data.shape[1]) != model.n_features_in_:
        raise ValueError(
            f"{options.model} was fitted to {counted(model.n_features_in_, 'variable')}, but "
            f"{data.title} gives {found}" + (f" ({listed(data.columns)})." if data.named else ".")
        )
    if expected and not data.named:
        warn(f"the file has no column names, so its columns are taken as {listed(expected)}.")
    # The columns now have the model's order, whatever the file calls them.
    job = Job(options, dataclasses.replace(data, columns=expected))
    if options.device is not None and "device" not in model.get_params():
        model = mvarray.load(options.model, like=job.like)
    vars(model).pop("feature_names_in_", None)
    if hasattr(model, "predict"):
        return data, _clustering.predict_clusters(job, model)
    return data, _decomposition.predict_scores(job, model)

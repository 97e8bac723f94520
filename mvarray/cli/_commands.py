"""Read the file, and hand it to a command."""

import argparse
import dataclasses
from typing import Any

import mvarray
from mvarray._options import check_choice
from mvarray._reporting import warn
from mvarray._text import counted, listed
from mvarray.cli import _clustering, _decomposition, _duplicates, _mixtures
from mvarray.cli._arguments import MISSING_CHOICES
from mvarray.cli._job import Job, Outcome
from mvarray.cli._messages import verbatim
from mvarray.cli._reading import read_file
from mvarray.data._checks.gaps import REFUSED, Gaps
from mvarray.data._formats._dataset import Dataset

_SPELLING = "--missing {}"
_COMMANDS = {
    "kmeans": _clustering.kmeans,
    "gmm": _mixtures.gmm,
    "hclust": _clustering.hclust,
    "pca": _decomposition.pca,
    "factor": _decomposition.factor,
    "dedupe": _duplicates.dedupe,
}


def analyse(options: argparse.Namespace) -> tuple[Dataset, Outcome]:
    if options.command == "predict":
        return _predict(options)
    data = read_file(options)
    choices = MISSING_CHOICES.get(options.command)
    gaps = Gaps(options.missing, choices, _SPELLING) if choices else REFUSED
    return data, _COMMANDS[options.command](Job(options, data, gaps))


def _predict(options: argparse.Namespace) -> tuple[Dataset, Outcome]:
    model: Any = mvarray.load(options.model)
    if not hasattr(model, "n_features_in_"):
        raise ValueError(f"{options.model} holds a model that was never fitted.")
    if options.representatives and not hasattr(model, "cluster_centers_"):
        raise ValueError(f"--representatives needs k-means, but {options.model} is another model.")
    choices = getattr(model, "_missing_choices", ()) or ("raise",)
    missing = options.missing or getattr(model, "missing", "raise")
    check_choice("--missing, for this model,", missing, choices)
    expected = tuple(getattr(model, "feature_names_in_", ()))
    data = read_file(options, expected)
    if (found := data.shape[1]) != model.n_features_in_:
        raise ValueError(
            f"{options.model} was fitted to {counted(model.n_features_in_, 'variable')}, but "
            f"{data.title} gives {found}" + (f" ({listed(data.columns)})." if data.named else ".")
        )
    if expected and not data.named:
        with verbatim():
            warn(f"the file has no column names, so its columns are taken as {listed(expected)}.")
    # The columns now have the model's order, whatever the file calls them.
    job = Job(
        options, dataclasses.replace(data, columns=expected), Gaps(missing, choices, _SPELLING)
    )
    if options.device is not None and "device" not in model.get_params():
        model = mvarray.load(options.model, like=job.like)
    if "missing" in model.get_params():
        model.set_params(missing=missing)
    vars(model).pop("feature_names_in_", None)
    if hasattr(model, "predict"):
        return data, _clustering.predict_clusters(job, model)
    return data, _decomposition.predict_scores(job, model)

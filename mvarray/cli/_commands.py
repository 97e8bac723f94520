"""Read the file, and hand it to a command."""

import argparse

from mvarray.cli import _clustering, _decomposition, _duplicates, _mixtures
from mvarray.cli._arguments import MISSING_CHOICES
from mvarray.cli._job import MISSING_FLAG, Job, Outcome
from mvarray.cli._predicting import predict
from mvarray.cli._reading import read_file
from mvarray.data._checks.gaps import REFUSED, Gaps
from mvarray.data._formats._dataset import Dataset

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
        return predict(options)
    data = read_file(options)
    choices = MISSING_CHOICES.get(options.command)
    gaps = Gaps(options.missing, choices, MISSING_FLAG) if choices else REFUSED
    return data, _COMMANDS[options.command](Job(options, data, gaps))

"""The files that a command writes. None appears until all are written."""

import argparse
import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import mvarray
from mvarray._extras import require
from mvarray._reporting import warn
from mvarray.cli._arguments import UsageError
from mvarray.cli._job import Outcome, json_ready
from mvarray.data._formats._columns import named_identifiers
from mvarray.data._formats._dataset import Dataset
from mvarray.data._formats._listing import list_files
from mvarray.data._formats._registry import FORMAT_OF_SUFFIX, WRITERS, require_writer
from mvarray.data._formats._table import Table
from mvarray.data._replacing import replacing

_WITH_TEXT = tuple(suffix for suffix in WRITERS if suffix != ".npy")
_SUFFIXES = {
    "out": tuple(WRITERS),
    "representatives": _WITH_TEXT,
    "centers": (*WRITERS, ".json"),
    "loadings": (*_WITH_TEXT, ".json"),
    "plot": (".png", ".svg", ".pdf"),
}
_PANEL_INCHES, _DOTS_PER_INCH = (6.4, 4.8), 130
_NAME_INCHES, _MARGIN_INCHES = 0.2, 1.0


def destinations(options: argparse.Namespace) -> dict[str, str]:
    paths = {flag: getattr(options, flag) for flag in (*_SUFFIXES, "save")}
    return {flag: path for flag, path in paths.items() if path is not None}


def check_destinations(options: argparse.Namespace) -> None:
    """Find out before a long fit that its results could not be written."""
    if options.per_cluster and not options.representatives:
        raise UsageError("--per-cluster needs --representatives FILE (see --help)")
    if options.dpi and not options.plot:
        raise UsageError("--dpi needs --plot FILE (see --help)")
    taken = [("the data", path) for path in list_files(options.files)]
    taken += [("the model", options.model)] if options.command == "predict" else []
    for flag, path in destinations(options).items():
        target, suffixes = Path(os.path.realpath(path)), _SUFFIXES.get(flag)
        if suffixes and Path(path).suffix.lower() not in suffixes:
            raise ValueError(f"--{flag} {path} must end in one of {', '.join(suffixes)}.")
        for owner, other in taken:
            both_exist = target.exists() and os.path.exists(other)
            if target.samefile(other) if both_exist else str(target) == os.path.realpath(other):
                raise ValueError(f"--{flag} {path} would overwrite {owner}. Choose another name.")
        if target.exists() and not target.is_file():
            raise ValueError(f"--{flag} {path} is not a regular file. Name a file instead.")
        if not target.parent.is_dir():
            raise ValueError(f"--{flag} {path}: the folder {target.parent} does not exist.")
        if not os.access(target.parent, os.W_OK) or (
            target.exists() and not os.access(target, os.W_OK)
        ):
            raise ValueError(f"--{flag} {path}: you may not write there. Choose another place.")
        taken.append((f"the file of --{flag}", path))
        is_inside = any(target.is_relative_to(os.path.realpath(name)) for name in options.files)
        if is_inside and target.suffix.lower() in FORMAT_OF_SUFFIX and target.name[0] not in "._":
            warn(f"{path} is in the data's folder. Move it before that is read again.")
    if options.plot:
        require("matplotlib", "--plot")
    for flag, path in destinations(options).items():
        if flag != "save" and (suffix := Path(path).suffix.lower()) in WRITERS:
            require_writer(suffix)


def write_all(options: argparse.Namespace, data: Dataset, outcome: Outcome) -> None:
    paths = destinations(options)
    with ExitStack() as stack:
        drafts = {flag: stack.enter_context(replacing(path)) for flag, path in paths.items()}
        suffixes = {flag: Path(path).suffix.lower() for flag, path in paths.items()}
        if "out" in drafts:
            table = Table(data.identifiers, _kept(options, data), outcome.results())
            WRITERS[suffixes["out"]](drafts["out"], table)
        if "representatives" in drafts and outcome.representatives:
            table = outcome.representatives(options.per_cluster or 1)
            WRITERS[suffixes["representatives"]](drafts["representatives"], table)
        for flag in ("centers", "loadings"):
            if flag in drafts and outcome.table:
                WRITERS.get(suffixes[flag], _write_records)(drafts[flag], outcome.table())
        if "plot" in drafts:
            _write_plot(drafts["plot"], suffixes["plot"], outcome, options.dpi or _DOTS_PER_INCH)
        if "save" in drafts:
            _write_model(drafts["save"], outcome.model, data)


def _kept(options: argparse.Namespace, data: Dataset) -> list[str]:
    named = named_identifiers(data.identifiers.names, options.id)
    return [
        name
        for name in data.identifiers
        if not (options.no_text and data.identifiers.is_text(name)) or name in named
    ]


def _write_records(path: Path, table: Table) -> None:
    """JSON: a list with an object for each row, each on its own line."""
    names, lines = table.names, []
    for columns in table.batches():
        for row in zip(*(json_ready(column.tolist()) for column in columns), strict=True):
            lines.append(json.dumps(dict(zip(names, row, strict=True))))
    path.write_text("[\n" + ",\n".join(lines) + "\n]\n", encoding="utf-8")


def _write_plot(path: Path, suffix: str, outcome: Outcome, dpi: int) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure  # pyplot would look for a display

    (width, height), panels = _PANEL_INCHES, outcome.panels
    height = max(height, _MARGIN_INCHES + _NAME_INCHES * outcome.n_plotted_names)
    with rc_context({"svg.fonttype": "none"}):
        figure = Figure(figsize=(width * len(panels), height), layout="constrained")
        for place, draw in enumerate(panels):
            draw(ax=figure.add_subplot(1, len(panels), place + 1))
        figure.savefig(path, format=suffix[1:], dpi=dpi)


def _write_model(path: Path, model: Any, data: Dataset) -> None:
    """Leave out how this run went, and add the names that a frame would have given."""
    quiet = {"device": None, "verbose": 0}
    model.set_params(**{name: quiet[name] for name in quiet.keys() & model.get_params().keys()})
    vars(model).pop("feature_names_in_", None)
    if data.named:
        model.feature_names_in_ = np.array(data.columns, dtype=object)
    mvarray.save(model, path)
